"""A robot as a tree of masses and joints.

Pinocchio and MuJoCo get a description that is written anew from these numbers. So no mesh,
include, plugin or entity of the original can make them open a file or an address.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from edlmpc_ros.errors import ConfigError, excerpt, suggestion

MOVING = ("revolute", "continuous", "prismatic")
PAYLOAD_LINK = "edlmpc_payload"
MOMENTS = ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")

Numbers = tuple[float, ...]


class Link(NamedTuple):
    """A link's inertia. `origin` is xyz and then rpy."""

    mass: float = 0.0
    origin: Numbers = (0.0,) * 6
    moments: Numbers = (0.0,) * 6


class Joint(NamedTuple):
    """A joint. A limit that the URDF does not give is infinite.

    One with a `leader` is at `multiplier` times that joint's position, plus `offset`. `unused`
    names what else the URDF says of its dynamics or its limits.
    """

    kind: str
    parent: str
    child: str
    origin: Numbers
    axis: Numbers = (1.0, 0.0, 0.0)
    lower: float = -math.inf
    upper: float = math.inf
    effort: float = math.inf
    velocity: float = math.inf
    damping: float = 0.0
    friction: float = 0.0
    soft_lower: float = -math.inf
    soft_upper: float = math.inf
    leader: str = ""
    multiplier: float = 1.0
    offset: float = 0.0
    unused: tuple[str, ...] = ()


@dataclass(frozen=True)
class Tree:
    """A tree of links and joints, by name."""

    links: Mapping[str, Link]
    joints: Mapping[str, Joint]

    def joint(self, name: str, parameter: str) -> Joint:
        """Return a joint that can move."""
        movable = [other for other, joint in self.joints.items() if joint.kind in MOVING]
        if name not in self.joints:
            hint = suggestion(name, movable) or f"; it has {', '.join(movable[:12]) or 'none'}"
            raise ConfigError(f"{parameter}: the URDF has no joint {excerpt(name)}{hint}")
        if name not in movable:
            raise ConfigError(
                f"{parameter}: the joint '{name}' is {self.joints[name].kind}, "
                "and not revolute, continuous or prismatic"
            )
        return self.joints[name]

    def beyond(self, link: str) -> list[str]:
        """Return a link and all that it carries, each after its parent."""
        found = [link]
        for parent in found:
            found += [joint.child for joint in self.joints.values() if joint.parent == parent]
        return found

    def place(self, name: str, positions: Mapping[str, float]) -> float:
        """Return where a joint is locked."""
        joint = self.joints[name]
        led = joint.multiplier * positions.get(joint.leader, 0.0) + joint.offset
        return positions.get(name, led)

    def locked(self, free: Sequence[str], positions: Mapping[str, float]) -> "Tree":
        """Return the robot with all other joints fixed, at their `positions` or else at 0.

        Those that mimic a free one stay, with their offsets turned into their origins.
        """
        joints = dict(self.joints)
        for name, joint in self.joints.items():
            if joint.leader in free:
                joints[name] = joint._replace(origin=_moved(joint, joint.offset))
            elif name not in free:
                place = self.place(name, positions)
                joints[name] = Joint("fixed", joint.parent, joint.child, _moved(joint, place))
        free = [name for name, joint in joints.items() if joint.kind in MOVING]
        moving = {link for name in free for link in self.beyond(joints[name].child)}
        # Published URDFs have nonsense in links that never move, where it does no harm.
        links = {name: one if name in moving else Link() for name, one in self.links.items()}
        for name, (mass, _, moments) in links.items():
            principal = np.linalg.eigvalsh(np.array(moments)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]])
            if mass < 0 or principal[0] < -1e-3 * principal[2] - 1e-12:
                what = "mass" if mass < 0 else "inertia"
                raise ConfigError(f"model: in the URDF's link '{name}', the {what} is negative")
        return Tree(links, joints)

    def carrying(self, mass: float, link: str, offset: Sequence[float]) -> "Tree":
        """Return the robot with a point mass at an `offset` in a link's frame."""
        joint = Joint("fixed", link, PAYLOAD_LINK, (*offset, 0.0, 0.0, 0.0))
        links = {**self.links, PAYLOAD_LINK: Link(mass)}
        return Tree(links, {**self.joints, f"{PAYLOAD_LINK}_joint": joint})

    def to_xml(self, stops: bool = False, least: float = 0.0) -> str:
        """Return it as a URDF. Without `stops`, every joint has one number and no end.

        `least` is added to each mass and principal moment.
        """
        robot = Element("robot", name="robot")
        for name, link in self.links.items():
            inertial = SubElement(SubElement(robot, "link", name=name), "inertial")
            _add_origin(inertial, link.origin)
            SubElement(inertial, "mass", value=_text(link.mass + least))
            moments = np.array(link.moments) + least * np.array([1, 0, 0, 1, 0, 1])
            SubElement(inertial, "inertia", dict(zip(MOMENTS, map(_text, moments), strict=True)))
        for name, joint in self.joints.items():
            # Pinocchio would give a continuous joint a cosine and a sine.
            kind = "revolute" if joint.kind == "continuous" and not stops else joint.kind
            element = SubElement(robot, "joint", name=name, type=kind)
            SubElement(element, "parent", link=joint.parent)
            SubElement(element, "child", link=joint.child)
            _add_origin(element, joint.origin)
            SubElement(element, "axis", xyz=_text(*joint.axis))
            if kind in ("revolute", "prismatic"):
                ends = joint.lower, joint.upper
                real = stops and joint.lower < joint.upper
                lower, upper = map(_text, np.clip(ends if real else (-2e9, 2e9), -1e9, 1e9))
                SubElement(element, "limit", lower=lower, upper=upper, effort="1", velocity="1")
        return tostring(robot, encoding="unicode")


def _moved(joint: Joint, position: float) -> Numbers:
    """Return the origin of a joint's child at this position."""
    origin = joint.origin
    if position:
        # Too slow to import for every node.
        from scipy.spatial.transform import Rotation

        turn, move = Rotation.from_euler("xyz", origin[3:]), position * np.array(joint.axis)
        if joint.kind == "prismatic":
            origin = (*(origin[:3] + turn.apply(move)), *origin[3:])
        else:
            origin = (*origin[:3], *rpy_of((turn * Rotation.from_rotvec(move)).as_matrix()))
    return origin


def rpy_of(matrix: "np.ndarray") -> Numbers:
    """The roll is taken after the yaw, so that it is right for any yaw at a vertical pitch."""
    yaw = math.atan2(matrix[1, 0], matrix[0, 0])
    c, s = math.cos(yaw), math.sin(yaw)
    rest = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]) @ matrix
    return math.atan2(-rest[1, 2], rest[1, 1]), math.atan2(-rest[2, 0], rest[0, 0]), yaw


def _add_origin(owner: Element, origin: Numbers) -> None:
    SubElement(owner, "origin", xyz=_text(*origin[:3]), rpy=_text(*origin[3:]))


def _text(*values: float) -> str:
    return " ".join(repr(float(value)) if abs(value) > 1e-100 else "0" for value in values)
