"""Trial steps of the real controller from an operating point, for a file with no run of its own."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from edlmpc_ros.control.controller import Controller
from edlmpc_ros.design.figures import SETTLING_BAND, Figures
from edlmpc_ros.design.noise import Noise
from edlmpc_ros.design.operating_point import Models, OperatingPoint
from edlmpc_ros.design.points import inwards, travel
from edlmpc_ros.design.robustness import WRONG_GAINS, opposing
from edlmpc_ros.design.steps import default_step
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.adaptive import Adaptation
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.linear.model import LinearModel
from edlmpc_ros.problem.settings import Excitation, per_channel

MAX_SETTLING_SAMPLES = 5000
# Shares of the step: the band that a rough run must end in, and a lost run.
_ROUGH_BAND, _LOST = 0.03, 20
# A step that nobody asked for drives the loop at most so many times as hard as the limits allow.
_HARDEST = 5.0
# A loop that is being lost would take all the iterations that it may, and a real one has no time.
_ITERATIONS = 4


class Trial:
    """The tuning of `figures` under the file's limits. All setpoints step at once, by `step`.

    `usual` has the sizes that the user has in mind, or 0. With `exactly` they are not cut down to
    what the limits can hold. `overdrive` is how many times their room the step would take of the
    inputs or outputs if there were no limits, and `amplitude` the same of the inputs' range.
    """

    def __init__(
        self,
        models: Models,
        point: OperatingPoint,
        figures: Figures,
        usual: Array,
        exactly: bool = False,
    ) -> None:
        self._models, self._point, self._figures = models, point, figures
        loop, count = figures.loop, figures.loop.outputs
        self._units, stepped = loop.units, figures.stepped
        settings = replace(
            figures.settings,
            limits=models.scenario.settings().limits,
            time_budget=math.inf,
            max_iterations=min(figures.settings.max_iterations, _ITERATIONS),
            adaptation=Adaptation(frozen=True),
            excitation=Excitation(),
            initial_input=point.inputs,
        )
        model = models.model
        if model.estimated and not model.starts_at_rest:
            model = copy.copy(model)
            model.initial_state = point.position.channels(model)
        self._controller = Controller(model, settings)
        self._noise = Noise(models, self._controller.problem, usual)
        self._pulled = bool(loop.problem.input_weight.any())
        self._time = round(max(min(figures.time, MAX_SETTLING_SAMPLES), 5))
        self._travel = travel(models, point)

        weighted = replace(settings, output_weight=(self._units * stepped) ** 2)
        step = usual if exactly else default_step(models, point, weighted, usual)
        step = step * stepped
        if not self._pulled and stepped.sum() > loop.inputs:
            step = figures.final @ step * (self._units > 0)
        limits = self._controller.problem.limits
        self._above, self._below = limits.input_max - point.inputs, point.inputs - limits.input_min
        if math.isfinite(radius := settings.limits.input_norm):
            room = radius - np.linalg.norm(point.inputs)
            self._above, self._below = np.minimum(self._above, room), np.minimum(self._below, room)
        if not (exactly or models.linear or self._travel.any() or stepped.sum() > loop.inputs):
            side = inwards(models, point) * (usual > 0)
            step = self._within_reach(np.where(side != 0, side * np.abs(step), step))
        inputs = figures.steps[:, count:] @ step
        if not exactly:
            # Each step alone can be held, but together they may take more.
            share = 0.6 / max(self._share(inputs[-1]), 0.6)
            step, inputs = share * step, share * inputs
        move_max = per_channel("limits.move_max", settings.limits.move_max, loop.inputs, False)
        moves = np.abs(np.diff(inputs, axis=0, prepend=0)).max(axis=0)
        rates = moves / np.where(move_max > 0, move_max, np.inf)
        problem, swings = self._controller.problem, figures.steps[:, :count] @ step
        rooms = np.where(swings > 0, problem.output_max, problem.output_min)
        rooms = np.abs(rooms - point.outputs)
        filled = np.abs(swings) / np.where(rooms > 0, rooms, np.inf)
        self.step, self.amplitude = step, self._share(inputs)
        self.overdrive = max(self.amplitude, float(rates.max()), float(filled.max()))
        self.asked = bool((usual * stepped).any())
        offsets = np.abs(self._units[:, None] * figures.load_offsets).max(axis=0)
        peaks = np.abs(self._units[:, None] * figures.loads).max(axis=(0, 1))
        self._load_peaks = np.where(peaks > 0, peaks, np.inf)
        self._exact = bool(
            not self._pulled
            and stepped.sum() <= loop.inputs
            and np.abs(figures.final.diagonal()[stepped] - 1).max() < 1e-3
            and (offsets <= 1e-3 * peaks).all()
        )

    def _within_reach(self, step: Array) -> Array:
        """Turn or shorten a step until the nonlinear plant can rest at its end, with room left."""
        models, point, values = self._models, self._point, self._models.values
        signals = dict(zip(values["signals"], point.position.signals, strict=True))
        for factor in (1, -1, 0.5, -0.5, 0.25, -0.25, 0.1, -0.1):
            ends = point.outputs + factor * step
            wanted = {values["outputs"][n]: ends[n] for n in np.flatnonzero(step)}
            with suppress(ConfigError):
                if self._share(models.at(signals | wanted).inputs - point.inputs) <= 0.65:
                    return factor * step
        return step

    def _share(self, inputs: Array) -> float:
        """Return the largest share of its room that an input takes, where there is any."""
        room = np.where(inputs > 0, self._above, self._below)
        return float((np.abs(inputs) / np.where(room > 0, room, np.inf)).max())

    def settling(self, share: float = 1.0) -> float:
        """Return the samples that this share of the step takes to settle, with no model error."""
        return self._run(share, SETTLING_BAND, 1.0, False)

    def rough_size(self, cautious: bool = False) -> float:
        """Return the step that suits the rough runs: a larger one for a `cautious` tuning."""
        hardest = max(self.amplitude, self.overdrive * (0.5 if cautious else 2.5), _HARDEST)
        if self._figures.swings:
            # Its plans are meant to use the limits, and one that falls swings up again.
            hardest = _HARDEST * max(self.amplitude, 1)
        share = 1.0 if self.asked else _HARDEST / hardest
        return share * float(np.abs(self.step).max())

    def rough(self, size: float) -> str:
        """Return what goes wrong under a load, noise, wrong gains and late commands, if any."""
        share = min(size / (np.abs(self.step).max() or 1), 1)
        for gain in WRONG_GAINS:
            if math.isinf(self._run(share, _ROUGH_BAND, gain, True)):
                return (
                    f"under the limits, a step of {share * np.abs(self.step).max():.3g} does not "
                    f"settle with a load, noise, {gain:g} times the gain and late commands"
                )
        return ""

    def _run(self, share: float, band: float, gain: float, rough: bool) -> float:
        """Return the sample from which the errors stay inside a band, as a share of the step."""
        point, controller, units, time = self._point, self._controller, self._units, self._time
        step, count = share * self.step, len(self.step)
        size = np.abs(units * step).max()
        if not size:
            return math.inf
        # A weight on the inputs shortens the step.
        reach = np.abs(units * (self._figures.final @ step)).max() if self._pulled else size
        bands, load, noise = np.full(count, band * reach), 0.0 * point.inputs, np.zeros(count)
        if rough:
            noise = self._noise.sensors(np.abs(self._figures.steps @ step).max(axis=0))
            # Noise that is only a guess gets a margin.
            noise = noise * (1 if self._noise.given else 2)
            bands += 4 * np.linalg.norm(units * noise)
            room = np.maximum(np.minimum(self._above, self._below), 0)
            load = np.minimum(0.5 * size / self._load_peaks / math.sqrt(len(load)), 0.1 * room)
            load = opposing(load, self._figures.steps[-1, count:] @ step, gain)
        generator, advance = np.random.default_rng(0), self._plant()
        signals = point.position.signals if controller.model.signal_count else None
        pace, horizon = self._travel[:count], controller.settings.horizon
        ahead = np.outer(np.arange(1, horizon + 1), pace)
        controller.reset(point.inputs)
        y, waiting = point.outputs, point.inputs
        # A weight on the inputs first pulls the loop away from the point.
        start = 2 * time * bool(pace.any() or self._pulled)
        hold = time // (1 if rough else 2) + controller.model.longest_delay + 5
        longest = round(time * (5 + min(share * self.overdrive, 20))) + hold
        errors, outside = np.zeros((longest, count)), 0
        with np.errstate(all="ignore"):
            for k in range(-start, longest):
                place = point.outputs + (k + start) * pace + step * (k >= 0)
                if k < 0 and not self._pulled:
                    # The estimate has to get under way too.
                    controller.skip(y, signals=signals)
                    y = advance(point.inputs, k + start + 1)
                    continue
                if k >= 0:
                    errors[k] = units * (y - place)
                    if not (
                        np.isfinite(y).all()
                        and (self._pulled or np.abs(errors[k]).max() < _LOST * (size + bands[0]))
                    ):
                        return math.inf
                    if self._exact:
                        outside = k + 1 if (np.abs(errors[k]) > bands).any() else outside
                    elif k >= 2 * time and not k % 5:
                        away = np.abs(errors[:k] - errors[k - 3 : k + 1].mean(axis=0)) > bands
                        outside = int(np.flatnonzero(away.any(axis=1)).max(initial=-1)) + 1
                    else:
                        outside = k + 1
                    if k >= max(outside + hold, time):
                        return float(outside)
                    if k >= 3 * time and not k % time and outside > k - hold and self._exact:
                        before, lately = np.abs(errors[k - 2 * time : k]).reshape(2, -1).max(axis=1)
                        if lately > 0.97 * before:
                            return math.inf
                reading = y + noise * generator.standard_normal(count)
                try:
                    u = controller.step(reading, place + ahead, signals=signals).u
                except np.linalg.LinAlgError:
                    return math.inf
                u, waiting = waiting if rough else u, u.copy()
                y = advance(point.inputs + gain * (u - point.inputs) + load, k + start + 1)
        return math.inf

    def _plant(self) -> Callable[[Array, int], Array]:
        """Return a plant that is steady at the point, as a function from u(k-1) and k to y(k)."""
        models, point = self._models, self._point
        plant = (models.plant or models.model).for_horizon(self._controller.settings.horizon)
        # A linear plant is run on its distance from the point, where every state starts at zero.
        linear = isinstance(plant, LinearModel)
        state = np.zeros(plant.channel_count) if linear else point.position.channels(plant)
        regressor = np.zeros(plant.size) if linear else point.position.regressor(plant)
        # Whatever else keeps the point from being steady is a constant disturbance.
        offset = state - plant.exact(regressor, 0) + (0 if linear else self._travel)

        def advance(u: Array, k: int) -> Array:
            nonlocal regressor, state
            regressor = plant.shifted(regressor, state, u - linear * point.inputs)
            state = plant.exact(regressor, k) + offset
            return state[: plant.output_count] + linear * point.outputs

        return advance
