"""A model's channels: their names, their numbers, and which have a sensor."""

from collections.abc import Mapping, Sequence

import numpy as np

from edlmpc_ros.errors import ConfigError, excerpt, suggestion
from edlmpc_ros.model.base import (
    MAX_CHANNELS,
    MAX_REGRESSOR,
    Array,
    Model,
    check_size,
    finite_number,
)


def output_indices(unmeasured: Sequence[str], outputs: Sequence[str]) -> list[int]:
    """Return the places of the outputs that have no sensor."""
    for name in unmeasured:
        if name not in outputs:
            hint = suggestion(name, outputs) or "; a state that is not in outputs is hidden anyway"
            raise ConfigError(f"unmeasured: {excerpt(name)} is no output{hint}")
    if unmeasured and set(unmeasured) == set(outputs):
        raise ConfigError("unmeasured: names every output; add one that has a sensor to outputs")
    return [index for index, name in enumerate(outputs) if name in unmeasured]


def name_channels(model: Model, names: Sequence[str], initial_state: Mapping[str, float]) -> None:
    """Name the first channels of a new model, and set where they start."""
    model.channel_names[: len(names)] = names
    for name, value in initial_state.items():
        parameter = f"model.initial_state.{name}"
        channel = state_index(parameter, name, model.channel_names)
        model.initial_state[channel] = finite_number(parameter, value)


def state_index(parameter: str, name: str, known: list[str]) -> int:
    """Return the place of the state that a parameter names."""
    if name not in known:
        hint = suggestion(name, known) or f"; the states are {', '.join(known[:20])}"
        raise ConfigError(f"{parameter}: the model has no such state{hint}")
    return known.index(name)


def checked_shape(counts: Sequence[int], orders: Sequence[int], outputs: int) -> dict[str, int]:
    """Return `Model`'s arguments for these counts and orders of channels, inputs and signals."""
    check_size(outputs, counts[1], orders[0], orders[1])
    check_size(1, 1, 1, orders[2])
    size = sum(count * order for count, order in zip(counts, orders, strict=True))
    if size > MAX_REGRESSOR:
        raise ConfigError(f"model: orders times channels is {size}; the limit is {MAX_REGRESSOR}")
    return {
        "output_count": outputs,
        "hidden_count": counts[0] - outputs,
        "input_count": counts[1],
        "signal_count": counts[2],
        "output_order": orders[0],
        "input_order": orders[1],
        "signal_order": orders[2],
    }


def measured_outputs(outputs: int, unmeasured: Sequence[int]) -> Array:
    """Return which outputs have a sensor, given the indices of those that have none."""
    for index in unmeasured:
        if index not in range(outputs):
            raise ConfigError(f"unmeasured: expected indices 0 to {outputs - 1}, got {index!r}")
    measured = ~np.isin(np.arange(outputs), list(unmeasured))
    if not measured.any():
        raise ConfigError("unmeasured: at least one output must have a sensor")
    return measured


def check_signals(signals: int) -> None:
    """Refuse a number of signals beyond the stated limit."""
    if not 0 <= signals <= MAX_CHANNELS:
        raise ConfigError(f"signals: needs 0 to {MAX_CHANNELS} channels, got {signals}")
