"""A URDF's arm in MuJoCo. It needs the extra."""

from typing import Any

import mujoco
import numpy as np

from edlmpc_ros.errors import ConfigError
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.dead_time import dead_times, split_delay
from edlmpc_ros.robots.arm.arm import Arm
from edlmpc_ros.robots.arm.build import build_arm
from edlmpc_ros.robots.arm.parameters import ONLY
from edlmpc_ros.robots.arm.tree import PAYLOAD_LINK
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.simulation.mujoco_plant import MujocoPlant

_LONGEST_STEP = 1e-3
# MuJoCo refuses a link with no mass, which a URDF may have between two joints.
_LEAST_MASS = 1e-8
_OPTIONS = '<mujoco><compiler fusestatic="false" balanceinertia="true"/></mujoco></robot>'


class UrdfPlant(MujocoPlant):
    """The inputs are the joints' efforts. Until a command comes, they are what holds the arm."""

    takes = (*MujocoPlant.takes, "model.dead_time", *(row.name for row in ONLY))

    def __init__(self, values: Values) -> None:
        arm = self._arm = build_arm(values, simulated=True)
        if values["initial_output"] is None:
            values = values | {"initial_output": arm.usual_outputs()}
        super().__init__(values | {"payload.body": values["payload.body"] or PAYLOAD_LINK})
        self._data.qvel[self._speeds] = (
            self.initial_output[len(arm.joints) :] if arm.velocities else 0
        )
        # From the driven joints to all of MuJoCo's.
        spread = np.eye(self._model.nv)[:, self._speeds]
        for name, joint in arm.followers().items():
            spread[self._model.joint(name).dofadr, arm.joints.index(joint.leader)] = (
                joint.multiplier
            )
        for state in (self._data.qpos, self._data.qvel):
            state[:] = spread @ state[self._speeds]
        if values["initial_input"] is None:
            if self._payload:
                self._carry(self._payload, 0)
            mujoco.mj_forward(self._model, self._data)
            self.initial_input = self._data.qfrc_bias @ spread
        seconds = dead_times(values["model.dead_time"], len(arm.joints), 0)[0]
        for one in seconds:
            split_delay(one, values["sample_time"])
        # The efforts of the last few of MuJoCo's steps, the newest first.
        self._lags = np.round(seconds / self._model.opt.timestep).astype(int)
        self._efforts = np.tile(self.initial_input, (self._lags.max() + 1, 1))

    def _load(self, values: Values) -> Any:
        arm = self._arm
        text = arm.loaded().to_xml(stops=True, least=_LEAST_MASS)
        text = text.removesuffix("</robot>") + _OPTIONS
        try:
            model = _coupled(text, arm) if arm.followers() else mujoco.MjModel.from_xml_string(text)
        except ValueError as error:
            raise ConfigError(f"MuJoCo refuses the URDF: {' '.join(str(error).split())}") from None
        model.opt.timestep, model.opt.gravity[:] = _LONGEST_STEP, (0, 0, -arm.gravity)
        own = np.arange(model.nbody) != model.body(PAYLOAD_LINK).id
        model.body_mass[own] *= values["model.mass_scale"]
        model.body_inertia[own] *= values["model.mass_scale"]
        speeds = self._speeds = np.array([model.joint(name).dofadr[0] for name in arm.joints])
        model.dof_armature[speeds] = arm.each("armature")
        model.dof_damping[speeds] = arm.each("damping")
        model.dof_frictionloss[speeds] = arm.each("friction")
        # By default dry friction is so soft that a joint which should stick creeps.
        model.dof_solimp[:, :2] = 0.9999
        mujoco.mj_setConst(model, mujoco.MjData(model))
        return model

    def _connect(self, values: Values) -> None:
        self._positions = np.array([self._model.joint(one).qposadr[0] for one in self._arm.joints])

    def _move(self, u: Array) -> Array:
        joints = np.arange(len(u))
        for _ in range(self._substeps):
            self._efforts[1:], self._efforts[0] = self._efforts[:-1].copy(), u
            self._data.qfrc_applied[self._speeds] = self._efforts[self._lags, joints]
            mujoco.mj_step(self._model, self._data)
        state = np.concatenate((self._data.qpos[self._positions], self._data.qvel[self._speeds]))
        return state[: len(self.names)]


def _coupled(text: str, arm: Arm) -> Any:
    """Return the model with a stiff equality for each mimic joint, in place of its stops."""
    if not hasattr(getattr(mujoco, "MjSpec", None), "add_equality"):
        raise ValueError("a mimic joint needs MuJoCo 3.3 or later")
    spec = mujoco.MjSpec.from_string(text)
    for name, joint in arm.followers().items():
        spec.joint(name).limited = False
        tie = spec.add_equality(type=mujoco.mjtEq.mjEQ_JOINT, name1=name, name2=joint.leader)
        tie.data[:5], tie.solref[0] = (0, joint.multiplier, 0, 0, 0), 2 * _LONGEST_STEP
        tie.solimp[:2] = 0.9999
    return spec.compile()
