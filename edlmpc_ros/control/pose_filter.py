"""The Kalman filter for a base, whose first three outputs are a pose in the plane."""

import cmath
from collections.abc import Sequence

import numpy as np

from edlmpc_ros.control.observer_design import HEADING, Design, Disturbances, bandwidth, companion
from edlmpc_ros.control.state_filter import StateFilter
from edlmpc_ros.model.base import Array, Model
from edlmpc_ros.problem.problem import Problem
from edlmpc_ros.problem.riccati import solve_riccati

# The drive's errors are learnt at this share of the bandwidth.
_DRIVE_SHARE = 0.5
_RUN_UP = 20
_MOST_DOUBT = 10.0


class _Fixed(Design):
    def following(
        self, model: Model, jacobian: Array, pole: float, nearby: Sequence[Array]
    ) -> Design:
        return self


class PoseFilter(StateFilter):
    """Assumes the same noise in every direction: a metre's in x and y, and a radian's in heading.

    The general design knows no units, and has to guess each sensor's noise from what reaches it.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        super().__init__(problem)

    def _design_near(self, regressor: Array, k: int) -> Design:
        signals = regressor[self.model.signal_start :][: self.model.signal_count]
        return pose_design(self._problem, signals, k) or super()._design_near(regressor, k)

    def _update(
        self,
        design: Design,
        jacobian: Array,
        effect: Array,
        covariance: "Array | None",
        surprise: Array,
        fractions: "Array | None",
    ) -> tuple[Array, "Array | None"]:
        """A parked car learns nothing of its steering, and must not set off with wild guesses."""
        correction, after = super()._update(
            design, jacobian, effect, covariance, surprise, fractions
        )
        if after is not None:
            scale, loads = np.ones(len(after)), slice(self._past, None)
            most = _MOST_DOUBT * design.steady.diagonal()[loads]
            scale[loads] = np.sqrt(most / np.maximum(after.diagonal()[loads], most))
            after = after * np.outer(scale, scale)
        return correction, after


def pose_design(
    problem: Problem, signals: Array, k: int, jacobian: "Array | None" = None
) -> Design | None:
    """Return the filter at some slopes. Its noises are those of a base at half its top inputs."""
    model, highest, pole = problem.model, problem.limits.input_max, problem.settings.noise_filter
    u, state = np.where(np.isfinite(highest), highest / 2, 0.5), model.initial_state
    with np.errstate(all="ignore"):
        # Steering shows only in a base that moves.
        for _ in range(_RUN_UP):
            state = model.evaluate(model.at_rest(state, u, signals), k)
        moving = model.jacobian(model.at_rest(state, u, signals), k)
    if not np.isfinite(moving).all():
        return None
    loads, sensors = (
        Disturbances(model, list(range(model.input_count)), []),
        np.flatnonzero(model.measured),
    )
    rate, motion = bandwidth(pole), companion(model, moving)[0]
    z = cmath.exp(_DRIVE_SHARE * rate * HEADING)
    identity = np.eye(len(motion))
    paths = np.linalg.solve(z * identity - motion, identity[:, : model.channel_count])
    reach = (np.abs(paths[sensors] @ loads.effect(moving) / (z - 1)) ** 2).sum(axis=0)
    if not reach.all():
        return None
    process = np.r_[rate**2 * model.measured, np.zeros(model.input_start), 1 / reach]
    jacobian = moving if jacobian is None else jacobian
    a = loads.transition(jacobian, loads.effect(jacobian))
    c = np.eye(len(a))[sensors]
    if (before := solve_riccati(a.T, c.T @ c, np.diag(process))) is None:
        return None
    steady = before - before @ c.T @ np.linalg.solve(c @ before @ c.T + c @ c.T, c @ before)
    return _Fixed(loads, process, np.ones(len(c)), (steady + steady.T) / 2, 0.0, process)
