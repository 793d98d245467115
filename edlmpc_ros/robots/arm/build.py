"""`model.type: urdf`: from the parameters to the arm."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import tostring

from edlmpc_ros.errors import ConfigError, excerpt, suggestion
from edlmpc_ros.problem.settings import per_channel
from edlmpc_ros.robots.arm.arm import BY_JOINT, GRAVITY, VELOCITY, Arm
from edlmpc_ros.robots.arm.tree import MOVING, Tree
from edlmpc_ros.robots.arm.urdf import MAX_BYTES, parse_xml, read_urdf
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.scenario.text import decode

_PACKAGE = "package://"
_LOCKED = "model.initial_state."


def needs_description(values: Values) -> bool:
    """Tell whether the URDF has to come from the robot_description topic."""
    return not (values.get("model.file") or values.get("model.description"))


def has_velocities(values: Values) -> bool:
    """Tell whether the outputs are the joints' positions and then their velocities."""
    return len(values.get("outputs") or ()) == 2 * len(values.get("inputs") or ())


def read_robot(values: Values) -> Tree:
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
    joints = tuple(name for name in outputs if name in robot.joints or not name.endswith(VELOCITY))
    if tuple(outputs) not in (joints, (*joints, *(joint + VELOCITY for joint in joints))):
        raise ConfigError(
            f"outputs: expected the joints, and then JOINT{VELOCITY} for each in turn"
        )
    for name in joints:
        joint = robot.joint(name, "outputs")
        if joint.leader:
            raise ConfigError(f"outputs: the joint '{name}' mimics another, and has no drive")
        led = [one.child for one in robot.joints.values() if one is joint or one.leader == name]
        if not any(robot.links[link].mass for child in led for link in robot.beyond(child)):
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
        if {name, robot.joints[name].leader} & set(joints) or not abs(position) < 1e6:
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
    doubts = _doubts(values, robot, joints, locked)
    robot = robot.locked(joints, locked)
    return Arm(robot, joints, constants, link, tuple(offset), velocities, gravity, doubts)


def _doubts(
    values: Values, robot: Tree, joints: Sequence[str], locked: Mapping[str, float]
) -> tuple[str, ...]:
    """Say what bears on the arm's dynamics or limits, and is not used as the URDF gives it."""
    found: dict[str, list[str]] = {}
    for name, joint in robot.joints.items():
        texts, place = [], robot.place(name, locked)
        if name in joints or joint.leader in joints:
            losses = [one for one in ("damping", "friction") if getattr(joint, one)]
            unused = [*joint.unused, *(one for one in losses if not values[f"model.{one}"])]
            texts = [f"does not use the URDF's {', '.join(unused)}"] * bool(unused)
        elif joint.kind not in (*MOVING, "fixed"):
            texts = [f"takes the URDF's {joint.kind} joint to be fixed"]
        elif joint.lower < joint.upper and not joint.lower <= place <= joint.upper:
            texts = [f"locks a joint outside its range; give {_LOCKED}NAME"]
        for text in texts:
            found.setdefault(text, []).append(name)
    return tuple(f"the model {text} ({', '.join(names)})" for text, names in found.items())
