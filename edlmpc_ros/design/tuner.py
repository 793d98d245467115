"""Choosing the calmest tuning that settles in time and is fit to switch on."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from edlmpc_ros.design.aim import Aim as Aim
from edlmpc_ros.design.aim import Tuned as Tuned
from edlmpc_ros.design.figures import FRAGILE_SENSITIVITY
from edlmpc_ros.design.operating_point import Models, OperatingPoint
from edlmpc_ros.design.points import Region, read_region, reference_steps, tuning_points
from edlmpc_ros.design.search import FIELDS, Candidate, Search, move_gains
from edlmpc_ros.design.steps import equal_steps, limits_only
from edlmpc_ros.design.trial import MAX_SETTLING_SAMPLES, Trial
from edlmpc_ros.errors import ConfigError, RunError
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.settings import Settings, per_step
from edlmpc_ros.scenario.scenario import Scenario

DEFAULT_SENSITIVITY = 2.0
# How each settling time that is tried stands to the one before.
_SLOWER = (1.25, 1.3, 1.4, 1.5, 1.6, 1.8, 2, 2, 2)
# Tunings that get a trial: for one settling time and set of output weights, and in all.
_TRIALS, _ALL_TRIALS = 3, 15
# The search gives up after closing so many loops, which takes some seconds.
_WORK = 1500
# A step that would take this many times the inputs' room is about as quick as without limits.
_EASY = 1.5


def tune(
    scenario: Scenario,
    aim: Aim | None = None,
    at: Region | None = None,
    progress: Callable[[str], object] | None = None,
    usual_step: "Array | None" = None,
    kept: Collection[str] | None = None,
) -> Tuned:
    """Return the calmest tuning that meets the aim, or else the nearest.

    `at` is the operating point, in which a value may be a range, (low, high). `usual_step` is a
    step for each output in place of 1. The `kept` parameters are not tuned; by default those are
    output weights given by channel, and `terminal_cost` if it is given.
    """
    aim, values = aim or Aim(), scenario.controller
    if aim.settling_time is None and values["settling_time"]:
        aim = replace(aim, settling_time=values["settling_time"])
    aim.check(values["sample_time"])
    region = {**read_region(values["operating_point"], "operating_point"), **(at or {})}
    given = {name: value for name, value in scenario.given.items() if name != "settling_time"}
    tuner = _Tuner(replace(scenario, given=given), aim, region, usual_step, kept)
    return tuner.run(progress or str)


@dataclass
class _Outcome:
    """A candidate after its trial, in which `step` took `simulated` samples."""

    candidate: Candidate
    step: Array
    simulated: float = math.inf
    flaws: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    pending: list[Trial] = field(default_factory=list)
    rough_step: float = 0.0

    def fit(self) -> bool:
        """Finish the trial with its rough runs, which are dear, and tell whether it passed."""
        while self.pending and not self.flaws:
            if flaw := self.pending.pop().rough(self.rough_step):
                self.flaws = [flaw]
        return not self.flaws

    @property
    def time(self) -> float:
        return max(self.simulated, self.candidate.worst("time"))


class _Tuner:
    def __init__(
        self,
        scenario: Scenario,
        aim: Aim,
        region: Region,
        usual: "Array | None",
        kept: Collection[str] | None,
    ) -> None:
        models = self._models = Models(scenario)
        self._scenario, self._aim, self._seconds = scenario, aim, models.values["sample_time"]
        if np.isinf(models.model.delays).all():
            raise ConfigError("model: no input reaches any output")
        base, self._fixed = scenario.settings(), dict[str, Any]()
        limits_only(models, base)
        if kept is None:
            base, kept = self._usually_kept()
        self._base, self._kept = base, kept
        points, self._moving = tuning_points(models, region)
        # The search and the trials take the two extremes, and the choice is checked at the rest.
        samples = _natural_settling(points[0])
        by_gain = sorted(points, key=lambda point: np.linalg.norm(move_gains(point, samples)))
        self._main, self._between = points[0], by_gain[1:-1]
        self._points = by_gain[:: max(len(points) - 1, 1)]
        self._usual = usual
        self._bounds = _bounds(aim, points)
        self._tried: list[_Outcome] = []
        self._timely: list[Candidate] = []
        # The settling time that the limits seem to need, in samples.
        self._needed = 0.0
        self._rough_step = 0.0

    def _usually_kept(self) -> tuple[Settings, set[str]]:
        """Return the settings with no weight tied to the old horizon, and what to keep of them."""
        base, model = self._scenario.settings(), self._models.model
        for name, attribute, count in (
            ("weights.output", "output_weight", model.output_count),
            ("weights.input", "input_weight", model.input_count),
        ):
            if np.size(given := getattr(base, attribute)) > 1:
                means = per_step(name, given, count, (base.horizon,)).mean(axis=0)
                change: dict[str, Any] = {attribute: tuple(float(f"{one:.6g}") for one in means)}
                base = replace(base, **change)
                if np.size(given) > count:
                    self._fixed[name] = change[attribute]
        # Against a weight on the inputs, the outputs' weights have a size that the user meant.
        meant = np.size(base.output_weight) > 1 or np.any(base.input_weight)
        kept = {"weights.output"} if meant else set()
        return base, kept | ({"terminal_cost"} if base.terminal_cost else set())

    def run(self, progress: Callable[[str], object]) -> Tuned:
        """Try ever longer settling times until a tuning is fit and in time for one."""
        aim, seconds = self._aim, self._seconds
        delay = self._models.model.longest_delay
        asked = aim.settling_time and aim.settling_time / seconds * (1 + 1e-9)
        wanted = max(asked, delay + 3) if asked else _natural_settling(self._main)
        seen: list[Candidate] = []
        excesses: list[float] = []
        work = 0
        for number, factor in enumerate((*_SLOWER, 1)):
            progress(f"trying a settling time of {wanted * seconds:.3g} s")
            search = Search(self._points, self._base, self._kept, wanted)
            # With the time free, a slower loop is better than a smaller margin.
            patient = not asked and number < 3 and self._bounds[-1] < FRAGILE_SENSITIVITY
            if found := self._at(search, wanted, self._bounds[: 1 if patient else None]):
                return self._result(found, asked or wanted)
            seen = search.seen or seen
            excesses.append(min(map(self._excess, self._timely), default=math.inf))
            slow = number >= 3 and wanted >= 3 * _natural_settling(self._main)
            if slow and excesses[-1] > 1 and not excesses[-1] < 0.95 * excesses[-3]:
                # Going slower does not bring the bounds nearer.
                break
            work += search.work
            if len(self._tried) >= _ALL_TRIALS or work > _WORK or wanted >= MAX_SETTLING_SAMPLES:
                break
            wanted = min(
                max((factor if asked else max(factor, 1.5)) * wanted, self._needed),
                MAX_SETTLING_SAMPLES,
            )
            if not asked:
                wanted = float(f"{wanted * seconds:.2g}") / seconds * (1 + 1e-9)
            if best := self._quickest(wanted):
                return self._result(best, asked or wanted)
        return self._result(self._nearest(seen, search.refusal), asked or 0)

    def _at(self, search: Search, wanted: float, bounds: tuple[float, ...]) -> _Outcome | None:
        """Return a tuning that is fit and settles in so many samples."""
        for weights, reason in search.output_weights():
            for one in islice(self._ranked(search, weights, bounds), _TRIALS):
                outcome = self._try(one, wanted)
                if outcome is None:
                    return None
                outcome.notes += [f"The output weights differ: {reason}."] * bool(reason)
                self._tried.append(outcome)
                if outcome.time <= wanted and outcome.fit():
                    return outcome
        return None

    def _ranked(
        self, search: Search, weights: Array, bounds: tuple[float, ...]
    ) -> Iterator[Candidate]:
        """Yield the untried tunings that pass the linear rules, in the order of preference."""
        pool: list[Candidate] = []
        for family in search.families(weights, self._moving):
            found = search.candidates(family, lambda one: self._passes(one, bounds[0]))
            pool += found
            self._timely += found
            yield from self._calmest(found, bounds[0])
            # With one input, the kinds differ in what they can reach more than in margins.
            if found and len(self._points) > 1 and self._models.model.input_count == 1:
                break
        for bound in bounds[1:]:
            yield from self._calmest(pool, bound)

    def _calmest(self, pool: list[Candidate], bound: float) -> list[Candidate]:
        """Return the calmest, and then those that limits or a nonlinearity may suit better."""
        tried = [one.candidate for one in self._tried]
        passed = [one for one in dict.fromkeys(pool) if one not in tried]
        passed = [one for one in passed if self._passes(one, bound)]
        passed.sort(key=lambda one: one.roughness)
        gentlest = sorted(passed, key=lambda one: -one.worst("settling"))
        return list(dict.fromkeys(passed[:1] + gentlest[:1] + passed[1:2]))

    def _passes(self, one: Candidate, bound: float) -> bool:
        calm = one.within("peak", bound) and one.within("noise", self._aim.max_noise_gain)
        return calm and not self._flaws(one)

    def _flaws(self, one: Candidate) -> list[str]:
        return next(filter(None, (part.flaws(self._models.values) for part in one.figures)), [])

    def _trials(self, one: Candidate) -> list[Trial]:
        models, size, trials = self._models, self._aim.step, []
        usual = reference_steps(models, self._main) if self._usual is None else self._usual
        for point, figures in zip(self._points, one.figures, strict=False):
            if size is not None:
                usual = size * equal_steps((figures.loop.units * figures.stepped) ** 2)
            trials.append(Trial(models, point, figures, usual, size is not None))
        return trials

    def _try(self, one: Candidate, wanted: float) -> _Outcome | None:
        """Run the real controller, unless the time is ours to choose and the limits want more."""
        try:
            whole = Candidate.at(self._between, one.settings)
        except (ConfigError, np.linalg.LinAlgError):
            whole = None
        if flaws := self._flaws(whole) if whole else ["the loop is unstable within the range"]:
            return _Outcome(one, np.zeros(len(self._main.outputs)), flaws=flaws)
        trials, aim = self._trials(one), self._aim
        one.figures += whole.figures if whole else []
        hardest = max(trial.amplitude for trial in trials)
        if aim.settling_time is None and hardest > 2 * _EASY and wanted < self._patience():
            self._needed = wanted * min((hardest / _EASY) ** 0.33, 4)
            return None
        outcome = _Outcome(one, trials[0].step, 0.0)
        for trial in trials:
            share, samples = 1.0, math.inf
            # Of a step that only we chose, the settling time is owed for what the limits allow.
            loose = aim.settling_time is not None and aim.step is None and not trial.asked
            if not loose or trial.overdrive <= 3 * _EASY:
                samples = trial.settling()
            if samples > wanted and loose and trial.overdrive > 1:
                share = 1 / trial.overdrive
                samples = trial.settling(share)
                outcome.notes = ["A larger step runs into the limits, and takes longer."]
            if samples >= outcome.simulated:
                outcome.simulated, outcome.step = samples, share * trial.step
            if math.isinf(samples):
                size = np.abs(outcome.step).max()
                outcome.flaws = [f"under the limits, a step of {size:.3g} does not settle"]
                return outcome
        # Or a brisker tuning would pass by getting a smaller step.
        size = min(trial.rough_size(aim.settling_time is None) for trial in trials)
        if aim.settling_time is None or not self._rough_step:
            self._rough_step = max(self._rough_step, size)
        whole_step = min(np.abs(trial.step).max() for trial in trials)
        outcome.pending, outcome.rough_step = trials, min(self._rough_step, whole_step)
        return outcome

    def _quickest(self, wanted: float) -> _Outcome | None:
        """Return the quickest of those tried that is fit, if it takes at most so many samples."""
        ranked = sorted(self._tried, key=lambda one: one.time)
        return next((one for one in ranked if one.time <= wanted and one.fit()), None)

    def _excess(self, one: Candidate) -> float:
        """Return by what factor the worse of the two bounds is passed."""
        peak, noise = one.worst("peak"), one.worst("noise")
        return max(peak / self._bounds[-1], noise / self._aim.max_noise_gain)

    def _patience(self) -> float:
        return min(8 * _natural_settling(self._main), 0.5 * MAX_SETTLING_SAMPLES)

    def _nearest(self, seen: list[Candidate], refusal: str) -> _Outcome:
        """Return the best that there is, when nothing passed the bounds and its trial in time."""
        if quickest := self._quickest(math.inf):
            return quickest
        usable = self._timely or [one for one in seen if one.within("time", MAX_SETTLING_SAMPLES)]
        if not usable:
            raise RunError(
                "no horizon and weight make this loop settle; "
                + (refusal or "can the inputs steer it there? If it has to move, give --at")
            )
        tried = [one.candidate for one in self._tried]

        sound = [one for one in usable if one not in tried and not self._flaws(one)]
        if sound and len(tried) < _ALL_TRIALS:
            least = min(map(self._excess, sound))
            near = [one for one in sound if self._excess(one) <= 1.1 * least]
            if outcome := self._try(min(near, key=lambda one: one.worst("time")), math.inf):
                return outcome
        if self._tried:
            return self._tried[-1]
        best = min(usable, key=lambda one: one.worst("peak"))
        return _Outcome(best, np.zeros(len(self._points[0].outputs)), flaws=self._flaws(best))

    def _result(self, outcome: _Outcome, wanted: float) -> Tuned:
        one, aim, seconds = outcome.candidate, self._aim, self._seconds
        fit = outcome.fit()
        settling, recovery, peak, noise = map(one.worst, ("settling", "recovery", "peak", "noise"))
        if not wanted:
            wanted = outcome.time if math.isfinite(outcome.time) else one.worst("time")
        bound = next((bound for bound in self._bounds if peak <= bound), self._bounds[-1])
        misses = [
            text
            for text, missed in (
                (f"settling takes {outcome.time * seconds:.4g} s", outcome.time > wanted),
                (f"the sensitivity peaks at {peak:.4g}", peak > bound),
                (f"the noise gain is {noise:.4g}", noise > aim.max_noise_gain),
            )
            if missed
        ]
        tuned = {name: getattr(one.settings, FIELDS[name]) for name in FIELDS}
        changes = {name: tuned[name] for name in tuned if name not in self._kept} | self._fixed
        main, notes = one.figures[0], [*outcome.notes, *self._where()]
        if (opposed := one.worst("opposed_peak")) > peak:
            notes.insert(0, f"Its sensors have a bound of their own, and peak at {opposed:.3g}.")
        errors = np.abs(1 - main.final.diagonal())[main.stepped]
        return Tuned(
            self._scenario.changed(changes),
            changes,
            replace(
                aim, settling_time=aim.settling_time or wanted * seconds, max_sensitivity=bound
            ),
            fit and not misses,
            settling * seconds,
            outcome.simulated * seconds,
            peak,
            noise,
            outcome.step,
            float(errors.max(initial=0)),
            recovery * seconds,
            tuple(outcome.flaws),
            tuple(misses),
            tuple(notes),
            outcome.rough_step,
        )

    def _where(self) -> list[str]:
        """Say where a nonlinear plant was tuned, by the values that are not 0 throughout."""
        if self._models.linear:
            return []
        points = [self._models.named(point) for point in self._points + self._between]
        parts = []
        for name in points[0]:
            low, high = (f"{round(end(p[name] for p in points), 6) + 0:.3g}" for end in (min, max))
            if (low, high) != ("0", "0"):
                parts.append(f"{name} = {low}" + f" to {high}" * (low != high))
        return [f"The model is nonlinear; this holds near {', '.join(parts) or 'the origin'}."]


def _bounds(aim: Aim, points: list[OperatingPoint]) -> tuple[float, ...]:
    """Return the bounds on the sensitivity, in the order in which they are tried."""
    if aim.max_sensitivity is not None:
        return (min(aim.max_sensitivity, FRAGILE_SENSITIVITY),)
    model = points[0].model.model
    if model.complete:
        # It has little left to be wrong. With less margin it gets one move, and twice the error.
        return (FRAGILE_SENSITIVITY,)
    radius = max(point.model.for_horizon(1).radius for point in points)
    # Holding a plant that does not come to rest by itself has a price in sensitivity.
    cascade = model.measured.sum() > model.input_count
    count = 1 + (radius > 1 - 1e-4) * (1 + (radius > 1 + 1e-4 or cascade))
    return (DEFAULT_SENSITIVITY, 2.5, FRAGILE_SENSITIVITY)[:count]


def _natural_settling(point: OperatingPoint) -> float:
    """Return samples that suit the plant: its dead time and a few slow time constants."""
    delay = point.model.model.longest_delay
    poles = np.log(point.model.for_horizon(1).polynomials()[0].roots().astype(complex))
    rates = np.abs(poles)
    samples = 2.5 / rates[rates > 1e-4].min(initial=np.inf)
    if (growing := poles.real > 1e-4).any():
        samples = 8 / rates[growing].min()
    least = 50 if (rates <= 1e-4).any() else 20
    return float(min(round(2 * delay + np.clip(samples, least, 400)), MAX_SETTLING_SAMPLES))
