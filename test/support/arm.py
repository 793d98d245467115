"""A small arm with a joint of each kind, a branch, and meshes that do not exist."""

import numpy as np

from support.scenarios import scenario


def link(name, mass, at="0.2 0 0"):
    return f"""<link name="{name}">
    <inertial><origin xyz="{at}" rpy="0.1 0.2 0.3"/><mass value="{mass}"/>
      <inertia ixx="0.01" ixy="0.001" ixz="0" iyy="0.02" iyz="0" izz="0.025"/></inertial>
    <visual><geometry><mesh filename="package://nowhere/{name}.stl"/></geometry></visual>
    <collision><geometry><mesh filename="{name}.stl"/></geometry></collision></link>"""


def joint(name, kind, parent, child, at, axis, more):
    return f"""<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>
    <origin xyz="{at}" rpy="0 0 0"/><axis xyz="{axis}"/>{more}</joint>"""


def limit(lower, upper, effort, velocity):
    return f'<limit lower="{lower}" upper="{upper}" effort="{effort}" velocity="{velocity}"/>'


URDF = f"""<?xml version="1.0"?>
<robot name="crane" xmlns:xacro="http://wiki.ros.org/xacro"><link name="base"/>
  {link("column", 3, "0 0 0.1")} {link("boom", 2)} {link("ram", 1)} {link("flap", 0.5)}
  {joint("turn", "continuous", "base", "column", "0 0 0.1", "0 0 1", limit(0, 0, 40, 3))}
  {joint("lift", "revolute", "column", "boom", "0 0 0.3", "0 1 0", limit(-1.5, 1, 60, 2))}
  {joint("reach", "prismatic", "boom", "ram", "0.3 0 0", "1 0 0", limit(-0.1, 0.4, 100, 0.5))}
  {joint("hinge", "revolute", "boom", "flap", "0.1 0 0", "0 1 0", limit(-2, 2, 5, 1))}
</robot>"""
# Not in the order of the tree.
JOINTS = ["reach", "turn", "lift"]
POSE = [0.1, 0.3, -0.4]
H = 0.005
ARM = {
    "sample_time": H,
    "outputs": JOINTS,
    "inputs": [f"{name}_effort" for name in JOINTS],
    "model.type": "urdf",
    "model.description": URDF,
    "horizon": 20,
    "weights.move": [2e-8, 3e-7, 3e-7],
    "noise_filter": 0.6,
    "plant.initial_output": POSE,
}
VELOCITIES = {
    "outputs": JOINTS + [f"{name}/velocity" for name in JOINTS],
    "plant.initial_output": [*POSE, 0, 0, 0],
}


def arm(*parts):
    return scenario(ARM, *parts)


def gravity_torque(reach, lift, payload=0.0, hinge=0.0):
    """By hand. A positive lift lowers the boom, and the payload is at the ram's origin."""
    from math import cos, sin

    moment = (2 * 0.2 + (0.5 + reach) + 0.5 * 0.1 + payload * (0.3 + reach)) * cos(lift)
    moment += 0.5 * 0.2 * cos(lift + hinge)
    return [-9.81 * (1 + payload) * sin(lift), 0.0, -9.81 * moment]


def shaken(model, plant):
    """Return one-step predictions, the outputs from the start, and the last regressor."""
    regressor = model.at_rest(plant.output, plant.initial_input)
    predicted, real = [], [plant.output]
    for k in range(60):
        u = plant.initial_input + np.array([3, 2, 4]) * np.sin(k / np.array([5, 7, 9]))
        regressor = model.shifted(regressor, plant.output, u)
        predicted.append(model.evaluate(regressor, k))
        plant.advance(u)
        real.append(plant.output)
    return np.array(predicted), np.array(real), regressor
