"""Reading a URDF: its masses and joints, and nothing else.

Pinocchio and MuJoCo get a description that is written anew from these numbers. So no mesh,
include, plugin or entity of the original can make them open a file or an address.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, TreeBuilder, tostring
from xml.parsers import expat

import numpy as np

from edlmpc_ros.errors import ConfigError, excerpt, suggestion

MAX_BYTES = 5_000_000
MAX_LINKS = 500
MOVING = ("revolute", "continuous", "prismatic")
PAYLOAD_LINK = "edlmpc_payload"
_KINDS = (*MOVING, "fixed", "floating", "planar")
_MOMENTS = ("ixx", "ixy", "ixz", "iyy", "iyz", "izz")
_XACRO = "is still xacro; expand it first, as with: xacro robot.urdf.xacro > robot.urdf"
# Beyond any robot, and far from overflow.
_LARGEST = 1e9
_DEEPEST = 4

Numbers = tuple[float, ...]


class Link(NamedTuple):
    """A link's inertia. `origin` is xyz and then rpy."""

    mass: float = 0.0
    origin: Numbers = (0.0,) * 6
    moments: Numbers = (0.0,) * 6


class Joint(NamedTuple):
    """A joint. A limit that the URDF does not give is infinite."""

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
    mimics: bool = False


@dataclass(frozen=True)
class Robot:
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

    def locked(self, free: Sequence[str], positions: Mapping[str, float]) -> "Robot":
        """Return the robot with all other joints fixed, at their `positions` or else at 0."""
        joints = {
            name: joint if name in free else _fixed(joint, positions.get(name, 0.0))
            for name, joint in self.joints.items()
        }
        moving = {link for name in free for link in self.beyond(joints[name].child)}
        # Published URDFs have nonsense in links that never move, where it does no harm.
        links = {name: one if name in moving else Link() for name, one in self.links.items()}
        for name, (mass, _, moments) in links.items():
            principal = np.linalg.eigvalsh(np.array(moments)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]])
            if mass < 0 or principal[0] < -1e-3 * principal[2] - 1e-12:
                what = "mass" if mass < 0 else "inertia"
                raise ConfigError(f"model: in the URDF's link '{name}', the {what} is negative")
        return Robot(links, joints)

    def carrying(self, mass: float, link: str, offset: Sequence[float]) -> "Robot":
        """Return the robot with a point mass at an `offset` in a link's frame."""
        joint = Joint("fixed", link, PAYLOAD_LINK, (*offset, 0.0, 0.0, 0.0))
        links = {**self.links, PAYLOAD_LINK: Link(mass)}
        return Robot(links, {**self.joints, f"{PAYLOAD_LINK}_joint": joint})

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
            SubElement(inertial, "inertia", dict(zip(_MOMENTS, map(_text, moments), strict=True)))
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


@lru_cache(maxsize=4)
def read_urdf(text: str | bytes) -> Robot:
    """Return the robot of a URDF, or raise a ConfigError that says what is wrong with it."""
    if len(text) > MAX_BYTES:
        raise ConfigError(f"is larger than the limit of {MAX_BYTES // 10**6} MB")
    if not text.strip():
        raise ConfigError("is empty")
    root = parse_xml(text)
    if root.tag != "robot":
        raise ConfigError(f"is no URDF: it starts with {excerpt(root.tag)} in place of 'robot'")
    if max(len(root.findall(tag)) for tag in ("link", "joint")) > MAX_LINKS:
        raise ConfigError(f"has more than the limit of {MAX_LINKS} links or joints")
    links = {name: _link(name, element) for name, element in _named(root, "link").items()}
    joints = {name: _joint(name, element) for name, element in _named(root, "joint").items()}
    if not links:
        raise ConfigError("has no links")
    children: set[str] = set()
    for name, joint in joints.items():
        for link in (joint.parent, joint.child):
            if link not in links:
                raise ConfigError(f"joint '{name}': there is no link {excerpt(link)}")
        if joint.child in children:
            raise ConfigError(f"link '{joint.child}' has two parents; a closed chain is no tree")
        children.add(joint.child)
    robot, roots = Robot(links, joints), [name for name in links if name not in children]
    if len(roots) != 1 or len(robot.beyond(roots[0])) != len(links):
        raise ConfigError(f"its links are not one tree; those with no parent: {excerpt(roots)}")
    return robot


def parse_xml(text: str | bytes) -> Element:
    """Return the elements of plain XML, less those too deep to be a link's or a joint's."""
    depth = 0

    def refuse_doctype(*_: object) -> None:
        raise ConfigError("has a DOCTYPE; remove it, since entities are not expanded")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if tag.startswith("xacro:"):
            raise ConfigError(f"line {parser.CurrentLineNumber} {_XACRO}")
        if (depth := depth + 1) <= _DEEPEST:
            builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        if (depth := depth - 1) < _DEEPEST:
            builder.end(tag)

    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(text.lstrip(), True)
    except ConfigError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise ConfigError(f"is not valid XML: {error}") from None
    return builder.close()


