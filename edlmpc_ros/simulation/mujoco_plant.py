"""A mechanism in MuJoCo. Only `build_plant` imports this, since it needs the extra."""

import math
from pathlib import Path
from typing import Any

import mujoco

from edlmpc_ros.errors import ConfigError, RunError, excerpt, suggestion
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.equations.time_formulas import Signal
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.scenario.scenario import config_folder
from edlmpc_ros.simulation.plant import Plant


class MujocoPlant(Plant):
    """The outputs are the positions of named joints, the inputs the controls of named actuators."""

    takes: tuple[str, ...] = ("model.file", "payload.")

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        model = self._model = self._load(values)
        self._data, self._scratch = mujoco.MjData(model), mujoco.MjData(model)
        self._connect(values)
        self._data.qpos[self._positions] = self.initial_output[: len(self._positions)]
        # A sample is a whole number of steps, none longer than the file asks for.
        if not model.opt.timestep > 0:
            raise ConfigError("model.file: its timestep must be above 0")
        self._substeps = max(math.ceil(values["sample_time"] / model.opt.timestep - 1e-9), 1)
        model.opt.timestep = values["sample_time"] / self._substeps

        self._payload: Signal | None = None
        body, mass = values["payload.body"], values["payload.mass"]
        if body:
            self._body = _find(model, "payload.body", "body", body)
            self._own_mass = float(model.body_mass[self._body])
        if mass:
            if not body:
                raise ConfigError("payload.mass: needs payload.body")
            if len(mass) != 1:
                raise ConfigError(f"payload.mass: expected one formula, got {len(mass)}")
            self._payload = Signal("payload.mass", mass, 1, values["sample_time"])

    def _load(self, values: Values) -> Any:
        return _load(values["model.file"])

    def _connect(self, values: Values) -> None:
        model = self._model
        joints = [_find(model, "outputs", "joint", name) for name in self.names]
        scalar = (int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_SLIDE))
        for name, joint in zip(self.names, joints, strict=True):
            if model.jnt_type[joint] not in scalar:
                raise ConfigError(f"outputs: the joint '{name}' is neither a hinge nor a slide")
        self._positions = model.jnt_qposadr[joints]
        self._actuators = [_find(model, "inputs", "actuator", name) for name in values["inputs"]]

    def _move(self, u: Array) -> Array:
        self._data.ctrl[self._actuators] = u
        mujoco.mj_step(self._model, self._data, self._substeps)
        return self._data.qpos[self._positions]

    def _respond(self, u: Array, disturbance: Array) -> Array:
        if self._payload:
            # Like the input, the mass of sample k-1 acts until sample k.
            self._carry(self._payload, max(self.k - 1, 0))
        output = self._move(u)
        # MuJoCo answers a blow-up by starting again, which would pass for a jump of the joints.
        if self._data.warning.number.any():
            raise RunError(f"the run diverged at k = {self.k}, where MuJoCo could not go on")
        return output

    def _carry(self, payload: Signal, k: int) -> None:
        """Add the payload as a point at the body's centre of mass."""
        added = float(payload.rows(k, 1)[0, 0])
        mass = self._own_mass + added
        if mass == self._model.body_mass[self._body]:
            return
        if not 0 < mass < math.inf:
            raise RunError(
                f"payload.mass: is {added:g} at k = {k}, which leaves the body {mass:g} kg"
            )
        self._model.body_mass[self._body] = mass
        # This overwrites the state that it is given.
        mujoco.mj_setConst(self._model, self._scratch)


def _load(file: str) -> Any:
    if not file:
        raise ConfigError("model.file: is required with model.type mujoco")
    shipped = {path.name: path for path in config_folder().glob("*.xml")}
    own = Path(file).expanduser()
    path = own if own.is_file() else shipped.get(file) or shipped.get(f"{file}.xml")
    if path is None:
        raise ConfigError(
            f"model.file: {file} is no file and no shipped model{suggestion(file, shipped)}"
        )
    try:
        return mujoco.MjModel.from_xml_path(str(path))
    except ValueError as error:
        raise ConfigError(f"model.file: {path}: {' '.join(str(error).split())}") from None


def _find(model: Any, parameter: str, kind: str, name: str) -> int:
    """Return the number of a joint, actuator or body."""
    count = {"joint": model.njnt, "actuator": model.nu, "body": model.nbody}[kind]
    names = [getattr(model, kind)(number).name for number in range(count)]
    if name not in names:
        known = [other for other in names if other]
        hint = suggestion(name, known) or f"; it has {', '.join(known[:12]) or 'none with a name'}"
        raise ConfigError(f"{parameter}: model.file has no {kind} {excerpt(name)}{hint}")
    return names.index(name)
