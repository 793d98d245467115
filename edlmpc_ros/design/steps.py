"""How much room the limits leave at an operating point, and setpoint steps that fit it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from edlmpc_ros.design.operating_point import Models, OperatingPoint, unbound_channels
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.problem import Problem
from edlmpc_ros.problem.settings import Settings


def limits_only(models: Models, settings: Settings) -> Problem:
    """Return a problem with these limits, whatever is wrong with the old horizon and weights."""
    delays, count = models.model.delays, models.model.output_count
    longest = int(np.max(delays, where=np.isfinite(delays), initial=1))
    weights = settings.output_weight if np.size(settings.output_weight) == count else 1.0
    plain = replace(
        settings,
        horizon=longest,
        control_horizon=0,
        move_weight=0,
        output_weight=weights,
        input_weight=0,
        terminal_cost=False,
    )
    return Problem(models.model, plain)


def roomy_point(models: Models, settings: Settings, given: Mapping[str, float]) -> OperatingPoint:
    """Return where the scenario starts, moved inwards if an input rests on a limit there."""
    point, problem = models.at(given), limits_only(models, settings)
    low, high = problem.limits.input_min, problem.limits.input_max
    span = np.where(np.isfinite(high - low), high - low, 0)
    inwards = (point.inputs <= low + 0.01 * span) * 1.0 - (point.inputs >= high - 0.01 * span)
    for share in (0.25, 0.12, 0.06) if (inwards * span).any() else ():
        inputs = np.clip(point.inputs, low, high) + share * inwards * span
        try:
            moved = models.at({**given, **dict(zip(models.values["inputs"], inputs, strict=True))})
        except ConfigError:
            continue
        if ((problem.output_min <= moved.outputs) & (moved.outputs <= problem.output_max)).all():
            return moved
    return point


def equal_steps(weights: Array) -> Array:
    """Return steps that cost the same under output weights: at most 1, and 0 where untracked."""
    return np.sqrt(weights[weights > 0].min() / np.where(weights > 0, weights, np.inf))


def default_step(
    models: Models, point: OperatingPoint, settings: Settings, usual: "Array | None"
) -> Array:
    """Return a step for each output: 1, or less if holding it takes over half the room in a limit.

    On a nonlinear plant it is a tenth of that, since the tuning is local, except for a place. Where
    it is above 0, `usual` stands in for both.
    """
    problem = limits_only(models, settings)
    count, limits = len(point.outputs), problem.limits
    weights = problem.output_weight[:count]
    places = models.linear or unbound_channels(models.model, point.position)[:count]
    step = np.where(places, 1.0, 0.1) * equal_steps(weights)
    if usual is not None:
        step = np.where(usual > 0, usual, step) * (weights > 0)
    slopes = (point.plant or point.model).for_horizon(1)
    a, b = (part.terms.sum(axis=0) for part in slopes.polynomials())
    # The hidden states move with the inputs, and outputs that are not tracked may have to.
    loose = np.r_[(weights == 0) & slopes.model.estimated, np.ones(len(a) - count, bool)]
    moved = np.linalg.pinv(np.hstack((b, -a[:, loose]))) @ a[:, :count]
    change = np.vstack((np.eye(count), moved[: b.shape[1]]))
    # Such an output's limit leaves the step only so much room too.
    following = np.flatnonzero(loose[:count])
    change[following] = moved[b.shape[1] :][: len(following)]
    now = np.r_[point.outputs, point.inputs][:, None]
    low = np.r_[problem.output_min, limits.input_min][:, None]
    high = np.r_[problem.output_max, limits.input_max][:, None]
    with np.errstate(all="ignore"):
        rooms = [
            np.where(way > 0, high - now, now - low) / np.abs(way) for way in (change, -change)
        ]
    up, down = (0.5 * np.where(np.abs(change) > 1e-9, room, np.inf).min(axis=0) for room in rooms)
    held = np.minimum(step, np.maximum(up, down))
    held = np.where(held > 0, held, step)
    return np.where(up >= np.minimum(held, down), held, -held)
