"""The past samples, kept in step with time through noise and gaps."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from edlmpc_ros.control.problem import Problem
from edlmpc_ros.model.adaptive import AdaptiveModel
from edlmpc_ros.model.base import Array, Model
from edlmpc_ros.model.linear import LinearModel

FILTER_DEGREE = 3
# How many samples late a measurement may be and still correct the history.
MAX_LATENESS = 100
_Estimate = list[float] | None


def filter_polynomial(model: Model, pole: float) -> Array:
    """Return t_1 to t_3 of GPC's T = (1 - pole z^-1)^n, with n = Ly + 1 but at most 3."""
    coefficients = np.zeros(FILTER_DEGREE)
    degree = min(model.output_order + 1, FILTER_DEGREE)
    coefficients[:degree] = np.poly(np.full(degree, pole))[1:]
    return coefficients


class _Before(NamedTuple):
    """The state before a bridged sample, from which it can be redone."""

    window: Array
    pending: Array
    missed: Array
    disturbance_change: "Array | float"


class History:
    """Advances the window by one sample at a time.

    The paper's predictor takes every one-step prediction error as a lasting step in the
    disturbance. The noise filter instead takes the errors as T(z^-1) times white noise, so part of
    each is expected to be undone in the next samples. That expectation becomes the window's drift.
    It is zero for an exact model, so the response to the reference does not change.

    A nonlinear model must not be evaluated on the noise at all. Its history therefore keeps each
    measurement less a share c of its error, and T - c A(z)(1 - 1/z) takes the place of T. For a
    linear model that would change nothing.
    """

    def __init__(self, problem: Problem, first_output: Array, last_input: Array, k: int) -> None:
        model, layout = problem.model, problem.window
        self._model = model
        self.k = k - 1
        self.window = np.zeros(layout.size)
        self.window[layout.past_outputs] = np.tile(first_output, model.output_order + 1)
        self.window[layout.past_inputs] = np.tile(last_input, model.input_order)
        self.window[layout.command] = last_input
        self._nonlinear = not isinstance(model, LinearModel | AdaptiveModel)
        depth = max(FILTER_DEGREE, self._nonlinear * (model.output_order + 1))
        # The errors expected from k+1 on, and how long each output has gone unmeasured.
        self._pending = np.zeros((depth, model.output_count))
        self._missed = np.zeros(model.output_count, int)
        self._gap: deque[_Before] = deque(maxlen=MAX_LATENESS)
        self._first = k
        # Samples since the last one that was not really measured.
        self._measured = 0
        self.adopt(problem)

    def adopt(self, problem: Problem) -> None:
        """Carry the past over to new settings."""
        layout = self._layout = problem.window
        self._shift, self._output = layout.shift, layout.output
        window = np.zeros(layout.size)
        window[layout.history] = self.window[layout.history]
        self.window = window
        self._gap.clear()
        self._filtering = problem.settings.noise_filter > 0
        self._pole, depth = problem.settings.noise_filter, len(self._pending)
        self._filter = np.zeros((depth, 1))
        self._filter[:FILTER_DEGREE, 0] = filter_polynomial(self._model, self._pole)
        if not self._filtering:
            self._pending = np.zeros_like(self._pending)
        self._drift = np.tri(problem.horizon, depth)
        self._angles = list(problem.settings.angles)
        self._adaptation = problem.settings.adaptation
        adaptive = isinstance(self._model, AdaptiveModel)
        self._always_observe = self._filtering or bool(self._angles) or adaptive
        self._plain = not (self._always_observe or self._missed.any())
        self.bridged = False

    def advance(
        self, output: Array, estimate: _Estimate = None, earlier: _Estimate = None
    ) -> Array:
        """Move on to the next sample and return its window.

        NaN marks a missing output. `estimate` and `earlier` are w(k) and w(k-1), where known.
        """
        self.k += 1
        if self._plain and math.isfinite(sum(output.tolist())):
            window = self.window = self.window.take(self._shift)
            window[self._output] = output
            return window
        with np.errstate(all="ignore"):
            return self._observe(
                output, np.subtract(estimate, earlier) if estimate and earlier else 0.0
            )

    def revise(self, output: Array, age: int) -> bool:
        """Put a late measurement in place of the bridged sample k - age, if there is one."""
        if not 0 <= age < len(self._gap):
            return False
        redo = [self._gap.pop() for _ in range(age + 1)][::-1]
        sent = [before.window for before in redo[1:]] + [self.window]
        self.window, self._pending, self._missed, _ = redo[0]
        self.k -= age + 1
        for before, window in zip(redo, sent, strict=True):
            self.k += 1
            command = self._layout.command
            with np.errstate(all="ignore"):
                self._observe(output, before.disturbance_change)[command] = window[command]
            output = np.full_like(output, np.nan)
        return True

    def _observe(self, output: Array, disturbance_change: "Array | float") -> Array:
        layout, old, model = self._layout, self.window, self._model
        expected = old[layout.output]
        if self.k > self._first:
            change = model.evaluate(old[layout.current], self.k)
            change -= model.evaluate(old[layout.previous], self.k - 1)
            predicted = expected + change + disturbance_change + self._pending[0]
            expected = np.where(np.isfinite(predicted), predicted, expected)
        missing = ~np.isfinite(output)
        output = np.where(missing, expected, output)
        if self._angles:
            turns = np.round((output - old[layout.output])[self._angles] / math.tau)
            output[self._angles] -= math.tau * turns
        error = output - expected

        self.bridged = bool(missing.any())
        self._measured = 0 if self.bridged else self._measured + 1
        if isinstance(model, AdaptiveModel) and self._measured > model.output_order + 1:
            change = output - old[layout.output] - disturbance_change
            model.learn(old[layout.current] - old[layout.previous], change, self._adaptation)
        if missing.all():
            self._gap.append(_Before(old, self._pending, self._missed, disturbance_change))
        else:
            self._gap.clear()
        window = self.window = old.take(self._shift)
        window[layout.output] = output
        if self._filtering:
            pending = self._filter * error
            if self._nonlinear:
                self._smooth(window, pending, self._pole * error)
            pending[:-1] += self._pending[1:]
            self._pending = pending if np.isfinite(pending).all() else np.zeros_like(pending)
            window[layout.drift] = (self._drift @ self._pending).ravel()
        elif self._missed.any():
            # The error grew over the whole gap. Taken as one sample's, it would kick the command.
            lags = np.arange(1, model.output_order + 1)[:, None]
            share = np.maximum(1 - lags / (self._missed + 1), 0)
            window[len(output) : layout.past_outputs.stop] += (share * error).ravel()
        self._missed = (self._missed + 1) * missing
        self._plain = not (self._always_observe or self.bridged)
        return window

    def _smooth(self, window: Array, pending: Array, noise: Array) -> None:
        """Take `noise` out of the newest output, and expect what the model would make of it."""
        model, layout = self._model, self._layout
        smooth = window.copy()
        smooth[layout.output] -= noise
        effects = model.blocks(model.jacobian(smooth[layout.current], self.k + 1))[0] @ noise
        if np.isfinite(effects).all():
            window[layout.output] = smooth[layout.output]
            pending[: len(effects) + 1] += np.diff([-noise, *effects, 0 * noise], axis=0)
