"""Others' simulators behind one interface, for the parameter files in `ten/`.

Each is a generator that starts as its file says, yields the true outputs and is sent the command.
"""

from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple

import casadi
import gymnasium
import numpy as np
from pcgym import model_classes
from python_vehicle_simulator.lib.gnc import attitudeEuler
from python_vehicle_simulator.vehicles.otter import otter
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from edlmpc_ros.model.base import Array

Simulation = Generator[Array, Array, None]


class Start(NamedTuple):
    """The file's `outputs`, `inputs` and `hidden` states at k = 0, and its sample time."""

    outputs: Array
    inputs: Array
    hidden: dict[str, float]
    step: float


class Plant(NamedTuple):
    """An output's error counts as a share of its `scale`, and not at all where that is 0.

    `move` is the hand tuning's weight on a move across an input's whole range.
    """

    simulate: Callable[[Start], Simulation]
    scale: list[float]
    move: float


def quadrotor(start: Start) -> Simulation:
    vehicle = Multirotor(quad_params)
    state = {name: np.zeros(3) for name in ("v", "w", "wind")}
    state |= {"x": start.outputs[:3], "q": np.eye(4)[3], "rotor_speeds": start.inputs}
    while True:
        speeds = yield np.r_[state["x"], Rotation.from_quat(state["q"]).as_euler("xyz")]
        state = vehicle.step(state, {"cmd_motor_speeds": speeds}, start.step)


def vessel(build: Callable[[], Any], shown: list[int], tick: float, start: Start) -> Simulation:
    """`shown` picks the outputs from the six coordinates and the six speeds."""
    craft, pose = build(), np.zeros(6)
    speeds, actuators = craft.nu, craft.u_actual
    while True:
        command = yield np.r_[pose, speeds][shown]
        for _ in range(round(start.step / tick)):
            speeds, actuators = craft.dynamics(pose, speeds, actuators, command, tick)
            pose = attitudeEuler(pose, speeds, tick)


def process(name: str, states: str, outputs: str, unit: float, start: Start) -> Simulation:
    """pcgym's model, whose time has a `unit` in seconds, under the integrator that pcgym uses.

    Its own environment builds that anew at every step, which is too slow for a search.
    """
    names, model = states.split(), getattr(model_classes, name)(int_method="casadi")
    x, u = casadi.SX.sym("x", len(names)), casadi.SX.sym("u", len(start.inputs))
    equations = {"x": x, "p": u, "ode": casadi.vertcat(*model(x, u))}
    advance = casadi.integrator("advance", "cvodes", equations, 0, start.step / unit)
    given = start.hidden | dict(zip(outputs.split(), start.outputs, strict=True))
    state, shown = np.array([given[one] for one in names]), list(map(names.index, outputs.split()))
    while True:
        state = advance(x0=state, p=(yield state[shown]))["xf"].full().ravel()


def in_mujoco(name: str, start: Start) -> Simulation:
    """The outputs are the first joints' positions."""
    world, count = gymnasium.make(name).unwrapped, len(start.outputs)
    world.set_state(np.r_[start.outputs, world.init_qpos[count:]], 0 * world.init_qvel)
    while True:
        world.step((yield world.data.qpos[:count].copy()))


STAGES = " ".join(f"x{stage} y{stage}" for stage in range(1, 6))
PLANTS = {
    "quadrotor": Plant(quadrotor, [1, 1, 1, 0, 0, 0.5], 100),
    "otter": Plant(partial(vessel, otter, [6, 5], 0.025), [1.5, 1], 3),
    "reactor": Plant(partial(process, "cstr", "ca temp", "ca temp", 60), [0.05, 0], 1),
    "extraction": Plant(
        partial(process, "multistage_extraction", STAGES, "x5 y1", 3600), [0.12, 0.27], 1000
    ),
    "cart_pole": Plant(partial(in_mujoco, "InvertedPendulum-v5"), [0.5, 0], 1000),
}
