"""Checks of arguments, and arrays on their way to and from the native module."""

from __future__ import annotations

import numbers
import os
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Path: TypeAlias = "str | os.PathLike[str]"
Device: TypeAlias = "str | int | Sequence[int] | None"
Kind = TypeVar("Kind")


def expect(name: str, value: object, kind: type[Kind]) -> Kind:
    if not isinstance(value, kind):
        raise InputError(f"`{name}` is a {type(value).__name__}; give a {kind.__name__}")
    return value


def whole(name: str, value: Any, low: int = 0, high: int = 2**31) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or not low <= int(value) < high:
        raise InputError(f"`{name}` cannot be {value!r}; give a whole number from {low} to {high - 1}")
    return int(value)


def optional_whole(name: str, value: Any, high: int = 2**63) -> int | None:
    return None if value is None else whole(name, value, 0, high)


def number(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not abs(cast(float, value)) < 1e308:
        raise InputError(f"`{name}` cannot be {value!r}; give a finite number")
    return float(value)


def several(name: str, values: Any, count: int | None = None) -> list[Any]:
    found = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else None
    if found is None or count not in (None, len(found)):
        raise InputError(f"`{name}` cannot be {values!r}; give a list{f' of {count}' if count else ''}")
    return found


def path_of(path: Path) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"the path is a {type(path).__name__}; give a string or a Path, or use the form for bytes"
        )
    return os.fsdecode(path)


def device_choice(
    device: Device, memory_budget: int | None, validate: bool | None, cross_check: bool | None
) -> tuple[str | None, int | None, bool | None, bool | None]:
    name = ",".join(map(str, device)) if isinstance(device, list | tuple) else device
    validate, cross_check = (None if flag is None else bool(flag) for flag in (validate, cross_check))
    return (
        None if name is None else str(name),
        optional_whole("memory_budget", memory_budget),
        validate,
        cross_check,
    )


def outgoing(values: Any) -> tuple[tuple[int, ...], bytes]:
    array = np.asarray(values, np.float64)
    return array.shape, array.tobytes()


def incoming(array: tuple[list[int], bytearray]) -> Floats:
    return np.frombuffer(array[1], np.float64).reshape(array[0])
