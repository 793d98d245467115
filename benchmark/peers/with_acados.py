"""acados with a Gauss-Newton Hessian, generated, compiled, and called through its Cython wrapper.

Its wheel carries a CasADi of its own, so it lies apart, in the environment's folder `acados`, and
comes last on the path.
"""

import contextlib
import hashlib
import importlib.util
import inspect
import io
import os
import subprocess
import sys
import sysconfig
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from case import Case

from edlmpc_ros.model.base import Array
from peers import Solver

_HOME = Path(sys.prefix, "acados")
_INSTALLED, _TEMPLATES = _HOME / "acados" / "install", _HOME / "acados" / "acados_template"
_WRAPPER = "acados_ocp_solver_pyx"
_QP_SOLVERS = {
    "HPIPM": "PARTIAL_CONDENSING_HPIPM",
    "HPIPM in blocks of 5": "PARTIAL_CONDENSING_HPIPM",
    "dense HPIPM": "FULL_CONDENSING_HPIPM",
    "qpOASES": "FULL_CONDENSING_QPOASES",
}
_SUCCESS, _MAX_ITERATIONS = 0, 2


class Setup(NamedTuple):
    """`method` is SQP or SQP_RTI. The tolerances are in digits."""

    method: str
    qp: str
    qp_digits: int
    digits: int

    def __str__(self) -> str:
        return f"{self.qp} to 1e-{self.qp_digits}" + f", SQP to 1e-{self.digits}" * bool(
            self.digits
        )


def setups(method: str) -> list[Setup]:
    """Return all that are worth trying."""
    choices = product(_QP_SOLVERS, range(6, 10), range(5, 8) if method == "SQP" else [0])
    return [Setup(method, *choice) for choice in choices if choice[1] > choice[2]]


def solver(case: Case, setup: Setup) -> Solver:
    """Return a solver. Shifting its last iterate and setting its penalties are not timed."""
    horizon = case.horizon
    ocp = _load(_build(case, setup)).AcadosOcpSolverCython("plant", setup.method, horizon)
    for kind in ("stat", "eq", "ineq", "comp"):
        ocp.options_set(f"qp_tol_{kind}", 10.0**-setup.qp_digits)
        if setup.method == "SQP":
            ocp.options_set(f"tol_{kind}", 10.0**-setup.digits)
    if setup.qp == "qpOASES":
        ocp.options_set("warm_start_first_qp", 1)
    put, get, still = ocp.set, ocp.get, np.zeros(case.inputs)
    targets = [
        [np.r_[row, still] for row in (one.state[: case.outputs], *one.reference[:-1])]
        for one in case.samples
    ]
    offsets, status = [list(one.offsets) for one in case.samples], _SUCCESS

    def restart(state: Array) -> None:
        for stage in range(horizon + 1):
            put(stage, "x", state)
        for stage in range(horizon):
            put(stage, "u", state[case.model.input_start :][: case.inputs])

    def step(k: int) -> Array:
        nonlocal status
        sample, wanted, added = case.samples[k], targets[k], offsets[k]
        put(0, "lbx", sample.state)
        put(0, "ubx", sample.state)
        for stage in range(horizon):
            put(stage, "yref", wanted[stage])
            put(stage, "p", added[stage])
        put(horizon, "yref", sample.reference[-1])
        status = ocp.solve()
        return get(0, "u")

    def price(k: int) -> None:
        caps = case.samples[min(k, len(case.samples) - 1)].caps
        for stage, side in product(range(horizon if case.output_limited else 0), ("zl", "zu")):
            ocp.cost_set(stage + 1, side, caps[stage])

    def after(k: int) -> None:
        price(k + 1)
        if status not in (_SUCCESS, _MAX_ITERATIONS):
            ocp.reset()
            restart(case.samples[k].state)
        elif not case.linear:
            for field, count in (("x", horizon), ("u", horizon - 1)):
                for stage in range(count):
                    put(stage, field, get(stage + 1, field))

    restart(case.samples[0].state)
    price(0)
    return Solver(step, after)


