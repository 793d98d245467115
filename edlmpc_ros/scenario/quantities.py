"""What each channel means: by the model, or else by the field of a message that carries it."""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from edlmpc_ros.model import channels
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.scenario.preset import Quantity, preset_for

_FIELDS = {
    Quantity.SPEED: re.compile("twist|velocit|speed", re.IGNORECASE),
    Quantity.POSITION: re.compile(r"\b(positions?|pose)\b"),
}


def measured_outputs(values: Values) -> list[int]:
    """Return the numbers of the outputs that have a sensor."""
    outputs = values["outputs"]
    unmeasured = channels.output_indices(values["unmeasured"], outputs)
    return np.flatnonzero(channels.measured_outputs(len(outputs), unmeasured)).tolist()


def carried(text: str) -> Quantity | None:
    """Return what a message type or a field path carries. An index is a name, and says nothing."""
    text = re.sub(r"\[[^\]]*\]", "", text)
    return next((quantity for quantity, words in _FIELDS.items() if words.search(text)), None)


def speeds_on(values: Values, prefixes: Sequence[str]) -> list[int]:
    """Return the outputs that some topics carry as speeds."""
    count, found = len(values["outputs"]), set()
    for prefix, part in product(prefixes, ("type", "fields")):
        given = values[f"{prefix}.{part}"] or ("",)
        wired = measured_outputs(values) if prefix == "measurement" else range(count)
        for place, channel in enumerate(wired):
            text = given[channel if len(given) == count else place % len(given)]
            if carried(text) is Quantity.SPEED:
                found.add(channel)
    return sorted(found)


def output_quantities(values: Values, commanded: Sequence[int]) -> dict[int, Quantity]:
    """Return what the outputs mean. Those that are `commanded` directly are positions.

    The field `position` proves nothing, since it is the usual one for any output.
    """
    speeds = dict.fromkeys(speeds_on(values, ("reference", "measurement")), Quantity.SPEED)
    return dict.fromkeys(commanded, Quantity.POSITION) | speeds | preset_for(values).outputs()


def timeout_advice(values: Values, speeds: Sequence[int]) -> str:
    """Return the warning for speeds that would go on after their sender has died, if they would."""
    names = ", ".join(values["outputs"][channel] for channel in speeds)
    if not speeds or (values["reference.timeout"] and values["reference.idle"]):
        return ""
    if values["reference.timeout"]:
        return f"after reference.timeout, {names} goes back to its first speed; set reference.idle"
    return (
        f"{names} is a velocity with no reference.timeout, so it goes on if its sender dies; "
        "set that and reference.idle"
    )
