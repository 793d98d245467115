"""Arms of example-robot-data with plants that are wrong on purpose, and a run of one."""

from collections.abc import Callable, Iterable

import numpy as np

from edlmpc_ros import Controller
from edlmpc_ros.model.base import Array
from edlmpc_ros.robots.arm.build import read_robot
from edlmpc_ros.scenario.scenario import Scenario, load_scenario
from edlmpc_ros.simulation.plant import build_plant

Law = Callable[[int, Array], Array]
STEPS, LATE = 750, 0.3
PANDA_POSE = [0.0, -0.6, 0.0, -2.2, 0.0, 1.6, 0.5]
_FOLDER = "package://example-robot-data/robots/"
# The file, the joints, the sample time, the settling time and the armature.
_OTHERS = {
    "UR10": ("ur_description/urdf/ur10_robot.urdf", 6, 0.004, 0.15, 0.2),
    "UR3": ("ur_description/urdf/ur3_robot.urdf", 6, 0.001, 0.15, 0.05),
    "Z1": ("z1_description/urdf/z1.urdf", 6, 0.004, 0.15, 0.03),
    "Kinova": ("kinova_description/robots/kinova.urdf", 6, 0.002, 0.1, 0.05),
    "xArm 7": ("xarm_description/urdf/xarm7.urdf", 7, 0.01, 0.4, 0.1),
    "SO-101": ("so_arm_description/urdf/so101.urdf", 5, 0.005, 0.2, 0.02),
}


def waves(pose: Iterable[float], sizes: Iterable[float], hertz: Iterable[float]) -> list[str]:
    parts = zip(pose, sizes, hertz, strict=True)
    return [f"{at} + {size}*(1 - cos(2*pi*{rate}*t))" for at, size, rate in parts]


def scenarios() -> dict[str, Scenario]:
    ur5 = load_scenario("ur5", {"plant.payload.mass": "2 if t >= 1.5 else 0"})
    panda = {
        "outputs": [f"panda_joint{n}" for n in range(1, 8)],
        "inputs": [f"effort{n}" for n in range(1, 8)],
        "model.file": _FOLDER + "panda_description/urdf/panda.urdf",
        "reference.expressions": waves(
            PANDA_POSE, [0.5, 0.3, 0.4, 0.4, 0.5, 0.4, 0.4], [0.4, 0.5, 0.6, 0.6, 0.5, 0.7, 0.8]
        ),
        "plant.initial_output": PANDA_POSE,
        "plant.model.damping": [2, 2, 2, 2, 0.5, 0.5, 0.5],
        "plant.model.friction": [1, 1, 1, 1, 0.4, 0.4, 0.4],
        "plant.payload.mass": "1 if t >= 1.5 else 0",
    }
    return {"UR5": ur5, "Panda": ur5.changed(panda)}


def others() -> dict[str, Scenario]:
    """Their friction is 1.5 % of each effort limit, and their payload 5 % of their mass."""
    ur5, found = load_scenario("ur5"), {}
    for name, (file, count, seconds, settling, armature) in _OTHERS.items():
        robot = read_robot(ur5.changed({"model.file": _FOLDER + file}).controller)
        joints = [key for key, joint in robot.joints.items() if joint.kind != "fixed"][:count]
        low, high, effort, speed = (
            np.array([getattr(robot.joints[key], what) for key in joints])
            for what in ("lower", "upper", "effort", "velocity")
        )
        low, high, hertz = np.maximum(low, -3), np.minimum(high, 3), np.linspace(0.35, 0.6, count)
        pose = low + 0.38 * (high - low)
        sizes = np.minimum(0.13 * (high - low), 0.7 * speed / (2 * np.pi * hertz)).clip(0, 0.5)
        payload = min(0.05 * sum(link.mass for link in robot.links.values()), 2)
        found[name] = ur5.changed(
            {
                "sample_time": seconds,
                "outputs": joints,
                "inputs": [f"effort{n}" for n in range(count)],
                "model.file": _FOLDER + file,
                "model.armature": armature,
                "settling_time": settling,
                "reference.expressions": waves(pose, sizes, hertz),
                "plant.initial_output": pose,
                "plant.model.armature": 1.2 * armature,
                "plant.model.damping": 0.02 * effort,
                "plant.model.friction": 0.015 * effort,
                "plant.payload.mass": f"{payload} if t >= 1.5 else 0",
            }
        )
    return found


def run(scenario: Scenario, law: Law, seed: int, steps: int = STEPS) -> tuple[Array, Array]:
    """Return the true positions and the commands. `law` takes k and the measurement."""
    plant = build_plant(scenario.changed({"plant.seed": seed}).plant)
    late, last = np.random.default_rng(seed).random(steps) < LATE, None
    positions, commands = [], []
    for k in range(steps):
        u = law(k, plant.measurement)
        positions.append(plant.output)
        commands.append(u)
        plant.advance(last if k and late[k] else u)
        last = u
    return np.array(positions), np.array(commands)


def score(
    scenario: Scenario, path: Array, make_law: Callable[[], Law], seeds: Iterable[int]
) -> tuple[Array, float]:
    """Return the RMS error in mrad, and the RMS change of torque in a sample in N m."""
    runs = [run(scenario, make_law(), seed) for seed in seeds]
    errors = [1e3 * np.sqrt(np.mean((q - path[1 : STEPS + 1]) ** 2)) for q, _ in runs]
    return np.array(errors), np.mean([np.sqrt(np.mean(np.diff(u, axis=0) ** 2)) for _, u in runs])


def predictive(scenario: Scenario, path: Array) -> Law:
    """`path` starts at k = -1."""
    controller = Controller(scenario.model(), scenario.settings())
    horizon = controller.settings.horizon
    return lambda k, y: controller.step(y, path[k + 2 : k + 2 + horizon]).u
