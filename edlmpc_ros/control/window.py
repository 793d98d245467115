"""The one flat array that holds everything a step depends on."""

import numpy as np

from edlmpc_ros.model.base import Model


class Window:
    """Where things lie in the array of sample k.

    In order: y(k) to y(k-Ly); u(k-1) to u(k-Lu); the `command` u(k), once it is chosen; a zero; the
    `reference` for k+1 to k+N; and the `drift`, which is how far the disturbance is expected to
    have moved from w(k) at each of those samples.

    Each step takes a new array, `window[shift]`, so a result can keep the old one as it was.
    """

    def __init__(self, model: Model, horizon: int) -> None:
        outputs, inputs = model.output_count, model.input_count
        past_inputs = model.input_start + outputs
        command = past_inputs + inputs * model.input_order
        zero = command + inputs
        self.output = slice(0, outputs)
        self.past_outputs = slice(0, past_inputs)
        self.last_input = slice(past_inputs, past_inputs + inputs)
        self.past_inputs = slice(past_inputs, command)
        self.command = slice(command, zero)
        self.history = slice(0, zero)
        self.reference = slice(zero + 1, zero + 1 + horizon * outputs)
        self.size = self.reference.stop + horizon * outputs
        self.drift = slice(self.reference.stop, self.size)

        # The regressors phi(k-1) and phi(k).
        self.previous = np.r_[outputs:command]
        self.current = np.r_[: model.input_start, command:zero, past_inputs : command - inputs]
        # The new command starts as the old one, and the drift as zero.
        self.shift = np.full(self.size, zero)
        self.shift[self.previous] = self.current
        self.shift[self.command] = np.r_[self.command]
        self.shift[self.reference] = np.r_[self.reference]
