"""The one flat array that holds everything a step depends on."""

from itertools import accumulate, pairwise

import numpy as np

from edlmpc_ros.model.base import Model


class Window:
    """Where things lie in the array of sample k.

    The `history` is z(k) to z(k-Ly), u(k-1) to u(k-Lu), the signals before k, and what is `given`
    at k: the `command` u(k), once it is chosen, and s(k). After a `zero` come the `later_signals`
    up to k+N-1, the inputs' `target`, and for k+1 to k+N the `reference` and the `drift`, which is
    how far the disturbance is expected to have moved from w(k). The `bias` is added to the channels
    at all of them.

    Each step takes a new array, `window[shift]`, so a result can keep the old one as it was.
    """

    def __init__(self, model: Model, horizon: int) -> None:
        channels, outputs = model.channel_count, model.output_count
        inputs, signals = model.input_count, model.signal_count
        sizes = [model.input_start + channels, inputs * model.input_order]
        sizes += [signals * model.signal_order, inputs, signals, 1, signals * (horizon - 1), inputs]
        sizes += [horizon * outputs, horizon * outputs, channels]
        parts = [slice(*ends) for ends in pairwise([0, *accumulate(sizes)])]
        self.past_outputs, self.past_inputs, self.past_signals, self.command, self.signal = parts[
            :5
        ]
        self.later_signals, self.target, self.reference, self.drift, self.bias = parts[6:]
        self.horizon, self.zero, self.size = horizon, parts[5].start, self.bias.stop
        self.output, self.state = slice(0, outputs), slice(0, channels)
        self.last_input = slice(self.past_inputs.start, self.past_inputs.start + inputs)
        self.history, self.given = slice(0, self.zero), slice(self.command.start, self.zero)

        # The regressors phi(k-1) and phi(k).
        places = np.arange(self.size)
        self.previous = places[channels : self.command.start]
        self.current = np.concatenate(
            (
                places[: model.input_start],
                places[self.command],
                places[self.past_inputs.start : self.past_inputs.stop - inputs],
                places[self.signal],
                places[self.past_signals.start : self.past_signals.stop - signals],
            )
        )
        # The new command and signals start as the old ones, and the drift as zero.
        self.shift = np.full(self.size, self.zero)
        self.shift[self.previous] = self.current
        for kept in (self.command, self.signal, self.target, self.reference):
            self.shift[kept] = places[kept]
        # Each entry less the one at its `base` is an increment, all that a linear law needs.
        self.base = np.full(self.size, self.zero)
        for origin, parts in (
            (self.state, [self.past_outputs]),
            (self.output, [self.reference]),
            (self.last_input, [self.past_inputs, self.command, self.target]),
            (self.signal, [self.past_signals, self.signal, self.later_signals]),
        ):
            for part in parts:
                self.base[part] = np.resize(places[origin], part.stop - part.start)
