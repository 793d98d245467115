"""What the controller knew at one step, as named numbers for the log, the plots and `~/trace`."""

import numpy as np

from edlmpc_ros.control.result import StepResult
from edlmpc_ros.model.base import Array
from edlmpc_ros.problem.problem import Problem
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.solve.status import Status

MAX_PJM_ELEMENTS = 64
PJM_PREFIX = "pjm:"
ESTIMATE_SUFFIX = ":estimate"


class Tracer:
    """Names and collects the horizon, references, limits, estimates, PJM and weights in use."""

    def __init__(self, values: Values, problem: Problem) -> None:
        model, outputs, inputs = problem.model.original, values["outputs"], values["inputs"]
        channels = [*outputs, *model.channel_names[len(outputs) :]]
        estimated = [*values["unmeasured"], *model.hidden_names]
        self._estimated = [channels.index(name) for name in estimated]
        self._elements = (model.rows[:MAX_PJM_ELEMENTS], model.columns[:MAX_PJM_ELEMENTS])
        regressor = model.labels(outputs, inputs, values["signals"])
        self.names = [
            ":horizon",
            *(f"{name}:{part}" for part in ("ref", "min", "max") for name in outputs),
            *(f"{name}:{part}" for part in ("min", "max") for name in inputs),
            *(f"{name}{ESTIMATE_SUFFIX}" for name in estimated),
            *(
                f"{PJM_PREFIX}{channels[row]}:{regressor[column]}"
                for row, column in zip(*self._elements, strict=True)
            ),
            *(f"{name}:weight" for name in outputs),
        ]

    def values(self, problem: Problem, reference: Array, result: StepResult) -> list[float]:
        """Return one number for each of `names`."""
        count, estimates = len(reference), np.full(len(self._estimated), np.nan)
        if self._estimated and result.status is not Status.SAFE:
            estimates = result.estimate[self._estimated]
        parts = (
            reference,
            problem.output_min,
            problem.output_max,
            problem.limits.input_min,
            problem.limits.input_max,
            estimates,
            result.pjm[self._elements],
            problem.output_weight.reshape(-1, count).max(axis=0),
        )
        return [float(problem.horizon), *(value for part in parts for value in part.tolist())]
