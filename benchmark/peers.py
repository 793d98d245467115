"""The peers, each built once and warm-started from its last solution.

A solver is a function from a step's data to the first input. The data is worked out beforehand and
is not timed: the state (past outputs and inputs), and for each step of the horizon the reference
and the offset that the incremental prediction adds to the model.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import osqp
from problems import Case
from scipy import sparse

from edlmpc_ros.model.base import Array
from edlmpc_ros.model.compiled import Compiled

TOLERANCE = 1e-8


class Data(NamedTuple):
    """`state` is y(k) to y(k-Ly+1), then u(k-1) and the older inputs that the model needs."""

    state: Array
    reference: Array
    offsets: Array
    flat: Array


Solver = Callable[[Data], Array]


class Form:
    """A case as a state-space problem."""

    def __init__(self, case: Case) -> None:
        model, problem = case.model, case.problem
        self.case, self.horizon = case, problem.horizon
        self.outputs, self.inputs = outputs, inputs = model.output_count, model.input_count
        self.lower, self.upper = problem.limits.input_min, problem.limits.input_max
        self.energy = problem.settings.limits.input_energy
        self.weight = float(problem.move_weight[0])
        self._kept = max(model.input_order - 1, 1)
        self.size = model.input_start + inputs * self._kept

        x, u = ca.SX.sym("x", self.size), ca.SX.sym("u", inputs)
        offset, reference = ca.SX.sym("d", outputs), ca.SX.sym("r", outputs)
        past_y = ca.vertsplit(x[: model.input_start], outputs)
        past_u = [u, *ca.vertsplit(x[model.input_start :], inputs)]
        y = case.dynamics(past_y, past_u) + offset
        cost = ca.sumsqr(y - reference) + self.weight * ca.sumsqr(u - past_u[1])
        following = ca.vertcat(y, *past_y[:-1], *past_u[:-1])
        self.stage = ca.Function("stage", [x, u, offset, reference], [following, cost])

    def data(self) -> list[Data]:
        """Return what each step of the case's run tells a solver."""
        model, samples, steps = self.case.model, self.case.samples, []
        y, u = (
            [samples[0].y] * (model.output_order + 1),
            [np.zeros(self.inputs)] * model.input_order,
        )
        for sample in samples:
            y = [sample.y, *y[:-1]]
            residual = (
                sample.y
                - self.case.dynamics(list(map(ca.DM, y[1:])), list(map(ca.DM, u))).full().ravel()
            )
            w = (
                np.zeros((self.horizon + 1, 1))
                if sample.disturbance is None
                else sample.disturbance
            )
            parts = (
                np.concatenate(y[:-1] + u[: self._kept]),
                sample.reference,
                residual + w[1:] - w[0],
            )
            steps.append(Data(*parts, np.concatenate([part.ravel() for part in parts])))
            u = [sample.u, *u[:-1]]
        return steps

    def symbols(self) -> tuple[ca.SX, ca.SX, list[ca.SX], list[ca.SX]]:
        """Return the flat parameter vector, and its state, references and offsets."""
        flat = ca.SX.sym("p", self.size + 2 * self.horizon * self.outputs)
        rows = ca.vertsplit(flat[self.size :], self.outputs)
        return flat, flat[: self.size], rows[: self.horizon], rows[self.horizon :]

    def condensed(self) -> tuple[dict[str, Any], dict[str, Any], int, int]:
        """Return the problem in the inputs alone: NLP, bounds, u(k)'s place, a step's width."""
        flat, x, references, offsets = self.symbols()
        plan, total = ca.SX.sym("u", self.horizon * self.inputs), 0
        for u, reference, offset in zip(
            ca.vertsplit(plan, self.inputs), references, offsets, strict=True
        ):
            x, cost = self.stage(x, u, offset, reference)
            total += cost
        nlp = {"x": plan, "p": flat, "f": total}
        bounds = {
            "lbx": np.tile(self.lower, self.horizon),
            "ubx": np.tile(self.upper, self.horizon),
        }
        if np.isfinite(self.energy):
            nlp["g"] = ca.sumsqr(plan)
            bounds |= {"lbg": [-np.inf], "ubg": [self.energy]}
        return nlp, bounds, 0, self.inputs

    def staged(self) -> tuple[dict[str, Any], dict[str, Any], int, int]:
        """Return the same by multiple shooting. A last state sums the energy, if it is limited."""
        flat, start, references, offsets = self.symbols()
        extra = int(np.isfinite(self.energy))
        states = [ca.SX.sym("x", self.size + extra) for _ in range(self.horizon + 1)]
        variables, gaps, total = [], [], 0
        for step, (reference, offset) in enumerate(zip(references, offsets, strict=True)):
            x, u = states[step], ca.SX.sym("u", self.inputs)
            following, cost = self.stage(x[: self.size], u, offset, reference)
            gaps.append(states[step + 1] - ca.vertcat(following, *[x[-1] + ca.sumsqr(u)] * extra))
            if step == 0:
                gaps.append(x - ca.vertcat(start, *[0] * extra))
            variables += [x, u]
            total += cost
        nlp = {
            "x": ca.vertcat(*variables, states[-1]),
            "p": flat,
            "f": total,
            "g": ca.vertcat(*gaps),
        }
        free, zeros = np.full(self.size + extra, np.inf), np.zeros(nlp["g"].numel())
        bounds = {
            "lbx": np.r_[np.tile(np.r_[-free, self.lower], self.horizon), -free],
            "ubx": np.r_[
                np.tile(np.r_[free, self.upper], self.horizon),
                free[: self.size],
                [self.energy] * extra,
            ],
            "lbg": zeros,
            "ubg": zeros,
        }
        return nlp, bounds, self.size + extra, self.size + extra + self.inputs


