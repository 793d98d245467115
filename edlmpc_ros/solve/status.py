"""How a step went."""

from enum import Enum


class Status(str, Enum):
    """How a step went. Whatever the status, the command is finite and inside the input limits."""

    OK = "ok"
    """The move is optimal, or one iteration's where only one is asked for."""
    BRIDGED = "bridged"
    """A measurement was missing or not finite, and the model's prediction stood in for it."""
    OUTPUT_LIMIT = "output_limit"
    """An output limit or a soft constraint is predicted to be broken."""
    LIMIT_CONFLICT = "limit_conflict"
    """The move limit gave way, because the other limits were out of one move's reach."""
    INEXACT = "inexact"
    """The iterations ended before convergence; the move is the best one found."""
    TIME_LIMIT = "time_limit"
    """The time budget ended; the move is the best one found."""
    FAILED = "failed"
    """The prediction or the solver broke down; the last input is held, inside the limits."""
    SAFE = "safe"
    """Supervision sent the safe command instead. `Controller.step` never returns this."""

    def __str__(self) -> str:
        return self.value