def _named(root: Element, tag: str) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in root.findall(tag):
        name = element.get("name", "")
        if "${" in name or "$(" in name:
            raise ConfigError(f"{tag} {excerpt(name)} {_XACRO}")
        if name in found or not 0 < len(name) <= 200 or not name.isprintable():
            raise ConfigError(f"{tag} {excerpt(name)}: needs a name of its own")
        found[name] = element
    return found


def _numbers(where: str, owner: Element, path: str, key: str, default: Numbers) -> Numbers:
    """Return as many numbers as `default` has. A default of NaN makes them required."""
    element = owner.find(path)
    text = None if element is None else element.get(key)
    if text is None and not math.isnan(default[0]):
        return default
    if text and "$" in text:
        raise ConfigError(f"{where}: {path} {key} {_XACRO}")
    try:
        values = tuple(map(float, (text or "").split()))
    except ValueError:
        values = ()
    largest = math.inf if path == "limit" else _LARGEST
    if len(values) != len(default) or not all(abs(value) <= largest for value in values):
        raise ConfigError(
            f"{where}: {path} {key} needs {len(default)} finite number(s), got {excerpt(text)}"
        )
    return values


def _origin(where: str, owner: Element) -> Numbers:
    xyz, rpy = (_numbers(where, owner, "origin", key, (0.0,) * 3) for key in ("xyz", "rpy"))
    return xyz + rpy


def _link(name: str, element: Element) -> Link:
    where, inertial = f"link '{name}'", element.find("inertial")
    if inertial is None:
        return Link()
    (mass,) = _numbers(where, inertial, "mass", "value", (math.nan,))
    moments = tuple(_numbers(where, inertial, "inertia", key, (math.nan,))[0] for key in _MOMENTS)
    return Link(mass, _origin(where, inertial), moments)


def _joint(name: str, element: Element) -> Joint:
    where, kind = f"joint '{name}'", element.get("type", "")
    if kind not in _KINDS:
        raise ConfigError(f"{where}: has the unknown type {excerpt(kind)}")
    ends = [element.find(tag) for tag in ("parent", "child")]
    parent, child = ("" if end is None else end.get("link", "") for end in ends)
    joint = Joint(kind, parent, child, _origin(where, element))
    if kind not in MOVING:
        return joint
    axis = _numbers(where, element, "axis", "xyz", joint.axis)
    if (length := math.hypot(*axis)) < 1e-9:
        raise ConfigError(f"{where}: its axis has no direction")
    paths = dict.fromkeys(("effort", "velocity"), "limit")
    paths |= dict.fromkeys(("damping", "friction"), "dynamics")
    sizes = {
        key: _numbers(where, element, path, key, (getattr(joint, key),))[0]
        for key, path in paths.items()
    }
    for key in ("damping", "friction"):
        if sizes[key] < 0:
            raise ConfigError(f"{where}: its {key} is negative")
    lower, upper = joint.lower, joint.upper
    if kind != "continuous" and element.find("limit") is not None:
        lower, upper = (_numbers(where, element, "limit", k, (0.0,))[0] for k in ("lower", "upper"))
    axis, mimics = tuple(part / length for part in axis), element.find("mimic") is not None
    effort, velocity, damping, friction = sizes.values()
    return Joint(*joint[:4], axis, lower, upper, effort, velocity, damping, friction, mimics)


def _fixed(joint: Joint, position: float) -> Joint:
    origin = joint.origin
    if position:
        # Too slow to import for every node.
        from scipy.spatial.transform import Rotation

        turn, move = Rotation.from_euler("xyz", origin[3:]), position * np.array(joint.axis)
        if joint.kind == "prismatic":
            origin = (*(origin[:3] + turn.apply(move)), *origin[3:])
        else:
            origin = (*origin[:3], *_rpy((turn * Rotation.from_rotvec(move)).as_matrix()))
    return Joint("fixed", joint.parent, joint.child, origin)


def _rpy(matrix: "np.ndarray") -> Numbers:
    """The roll is taken after the yaw, so that it is right for any yaw at a vertical pitch."""
    yaw = math.atan2(matrix[1, 0], matrix[0, 0])
    c, s = math.cos(yaw), math.sin(yaw)
    rest = np.array([[c, s, 0], [-s, c, 0], [0, 0, 1]]) @ matrix
    return math.atan2(-rest[1, 2], rest[1, 1]), math.atan2(-rest[2, 0], rest[0, 0]), yaw


def _add_origin(owner: Element, origin: Numbers) -> None:
    SubElement(owner, "origin", xyz=_text(*origin[:3]), rpy=_text(*origin[3:]))


def _text(*values: float) -> str:
    return " ".join(repr(float(value)) if abs(value) > 1e-100 else "0" for value in values)
