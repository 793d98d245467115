"""The node's own log of measurements and commands, for `edlmpc identify`."""

import csv
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.scenario.text import as_text


class Recorder:
    """Writes `t`, the readings and the inputs as CSV. An existing file is never touched."""

    def __init__(self, path: Path, readings: Sequence[str], inputs: Sequence[str]) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            numbered = (path.with_name(f"{path.stem}_{n}{path.suffix}") for n in itertools.count(2))
            self.path = next(one for one in itertools.chain([path], numbered) if not one.exists())
            self._file = self.path.open("x", encoding="utf-8", newline="")
        except (OSError, ValueError) as error:
            raise ConfigError(f"record.file: cannot write {path}: {error}") from None
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._rows: list[Sequence[float | str]] = [["t", *map(as_text, readings), *inputs]]
        self._origin: int | None = None

    def add(self, time: int, readings: Sequence[float], inputs: Sequence[float]) -> None:
        """Queue one sample. An output that was not measured stays empty."""
        self._origin = time if self._origin is None else self._origin
        cells = [value if math.isfinite(value) else "" for value in readings]
        self._rows.append([(time - self._origin) / 1e9, *cells, *inputs])

    def flush(self) -> None:
        """Write the queued rows, away from any step. Raises OSError if the disk refuses."""
        rows, self._rows = self._rows, []
        self._writer.writerows(rows)
        self._file.flush()

    def close(self) -> None:
        """Close the file."""
        self._file.close()
