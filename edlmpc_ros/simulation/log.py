"""The record of a run."""

import csv
import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.scenario.build import log_columns
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.scenario.preset import preset_for
from edlmpc_ros.scenario.text import as_text
from edlmpc_ros.simulation.plant import Plant
from edlmpc_ros.simulation.trace import ESTIMATE_SUFFIX

# An endless run keeps its memory flat: the file has every row, the plots the latest.
MAX_KEPT_ROWS = 100_000


def log_header(values: Values, hidden: Sequence[str]) -> list[str]:
    """Return the columns of log.csv. Those that only some models have come last."""
    estimates = [f"{name}_estimate" for name in (*values["unmeasured"], *hidden)]
    given = preset_for(values).named_outputs
    header = log_columns(values["outputs"], values["inputs"], values["signals"], given)
    header += [*hidden, *estimates]
    name, count = Counter(header).most_common(1)[0]
    if count > 1:
        raise ConfigError(f"model: the name '{name}' is taken twice in the log")
    return header


class RunLog:
    """Rows of one run. With a `folder`, each goes to its log.csv at once, at full precision.

    `hidden` names the plant's hidden states.
    """

    def __init__(
        self, values: Values, folder: Path | None = None, hidden: Sequence[str] = ()
    ) -> None:
        self.values, self.folder = values, folder
        self.outputs, self.inputs = values["outputs"], values["inputs"]
        self.signals, self._estimated = values["signals"], [*values["unmeasured"], *hidden]
        self.header = log_header(values, hidden)
        self.statuses: Counter[str] = Counter()
        self.trace_names: list[str] = []
        self._rows: deque[Array] = deque(maxlen=MAX_KEPT_ROWS)
        self._traces: deque[Array] = deque(maxlen=MAX_KEPT_ROWS)
        self._file: TextIO | None = None
        self._writer: Any = None
        if folder is not None:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                self._file = (folder / "log.csv").open("w", 1, "utf-8", newline="")
            except OSError as error:
                raise ConfigError(f"out: cannot write to {folder}: {error.strerror}") from None
            self._writer = csv.writer(self._file, lineterminator="\n")
            self._writer.writerow(map(as_text, self.header))

    def add(self, plant: Plant, u: Array, trace: Mapping[str, float], status: str) -> None:
        """Record the plant's present sample, the input that it gets, and the controller's trace."""
        self.add_sample(self.sample(plant, u), trace, status)

    def sample(self, plant: Plant, u: Array) -> list[float]:
        """Return the plant's part of a row, to be added once its trace has come."""
        return [
            plant.k,
            plant.k * self.values["sample_time"],
            *plant.output.tolist(),
            *plant.disturbance.rows(plant.k, 1)[0].tolist(),
            *u.tolist(),
            *plant.signals.tolist(),
            *plant.hidden.tolist(),
        ]

    def add_sample(self, sample: list[float], trace: Mapping[str, float], status: str) -> None:
        """Record what `sample` returned, with the controller's trace of it."""
        first_reference = 2 + len(self.outputs)
        row = [
            *sample[:first_reference],
            *(trace.get(f"{name}:ref", math.nan) for name in self.outputs),
            *sample[first_reference:],
            *(trace.get(f"{name}{ESTIMATE_SUFFIX}", math.nan) for name in self._estimated),
        ]
        if self._writer:
            self._writer.writerow(row)
        self._rows.append(np.array(row))
        self.trace_names = self.trace_names or list(trace)
        self._traces.append(np.array([trace.get(name, math.nan) for name in self.trace_names]))
        self.statuses[status] += 1

    def close(self) -> None:
        """Close log.csv."""
        if self._file:
            self._file.close()

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, name: str) -> Array:
        """Return a column of the log or of the trace."""
        if name in self.header:
            index = self.header.index(name)
            return np.array([row[index] for row in self._rows])
        if name not in self.trace_names:
            return np.full(len(self), math.nan)
        index = self.trace_names.index(name)
        return np.array([row[index] if len(row) else math.nan for row in self._traces])

    def tracked(self, name: str) -> bool:
        """Tell whether an output has had a weight, as one that is only limited or read has not."""
        weights = self[f"{name}:weight"]
        known = weights[np.isfinite(weights)]
        return bool(known.any()) or not len(known)

    def errors(self) -> Array:
        """Return e = y* - y, (rows, outputs)."""
        errors = np.column_stack([self[f"{name}_ref"] - self[name] for name in self.outputs])
        return errors.reshape(len(self), len(self.outputs))
