"""From a recording to a model with its figures and warnings."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from edlmpc_ros.design.analysis import plain
from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.design.operating_point import rest_point
from edlmpc_ros.design.polynomial import Polynomial
from edlmpc_ros.errors import ConfigError
from edlmpc_ros.identify.causality import answers_in_own_row, plainly_stable
from edlmpc_ros.identify.equation import Equation, EquationFinder, Search
from edlmpc_ros.identify.free_run import fit_percent, free_run
from edlmpc_ros.identify.linear import Piece, liveliest
from edlmpc_ros.identify.logs.recording import Recording, Segment
from edlmpc_ros.identify.thinning import oversampling, thinned
from edlmpc_ros.model.base import Array, Model, check_size
from edlmpc_ros.model.equations.from_text import from_equations

MIN_SAMPLES = 30
_MIN_PIECE = 20
# Moving the commands by a row must leave less than this share of some output's error.
_CLEARLY = 0.9


@dataclass(frozen=True)
class Comparison:
    """A recording and the model's free run over it: for each output, one array a segment."""

    recording: Recording
    pieces: list[list[Piece]]
    simulated: list[list[Array]]

    @cached_property
    def fits(self) -> list[float]:
        """The fit in percent, by output."""
        return list(map(fit_percent, self.pieces, self.simulated))

    def as_recording(self) -> Recording:
        """Return the recording with the simulated outputs, where all of them are simulated."""
        segments = []
        for (u, _), *runs in zip(self.pieces[0], *self.simulated, strict=True):
            y = np.column_stack(runs)
            known = ~np.isnan(y).any(axis=1)
            segments.append(Segment(u[known], y[known]))
        return replace(self.recording, segments=segments)


