"""The settings of a test signal, which makes a log that a model can be found in."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from edlmpc_ros.errors import ConfigError

EXCITATION_SHAPES = ("binary", "uniform")


@dataclass(frozen=True)
class Excitation:
    """A random level for each input, drawn anew every `hold` samples.

    amplitude: the largest size, one value or one for each input; 0 is off.
    shape: "binary" takes the two extremes; "uniform" any level between, for nonlinear plants.
    open_loop: send the initial input plus the signal, in place of the controller's command.
    seed: of the random levels.
    """

    amplitude: ArrayLike = 0.0
    hold: int = 10
    shape: str = EXCITATION_SHAPES[0]
    open_loop: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if self.shape not in EXCITATION_SHAPES:
            raise ConfigError(f"excitation.shape: expected {' or '.join(EXCITATION_SHAPES)}")
        if self.hold < 1 or self.seed < 0:
            raise ConfigError("excitation: hold must be at least 1, and seed at least 0")
