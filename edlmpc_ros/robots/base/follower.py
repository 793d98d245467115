"""The reference of a base that follows a planner's path, by its progress and not by the clock."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from edlmpc_ros.control.controller import Controller
from edlmpc_ros.control.result import StepResult
from edlmpc_ros.model.base import Array
from edlmpc_ros.reference.message import Moment
from edlmpc_ros.reference.preview import Preview
from edlmpc_ros.robots.base.approach import approach, turn_to
from edlmpc_ros.robots.base.route import Driving, Route, where
from edlmpc_ros.scenario.tuning import Tuning
from edlmpc_ros.solve.status import Status
from edlmpc_ros.supervise.scales import scales_for
from edlmpc_ros.units import SECOND, in_seconds, wrap

_FOLLOWING, _JOINING, _TURNING = "following the path", "joining the path", "turning at the goal"
_HEADING_TOLERANCE = 0.05
_SLACK_SECONDS = 0.2
# A car that faces this far from its path's way could get onto it only by a loop.
_BACKWARDS = 0.6 * math.pi
# A base that is told to stand is watched for so many of the loop's response times.
_STOPPING = 4


class PlannedPath(NamedTuple):
    """`points`, (count, 2), and the `heading` to end with, or NaN. No points mean stop.

    `origin` returns the pose of their `frame` in that of the base's pose, or raises LookupError.
    `age` returns how old it is, if it may have been kept on a latched topic.
    """

    points: Array
    arrival: int
    heading: float = math.nan
    frame: str = ""
    origin: Callable[[], Array] = lambda: np.zeros(3)
    age: Callable[[], int] = lambda: 0

    def ends_as(self, other: "PlannedPath", tolerance: float) -> bool:
        """Tell whether it has the same goal."""
        turn = wrap(self.heading - other.heading)
        alike = abs(turn) < _HEADING_TOLERANCE or np.isnan([self.heading, other.heading]).all()
        return bool(alike and math.dist(self.points[-1], other.points[-1]) < tolerance)


class PathFollower(Preview):
    """The first three outputs are the pose, and the others rest.

    With nowhere to go it is `standing`. Holding a pose instead would have the base shuffle after
    sensor noise, and drive off after a jump in localisation.
    """

    def __init__(
        self, controller: Controller, tuning: Tuning, warn: Callable[..., None], period: int
    ) -> None:
        super().__init__(controller, tuning, warn, period)
        self._driving, self._first = Driving.of(tuning.values), np.empty(0)
        self._waiting: PlannedPath | None = None
        self._path: PlannedPath | None = None
        self._route: Route | None = None
        # The progress, which a repeated path keeps, and the speed that the reference has.
        self._place: float | None = None
        self._speed, self._heard, self._phase = 0.0, 0, _JOINING
        self._stopped = self._arrived = False
        self._stopping = 0
        self.standing, self.state = True, "waiting for a path"

    def receive(self, message: Any) -> None:
        """Keep the newest path for the next step."""
        if isinstance(message, PlannedPath):
            self._waiting = message
        else:
            self._warn("reference", "ignored a reference that is no path")

    def retune(self, tuning: Tuning) -> None:
        """Take new parameters."""
        self.tuning, self._driving = tuning, Driving.of(tuning.values)

    def rows(self, moment: Moment, count: int, outputs: Array) -> Array:
        """Return the nearest pose of the path, and then where the base should be at each step."""
        if not len(self._first):
            self._first = outputs.copy()
        if self._interrupted:
            self._interrupted, self._speed = False, 0.0
            if self._under_way:
                self.aborted = True
                self._stop("the path is aborted, since the loop stood; send it again")
        pose = self._pose(outputs)
        self._keep_pace(pose)
        if self._waiting is not None:
            path, self._waiting = self._waiting, None
            self._admit_path(path, moment)
        if self._under_way and 0 < self.tuning.reference_timeout < moment.slot - self._heard:
            self._stop("no path came within reference.timeout; stopping", "reference timeouts")
        rows = np.tile(self._first if self.tuning.idle is None else self.tuning.idle, (count, 1))
        rows[:, :3] = pose
        driven = self._drive(pose, count) if self._under_way else None
        self.standing = driven is None
        if driven is None:
            self._speed = 0.0
        else:
            rows[:, :3] = driven
        if self._controller.estimator:
            self._controller.supervisor.ask(rows[0])
        return rows

    def stand(
        self, readings: Array, fractions: "Array | None", signals: "Array | None"
    ) -> StepResult | None:
        """Take a sample and go towards the safe command as fast as the limits let, if standing."""
        controller = self._controller
        if not self.standing:
            self._stopping = _STOPPING * scales_for(controller.problem).time
            return None
        controller.skip(readings, fractions=fractions, signals=signals)
        if (estimator := controller.estimator) is None:
            return None
        problem, last = controller.problem, controller.last_input
        reach = problem.limits.move_max
        u = problem.limits.nearest_input(
            np.clip(self.tuning.safe_input, last - reach, last + reach)
        )
        point = controller.law.unplayed(estimator.window, u[problem.variables.channel])
        status = Status.BRIDGED if estimator.bridged else Status.OK
        controller.law.forget()
        controller.applied(u)
        result = StepResult((u, status, point), estimator.k, controller.law, estimator.window)
        # One that has come to rest may be pushed, or driven by another.
        self._stopping -= 1
        if self._stopping > 0:
            estimator.window[problem.window.reference] = np.tile(
                controller.outputs, problem.horizon
            )
            if controller.supervisor.watch(estimator.window, estimator.k):
                controller.supervisor.judge(result)
            result.alerts = controller.supervisor.alerts
        return result

    @property
    def _under_way(self) -> bool:
        return self._route is not None and not (self._stopped or self._arrived)

    def _pose(self, outputs: Array) -> Array:
        """The forecast has less noise than the reading, which would shake the whole reference."""
        estimator = self._controller.estimator
        forecast = estimator.expected(-1, None)[:3] if estimator else outputs[:3]
        return forecast if np.isfinite(forecast).all() else outputs[:3]

    def _keep_pace(self, pose: Array) -> None:
        """Keep the reference's speed near the base's, so that there is never much to catch up."""
        if self._controller.estimator:
            speed = math.dist(pose[:2], self._controller.outputs[:2]) * SECOND / self._period
            slack = self._driving.acceleration * _SLACK_SECONDS
            least = min(speed - slack, self._driving.speed)
            self._speed = min(max(self._speed, least), speed + slack)

    def _stop(self, text: str, kind: str = "reference") -> None:
        self.state, self._stopped = text, True
        self._warn(kind, text)

    def _refuse(self, reason: str) -> None:
        """The planner has given the old path up, perhaps for an obstacle."""
        self._route, self._arrived = None, False
        self._stop(f"refused a path: {reason}; stopping")

    def _admit_path(self, path: PlannedPath, moment: Moment) -> None:
        """Progress belongs to the base, and is kept on a path that leads the same way."""
        self._heard, self._stopped, self.aborted = moment.convert(None, path.arrival), False, False
        before, tolerance = self._path, self._driving.tolerance
        old = self._route if before and before.frame == path.frame else None
        if not len(path.points):
            self._route, self._arrived, self.state = None, False, "stopped by an empty path"
            return
        try:
            if 0 < self.tuning.reference_timeout < (age := path.age()):
                raise ValueError(f"it is {in_seconds(age)} old, by its stamp")
            copy = before and np.array_equal(before.points, path.points)
            route = old if old and copy else Route(path.points, self._driving)
        except ValueError as error:
            self._refuse(str(error))
            return
        alike = old is not None and (route is old or route.resembles(old))
        # A planner that goes on replanning to the goal must not set the base off again.
        done = old and before and path.ends_as(before, tolerance)
        done = done and (alike or route.distance[-1] < 3 * tolerance)
        if done and self._arrived:
            return
        if self._phase == _TURNING and not done:
            self._phase = _JOINING
        if old and alike and self._place is not None:
            self._place *= route.last / max(old.last, 1)
        else:
            self._place = None
        self._path, self._route, self._arrived = path, route, False

    def _drive(self, pose: Array, count: int) -> "Array | None":
        """Work in the path's frame, so that each correction of the localisation counts at once."""
        assert self._path is not None
        try:
            origin = self._path.origin()
        except LookupError as error:
            self._say(f"refused a path: {error}; stopping")
            return None
        cos, sin = math.cos(origin[2]), math.sin(origin[2])
        turned = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        times = np.arange(1, count) * self._period / SECOND
        rows = self._plan(turned @ (pose - origin), self._path.heading, times)
        if rows is None:
            return None
        rows = rows @ turned + origin
        rows[:, 2] = np.unwrap(np.r_[pose[2], rows[:, 2]])[1:]
        return rows

    def _plan(self, pose: Array, heading: float, times: Array) -> "Array | None":
        route, driving = self._route, self._driving
        assert route is not None
        fresh = self._place is None
        place = route.entry(pose) if self._place is None else self._place
        place = self._place = route.advance(place, pose, driving.near + self._speed * times[0])
        nearest = route.at(place, route.poses)
        gap = route.gap(place, pose)
        askew = route.last and gap < driving.near and abs(wrap(nearest[2] - pose[2])) > _BACKWARDS
        if fresh and driving.turn_radius and askew:
            self._refuse(f"at {where(nearest)} it leads backwards, and a car drives only forwards")
            return None
        self._phase = self._next_phase(route, place, nearest - pose)
        if gap > driving.corridor and route.last:
            text = (
                f"the base is {gap:.2f} m off its path at {where(pose)}, where nobody has planned"
            )
            self._warn("off the path", text)
        missed = math.dist(route.goal, pose[:2])
        if self._phase == _TURNING and (
            driving.turn_radius
            or math.isnan(heading)
            or abs(wrap(heading - pose[2])) <= _HEADING_TOLERANCE
        ):
            self._arrived, self.state = True, "at the goal"
            if missed > 2 * driving.tolerance:
                self._say(f"stopped {missed:.2f} m from the goal")
            return None
        if not driving.speed and self._speed < 2 * driving.acceleration * times[0]:
            self.state = "paused, since reference.speed is 0"
            return None
        self.state = self._phase
        if self._phase == _TURNING:
            rows, self._speed = turn_to(heading, pose, driving, times), 0.0
        elif self._phase == _JOINING:
            rows, self._speed = approach(route, place, pose, self._speed, driving, times)
        else:
            rows, self._speed = route.ahead(place, self._speed, driving.speed, times)
        if self._phase == _TURNING or not route.last:
            nearest[2] = pose[2]
        return np.vstack((nearest, rows))

    def _next_phase(self, route: Route, place: float, offset: Array) -> str:
        driving, gap, askew = self._driving, math.hypot(*offset[:2]), abs(wrap(offset[2]))
        left = route.distance[-1] - route.at(place, route.distance)
        if self._phase == _TURNING:
            return _TURNING
        if left < driving.tolerance / 2:
            # A car that draws level with its goal could come no nearer without a loop.
            level = driving.turn_radius and self._phase == _FOLLOWING and gap < driving.near
            return _TURNING if level or gap < driving.tolerance else _JOINING
        slack = 1.0 if self._phase == _FOLLOWING else 0.5
        return _FOLLOWING if gap < slack * driving.near / 2 and askew < slack else _JOINING
