"""ROS 2 parameter files. The nodes and the offline commands share this one reader."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from edlmpc_ros.errors import ConfigError, excerpt, nearest
from edlmpc_ros.scenario.foreign import check_foreign
from edlmpc_ros.scenario.parameter import AUTO, Kind, Parameter, Plain, Schema, Values
from edlmpc_ros.scenario.text import legible, read_text

MAX_FILE_BYTES = 2 * 2**20
_MAX_DEPTH = 20
_MARKER = "ros__parameters"
USE_SIM_TIME = Parameter("use_sim_time", Kind.FLAG, False, "Follow /clock.")
# What a `ros2 param dump` of a release up to 70e77be has for parameters that were left out.
_LEFT_OUT = {"initial_input": (0.0,), "initial_output": (0.0,), "solver.max_iterations": 100}
_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


@dataclass(frozen=True)
class Section:
    """The parameters under one node key: each name with its value and its line."""

    path: Path
    key: str
    entries: dict[str, tuple[Any, int]]

    def matches(self, node: str) -> bool:
        """Tell whether the key, with its wildcards, covers a fully qualified node name."""
        parts = {"**": r"(/\w+)*", "*": r"/\w+"}
        tokens = self.key.strip("/").split("/")
        pattern = "".join(parts.get(token, "/" + re.escape(token)) for token in tokens)
        return re.fullmatch(pattern, node) is not None


def read_sections(path: Path) -> list[Section]:
    """Return the sections of a file, in order."""
    text = read_text(path, MAX_FILE_BYTES)
    try:
        root = _compose(text)
        sections = list(_sections(path, root, "")) if root is not None else []
    except ConfigError as error:
        raise ConfigError(f"{path}:{error}") from None
    if not sections:
        raise ConfigError(f"{path}: has no '{_MARKER}' section")
    return sections


def values_for(
    sections: list[Section], schema: Schema, node: str, warn: Callable[[str], object]
) -> Values:
    """Return what the sections give a node, checked. Later sections win.

    A bare node name counts in every namespace, unless a section names that namespace. `warn` is
    told of what is ignored although it may be meant for this node.
    """
    name = node.rpartition("/")[2]
    exact = any(section.key.strip("/") == node.strip("/") for section in sections)
    names = {section.key.rpartition("/")[2]: section for section in sections}
    # A key that merely extends the name, such as edlmpc_controller_2, is another node.
    others = [key for key in names if name not in key] if name == schema.node else []
    if typo := nearest(name, others, 0.85):
        doubt = f"{names[typo].path}: has the key '{typo}'; did you mean '{name}'?"
        if name not in names:
            raise ConfigError(doubt)
        warn(doubt)
    values: Values = {}
    for section in sections:
        if not (section.matches(node) or (section.key == name and not exact)):
            continue
        shared = section.key.endswith("*")
        for key, (value, line) in section.entries.items():
            try:
                _refuse_blank(key, value, schema)
                if key in schema:
                    values[key] = schema[key].read(value)
                elif key == USE_SIM_TIME.name:
                    values[key] = USE_SIM_TIME.read(value)
                elif warning := check_foreign(key, schema, shared):
                    warn(f"{section.path}:{line}: {warning}")
            except ConfigError as error:
                raise ConfigError(f"{section.path}:{line}: {error}") from None
        # A dump has most parameters. Those of the controller after 70e77be have this one too.
        dump = 2 * len(section.entries.keys() & schema.keys()) > len(schema)
        if dump and "safety.on_alert" not in section.entries:
            values |= {name: AUTO for name, old in _LEFT_OUT.items() if values.get(name) == old}
    return values


def parse_value(name: str, text: str, schema: Schema) -> Any:
    """Read the VALUE of `--set NAME=VALUE`."""
    if name not in schema:
        raise schema.unknown(name)
    _refuse_blank(name, Plain(text.strip()), schema)
    if schema[name].kind in (Kind.TEXT, Kind.TEXTS) and text.lstrip()[:1] not in ("[", "'", '"'):
        return text
    try:
        node = _compose(text)
        value = Plain() if node is None else _value(name, node)
    except ConfigError:
        raise ConfigError(f"{name}: cannot read the value {excerpt(text)}") from None
    _refuse_blank(name, value, schema)
    return value


def format_file(nodes: Mapping[str, Mapping[str, Any]], comment: str = "") -> str:
    """Return a file that gives each named node its values in any namespace.

    rcl reads it too: texts are quoted, lists of numbers hold only floats, and empty lists, which
    have no type there, are left out.
    """
    lines = [f"# {line}".rstrip() for line in comment.splitlines()]
    for node, values in nodes.items():
        tree: dict[str, Any] = {}
        for name, value in values.items():
            if value not in ((), "", None):
                if isinstance(value, str) and legible(value) != value:
                    raise ConfigError(f"{name}: ROS takes only UTF-8, so rename {legible(value)}")
                *groups, leaf = name.split(".")
                branch = tree
                for group in groups:
                    branch = branch.setdefault(group, {})
                branch[leaf] = value
        lines += [f"/**/{node}:", f"  {_MARKER}:", *_lines(tree, "    ")]
    return "\n".join(lines) + "\n"


def format_value(value: Any) -> str:
    """Return a value as YAML on one line."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(format_value, value))}]"
    style = '"' if isinstance(value, str) else None
    return yaml.safe_dump(value, default_style=style, width=2**30).removesuffix("...\n").strip()


