"""The controller with its estimator as a linear system, while no limit is active."""

from typing import NamedTuple

import numpy as np

from edlmpc_ros.design.linearization import Linearization
from edlmpc_ros.design.polynomial import Polynomial
from edlmpc_ros.estimate.noise_filter import FILTER_DEGREE, filter_polynomial
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.problem import Problem


class StateLaw(NamedTuple):
    """c(k) = `a` c(k-1) + `by_reading` z(k) + `by_reference` y* + `by_estimate` w.

    The state c is the window's history and the estimator's memory, with u(k) at `command`.
    `pulls`, (inputs, any), is the move for lasting errors of the outputs and of the inputs.
    """

    a: Array
    by_reading: Array
    by_reference: Polynomial
    by_estimate: Polynomial
    command: Array
    pulls: Array


def state_law(problem: Problem, slopes: Linearization, all_known: bool) -> StateLaw:
    """Take one step of the controller on matrices in place of numbers.

    If `all_known`, it reads every channel and filters nothing.
    """
    model, layout, pole = problem.model, problem.window, problem.settings.noise_filter
    outputs, channels, inputs = model.output_count, model.channel_count, model.input_count
    jacobian, kalman = slopes.jacobian, model.estimated and not all_known
    if kalman:
        gain, effect = slopes.kalman_filter(problem)
        remembered = effect.shape[1]
    else:
        remembered = FILTER_DEGREE * outputs * bool(pole and not all_known)

    # Signals are outside the loop, so their part of the window stays zero.
    history = np.r_[layout.past_outputs, layout.past_inputs, layout.command]
    ends = np.cumsum([len(history), remembered, channels, outputs, outputs])
    past, memory, reading, estimate, last_estimate = np.split(np.eye(ends[-1]), ends[:-1])
    before = np.zeros((layout.size, ends[-1]))
    before[history] = past
    window = before[layout.shift]
    if kalman:
        offset = effect @ memory
        offset[:outputs] += estimate
        window[layout.state] = jacobian @ before[layout.current] + offset
        correction = gain @ (reading - window[layout.state])[model.measured]
        window[layout.past_outputs] += correction[: layout.past_outputs.stop]
        change = correction[layout.past_outputs.stop :]
        memory = memory + change
        error = window[layout.state] - jacobian @ window[layout.previous]
        window[layout.bias] = offset + effect @ change - error
    else:
        window[layout.state] = reading
        if remembered:
            expected = jacobian @ (before[layout.current] - before[layout.previous])
            expected += before[layout.output] + memory[:outputs] + estimate - last_estimate
            pending = np.kron(filter_polynomial(model, pole)[:, None], reading - expected)
            pending[:-outputs] += memory[outputs:]
            memory = pending
            sums = np.kron(np.tri(problem.horizon, FILTER_DEGREE), np.eye(outputs))
            window[layout.drift] = sums @ pending

    law = slopes.gain(problem)
    on_reference, on_drift = (
        law[:, part].reshape(inputs, -1, outputs).swapaxes(0, 1)
        for part in (layout.reference, layout.drift)
    )
    window[layout.command] = window[layout.last_input] + law @ (window - window[layout.base])
    a, by_reading, now, earlier = np.hsplit(np.vstack((window[history], memory)), ends[1:-1])
    command = np.arange(len(history) - inputs, len(history))
    place = np.eye(len(a))[:, command]
    ahead = np.concatenate((on_drift[::-1], [-on_drift.sum(axis=0)]))
    return StateLaw(
        a,
        by_reading,
        Polynomial(place @ on_reference[::-1], problem.horizon),
        Polynomial(place @ ahead, problem.horizon) + Polynomial(np.array((now, earlier))),
        command,
        np.hstack((on_reference.sum(axis=0), law[:, layout.target])),
    )
