"""The loop's own time, which never steps with the system's clock and never goes back."""

from collections.abc import Callable

from edlmpc_ros.units import MILLISECOND


class NodeClock:
    """`read` returns the node's time and the steady clock's, or None for that in a simulation.

    `skew` is the node's time less the loop's. `resets` counts the times that simulated time has
    jumped back, begun or ended.
    """

    def __init__(self, read: Callable[[], tuple[int, int | None]]) -> None:
        self._read = read
        self._last, steady = read()
        self.simulated = steady is None
        self._steady_skew = (steady or 0) - self._last
        self.skew = self.resets = 0

    def now(self) -> int:
        """Return the loop's time."""
        node, steady = self._read()
        if (steady is None) != self.simulated or (steady is None and node - self.skew < self._last):
            self.simulated, self.resets = steady is None, self.resets + 1
            self.skew, self._steady_skew = node - self._last, (steady or 0) - self._last
        if steady is None:
            self._last = node - self.skew
        else:
            self._last = steady - self._steady_skew
            # The two clocks are not read at the same instant.
            if abs(node - self._last - self.skew) > MILLISECOND:
                self.skew = node - self._last
        return self._last