def _is_blank(value: Any) -> bool:
    return isinstance(value, Plain) and not value


def _refuse_blank(name: str, value: Any, schema: Schema) -> None:
    """Refuse a value that was left out. Read as the default, a forgotten limit would be none."""
    if isinstance(value, list) and any(map(_is_blank, value)):
        raise ConfigError(f"{name}: has an empty item; fill it in or remove it")
    if not _is_blank(value):
        return
    if any(known.startswith(f"{name}.") for known in schema) or name in schema.groups:
        raise ConfigError(f"{name}: is empty; indent its parameters under it, or remove it")
    optional = name in schema and schema[name].default is not None
    advice = "give one, or write [] for the default" if optional else "give one"
    raise ConfigError(f"{name}: has no value; {advice}")


def _lines(tree: dict[str, Any], indent: str) -> Iterator[str]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield f"{indent}{name}:"
            yield from _lines(value, indent + "  ")
        elif isinstance(value, tuple) and isinstance(value[0], str) and len(str(value)) > 70:
            yield f"{indent}{name}:"
            yield from (f"{indent}  - {format_value(item)}" for item in value)
        else:
            yield f"{indent}{name}: {format_value(value)}"


def _compose(text: str) -> yaml.Node | None:
    """Return the YAML tree. No tag is ever constructed, so nothing in a file can run."""
    try:
        depth = 0
        for event in yaml.parse(text, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if isinstance(event, yaml.AliasEvent):
                raise _error(event, "ROS 2 does not read aliases; write the value out")
            if depth > _MAX_DEPTH:
                raise _error(event, f"is nested more than {_MAX_DEPTH} deep")
        return yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        start = error.context_mark.line + 1 if error.context_mark else line
        where = f" ({error.context} from line {start})" if start != line else ""
        tab = "; indent with spaces, not tabs" if re.search(r"^ *\t", text, re.M) else ""
        space = "; the file holds a no-break space" if "\xa0" in text else ""
        raise ConfigError(f"{line}: broken YAML: {error.problem}{where}{tab}{space}") from None
    except yaml.reader.ReaderError as error:
        line = text.encode()[: error.position].count(b"\n") + 1
        raise ConfigError(f"{line}: broken YAML: {error.reason}") from None


def _error(place: Any, message: str) -> ConfigError:
    return ConfigError(f"{place.start_mark.line + 1}: {message}")


def _sections(path: Path, node: yaml.Node, key: str) -> Iterator[Section]:
    if not isinstance(node, yaml.MappingNode):
        raise _error(node, f"expected a node's name, and under it '{_MARKER}:'")
    for name, child in node.value:
        if name.value == _MARKER and key:
            entries: dict[str, tuple[Any, int]] = {}
            _flatten(child, "", entries)
            yield Section(path, key, entries)
        elif isinstance(name.value, str) and not nearest(name.value, [_MARKER], 0.85):
            inner = f"{key.rstrip('/')}/{name.value.lstrip('/')}" if key else name.value
            yield from _sections(path, child, inner)
        else:
            raise _error(
                name, f"expected '{_MARKER}' under a node's name, got {excerpt(name.value)}"
            )


def _flatten(node: yaml.Node, prefix: str, entries: dict[str, tuple[Any, int]]) -> None:
    if not isinstance(node, yaml.MappingNode):
        if node.value == "":
            return
        raise _error(node, f"expected 'name: value' pairs under '{_MARKER}'")
    for key, child in node.value:
        name = f"{prefix}{key.value}"
        if isinstance(child, yaml.MappingNode):
            _flatten(child, f"{name}.", entries)
        elif name in entries:
            raise _error(key, f"{name}: is already set on line {entries[name][1]}")
        else:
            value = _value(name, child)
            items = zip(child.value, value, strict=True) if isinstance(value, list) else ()
            place = next((node for node, item in items if _is_blank(item)), key)
            entries[name] = (value, place.start_mark.line + 1)


def _value(name: str, node: yaml.Node) -> Any:
    if isinstance(node, yaml.ScalarNode):
        return node.value if node.style else Plain(node.value)
    if isinstance(node, yaml.MappingNode) or not all(
        isinstance(item, yaml.ScalarNode) for item in node.value
    ):
        raise _error(node, f"{name}: ROS 2 takes only flat lists; write a matrix row by row")
    return [_value(name, item) for item in node.value]
