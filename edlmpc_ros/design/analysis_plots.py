"""The plots of an analysis."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edlmpc_ros.design.analysis import Analysis, settling_samples, step_responses
from edlmpc_ros.design.linear_loop import LinearLoop, close_loop
from edlmpc_ros.design.robustness import Robustness
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.problem.settings import MAX_HORIZON, per_step
from edlmpc_ros.simulation.plots import panels, save

_MAX_CHANNELS = 4


def plot_analysis(analysis: Analysis, folder: Path) -> list[str]:
    """Write the plots and return their names."""
    figures = {
        "poles": _poles(analysis.loop),
        "responses": _responses(analysis),
        "sweep": _sweep(analysis),
    }
    if analysis.run:
        figures["radius"], (axis,) = panels("Spectral radius along the run (local)", 1)
        axis.plot(analysis.run.samples, analysis.run.radii)
        axis.axhline(1, color="tab:red", linestyle=":", label="stability limit")
        axis.set(xlabel="sample k", ylabel="spectral radius", ylim=(0, min(axis.get_ylim()[1], 5)))
    folder.mkdir(parents=True, exist_ok=True)
    return [save(figure, folder / f"{name}.png") for name, figure in figures.items()]


def _poles(loop: LinearLoop) -> Any:
    figure, (axis,) = panels("Poles other than 0", 1)
    figure.set_size_inches(7.5, 6)
    circle = np.exp(1j * np.linspace(0, math.tau, 300))
    axis.plot(circle.real, circle.imag, color="gray", linewidth=1)
    plant = loop.plant.polynomials()[0].roots()
    axis.plot(plant.real, plant.imag, "+", markersize=11, label="plant")
    axis.plot(loop.poles.real, loop.poles.imag, "x", markersize=9, label="closed loop")
    axis.set(aspect="equal", xlabel="real", ylabel="imaginary")
    return figure


def _responses(analysis: Analysis) -> Any:
    loop, values = analysis.loop, analysis.models.values
    start, seconds = loop.problem.horizon + 1, values["sample_time"]
    if loop.stable:
        title, length = "Responses", round(2.5 * min(settling_samples(loop), 4000))
        length = max(length, 2 * loop.depth)
    else:
        # A few time constants of the growth, or nothing but the end would show.
        growing = 3.5 / max(math.log(loop.spectral_radius), 0.02)
        title, length = "UNSTABLE: responses", loop.problem.model.longest_delay + round(growing) + 2
    samples = start + length
    times = (np.arange(samples) - start) * seconds
    count = min(loop.outputs, _MAX_CHANNELS)
    figure, axes = panels(f"{title} to a unit step at time 0", 2 * count + loop.stable, 2, False)
    names = [*values["outputs"], *values["inputs"]]
    for column, sources in enumerate((("setpoint", "reference"), ("disturbance", "compensated"))):
        responses = [step_responses(loop, source, samples, start) for source in sources]
        for case in range(count):
            top, bottom = axes[4 * case + column], axes[4 * case + 2 + column]
            top.set_title(f"{sources[0]} of {names[case]}; dashed: known ahead", fontsize=10)
            bottom.set_xlabel("seconds")
            for row, name in enumerate(names):
                axis = top if row < loop.outputs else bottom
                style = {"drawstyle": "steps-post", "color": f"C{row % 10}"}
                axis.plot(times, responses[0][:, row, case], label=name, **style)
                axis.plot(times, responses[1][:, row, case], "--", **style)
    if loop.stable:
        robustness = Robustness(loop)
        hertz = robustness.angles / (math.tau * seconds)
        axes[-2].loglog(hertz, robustness.sensitivity)
        axes[-2].set(xlabel="Hz", ylabel="sensitivity")
        for source, label in (("disturbance", "unknown"), ("compensated", "known ahead")):
            response = loop.frequency_response(source, robustness.angles)[:, : loop.outputs]
            size = np.linalg.norm(response, 2, axis=(1, 2))
            axes[-1].loglog(hertz, np.maximum(size, 1e-12), label=label)
        axes[-1].set(xlabel="Hz", ylabel="output over disturbance")
    return figure


def _sweep(analysis: Analysis) -> Any:
    loop, point, sample_time = analysis.loop, analysis.point, analysis.models.values["sample_time"]
    problem = loop.problem
    settings, horizon = problem.settings, problem.horizon
    output_weight = problem.output_weight.reshape(horizon, -1).mean(axis=0)
    input_weight = per_step("weights.input", settings.input_weight, loop.inputs, (horizon,))
    shape = problem.move_weight[: loop.inputs]
    present = float(shape.max())
    shape = shape / present if present else np.ones(loop.inputs)
    weights = (present or 0.1 * output_weight.max()) * np.logspace(-3, 3, 25)
    figure, axes = panels("Sweep of lambda and N", 3)
    for length in sorted({max(round(horizon * share), 1) for share in (0.5, 0.75, 1, 1.5, 2)}):
        trial = replace(
            settings,
            horizon=min(length, MAX_HORIZON),
            control_horizon=min(settings.control_horizon, length),
            output_weight=output_weight,
            input_weight=input_weight.mean(axis=0),
        )
        rows = np.full((len(weights), 3), math.nan)
        try:
            for row, weight in zip(rows, weights, strict=True):
                other = close_loop(
                    point.model, replace(trial, move_weight=weight * shape), point.plant
                )
                row[0] = other.spectral_radius
                if other.stable:
                    row[1] = Robustness(other, 300).sensitivity.max()
                    row[2] = settling_samples(other) * sample_time
        except ConfigError:
            continue
        for axis, column in zip(axes, rows.T, strict=True):
            axis.semilogx(
                weights, column, linewidth=1 + 1.5 * (length == horizon), label=f"N = {length}"
            )
    axes[0].axhline(1, color="tab:red", linestyle=":")
    axes[0].set(ylabel="spectral radius", ylim=(None, min(axes[0].get_ylim()[1], 1.5)))
    axes[1].set(ylabel="peak sensitivity", ylim=(1, min(max(axes[1].get_ylim()[1], 2), 10)))
    axes[2].set(ylabel="settling, seconds", xlabel="lambda (weights.move)")
    if any(np.isfinite(line.get_ydata()).any() for line in axes[2].lines):
        axes[2].set_yscale("log")
    for axis in axes if present else ():
        axis.axvline(present, color="black", linewidth=1, label="now")
    return figure