_QUIET = {f"print_{part}": False for part in ("header", "iteration", "status")}
_IPOPT = {"print_level": 0, "sb": "yes", "tol": TOLERANCE}
_SQP = {**_QUIET, "qpsol": "daqp", "tol_pr": TOLERANCE, "tol_du": 100 * TOLERANCE}
_DAQP = {"error_on_fail": False}
# The set-ups that are tried for each of CasADi's solvers.
SETUPS: dict[str, dict[str, dict[str, Any]]] = {
    "ipopt": {
        "warm primal": {"ipopt": _IPOPT},
        "warm duals": {"ipopt": {**_IPOPT, "warm_start_init_point": "yes", "mu_init": 1e-4}},
    },
    "fatrop": {"small barrier": {"fatrop": {"print_level": 0, "tol": TOLERANCE, "mu_init": 1e-4}}},
    "sqpmethod": {
        "reflected": {**_SQP, "convexify_strategy": "eigen-reflect", "qpsol_options": _DAQP},
        "proximal": {**_SQP, "qpsol_options": {**_DAQP, "daqp": {"eps_prox": 1e-6}}},
    },
}


def casadi_peer(form: Form, method: str, setup: str, staged: bool, buffered: bool) -> Solver:
    """Return IPOPT, fatrop or SQP: called as CasADi's manual does, or through buffers as we do."""
    nlp, bounds, first, width = form.staged() if staged else form.condensed()
    options = {"print_time": False, "calc_lam_p": False, "show_eval_warnings": False}
    options |= SETUPS[method][setup]
    if method == "fatrop" and staged:
        options |= {"structure_detection": "auto", "equality": [True] * len(bounds["lbg"])}  # type: ignore[dict-item]
    function = ca.nlpsol("peer", method, nlp, options)
    count = nlp["x"].numel()
    shift = np.r_[width:count, count - width : count]
    bound = Compiled(function)
    given = dict(zip(function.name_in(), bound.inputs, strict=True))
    found = dict(zip(function.name_out(), bound.outputs, strict=True))
    for name, values in bounds.items():
        given[name][:] = values
    arguments = {name: ca.DM(values) for name, values in bounds.items()}

    def through_buffers(data: Data) -> Array:
        given["p"][:] = data.flat
        bound.run()
        given["x0"][:], given["lam_x0"][:] = found["x"].take(shift), found["lam_x"].take(shift)
        given["lam_g0"][:] = found["lam_g"]
        return found["x"][first : first + form.inputs].copy()

    def by_call(data: Data) -> Array:
        result = function(p=data.flat, **arguments)
        x = result["x"].full().ravel()
        arguments.update(x0=x.take(shift), lam_x0=result["lam_x"], lam_g0=result["lam_g"])
        return x[first : first + form.inputs]

    return through_buffers if buffered else by_call


