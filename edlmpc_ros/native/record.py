"""Objects whose fields both Python and machine code can read."""

import ctypes
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np

Floats: TypeAlias = "np.ndarray[Any, Any]"
Ints: TypeAlias = "np.ndarray[Any, Any]"
# A Python function that machine code calls. If it raises, the call from Python raises that.
Callback: TypeAlias = "Callable[[], float | None] | None"
# A function from `from_casadi`, which takes arrays.
Code: TypeAlias = Any

# So many numbers are worked on at once: `array[i : i + LANES]` is one vector.
LANES = 8
_ARRAYS = {"Floats": np.float64, "Ints": np.int32}
RECORDS: dict[str, type["Record"]] = {}


class Record:
    """A struct. Each annotation is a field: int, bool, float, an alias above, or another record.

    An array that has the field's type already is shared, and any other is copied. A field that
    was never set is zero, or None.
    """

    fields: ClassVar[dict[str, tuple[int, str]]]

    def __init_subclass__(cls) -> None:
        kinds = {name: str(kind) for name, kind in cls.__annotations__.items()}
        cls.fields = {name: (slot, kinds[name]) for slot, name in enumerate(kinds)}
        RECORDS[cls.__name__] = cls

    def __init__(self, **values: Any) -> None:
        slots = np.zeros(len(self.fields), np.int64)
        vars(self).update(_int=slots.data, _float=slots.view(float).data)
        self.address: int = slots.ctypes.data
        for name, value in values.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        slot, kind = self.fields.get(name, (0, None))
        if kind == "float":
            self._float[slot] = float(value)
        elif kind in ("int", "bool"):
            self._int[slot] = int(value)
        else:
            if kind in _ARRAYS:
                value = np.ascontiguousarray(value, _ARRAYS[kind]).reshape(-1)
            if kind:
                self._int[slot] = _address(kind, value)
            vars(self)[name] = value

    def __getattr__(self, name: str) -> Any:
        if name not in self.fields:
            raise AttributeError(name)
        slot, kind = self.fields[name]
        numbers = {"float": self._float, "int": self._int, "bool": self._int}.get(kind)
        return None if numbers is None else numbers[slot]


def _address(kind: str, value: Any) -> int:
    if value is None:
        return 0
    if kind in _ARRAYS:
        return value.__array_interface__["data"][0]
    if kind == "Code":
        return ctypes.cast(value, ctypes.c_void_p).value or 0
    return id(value) if kind == "Callback" else value.address


def floats(*shape: int) -> Floats:
    """Return flat zeros that start on a vector's boundary, and have room for one more."""
    size = int(np.prod(shape)) + LANES
    spare = np.zeros(size + LANES)
    start = -spare.__array_interface__["data"][0] // 8 % LANES
    return spare[start : start + size]


def padded(count: Any) -> Any:
    """Round up to whole vectors."""
    return (count + LANES - 1) // LANES * LANES
