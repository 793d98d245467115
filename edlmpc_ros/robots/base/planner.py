"""The path that a simulated base is given, and how well it kept to it."""

from typing import Any

import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.reference.preview import Preview
from edlmpc_ros.robots.base.follower import PathFollower, PlannedPath
from edlmpc_ros.robots.base.parameters import PATH
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.simulation.plots import panels
from edlmpc_ros.simulation.task import Task


class GivenPath(Task):
    """The simulator's `path.points`, (count, 2)."""

    sends = True

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        points = np.array(values["path.points"])
        if len(points) % 2 or not np.isfinite(points).all():
            raise ConfigError("path.points: expected finite pairs, as in [x0, y0, x1, y1]")
        if len(values["outputs"]) < 3:
            raise ConfigError("path.points: needs the outputs x, y and the heading")
        self.points = points.reshape(-1, 2)

    def check(self, preview: Preview) -> None:
        if not isinstance(preview, PathFollower):
            raise ConfigError(f"path.points: needs a controller whose reference.type is {PATH}")

    def due(self, k: int, now: int) -> PlannedPath | None:
        """It is sent five times a second, to outrun a time-out."""
        every = max(int(0.2 / self.values["sample_time"]), 1)
        return None if k % every else PlannedPath(self.points, now)

    def summary(self, log: Any) -> list[str]:
        track = np.column_stack([log[name] for name in log.outputs[:2]])
        gaps, left = cross_track(self.points, track), np.hypot(*(track[-1] - self.points[-1]))
        return [
            f"distance from the path: RMS {np.sqrt(np.mean(gaps**2)):.3g}, largest "
            f"{gaps.max():.3g}; ended {left:.3g} from its goal"
        ]

    def figures(self, log: Any) -> dict[str, Any]:
        figure, (axis,) = panels("Path and track", 1)
        figure.set_figheight(7)
        x, y = (log[name] for name in log.outputs[:2])
        axis.plot(*self.points.T, "--", color="black", linewidth=1, label="path")
        axis.plot(x, y, label="track")
        axis.plot(x[0], y[0], "o", color="tab:green", label="start")
        axis.plot(*self.points[-1], "x", color="tab:red", label="goal")
        axis.set(xlabel=log.outputs[0], ylabel=log.outputs[1])
        axis.set_aspect("equal", "datalim")
        return {"path.png": figure}


def cross_track(points: Array, positions: Array) -> Array:
    """Return how far each of the positions is from the line through the points."""
    gaps = np.hypot(*(positions - points[0]).T)
    for start, move in zip(points, np.diff(points, axis=0), strict=False):
        offsets = positions - start
        shares = np.clip(offsets @ move / max(move @ move, 1e-18), 0, 1)
        gaps = np.minimum(gaps, np.hypot(*(offsets - shares[:, None] * move).T))
    return gaps
