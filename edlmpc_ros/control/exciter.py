"""Adding the test signal to the command, inside all limits."""

import numpy as np

from edlmpc_ros.control.result import StepResult
from edlmpc_ros.model.base import Array
from edlmpc_ros.solve.laws import Law
from edlmpc_ros.solve.status import Status


class Exciter:
    """Changes commands by `Settings.excitation`."""

    def __init__(self, inputs: int) -> None:
        # Each command builds on the last, which holds this much of the signal already.
        self._added = np.zeros(inputs)

    def command(self, law: Law, result: StepResult, window: Array) -> Array:
        """Return the command with as much of the signal as worsens no output limit."""
        problem, inputs = law.problem, len(result.u)
        excitation = problem.settings.excitation
        limits, variables = problem.limits, problem.variables
        if result.status is Status.FAILED and not excitation.open_loop:
            return result.u
        generator = np.random.default_rng([excitation.seed, result.k // excitation.hold])
        levels = generator.uniform(-1, 1, inputs)
        signal = problem.amplitude * (np.sign(levels) if excitation.shape == "binary" else levels)
        own = result.plan[variables.step, variables.channel]
        if excitation.open_loop:
            wanted = (problem.initial_input + signal)[variables.channel]
        else:
            wanted = own + (signal - self._added)[variables.channel]
        anchor = limits.anchor(window[problem.window.last_input])
        soft = any(term.soft for term in problem.terms)
        allowed = problem.excess(result.point) if soft else 0.0
        for share in (1, 0.5, 0.25, 0.1):
            plan = limits.admit(share * wanted + (1 - share) * own, anchor)
            if (
                not soft
                or problem.excess(law.play(law.unplayed(window, plan), result.k)) <= allowed
            ):
                u = plan[:inputs]
                self._added = signal if excitation.open_loop else self._added + u - result.u
                return u
        # Give this level up, so that the next change of level acts.
        self._added = signal
        return result.u