def do_mpc_peer(form: Form) -> Solver:
    """Return do-mpc's MPC on a discrete model, with time-varying parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc

    model, extra = do_mpc.model.Model("discrete"), int(np.isfinite(form.energy))
    x, u = model.set_variable("_x", "x", form.size), model.set_variable("_u", "u", form.inputs)
    reference, offset = (model.set_variable("_tvp", name, form.outputs) for name in "rd")
    following, cost = form.stage(x, u, offset, reference)
    model.set_rhs("x", following)
    if extra:
        model.set_rhs("energy", model.set_variable("_x", "energy") + ca.sumsqr(u))
    model.set_expression("cost", cost)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = form.horizon, 1.0
    mpc.settings.store_lagr_multiplier, mpc.settings.store_solver_stats = False, []
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=model.aux["cost"], mterm=ca.DM(0))
    mpc.set_rterm(u=0.0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = form.lower, form.upper
    if extra:
        mpc.terminal_bounds["upper", "energy"] = form.energy
    parameters = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: parameters)
    mpc.setup()
    mpc.set_initial_guess()

    def solve(data: Data) -> Array:
        rows = np.hstack((data.reference, data.offsets))
        parameters.master = ca.DM(np.vstack((rows, rows[-1])).ravel())
        return mpc.make_step(np.r_[data.state, [0.0] * extra]).ravel()

    return solve


def osqp_peer(form: Form, staged: bool, tolerance: float) -> Solver:
    """Return OSQP on a linear case: set up once, with only vectors updated at each step."""
    nlp, bounds, first, _ = form.staged() if staged else form.condensed()
    x, p, gaps = nlp["x"], nlp["p"], nlp.get("g", ca.SX(0, 1))
    gradient = ca.gradient(nlp["f"], x)
    hessian, on_gradient, rows, on_gaps = (
        sparse.csc_matrix(ca.evalf(ca.jacobian(value, by)).sparse())
        for value in (gradient, gaps)
        for by in (x, p)
    )
    limited = np.flatnonzero(np.isfinite(bounds["lbx"]) | np.isfinite(bounds["ubx"]))
    lower, upper = (
        np.r_[np.zeros(rows.shape[0]), bounds[side][limited]] for side in ("lbx", "ubx")
    )
    rows = sparse.vstack((rows, sparse.identity(x.numel(), format="csr")[limited]), format="csc")
    solver = osqp.OSQP()
    solver.setup(
        sparse.triu(hessian, format="csc"),
        np.zeros(x.numel()),
        rows,
        lower,
        upper,
        verbose=False,
        eps_abs=tolerance,
        eps_rel=tolerance,
        warm_starting=True,
    )
    on_gradient = on_gradient if staged else on_gradient.toarray()

    def solve(data: Data) -> Array:
        if staged:
            lower[: on_gaps.shape[0]] = upper[: on_gaps.shape[0]] = -(on_gaps @ data.flat)
            solver.update(q=on_gradient @ data.flat, l=lower, u=upper)
        else:
            solver.update(q=on_gradient @ data.flat)
        return solver.solve(raise_error=False).x[first : first + form.inputs].copy()

    return solve
