"""What a user most likely meant by a name that a formula does not know."""

import re
import unicodedata
from collections.abc import Collection

from edlmpc_ros.errors import suggestion

# What other languages call our functions and the sample time.
_ELSEWHERE = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **dict.fromkeys(("sat", "clamp", "saturate"), "clip"),
    **dict.fromkeys(("dt", "ts", "delta_t"), "sample_time"),
    **{"ln": "log", "sgn": "sign", "time": "t"},
}
_DOT_ABOVE = "\u0307"


def meant(name: str, known: Collection[str]) -> str:
    """Return the end of a message that offers one of the `known` names, or nothing."""
    plain = name.lower()
    for one in known:
        if one.lower() == plain:
            return f"; did you mean '{one}'?"
    if _ELSEWHERE.get(plain) in known:
        return f"; did you mean '{_ELSEWHERE[plain]}'?"
    return suggestion(name, known)


def rate_advice(state: str, names: Collection[str]) -> str:
    """Return the end of a message if one of `names` tries to be a derivative, as x_dot does."""
    pattern = rf"(?:d|der|dot)_?{re.escape(state)}|d?{re.escape(state)}_?(?:dot|dt|prime)"
    for name in names:
        letters = unicodedata.normalize("NFD", name)
        dotted = _DOT_ABOVE in letters and letters.replace(_DOT_ABOVE, "") == state
        if dotted or re.fullmatch(pattern, name):
            return f"; for a derivative, write 'd{state}/dt = ...' in place of '{name} = ...'"
    return ""
