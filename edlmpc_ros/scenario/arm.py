"""`model.type: urdf`: from the parameters to the arm, and the settings that its URDF supplies."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import tostring

import numpy as np

from edlmpc_ros.errors import ConfigError, excerpt, suggestion
from edlmpc_ros.model.arm import BY_JOINT, VELOCITY, Arm
from edlmpc_ros.model.base import Array
from edlmpc_ros.model.urdf import MAX_BYTES, Robot, parse_xml, read_urdf
from edlmpc_ros.problem.settings import Settings, per_channel
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.scenario.text import decode

GRAVITY = 9.81
ARM_ONLY = tuple(
    f"model.{name}"
    for name in (
        *("description", *BY_JOINT, "gravity_compensated"),
        *("payload", "payload_link", "payload_offset"),
    )
)
_PACKAGE = "package://"
_LOCKED = "model.initial_state."


def needs_description(values: Values) -> bool:
    """Tell whether the URDF has to come from the robot_description topic."""
    given = values.get("model.file") or values.get("model.description")
    return values.get("model.type") == "urdf" and not given


def has_velocities(values: Values) -> bool:
    """Tell whether the model is an arm with its joints' velocities among the outputs."""
    names = values.get("outputs") or ()
    return values.get("model.type") == "urdf" and any(one.endswith(VELOCITY) for one in names)


def read_robot(values: Values) -> Robot:
    """Return the robot of `model.description`, or else of `model.file`."""
    if needs_description(values):
        raise ConfigError(
            "model.file: is needed here, since only a running node hears robot_description"
        )
    text, file = values["model.description"], values["model.file"]
    try:
        return read_urdf(text or _contents(file))
    except ConfigError as error:
        source = "the robot's description" if text else f"model.file: {file}"
        raise ConfigError(f"{source}: {error}") from None


def whole_text(values: Values) -> str:
    """Return the URDF of `model.file`, once it is known to be sound."""
    read_robot(values)
    return tostring(parse_xml(_contents(values["model.file"])), encoding="unicode")


def _contents(file: str) -> str | bytes:
    paths = [Path(os.path.expanduser(file))]
    if file.startswith(_PACKAGE):
        prefixes = [one for one in os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep) if one]
        # Wheels of robot descriptions have a prefix of their own.
        prefixes += [sys.prefix, *(os.path.join(one, "cmeel.prefix") for one in sys.path if one)]
        paths = [Path(prefix, "share", file[len(_PACKAGE) :]) for prefix in prefixes]
    try:
        for path in filter(os.path.isfile, paths):
            with path.open("rb") as stream:
                data = stream.read(MAX_BYTES + 1)
            # Editors and shells change the encoding, and leave the XML declaration as it was.
            return data if len(data) > MAX_BYTES else decode(data)
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    place = "" if paths[0].is_absolute() else f" in the working directory, {os.getcwd()}"
    raise ConfigError("is in no installed package" if len(paths) > 1 else f"is no file{place}")


def build_arm(values: Values, simulated: bool = False) -> Arm:
    """Return the arm of either node. Only a `simulated` one takes its friction from the URDF.

    Those numbers are often made up, and making up for friction that is not there is unstable.
    """
    robot, outputs, velocities = read_robot(values), values["outputs"], has_velocities(values)
    joints = tuple(name for name in outputs if not name.endswith(VELOCITY))
    if velocities and tuple(outputs) != (*joints, *(joint + VELOCITY for joint in joints)):
        raise ConfigError(
            f"outputs: expected the joints, and then JOINT{VELOCITY} for each in turn"
        )
    for name in joints:
        joint = robot.joint(name, "outputs")
        if joint.mimics:
            raise ConfigError(f"outputs: the joint '{name}' mimics another, and has no drive")
        if not any(robot.links[link].mass for link in robot.beyond(joint.child)):
            raise ConfigError(
                f"outputs: the joint '{name}' moves no mass; the URDF needs an <inertial> for "
                f"its link '{joint.child}'"
            )
    if len(values["inputs"]) != len(joints):
        raise ConfigError(
            f"inputs: expected {len(joints)}, the effort of each joint, got {len(values['inputs'])}"
        )
    for name in ("signals", "unmeasured", "initial_input_from"):
        if values.get(name):
            raise ConfigError(f"{name}: model.type urdf takes none")
    locked = {name[len(_LOCKED) :]: values[name] for name in values if name.startswith(_LOCKED)}
    for name, position in locked.items():
        robot.joint(name, _LOCKED + name)
        if name in joints or not abs(position) < 1e6:
            raise ConfigError(f"{_LOCKED}{name}: expected the position of a joint that is locked")
    link = values["model.payload_link"] or max(
        (robot.joints[name].child for name in reversed(joints)),
        key=lambda child: -len(robot.beyond(child)),
    )
    if link not in robot.links:
        hint = suggestion(link, robot.links)
        raise ConfigError(f"model.payload_link: the URDF has no link {excerpt(link)}{hint}")
    constants = {"payload": values["model.payload"]}
    for name in BY_JOINT:
        own = [getattr(robot.joints[one], name, 0.0) * simulated for one in joints]
        given = values[f"model.{name}"] or own
        each = per_channel(f"model.{name}", given, len(joints)).tolist()
        constants |= {f"{name}.{joint}": one for joint, one in zip(joints, each, strict=True)}
    offset = per_channel("model.payload_offset", values["model.payload_offset"], 3).tolist()
    gravity = 0.0 if values["model.gravity_compensated"] else GRAVITY
    robot = robot.locked(joints, locked)
    return Arm(robot, joints, constants, link, tuple(offset), velocities, gravity)


def arm_settings(values: Values, settings: Settings) -> Settings:
    """Return the settings with the URDF's limits, and an arm's own defaults."""
    arm = build_arm(values)
    count, outputs = len(arm.joints), len(values["outputs"])
    if settings.excitation.open_loop and arm.gravity and not np.any(settings.initial_input):
        raise ConfigError("excitation.open_loop: would drop the arm; excite it in closed loop")
    effort, speed, lower, upper = map(arm.each, ("effort", "velocity", "lower", "upper"))
    limits: Values = {}
    for name, own, usable, what in (
        ("input_min", -effort, effort > 0, "effort"),
        ("input_max", effort, effort > 0, "effort"),
        ("output_min", lower, lower < upper, "range"),
        ("output_max", upper, lower < upper, "range"),
        ("output_move_max", speed * values["sample_time"], speed > 0, "velocity"),
    ):
        parameter, size = f"limits.{name}", count if name.startswith("input") else outputs
        given: Array = per_channel(parameter, values[parameter], size, finite=False)
        left = np.isinf(given[:count])
        for index in np.flatnonzero(left & ~usable):
            raise ConfigError(
                f"{parameter}: is needed, since the URDF allows '{arm.joints[index]}' no {what}"
            )
        given[:count][left] = own[left]
        limits[name] = tuple(given.tolist())
    weights = settings.output_weight
    if arm.velocities and np.size(weights) == 1:
        # A velocity has no reference of its own, and a weight on it would hold the joint back.
        weights = (float(np.ravel(weights)[0]),) * count + (0.0,) * count
    turning = np.flatnonzero(arm.each("kind") == "continuous").tolist()
    bounded = np.isfinite(limits["output_min"]) | np.isfinite(limits["output_max"])
    return replace(
        settings,
        limits=replace(settings.limits, **limits),
        output_weight=weights,
        angles=tuple(sorted({*settings.angles, *(one for one in turning if not bounded[one])})),
    )