def _describe(case: Case, setup: Setup) -> Any:
    from acados.acados_template import AcadosOcp

    ocp, problem, limits = AcadosOcp(), case.problem, case.problem.limits
    outputs, inputs, size = case.outputs, case.inputs, case.size
    model, cost, bounds, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.disc_dyn_expr = "plant", case.following
    model.x, model.u, model.p = case.state, case.u, case.offset
    ocp.dims.N, ocp.parameter_values = case.horizon, np.zeros(case.offset.numel())

    last_input = np.eye(inputs, size, case.model.input_start)
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx_e, cost.W_e, cost.yref_e = np.eye(outputs, size), np.eye(outputs), np.zeros(outputs)
    cost.Vx = np.vstack((cost.Vx_e, -last_input))
    cost.Vu = np.eye(outputs + inputs, inputs, -outputs)
    cost.W = np.diag([1.0] * outputs + [case.move_weight] * inputs)
    cost.yref = np.zeros(outputs + inputs)

    bounds.x0 = np.zeros(size)
    if len(bounded := np.flatnonzero(np.isfinite(limits.input_min))):
        bounds.idxbu = bounded
        bounds.lbu, bounds.ubu = limits.input_min[bounded], limits.input_max[bounded]
    if limits.move_limited:
        bounds.C, bounds.D = -last_input, np.eye(inputs)
        bounds.lg, bounds.ug = -limits.move_max, limits.move_max
    for end in ("", "_e") if case.output_limited else ():
        for name, value in (
            ("idxbx", np.arange(outputs)),
            ("idxsbx", np.arange(outputs)),
            ("lbx", problem.output_min),
            ("ubx", problem.output_max),
        ):
            setattr(bounds, name + end, value)
        for side in "lu":
            setattr(cost, f"Z{side}{end}", problem.limit_weight)
            setattr(cost, f"z{side}{end}", np.zeros(outputs))

    options.tf, options.integrator_type = float(case.horizon), "DISCRETE"
    options.hessian_approx, options.nlp_solver_type = "GAUSS_NEWTON", setup.method
    options.qp_solver, options.hpipm_mode = _QP_SOLVERS[setup.qp], "SPEED"
    options.qp_solver_cond_N = max(case.horizon // (5 if "blocks" in setup.qp else 1), 1)
    options.qp_solver_warm_start, options.nlp_solver_max_iter = 1, 50
    options.qp_solver_iter_max = 1000 if setup.qp == "qpOASES" else 50
    # With lambda = 0 the Hessian is singular.
    options.levenberg_marquardt = 0.0 if case.move_weight else 1e-7
    return ocp


def _build(case: Case, setup: Setup) -> Path:
    """Return the compiled solver, which is kept for as long as all that it is made of stays."""
    recipe = f"{inspect.getsource(_describe)}{case.scenario.given}{case.following}{setup[:2]}"
    folder = _HOME / "build" / f"{case.name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    library, wrapper = folder / "solver.so", folder.parent / "wrapper.o"
    if library.exists():
        return library
    folder.mkdir(parents=True, exist_ok=True)
    sys.path.append(str(_HOME))
    os.environ["ACADOS_SOURCE_DIR"] = str(_INSTALLED)
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(_TEMPLATES)
    os.environ["TERA_PATH"] = str(_INSTALLED / "bin" / "t_renderer")
    from acados.acados_template import AcadosOcpSolver

    ocp = _describe(case, setup)
    ocp.code_export_directory = str(folder)
    with contextlib.redirect_stdout(io.StringIO()):
        AcadosOcpSolver.generate(ocp, json_file=str(folder / "ocp.json"))

    def run(*words: object) -> None:
        subprocess.run(list(map(str, words)), check=True, cwd=folder)

    parts = ("", "acados", "blasfeo/include", "hpipm/include", "qpOASES_e")
    headers = [folder, np.get_include(), sysconfig.get_paths()["include"]]
    headers += [_INSTALLED / "include" / part for part in parts]
    gcc = ["gcc", "-O2", "-fPIC", "-w", "-DACADOS_WITH_QPOASES", *(f"-I{one}" for one in headers)]
    if not wrapper.exists():
        cython = [sys.executable, "-m", "cython", "-I", _TEMPLATES, "-I", folder, "-o", "wrapper.c"]
        run(*cython, "--module-name", _WRAPPER, _TEMPLATES / f"{_WRAPPER}.pyx")
        run(*gcc, "-c", "wrapper.c", "-o", wrapper)
    sources = ["acados_solver_plant.c", *folder.glob("plant_model/*.c"), wrapper]
    link = f"-Wl,-Bsymbolic,--disable-new-dtags,-rpath,{_INSTALLED / 'lib'}"
    libraries = [f"-l{name}" for name in ("acados", "hpipm", "blasfeo", "qpOASES_e", "m")]
    run(*gcc, "-shared", *sources, f"-L{_INSTALLED / 'lib'}", link, *libraries, "-o", library)
    return library


@cache
def _load(library: Path) -> Any:
    spec = importlib.util.spec_from_file_location(_WRAPPER, library)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    # Every solver's module has this one name.
    sys.modules.pop(_WRAPPER, None)
    return module
