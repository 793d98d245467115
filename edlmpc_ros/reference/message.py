"""A reference or an estimate as it arrives, and the moment of a step."""

from collections.abc import Callable
from typing import NamedTuple

from edlmpc_ros.model.base import Array


class Message(NamedTuple):
    """Points, (count, channels), at `offsets` after a stamp. NaN marks a channel not given.

    A `stamp` of None makes it a setpoint, and 0 means its `arrival`. `rates`, (2, count, channels),
    holds the speeds and the accelerations, with NaN where there are none.
    """

    offsets: Array
    points: Array
    stamp: int | None
    arrival: int
    rates: "Array | None" = None


class Moment(NamedTuple):
    """Sample `k`, at the time `slot` of the grid.

    `convert` takes a message's stamp and arrival to the grid's time. `exact` says that the plant
    waits for the controller, so that no message can be late. `steady` says that the time is by a
    clock that cannot jump.
    """

    k: int
    slot: int
    convert: Callable[[int | None, int], int]
    exact: bool
    steady: bool = True
