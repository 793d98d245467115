"""Choosing the calmest tuning that settles in time and is fit to switch on."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from edlmpc_ros.design.aim import Aim as Aim
from edlmpc_ros.design.aim import Tuned as Tuned
from edlmpc_ros.design.course import Course
from edlmpc_ros.design.figures import FRAGILE_SENSITIVITY, SETTLING_BAND
from edlmpc_ros.design.noise import NOISE_SHARE, Noise
from edlmpc_ros.design.operating_point import Models, OperatingPoint
from edlmpc_ros.design.points import Region, read_region, reference_steps, tuning_points
from edlmpc_ros.design.search import FIELDS, Candidate, Search, move_gains
from edlmpc_ros.design.steps import default_step, equal_steps, limits_only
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
# And it gives the file's own run up after so much of its `work`.
_OWN_WORK = 400_000
# With the time free, it is shortened by this factor while that works, so many times at most.
_FASTER, _HURRIES = 0.65, 5
# A step that would take this many times the inputs' room is about as quick as without limits.
_EASY = 1.5
# From so many times on, a nonlinear plant leaves the range of its linear loop.
_HARD = 5.0


def tune(
    scenario: Scenario,
    aim: Aim | None = None,
    at: Region | None = None,
    progress: Callable[[str], object] | None = None,
    usual_step: "Array | None" = None,
    kept: Collection[str] | None = None,
    hurry: bool = True,
) -> Tuned:
    """Return the calmest tuning that meets the aim, or else the nearest.

    `at` is the operating point, in which a value may be a range, (low, high). `usual_step` is a
    step for each output in place of 1. The `kept` parameters are not tuned; by default those are
    output weights given by channel, and `terminal_cost` if it is given. With no settling time it
    takes the shortest that the limits and the noise allow, or unless it is to `hurry` the first
    that works from the plant's own pace on.
    """
    aim, values = aim or Aim(), scenario.controller
    if aim.settling_time is None and values["settling_time"]:
        aim = replace(aim, settling_time=values["settling_time"])
    aim.check(values["sample_time"])
    region = {**read_region(values["operating_point"], "operating_point"), **(at or {})}
    given = {name: value for name, value in scenario.given.items() if name != "settling_time"}
    tuner = _Tuner(replace(scenario, given=given), aim, region, usual_step, kept)
    return tuner.run(progress or str, hurry)


@dataclass
class _Outcome:
    """A candidate after its trial, in which `step` took `simulated` samples."""

    candidate: Candidate
    step: Array
    simulated: float = math.inf
    flaws: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    pending: list[Callable[[], str]] = field(default_factory=list)
    rough_step: float = 0.0
    # Whether the linear loops' times count, the sensors' noise, and its share of an input's range.
    local: bool = True
    sensors: Array = field(default_factory=lambda: np.empty(0))
    noise: float = 0.0

    def fit(self) -> bool:
        """Finish the trial with its rough runs, which are dear, and tell whether it passed."""
        while self.pending and not self.flaws:
            if flaw := self.pending.pop()():
                self.flaws = [flaw]
        return not self.flaws

    def good(self, wanted: float) -> bool:
        """Tell whether it is in time, fit and quiet. A run's noise is itself a little random."""
        return self.time <= wanted and self.fit() and self.noise <= 1.2 * NOISE_SHARE

    @property
    def time(self) -> float:
        return max(self.simulated, self.candidate.worst("time") * self.local)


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
        try:
            points, self._moving = tuning_points(models, region)
        except ConfigError:
            # The file's run needs no point of rest.
            points, self._moving = [], True
            if region or models.model.signal_count or not self._own(None, False):
                raise
        self._main, self._usual = points[:1], usual
        self._natural = _natural_settling(points[0]) if points else 50
        # The search and the trials take the two extremes, and the choice is checked at the rest.
        by_gain = sorted(points, key=lambda one: np.linalg.norm(move_gains(one, self._natural)))
        self._points, self._between = by_gain[:: max(len(points) - 1, 1)], by_gain[1:-1]
        self._bounds, self._instead = _bounds(aim, points), ""
        placed = bool(set(region) - set(models.values["signals"]))
        self._follow(self._own(points[0] if points else None, placed))

    def _own(self, point: OperatingPoint | None, placed: bool) -> Course | None:
        """Return the file's run, if it moves the plant. With no start, it starts at the `point`."""
        models, signals = self._models, point.position.signals if point else np.empty(0)
        started = "initial_output" in models.scenario.given_plant
        course = Course(models, point if placed and not started else None, signals)
        if not (course.defined or started):
            course = Course(models, point, signals)
        tracked = limits_only(models, self._base).output_weights.any(axis=0)
        return course if self._aim.step is None and course.swing[tracked].any() else None

    def _follow(self, course: Course | None) -> None:
        """Start afresh, to judge by the file's run or else by trial steps."""
        models, self._course = self._models, course
        step = (
            course.swing if course else default_step(models, self._main[0], self._base, self._usual)
        )
        self._noise = Noise(models, limits_only(models, self._base), step)
        self._tried: list[_Outcome] = []
        self._timely: list[Candidate] = []
        self._seen: list[Candidate] = []
        # The settling time that the limits seem to need, in samples.
        self._needed = self._rough_step = 0.0
        self._work, self._refusal = 0, ""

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

    def run(self, progress: Callable[[str], object], hurry: bool) -> Tuned:
        """Return the tuning for the file's own run, or failing that for a trial step."""
        aim, self._progress = self._aim, progress
        asked = aim.settling_time and aim.settling_time / self._seconds * (1 + 1e-9)
        first = max(asked, self._models.model.longest_delay + 3) if asked else self._natural
        found, wanted = self._slower(first)
        if self._course and not found:
            with suppress(RunError):
                found = self._nearest()
        if self._course and not (found and found.simulated < math.inf and found.fit()):
            runs = [run for run, _ in sorted(self._course.tried, key=lambda one: one[0].miss)]
            flaws = [
                *(one.flaws[0] for one in self._tried if one.flaws),
                *(one.trouble for one in runs),
            ]
            self._instead = (
                f"The file's own run fails with every tuning tried: {flaws[0]}."
                if flaws
                else ("No tuning was fit to try on the file's own run.")
            )
            if not self._main:
                raise RunError(self._instead)
            self._follow(None)
            found, wanted = self._slower(first)
        if found is None:
            return self._result(self._nearest(), asked or 0)
        limited = np.isfinite(self._noise.spans).all()
        for _ in range(_HURRIES if hurry and limited and not asked and wanted == first else 0):
            faster = self._rounded(_FASTER * wanted)
            if self._spent or not (better := self._at(faster, self._bounds[:1])):
                break
            found, wanted = better, faster
        return self._result(found, asked or max(wanted, found.time))

    def _slower(self, wanted: float) -> tuple[_Outcome | None, float]:
        """Try ever longer settling times until a tuning is fit and in time for one."""
        free, hopeless = self._aim.settling_time is None, 0
        excesses: list[float] = []
        for number, factor in enumerate((*_SLOWER, 1)):
            # With the time free, a slower loop is better than a smaller margin.
            patient = free and number < 3 and self._bounds[-1] < FRAGILE_SENSITIVITY
            if found := self._at(wanted, self._bounds[: 1 if patient else None]):
                return found, wanted
            excesses.append(min(map(self._excess, self._timely), default=math.inf))
            slow = number >= 3 and wanted >= 3 * self._natural
            if slow and excesses[-1] > 1 and not excesses[-1] < 0.95 * excesses[-3]:
                # Going slower does not bring the bounds nearer.
                break
            if self._course and self._course.tried and not self._tried:
                nearest = sorted(self._course.tried, key=lambda one: one[0].miss)[:2]
                self._needed = min(
                    self._course.run(one, wanted, 8, True).time for _, one in nearest
                )
                if math.isinf(self._needed):
                    # Only a far longer horizon might still find a way.
                    self._needed, hopeless = 3 * wanted, hopeless + 1
            if len(self._tried) >= _ALL_TRIALS or self._spent or hopeless > 1:
                break
            if wanted >= MAX_SETTLING_SAMPLES:
                break
            wanted = min(max(max(factor, 1.5 * free) * wanted, self._needed), MAX_SETTLING_SAMPLES)
            wanted = self._rounded(wanted) if free else wanted
            if best := self._quickest(wanted):
                return best, wanted
        return None, 0

    @property
    def _spent(self) -> bool:
        own = self._course.work if self._course else 0
        return self._work > _WORK or own > _OWN_WORK

    def _rounded(self, samples: float) -> float:
        return float(f"{samples * self._seconds:.2g}") / self._seconds * (1 + 1e-9)

    def _at(self, wanted: float, bounds: tuple[float, ...]) -> _Outcome | None:
        """Return a tuning that is fit and settles in so many samples.

        Where a nonlinear plant has no linear loop that is in time, its run alone decides.
        """
        self._progress(f"trying a settling time of {wanted * self._seconds:.3g} s")
        models, self._wanted = self._models, wanted
        lenient = bool(self._course and not models.linear)
        # The rough runs judge a nonlinear plant, which a stiff tuning for more margin may lose.
        bounds = self._bounds[-1:] if lenient else bounds
        for points in [self._points] * bool(self._points) + [[]] * lenient:
            if not points and any(one.figures for one in self._timely):
                break
            search = Search(models.model, points, self._course, self._base, self._kept, wanted)
            modes = (True, False)[: 1 + bool(points and lenient)]
            kinds = ((*one, mode) for one in search.output_weights() for mode in modes)
            for weights, reason, search.local in kinds:
                if self._spent:
                    break
                for one in islice(self._ranked(search, weights, bounds), _TRIALS):
                    outcome = self._try(one, wanted, search.local)
                    if outcome is None:
                        return None
                    outcome.notes += [f"The output weights differ: {reason}."] * bool(reason)
                    self._tried.append(outcome)
                    if outcome.good(wanted):
                        return outcome
            self._work, self._refusal = self._work + search.work, search.refusal
            self._seen = search.seen if points and search.seen else self._seen
        return None

    def _ranked(
        self, search: Search, weights: Array, bounds: tuple[float, ...]
    ) -> Iterator[Candidate]:
        """Yield the untried tunings that pass the linear rules, in the order of preference."""
        pool: list[Candidate] = []
        for family in search.families(weights, self._moving):
            found = search.candidates(family, lambda one: self._robust(one, bounds[0]))
            pool += found
            self._timely += found
            yield from self._calmest(found, bounds[0], search.local)
            # With one input, the kinds differ in what they can reach more than in margins.
            if found and len(self._points) > 1 and self._models.model.input_count == 1:
                break
        for bound in bounds[1:]:
            yield from self._calmest(pool, bound, search.local)

    def _calmest(self, pool: list[Candidate], bound: float, local: bool) -> Iterator[Candidate]:
        """Yield the calmest, and then those that limits or a nonlinearity may suit better."""
        tried, course = [one.candidate for one in self._tried], self._course
        passed = [one for one in dict.fromkeys(pool) if one not in tried]
        passed = [one for one in passed if self._robust(one, bound) and self._excess(one) <= 1]
        passed = [one for one in passed if not (local and self._overdrive(one) > _HARD)]
        passed.sort(key=lambda one: one.roughness * max(self._overdrive(one) / _EASY, 1))
        for order in (passed, sorted(passed, key=lambda one: -one.worst("settling")), passed):
            fresh = (one for one in order if one not in tried)
            timely = (
                one for one in fresh if not course or course.arrives(one.settings, self._wanted)
            )
            if (one := next(timely, None)) is not None:
                tried.append(one)
                yield one

    def _robust(self, one: Candidate, bound: float) -> bool:
        return one.within("peak", bound) and not self._flaws(one)

    def _overdrive(self, one: Candidate) -> float:
        """Return how many times their room a nonlinear plant's inputs would take for its run."""
        if self._course is None or self._models.linear or one.swings or not one.figures:
            return 0.0
        inputs = one.figures[0].steps[:, len(self._course.jump) :] @ self._course.jump
        return float((2 * np.abs(inputs).max(axis=0) / (self._noise.spans + 1e-300)).max())

    def _flaws(self, one: Candidate) -> list[str]:
        return next(filter(None, (part.flaws(self._models.values) for part in one.figures)), [])

    def _trials(self, one: Candidate) -> list[Trial]:
        models, size, trials = self._models, self._aim.step, []
        usual = reference_steps(models, self._main[0]) if self._usual is None else self._usual
        for point, figures in zip(self._points, one.figures, strict=False):
            if size is not None:
                usual = size * equal_steps((figures.loop.units * figures.stepped) ** 2)
            trials.append(Trial(models, point, figures, usual, size is not None))
        return trials

    def _try(self, one: Candidate, wanted: float, local: bool = True) -> _Outcome | None:
        """Run the real controller, unless the time is ours to choose and the limits want more."""
        try:
            whole = Candidate.at(self._between if one.figures else self._points, one.settings)
        except (ConfigError, np.linalg.LinAlgError):
            whole = None
        if not (one.figures or (whole and whole.worst("time") < math.inf)):
            whole = one
        if flaws := self._flaws(whole) if whole else ["the loop is unstable within the range"]:
            return _Outcome(one, np.zeros(self._models.model.output_count), flaws=flaws)
        one.figures += whole.figures if whole else []
        if self._course:
            return self._drive(self._course, one, wanted, local)
        trials, aim = self._trials(one), self._aim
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
        outcome.rough_step = min(self._rough_step, whole_step)
        outcome.pending = [partial(trial.rough, outcome.rough_step) for trial in trials]
        outcome.sensors = self._noise.sensors(self._noise.swings(one.figures[0]))
        outcome.noise = self._noise_share(one)
        return outcome

    def _drive(self, course: Course, one: Candidate, wanted: float, local: bool) -> _Outcome:
        """Simulate the file's own run. The noisy and the rough ones are left pending."""
        calm = course.run(one.settings, wanted, 3)
        flaws = [calm.trouble] * bool(calm.trouble)
        outcome = _Outcome(one, course.swing, calm.time, flaws, local=local)
        outcome.rough_step, swings = course.swing.max(), np.ptp(calm.rows, axis=0)
        sensors = outcome.sensors = self._noise.sensors(swings)

        def noisy() -> str:
            moved, trouble = course.noisy(one.settings, wanted, sensors, calm)
            outcome.noise = max(self._noise.share(moved, swings), self._noise_share(one))
            return trouble

        outcome.pending = [noisy, partial(course.rough, one.settings, wanted, sensors, calm)]
        return outcome

    def _noise_share(self, one: Candidate) -> float:
        return max(map(self._noise.of, one.figures), default=0.0)

    def _quickest(self, wanted: float) -> _Outcome | None:
        """Return the quickest of those tried that is fit, if it takes at most so many samples."""
        ranked = sorted(self._tried, key=lambda one: one.time)
        return next((one for one in ranked if one.good(wanted)), None)

    def _excess(self, one: Candidate) -> float:
        """Return by what factor the worst of the bounds is passed."""
        peak, noise = one.worst("peak"), one.worst("noise")
        return max(
            peak / self._bounds[-1],
            noise / self._aim.max_noise_gain,
            self._noise_share(one) / NOISE_SHARE,
        )

    def _patience(self) -> float:
        return min(8 * self._natural, 0.5 * MAX_SETTLING_SAMPLES)

    def _nearest(self) -> _Outcome:
        """Return the best that there is, when nothing passed the bounds and its trial in time."""
        if quickest := self._quickest(math.inf):
            return quickest
        usable = self._timely or [
            one for one in self._seen if one.within("time", MAX_SETTLING_SAMPLES)
        ]
        if not usable:
            raise RunError(
                f"{self._instead} " * bool(self._instead)
                + "no horizon and weight make this loop settle; "
                + (self._refusal or "can the inputs steer it there? If it has to move, give --at")
            )
        tried = [one.candidate for one in self._tried]

        sound = [one for one in usable if one not in tried and not self._flaws(one)]
        if sound and len(tried) < _ALL_TRIALS:
            least = min(map(self._excess, sound))
            near = [one for one in sound if self._excess(one) <= 1.1 * least]
            best = min(near, key=lambda one: one.worst("time"))
            wanted = max(best.worst("time"), self._wanted) if self._course else math.inf
            if outcome := self._try(best, wanted, bool(best.figures)):
                return outcome
        if self._tried:
            return min(reversed(self._tried), key=lambda one: (bool(one.flaws), one.noise))
        best = min(usable, key=lambda one: one.worst("peak"))
        return _Outcome(best, np.zeros(len(self._points[0].outputs)), flaws=self._flaws(best))

    def _result(self, outcome: _Outcome, wanted: float) -> Tuned:
        one, aim, seconds = outcome.candidate, self._aim, self._seconds
        fit = outcome.fit()
        settling, recovery, peak, noise = map(one.worst, ("settling", "recovery", "peak", "noise"))
        if not wanted:
            wanted = outcome.time if math.isfinite(outcome.time) else one.worst("time")
        bound = next((bound for bound in self._bounds if peak <= bound), self._bounds[-1])
        errors = [np.abs(1 - main.final.diagonal())[main.stepped] for main in one.figures[:1]]
        error, bounded = float(np.max(errors, initial=0)), aim != Aim(aim.settling_time)
        short = (
            error > SETTLING_BAND
            and not self._course
            and one.figures[0].stepped.sum() <= len(self._noise.spans)
        )
        misses = [
            text
            for text, missed in (
                (f"settling takes {outcome.time * seconds:.4g} s", outcome.time > wanted),
                (f"the sensitivity peaks at {peak:.4g}", peak > bound),
                ("only a trial step arrives", bool(self._instead)),
                (f"it settles {100 * error:.3g} % of a step from the setpoint", short),
                (_noisy(outcome.noise), outcome.noise > 1.2 * NOISE_SHARE),
                ("there is no linear loop to keep the bounds", bounded and not one.figures),
                (f"the noise gain is {noise:.4g}", noise > aim.max_noise_gain),
            )
            if missed
        ]
        tuned = {name: getattr(one.settings, FIELDS[name]) for name in FIELDS}
        changes = {name: tuned[name] for name in tuned if name not in self._kept} | self._fixed
        notes = [*outcome.notes, *self._borne(outcome), *self._where(one)]
        if error > SETTLING_BAND and not short:
            notes.insert(0, f"A step of one setpoint settles {100 * error:.3g} % of it away.")
        radius = max((main.loop.spectral_radius for main in one.figures[:1]), default=0)
        if radius**wanted > 1 / math.e:
            slowest = -seconds / math.log(radius)
            notes.insert(
                0, f"A mode of the loop takes {slowest:.3g} s, so a model error may linger."
            )
        if not one.figures:
            settling = recovery = peak = noise = math.nan
        if (opposed := one.worst("opposed_peak")) > peak:
            notes.insert(0, f"Its sensors have a bound of their own, and peak at {opposed:.3g}.")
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
            error,
            recovery * seconds,
            tuple(outcome.flaws),
            tuple(misses),
            tuple(notes),
            outcome.rough_step,
            self._course is not None,
            self._instead,
        )

    def _borne(self, outcome: _Outcome) -> list[str]:
        """Say what noise does to the inputs, or how much of it they bear."""
        if outcome.flaws or not outcome.noise:
            return []
        if self._noise.given:
            return [f"The sensors' {_noisy(outcome.noise)}."]
        sizes = zip(self._models.values["outputs"], outcome.sensors, strict=True)
        factor = NOISE_SHARE / outcome.noise
        borne = [f"{factor * size:.2g} on {name}" for name, size in sizes if size > 1e-12]
        return [f"It bears noise of {', '.join(borne)}; give yours as measurement.noise."]

    def _where(self, one: Candidate) -> list[str]:
        """Say where a nonlinear plant was tuned, by the values that are not 0 throughout."""
        if not one.figures:
            return ["The model has no steady point to find margins at; this holds for that run."]
        if self._models.linear:
            return []
        points = [self._models.named(point) for point in self._points + self._between]
        parts = []
        for name in points[0]:
            low, high = (f"{round(end(p[name] for p in points), 6) + 0:.3g}" for end in (min, max))
            if (low, high) != ("0", "0"):
                parts.append(f"{name} = {low}" + f" to {high}" * (low != high))
        return [f"The model is nonlinear; this holds near {', '.join(parts) or 'the origin'}."]


def _noisy(share: float) -> str:
    return f"noise moves an input by {100 * share:.3g} % of its range"


def _bounds(aim: Aim, points: list[OperatingPoint]) -> tuple[float, ...]:
    """Return the bounds on the sensitivity, in the order in which they are tried."""
    if aim.max_sensitivity is not None:
        return (min(aim.max_sensitivity, FRAGILE_SENSITIVITY),)
    if not points or (model := points[0].model.model).complete:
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
