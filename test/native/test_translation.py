"""Machine code against Python and CasADi, which run the same source."""

import ctypes
import inspect
import subprocess
import sys
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from edlmpc_ros import Controller, Limits, PythonModel, Settings, from_equations
from edlmpc_ros.errors import RunError
from edlmpc_ros.model.equations import formula
from edlmpc_ros.native import from_casadi, library
from edlmpc_ros.solve import gain, laws, stagewise
from support.plants import RandomPlant, drive, fragile
from support.sweep import sweep


def test_every_function_of_the_language_and_its_derivative_equal_casadis():
    x = ca.SX.sym("x", 3)
    values = [f(*ca.vertsplit(x)[: count or 3]) for f, count in formula.FUNCTIONS.values()]
    values += [
        formula.Translator(dict(zip("abc", ca.vertsplit(x), strict=True)))(formula.parse(text))
        for text in (
            "a if a < b or not c >= a else b % c",
            "(a == b) + (a != c and b <= c) - a^2/b",
        )
    ]
    values = ca.vertcat(*values)
    function = ca.Function("f", [x], [ca.densify(ca.horzcat(values, ca.jacobian(values, x)))])
    native = library.Library(from_casadi.translate([function])).function(
        "f0", None, ctypes.c_void_p, ctypes.c_void_p
    )
    points = np.r_[np.random.default_rng(0).normal(size=(20, 3)), [[0, 0, 0], [1.5, 1.5, -2.5]]]
    for point in points:
        found = np.empty(function.nnz_out(0))
        native(point.ctypes.data, found.ctypes.data)
        assert found == pytest.approx(function(point).nonzeros(), rel=1e-14, nan_ok=True)


@pytest.fixture
def interpret(monkeypatch):
    """Run the solver's loops as Python, where NumPy checks every index."""

    def switch():
        solvers, start = {}, stagewise.Stagewise.__init__

        def noted(self, *arguments, **named):
            start(self, *arguments, **named)
            solvers.update(
                {
                    one.address: one
                    for one in (self.restart, self.solver, self.prediction, self.program.riccati)
                }
            )

        def plain(entry):
            def call(address, *arguments):
                with np.errstate(all="ignore"):
                    return entry(solvers[address], *arguments)

            return call

        kernels = SimpleNamespace(**{entry.__name__: plain(entry) for entry in stagewise.ENTRIES})
        monkeypatch.setattr(stagewise.Stagewise, "__init__", noted)
        monkeypatch.setattr(
            "edlmpc_ros.model.equations.symbolic.SymbolicModel.routines", lambda self: None
        )
        for module in (laws, gain, stagewise):
            monkeypatch.setattr(module, "kernels", lambda: kernels)

    return switch


@pytest.mark.parametrize("seed", sweep(range(30), 6))
def test_the_solver_gives_the_same_plans_as_python_and_keeps_inside_its_arrays(seed, interpret):
    def plans():
        plant = RandomPlant(seed, linear=seed % 3 == 0)
        more = [{}, {"input_energy": 1.0}, {"input_norm": 0.45}][seed // 2 % 3]
        settings = Settings(
            horizon=plant.delay + 6,
            control_horizon=4 * (seed % 2),
            limits=Limits(-0.7, 0.5, 0.1, output_min=-0.2, output_max=0.2, **more),
            terminal_cost=seed % 5 == 1,
            constraints=["y0^2 + u0^2 <= 0.2"][: seed % 4],
        )
        return [result.plan for _, result in drive(plant, Controller(plant.model(), settings), 3)]

    compiled = plans()
    interpret()
    assert np.array(plans()) == pytest.approx(np.array(compiled), abs=1e-5)


def test_an_exception_in_a_callback_reaches_the_caller_and_the_next_step_works():
    def interrupted(y, u):
        if y[0, 0] == 7.0:
            raise KeyboardInterrupt
        return fragile(y, u)

    controller = Controller(PythonModel(interrupted, 1, 1))
    for reading, error in ((13.0, RunError), (7.0, KeyboardInterrupt)):
        with pytest.raises(error):
            controller.step([reading], [1])
        controller.reset()
    assert controller.step([0], [1]).u > 0


def test_nothing_compiles_on_a_step_or_a_live_change(monkeypatch):
    equations = ["x' = v", "v' = u - c*x^3"]
    model = from_equations(equations, ["x", "v"], ["u"], 0.1, constants={"c": 1.2345})
    controller, level = Controller(model, Settings(method="explicit")), model.level
    monkeypatch.setattr(library.Library, "__init__", None)
    controller.step([0, 0], [1, 0])
    changed = Settings(25, limits=Limits(input_norm=9), constraints=["x*v <= 40"])
    controller.retune(changed, {"c": 3.0})
    statuses = [controller.step([8, 0], [8, 0]).status for _ in range(2)]
    assert controller.model.level != level and controller.model.routines()
    assert "failed" not in statuses


def test_the_cache_is_announced_once_and_survives_a_spoilt_file_or_no_place(tmp_path):
    def start(home):
        def program():
            from edlmpc_ros.native import library

            library._WORTH_KEEPING = 0
            text = "define i64 @f() {\n ret i64 42\n}"
            print(
                library.Library(text, notice="compiling").function("f", library._C_TYPES["int"])()
            )

        source = f"if True:\n{inspect.getsource(program)}        program()"
        env = {"XDG_CACHE_HOME": str(home), "PYTHONPATH": ":".join(sys.path)}
        done = subprocess.run(
            [sys.executable, "-c", source], env=env, text=True, capture_output=True
        )
        assert done.stdout == "42\n", done.stderr
        return len(done.stderr.splitlines())

    assert [start(tmp_path), start(tmp_path)] == [1, 0]
    (file,) = (tmp_path / "edlmpc_ros").iterdir()
    file.write_bytes(file.read_bytes()[:100])
    assert [start(tmp_path), start(file / "nowhere")] == [1, 2]
