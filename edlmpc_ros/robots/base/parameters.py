"""The parameters of a base."""

from edlmpc_ros.scenario.parameter import Change, Kind, Parameter, Values

FLAG, WHOLE, NUMBER, TEXT, NUMBERS, TEXTS = Kind
P, LIVE = Parameter, Change.LIVE
PATH = "nav_msgs/msg/Path"
MODEL_TYPES: tuple[str, ...] = ()
MODEL: list[Parameter] = []

# fmt: off
CONTROLLER = [
    P("reference.speed", NUMBER, 0.0, "Path: metres a second along it. 0 pauses.", LIVE,
      minimum=0, maximum=1e3),
    P("reference.acceleration", NUMBER, 0.6, "Path: the most m/s^2, along it and across it.",
      minimum=1e-3, maximum=1e3),
    P("reference.turn_rate", NUMBER, 1.2, "Path: the most radians a second.",
      minimum=1e-3, maximum=1e3),
    P("reference.turn_radius", NUMBER, 0.0,
      "Path: metres of the tightest turn. 0 turns on the spot.", minimum=0, maximum=1e3),
    P("reference.smoothing", NUMBER, 0.04, "Path: metres over which a corner is rounded.",
      minimum=1e-3, maximum=1e3),
    P("reference.tolerance", NUMBER, 0.05, "Path: metres from its end that count as there.",
      minimum=1e-4, maximum=1e3),
]
SIMULATOR = [
    P("path.points", NUMBERS, (), "A path for a base to follow: x0, y0, x1, y1, ..."),
    P("path.topic", TEXT, "plan", "Where it is published; the controller's reference.topic."),
]
# fmt: on
ONLY = CONTROLLER[:1]
ADJUSTMENTS: list[str] = []
# The simulator's parameters that default to one of the controller's.
MIRRORED = {"path.topic": "reference.topic"}
AUTOMATIC: Values = {}


def applies(values: Values) -> bool:
    """Tell whether a controller follows a Path, or a simulator sends one."""
    kinds = values.get("reference.type") or ()
    return PATH in kinds or "nav_msgs/Path" in kinds or bool(values.get("path.points"))


def needs(values: Values) -> str:
    """Say why a parameter in `ONLY` has no effect."""
    return f"has no effect unless reference.type is {PATH}"
