"""How a run kept its constraints, by the simulator's true values."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.casadi_call import Compiled
from edlmpc_ros.model.equations.inequality import (
    CHANNELS,
    CLOCK,
    SIGNALS,
    Inequality,
    read_inequalities,
)
from edlmpc_ros.scenario.build import build_model
from edlmpc_ros.simulation.log import RunLog

_GRID, _INSTANTS = 160, 7


class Logged:
    """An inequality with the log's `columns` for what it uses, and its `margin` at each sample."""

    def __init__(self, one: Inequality, log: RunLog, channels: list[str]) -> None:
        lines = (channels, log.inputs, log.signals, ["k"])
        self.name, self.text, self._log = one.name, one.text, log
        self._names = [lines[line][channel] for line, channel, _ in one.uses]
        self._function = ca.Function("margin", [one.symbols], [-one.excess])
        self._columns = np.array(
            [
                np.r_[np.full(lag, np.nan), log[name]][: len(log)]
                for name, (_, _, lag) in zip(self._names, one.uses, strict=True)
            ]
        )
        self.margin = np.array(self._function.map(len(log))(self._columns)).ravel()
        # Those of two states, and of nothing else that is steered, are regions of a plane.
        steered = [n for n, (line, _, lag) in enumerate(one.uses) if line == CHANNELS and not lag]
        others = sum(line in (SIGNALS, CLOCK) for line, _, _ in one.uses)
        self._axes = sorted(steered, key=lambda n: one.uses[n][1])
        self.plane = [self._names[n] for n in self._axes] if len(steered) == 2 else []
        self.plane *= len(one.uses) == 2 + others

    def draw(self, axis: Any, samples: Array, colours: Array) -> None:
        """Shade the region that is forbidden at these samples, over what the axis shows."""
        grid = np.meshgrid(
            *(np.linspace(a, b, _GRID) for a, b in (axis.get_xlim(), axis.get_ylim()))
        )
        fixed = np.delete(self._columns, self._axes, axis=0)
        moves = bool(fixed.size and np.ptp(fixed, axis=1).any())
        margins_of = Compiled(self._function.map(_GRID**2))
        for sample, colour in zip(samples, colours, strict=True) if moves else [(0, "gray")]:
            columns = np.repeat(self._columns[:, [sample]], _GRID**2, axis=1)
            columns[self._axes] = np.reshape(grid, (2, -1))
            margins_of.inputs[0][:] = columns.T.ravel()
            margins_of.run()
            margins = margins_of.outputs[0].reshape(_GRID, _GRID)
            if (margins < 0).any():
                axis.contourf(*grid, margins, [-1e300, 0], colors=[colour], alpha=0.25)


def logged_constraints(log: RunLog) -> Iterator[Logged]:
    """Yield the constraints whose names the simulator's own model has."""
    with suppress(ConfigError):
        model = build_model(log.values) if log.values["constraints"] and len(log) else None
        for number, text in enumerate(log.values["constraints"] if model else ()):
            with suppress(ConfigError):
                assert model is not None
                for one in read_inequalities([text], model):
                    one.name = f"constraints[{number}]"
                    yield Logged(one, log, [*log.outputs, *model.hidden_names])


def draw_plane(axis: Any, log: RunLog, regions: list[Logged]) -> None:
    """Draw the track among regions of one plane. A moving one has the colours of its dots."""
    from matplotlib import cm

    x, y = regions[0].plane
    axis.plot(log[x], log[y], color="black", linewidth=1, label="track")
    if log.tracked(x) and log.tracked(y) and {x, y} <= set(log.outputs):
        axis.plot(
            log[f"{x}_ref"], log[f"{y}_ref"], "--", color="gray", linewidth=1, label="reference"
        )
    # The instants are evenly spaced, and one is the nearest approach.
    margins = np.nan_to_num(np.min([one.margin for one in regions], axis=0), nan=np.inf)
    spacing = max(len(log) // _INSTANTS, 1)
    samples = np.arange(margins.argmin() % spacing, len(log), spacing)
    colours = cm.viridis(np.linspace(0, 0.9, len(samples)))  # type: ignore[attr-defined]
    for sample, colour in zip(samples, colours, strict=True):
        axis.plot(
            log[x][sample], log[y][sample], "o", color=colour, label=f"k = {log['k'][sample]:.0f}"
        )
    spans = [np.ptp(axis.get_xlim()), np.ptp(axis.get_ylim())]
    # Axes of like size probably have one unit, and a circle should look like one.
    if max(spans) < 30 * min(spans):
        middle = np.mean([axis.get_xlim(), axis.get_ylim()], axis=1)
        halves = np.maximum(spans, 0.55 * max(spans)) * 0.55
        axis.set(
            xlim=middle[0] + halves[0] * np.r_[-1, 1], ylim=middle[1] + halves[1] * np.r_[-1, 1]
        )
        axis.set_aspect("equal")
    axis.set(xlabel=x, ylabel=y)
    axis.autoscale(False)
    for one in regions:
        one.draw(axis, samples, colours)