class Identified:
    """The `equations` found in a `recording`, compared with it and with any `validation` log.

    The recording's last `signals` inputs are measured, not controlled. `model`, `u`, `inputs` and
    the gains have them as further inputs. `source` is the recording before any thinning.
    """

    def __init__(
        self,
        recording: Recording,
        equations: list[Equation],
        validation: Recording | None,
        signals: int = 0,
        source: Recording | None = None,
    ) -> None:
        self.recording, self.equations, self._source = recording, equations, source or recording
        self.controlled = len(recording.inputs) - signals
        self.u, self.y = (np.vstack(parts) for parts in zip(*recording.segments, strict=True))
        texts = [equation.text for equation in equations]
        self.model: Model = from_equations(texts, recording.outputs, recording.inputs)
        self.comparisons = [self._compare(log) for log in (recording, validation) if log]
        self.outputs, self.inputs = self.rest(self.u.mean(axis=0))
        self.linearized = Linearization.of(
            self.model, self.model.at_rest(self.outputs, self.inputs)
        )

    def rest(self, inputs: Array) -> tuple[Array, Array]:
        """Return the rest point under these inputs, or, as for an integrator, one near the data."""
        count, start = self.model.output_count, np.r_[self.y.mean(axis=0), inputs]
        outputs_free = np.arange(len(start)) < count
        inputs_free = ~outputs_free & (np.arange(len(start)) < count + self.controlled)
        for free in (outputs_free, inputs_free):
            point = rest_point(self.model, start, free)
            if (
                point is not None
                and (np.abs(point - start)[:count] < 2 * np.ptp(self.y, axis=0)).all()
            ):
                return point[:count], point[count:]
        return start[:count], start[count:]

    @cached_property
    def poles(self) -> list[Array]:
        """Each output's poles, at the mean input if the model is nonlinear."""
        terms = self.linearized.polynomials()[0].terms
        return [Polynomial(terms[:, [i]][:, :, [i]]).roots() for i in range(terms.shape[1])]

    @cached_property
    def gains(self) -> Array:
        """The steady change of each output for a unit of each input, (outputs, inputs)."""
        return np.array([equation.gains.gain for equation in self.equations])

    @cached_property
    def uncertainties(self) -> Array:
        """The half-width of each gain's 95 % interval."""
        return np.array([equation.gains.spread for equation in self.equations])

    @cached_property
    def certain(self) -> Array:
        """Marks the gains whose sign is certain."""
        return np.array([equation.gains.certain for equation in self.equations])

    @cached_property
    def main(self) -> Array:
        """Marks the gains that a controller leans on, (outputs, controlled inputs).

        These are each output's strongest input, any that is half as strong, and the pairs that
        give each output an input of its own.
        """
        effects = np.abs([equation.gains.effect for equation in self.equations])
        effects = (effects * self.u.std(axis=0))[:, : self.controlled]
        shares = effects / (effects.max(axis=1, keepdims=True) + 1e-300)
        main = shares >= 0.5
        main[np.arange(len(main)), shares.argmax(axis=1)] = True
        pairs = linear_sum_assignment(-np.log(shares + 1e-9))
        main[pairs] |= shares[pairs] > 0
        return main

    def doubts(self) -> list[str]:
        """Name the main gains whose sign is not certain."""
        outputs, inputs = self.recording.outputs, self.recording.inputs
        doubtful = np.argwhere(self.main & ~self.certain[:, : self.controlled])
        return [f"{inputs[column]} to {outputs[row]}" for row, column in doubtful]

    @cached_property
    def flaws(self) -> list[str]:
        """Why the model is not fit to control with, and what to do about each cause."""
        found = [
            f"the sign of the gain from {pair} is not certain. Record longer or with larger moves"
            for pair in self.doubts()
        ]
        for row, (name, poles) in enumerate(zip(self.recording.outputs, self.poles, strict=True)):
            if self._unstable(row):
                # Its free run diverges even if it is right, so no fit can tell.
                if plainly_stable(_pieces(self.recording, row), poles):
                    found.append(
                        f"the model of {name} is unstable, but the log stays bounded with no "
                        "feedback. Try --model linear, or record more levels of the inputs"
                    )
            elif any(check.fits[row] < 0 for check in self.comparisons[1:]):
                found.append(
                    f"the model of {name} fits the validation log worse than a constant does. "
                    "Check that both logs have the same plant, units and signs, and add what else "
                    "moves it as --signals"
                )
        return found

    def _unstable(self, row: int) -> bool:
        longest = max(len(segment.y) for segment in self.recording.segments)
        return bool(np.abs(self.poles[row]).max(initial=0) > 1 + 1 / longest)

    @cached_property
    def noise(self) -> Array:
        """Each sensor's standard deviation, from the fast part of the model's error."""
        noise, own = [], self.comparisons[0]
        for row, name in enumerate(self.recording.outputs):
            pieces, runs = own.pieces[row], own.simulated[row]
            if self._unstable(row):
                # Short runs end before they diverge.
                length = _MIN_PIECE + 2 * self.model.input_order
                pieces = [
                    (u[k : k + length], y[k : k + length])
                    for u, y in liveliest(pieces)
                    for k in range(0, len(y) - length, length)
                ] or pieces
                runs = free_run(self.equations[row].text, name, self.recording.inputs, pieces)
            # Thinning averages the noise, but the controller will meet it whole.
            options = [[y for _, y in _pieces(self._source, row)]]
            with np.errstate(all="ignore"):
                if self._source.sample_time == self.recording.sample_time:
                    pairs = zip(pieces, runs, strict=True)
                    options.append([(y - run)[~np.isnan(run)] for (_, y), run in pairs])
                sizes = [np.concatenate([np.diff(y, 2) for y in one]).std() for one in options]
            noise.append(np.nanmin(sizes) / math.sqrt(6))
        return np.array(noise)

    @property
    def notes(self) -> list[str]:
        """What was done to the log, in reading and in fitting."""
        short = len(self.recording.segments) - len(self.comparisons[0].pieces[0])
        left_out = f"Left stretches under {_MIN_PIECE} samples out of the fit: {short}."
        return self.recording.notes + [left_out] * bool(short)

    def summary(self) -> dict[str, Any]:
        """Return the figures as JSON has them."""
        recording, last, count = self.recording, self.comparisons[-1], self.controlled
        return plain(
            {
                "fit": last.fits,
                "fit_measured_on": last.recording.source,
                "identification_fit": self.comparisons[0].fits,
                "outputs": list(recording.outputs),
                "inputs": list(recording.inputs[:count]),
                "signals": list(recording.inputs[count:]),
                "sample_time": recording.sample_time,
                "model": ["linear" if one.linear else "narx" for one in self.equations],
                "order": [one.order for one in self.equations],
                "equations": [one.text for one in self.equations],
                "poles": [np.column_stack((poles.real, poles.imag)) for poles in self.poles],
                "gain": self.gains,
                "gain_uncertainty": self.uncertainties,
                "sign_certain": self.certain.tolist(),
                "doubtful_gains": self.doubts(),
                "dead_time": (self.model.delays - 1) * recording.sample_time,
                "noise": self.noise,
                "flaws": self.flaws,
                "notes": self.notes,
                "warnings": self.warnings(),
            }
        )

    def warnings(self) -> list[str]:
        """Return what the user should know before trusting the model."""
        recording, found = self.recording, []
        longest = max(len(segment.y) for segment in recording.segments)
        for row, (name, poles) in enumerate(zip(recording.outputs, self.poles, strict=True)):
            radius = np.abs(poles).max(initial=0)
            if self._unstable(row):
                found.append(
                    f"the model of {name} is unstable (pole of size {radius:.5g}), so its free run "
                    "means little; if the plant is stable, do not use it"
                )
            elif radius > 1 - 5 / longest:
                found.append(
                    f"the log is shorter than five time constants of {name}, or it integrates: "
                    "the size of its gains is uncertain"
                )
            elif radius > 0.999:
                found.append(
                    f"{name} needs thousands of samples to settle: try a longer --sample-time"
                )
            if np.isinf(self.model.delays[row, : self.controlled]).all():
                found.append(f"no input has a visible effect on {name}: too little excitation?")
            elif radius <= 1 and self.comparisons[-1].fits[row] < 60:
                found.append(
                    f"the fit of {name} is poor: too little excitation, or a missing input?"
                )
        spread = self.u.std(axis=0)
        for column, name in enumerate(recording.inputs):
            trouble = self._lack_of_excitation(column, spread)
            if trouble:
                found.append(f"too little excitation: {name} {trouble}")
        return found

    def _lack_of_excitation(self, column: int, spread: Array) -> str:
        values = self.u[:100_000, column] - self.u[:100_000, column].mean()
        if not spread[column]:
            return "never changes"
        for other in np.flatnonzero(spread[:column]):
            if abs(np.corrcoef(self.u[:, column], self.u[:, other])[0, 1]) > 0.97:
                return f"moves together with {self.recording.inputs[other]}"
        if np.abs(np.diff(self.u[:, column])).sum() < 1.5 * np.ptp(self.u[:, column]):
            return "moves only once, so a drift would pass for its effect"
        power = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(values, 4), compute_uv=False)
        return "is a single sine wave or ramp" if power[-1] < 1e-6 * power[0] else ""

    def _compare(self, recording: Recording) -> Comparison:
        pieces = [_pieces(recording, row) for row in range(len(self.equations))]
        simulated = [
            free_run(equation.text, name, self.recording.inputs, own)
            for equation, name, own in zip(
                self.equations, self.recording.outputs, pieces, strict=True
            )
        ]
        return Comparison(recording, pieces, simulated)


