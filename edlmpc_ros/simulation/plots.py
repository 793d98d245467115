"""The plots of a run."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edlmpc_ros.scenario.text import legible
from edlmpc_ros.simulation.constraints import Logged, draw_plane
from edlmpc_ros.simulation.log import RunLog
from edlmpc_ros.simulation.task import task_for
from edlmpc_ros.simulation.trace import ESTIMATE_SUFFIX, PJM_PREFIX

MAX_PANELS = 12


def panels(title: str, rows: int, columns: int = 1, sharex: bool = True) -> tuple[Any, Any]:
    """Return a figure and its axes, flat. No window opens, and matplotlib is imported only now."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 1 + 2.6 * rows), constrained_layout=True)
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, sharex=sharex, squeeze=False).ravel()
    for axis in axes:
        axis.grid(alpha=0.3)
    return figure, axes


def save(figure: Any, path: Path) -> str:
    """Add the legends, write the figure and return the file's name."""
    for axis in figure.axes:
        count = len(axis.get_legend_handles_labels()[1])
        if count:
            axis.legend(
                loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", ncol=1 + count // 12
            )
    # A user's name is no formula.
    for text in figure.findobj(lambda artist: hasattr(artist, "set_text")):
        text.set_text(legible(text.get_text()).replace("$", r"\$"))
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes, which spoils no curve.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(path, dpi=110)
    return path.name


def plot_run(log: RunLog, folder: Path, constraints: Sequence[Logged] = ()) -> list[str]:
    """Write the plots and return their names."""
    k = log["k"]
    outputs = log.outputs[:MAX_PANELS]
    drawn = []

    def start(title: str, names: tuple[str, ...], file: str) -> Any:
        figure, axes = panels(title, len(names))
        for axis, name in zip(axes, names, strict=True):
            axis.set_ylabel(name)
        axes[-1].set_xlabel(f"sample k ({log.values['sample_time']:g} s each)")
        drawn.append((figure, folder / file))
        return zip(axes, names, strict=True)

    for axis, name in start("Outputs and references", outputs, "outputs.png"):
        unmeasured = name in log.values["unmeasured"]
        axis.plot(k, log[name], label="output, unmeasured" if unmeasured else "output")
        if log.tracked(name):
            axis.plot(k, log[f"{name}_ref"], "--", color="black", linewidth=1, label="reference")
        _limits(axis, log, name)
    for axis, name in start("Inputs and limits", log.inputs[:MAX_PANELS], "inputs.png"):
        axis.plot(k, log[name], drawstyle="steps-post", label="input")
        _limits(axis, log, name)
    traced = [name for name in log.trace_names if name.endswith(ESTIMATE_SUFFIX)]
    if estimated := tuple(name.removesuffix(ESTIMATE_SUFFIX) for name in traced[:MAX_PANELS]):
        for axis, name in start("Estimates of what has no sensor", estimated, "estimates.png"):
            if name in log.header:
                axis.plot(k, log[name], label="true")
            axis.plot(k, log[name + ESTIMATE_SUFFIX], "--", color="tab:orange", label="estimate")
    if log.signals:
        for axis, name in start("Signals", log.signals[:MAX_PANELS], "signals.png"):
            axis.plot(k, log[name], drawstyle="steps-post")
    if log.trace_names:
        for axis, name in start("PJM elements, by output and term", outputs, "pjm.png"):
            prefix = f"{PJM_PREFIX}{name}:"
            for element in log.trace_names:
                if element.startswith(prefix):
                    axis.plot(k, log[element], linewidth=1, label=element.removeprefix(prefix))
    tracked = tuple(filter(log.tracked, log.outputs))[:MAX_PANELS] or outputs
    for axis, name in start("Tracking error, reference less output", tracked, "error.png"):
        measured = log[f"{name}_ref"] - log[name]
        axis.plot(k, measured, linewidth=1, label="measured")
        if log.values["predicted_error"]:
            changes = np.diff(log[f"{name}_disturbance"], prepend=0.0)
            predicted = np.convolve(changes, log.values["predicted_error"])[: len(k)]
            axis.plot(k, predicted, ".", markersize=3, label="predicted")
            axis.plot(k, measured - predicted, color="black", linewidth=1, label="difference")
    if names := tuple(dict.fromkeys(one.name for one in constraints))[:MAX_PANELS]:
        for axis, name in start("Constraints, kept where above 0", names, "constraints.png"):
            own = [one for one in constraints if one.name == name]
            axis.plot(k, np.min([one.margin for one in own], axis=0))
            axis.axhline(0, linestyle=":", color="tab:red")
            axis.set_title(own[0].text[:120], fontsize="medium")
    if regions := [one for one in constraints if one.plane]:
        figure, (axis,) = panels("The track, and the regions that constraints forbid", 1)
        figure.set_figheight(7)
        draw_plane(axis, log, [one for one in regions if one.plane == regions[0].plane])
        drawn.append((figure, folder / "regions.png"))
    drawn += [(one, folder / name) for name, one in task_for(log.values).figures(log).items()]
    return [save(figure, path) for figure, path in drawn]


def _limits(axis: Any, log: RunLog, name: str) -> None:
    low, high = axis.get_ylim()
    for side in ("min", "max"):
        limit = log[f"{name}:{side}"]
        near = (limit > 2 * low - high) & (limit < 2 * high - low)
        if np.isfinite(limit).any():
            # A far limit would flatten the curve, so it is only named.
            label = side if near.any() else f"{side} {limit[np.isfinite(limit)][-1]:g}, off scale"
            axis.plot(log["k"], np.where(near, limit, np.nan), ":", color="tab:red", label=label)
