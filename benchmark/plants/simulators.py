"""Others' simulators behind one interface, for the parameter files in `ten/`.

Each is a generator that starts as its file says, yields the true outputs and is sent the command.
"""

from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple

import casadi
import gym_electric_motor
import gymnasium
import mujoco
import numpy as np
from pcgym import model_classes
from python_vehicle_simulator.lib.gnc import attitudeEuler
from python_vehicle_simulator.vehicles.otter import otter
from python_vehicle_simulator.vehicles.supply import supply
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

    `move` is the hand tuning's weight on a move across an input's whole range. The LQG
    commands this `power` of the inputs, which gives it a slope where a propeller stands.
    """

    simulate: Callable[[Start], Simulation]
    scale: list[float]
    move: float
    power: float = 1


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


def cart_pole(start: Start) -> Simulation:
    world = gymnasium.make("InvertedPendulum-v5").unwrapped
    world.set_state(start.outputs, np.zeros(2))
    while True:
        world.step((yield world.data.qpos.copy()))


def reacher(start: Start) -> Simulation:
    world = gymnasium.make("Reacher-v5").unwrapped
    world.set_state(np.r_[start.hidden["q1"], start.hidden["q2"], 0, 0], np.zeros(4))
    while True:
        mujoco.mj_kinematics(world.model, world.data)
        world.step((yield world.get_body_com("fingertip")[:2].copy()))


def motor(name: str, outputs: str, volts: float, start: Start) -> Simulation:
    """`volts` is what the converter gives at most. Two inputs are in the rotor's frame."""
    drive = gym_electric_motor.make(name, visualization=()).unwrapped.physical_system
    state, shown = drive.reset(), list(map(drive.state_names.index, outputs.split()))
    while True:
        duty = (yield (state * drive.limits)[shown]) / volts
        for _ in range(round(start.step / drive.tau)):
            if len(duty) == 2:
                state = drive.simulate(
                    drive.dq_to_abc_space(duty, np.pi * state[drive.EPSILON_IDX])
                )
            else:
                state = drive.simulate(duty)
        if np.abs(state[shown]).max() > 1:
            raise RuntimeError("the drive trips")


STAGES = " ".join(f"x{stage} y{stage}" for stage in range(1, 6))
PLANTS = {
    "quadrotor": Plant(quadrotor, [1, 1, 1, 0, 0, 0.5], 100),
    "otter": Plant(partial(vessel, otter, [6, 5], 0.025), [1.5, 1], 3),
    "reactor": Plant(partial(process, "cstr", "ca temp", "ca temp", 60), [0.05, 0], 1),
    "extraction": Plant(
        partial(process, "multistage_extraction", STAGES, "x5 y1", 3600), [0.12, 0.27], 1000
    ),
    "cart_pole": Plant(cart_pole, [0.5, 0], 1000),
    # These were picked later, once the tuner's design stood.
    "supply": Plant(partial(vessel, supply, [0, 1, 5], 0.1), [10, 5, 0.3], 3, power=2),
    "synchronous": Plant(
        partial(motor, "Cont-SC-PMSM-v0", "omega i_sd i_sq", 210), [100, 100, 0], 10
    ),
    "series": Plant(partial(motor, "Cont-SC-SeriesDc-v0", "omega i", 60), [100, 0], 10),
    "reacher": Plant(reacher, [0.1, 0.1], 1000),
    "tanks": Plant(partial(process, "four_tank", "h1 h2 h3 h4", "h1 h2", 1), [0.05, 0.033], 30),
}