def identify(
    recording: Recording,
    search: Search | None = None,
    validation: Recording | None = None,
    progress: Callable[[str], object] = lambda text: None,
    *,
    signals: int = 0,
    longest_period: float = math.inf,
) -> Identified:
    """Find one equation for each output. The validation log is only scored, never fitted.

    The last `signals` inputs are not controlled. An oversampled log is resampled, but to no more
    than `longest_period` seconds.
    """
    check_size(len(recording.outputs), len(recording.inputs), 1, 1)
    for log in filter(None, (recording, validation)):
        count = sum(len(y) for _, y in _pieces(log, 0))
        if count < MIN_SAMPLES:
            raise ConfigError(f"{log.source}: has {count} usable samples; {MIN_SAMPLES} are needed")
        for row, name in enumerate(log.outputs):
            if not np.ptp(np.concatenate([y for _, y in _pieces(log, row)])):
                raise ConfigError(f"{log.source}: the output {name} never changes")
    controlled = len(recording.inputs) - signals
    if not np.ptp(np.vstack([u[:, :controlled] for u, _ in recording.segments]), axis=0).any():
        raise ConfigError(f"{recording.source}: too little excitation: no input ever changes")

    def fitted(change: Callable[[Recording], Recording] | None = None) -> Identified:
        log, check = recording, validation
        if change:
            log, check = change(log), check and change(check)
            progress(log.notes[-1])
        equations = [
            EquationFinder(name, log.inputs, _pieces(log, row)).find(search or Search(), progress)
            for row, name in enumerate(log.outputs)
        ]
        return Identified(log, equations, check, signals, recording)

    factor = oversampling(recording, validation, longest_period)
    if factor == 1:
        identified = fitted()
        if min(identified.comparisons[0].fits) > 0:
            # Noise can hide how smooth the outputs are, and the model's run has none.
            smooth = identified.comparisons[0].as_recording()
            factor = oversampling(smooth, validation, longest_period)
    if factor > 1:
        identified = fitted(partial(thinned, factor=factor))
    elif any(
        answers_in_own_row(_pieces(recording, row), controlled)
        for row in range(len(recording.outputs))
    ):
        other = fitted(partial(_commands_first, controlled=controlled))
        before, after = (100 - np.array(one.comparisons[0].fits) for one in (identified, other))
        if (after < _CLEARLY * np.minimum(before, 100)).any():
            identified = other
    if np.isinf(identified.model.delays[:, :controlled]).all():
        raise ConfigError(
            f"{recording.source}: too little excitation: no input has a visible effect"
        )
    return identified


def _commands_first(recording: Recording, controlled: int) -> Recording:
    """Pair each command with the reading before it, which is what a controller will have."""
    segments = [
        # The last command acts on no reading, so any value will do for it.
        Segment(np.c_[np.r_[u[1:], u[-1:]][:, :controlled], u[:, controlled:]], y)
        for u, y in recording.segments
    ]
    note = "Moved the commands one row earlier, since the response begins in their own row."
    return replace(recording, segments=segments, notes=[*recording.notes, note])


def _pieces(recording: Recording, row: int) -> list[Piece]:
    return [(u, y[:, row]) for u, y in recording.segments if len(y) >= _MIN_PIECE]
