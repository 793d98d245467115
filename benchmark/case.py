"""One closed-loop run, whose steps every solver is then given in order."""

from collections import Counter
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from problems import Plant

from edlmpc_ros import Controller
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.linear.model import LinearModel
from edlmpc_ros.simulation.closed_loop import ClosedLoop


class Sample(NamedTuple):
    """The `arguments` of our step, what a peer gets in their place, and the run's command.

    The peer's `state` is z(k) to z(k-Ly+1), then u(k-1) and the older inputs that the model needs.
    `offsets` is what the incremental prediction adds to the model at each stage. `binding` tells
    whether the plan touches an input, a move and an output limit. `caps` are the weights of the
    exact penalty on the outputs' excess, (N, outputs).
    """

    arguments: tuple[Array, Array, "Array | None"]
    state: Array
    reference: Array
    offsets: Array
    u: Array
    binding: tuple[bool, bool, bool]
    caps: Array


class Case:
    """A run's `samples`, and its model in state space: `following` of `state`, `u` and `offset`."""

    def __init__(self, name: str, plant: Plant) -> None:
        self.name, self.scenario = name, plant.scenario
        loop = ClosedLoop(plant.scenario)
        self.problem = problem = loop.controller.problem
        self.model = model = problem.model
        self.linear, self.horizon = isinstance(model, LinearModel), problem.horizon
        self.outputs, self.inputs = model.output_count, model.input_count
        self.move_weight = float(problem.move_weight[0])
        self.output_limited = bool(np.isfinite([problem.output_min, problem.output_max]).any())
        self._kept = max(model.input_order - 1, 1)
        self.size = model.input_start + self.inputs * self._kept

        self.state, self.u = ca.SX.sym("x", self.size), ca.SX.sym("u", self.inputs)
        self.offset = ca.SX.sym("d", model.channel_count)
        past = ca.vertsplit(self.state[: model.input_start], model.channel_count)
        sent = [self.u, *ca.vertsplit(self.state[model.input_start :], self.inputs)]
        self.following = ca.vertcat(
            plant.dynamics(past, sent) + self.offset, *past[:-1], *sent[: self._kept]
        )

        self.samples: list[Sample] = []
        self._step = loop.controller.step
        loop.controller.step = self._noted  # type: ignore[method-assign,assignment]
        self._controller = loop.controller
        self.statuses = Counter(result.status.value for _, result in loop)

    def controller(self, values: "dict[str, Any] | None" = None) -> Controller:
        """Return a fresh controller, with some parameters changed."""
        scenario = self.scenario.changed(values or {})
        return Controller(scenario.model(), scenario.settings())

    def _noted(self, y: Array, reference: Array, *more: Any, **named: Any) -> Any:
        result = self._step(y, reference, *more, **named)
        assert self._controller.estimator is not None
        model, problem, window = self.model, self.problem, self._controller.estimator.window
        layout, limits, plan = problem.window, problem.limits, result.plan
        offset = window[layout.state] - model.evaluate(window[layout.previous], result.k)
        offsets = np.tile(offset + window[layout.bias], (self.horizon, 1))
        offsets[:, : self.outputs] += window[layout.drift].reshape(self.horizon, -1)
        state = np.r_[window[: model.input_start], window[layout.past_inputs]][: self.size]
        moves = np.diff([window[layout.last_input], *plan], axis=0)
        binding = (
            bool(((plan < limits.input_min + 1e-7) | (plan > limits.input_max - 1e-7)).any()),
            bool((np.abs(moves) > limits.move_max - 1e-7).any()),
            any(name.startswith("output") for name in result.active_limits),
        )
        wanted = window[layout.reference].reshape(self.horizon, -1).copy()
        caps, table = np.zeros(wanted.shape), problem.table
        soft = np.flatnonzero(table.exact)
        caps[table.step[soft], table.channel[soft]] = self._controller.law.l1_weights[soft]
        arguments = (np.array(y), reference.copy(), more[0])
        self.samples.append(Sample(arguments, state, wanted, offsets, result.u, binding, caps))
        return result
