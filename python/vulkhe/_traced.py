"""The array that a model's function is called with. It records what NumPy is asked to do with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from . import _native
from ._arguments import Floats, incoming, outgoing
from ._data import floats
from ._errors import Error, InputError
from ._origin import place, unsupported

# Filled in by `_numpy`. Ufuncs go by name, so that SciPy's need no import.
UFUNCS: dict[str, Callable[..., Any]] = {}
FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}
ALTERNATIVES: dict[str, str] = {}
OTHERWISE = (
    "write it with arithmetic, `np.where` and the functions that `vulkhe.nn` has, or wrap a smooth one "
    "in `vulkhe.smooth`"
)
_METHODS = (
    "clip cumsum diagonal dot max mean min prod ravel repeat round squeeze std sum swapaxes take trace "
    "var argmax argmin argsort"
)


class Traced(NDArrayOperatorsMixin):
    """One record's values, or something computed from them."""

    def __init__(
        self, made: tuple[_native.Handle, list[int]], is_condition: bool = False, columns: Sequence[str] = ()
    ) -> None:
        self.handle, self.shape = made[0], tuple(made[1])
        self.is_condition, self.columns = is_condition, list(columns)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self.is_condition else float)

    @property
    def T(self) -> Traced:
        return self.transpose()

    def values(self) -> Floats:
        """If it depends on no input."""
        return incoming(_native.array_values(self.handle))

    def become(self, other: Any) -> Traced:
        """Takes other values, as an array that is changed in place does."""
        self.handle = moved(lambda indices: np.broadcast_to(indices, self.shape), other).handle
        self.is_condition = is_condition(other)
        return self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        (target,) = options.pop("out", (None,))[:1]
        if name in UFUNCS and (method != "__call__" or not options):
            result = UFUNCS[name](*operands, **options)
        elif method == "__call__" and "d->d" in ufunc.types and name not in ALTERNATIVES and not options:
            result = mapped(operands[0], name, ufunc)
        elif name in UFUNCS:
            unsupported(f"`{name}` with {', '.join(options)}", "leave that out")
        else:
            unsupported(f"`{name}`", ALTERNATIVES.get(name, OTHERWISE))
        return target.become(result) if isinstance(target, Traced) else result

    def __array_function__(self, function: Callable[..., Any], _: Any, arguments: Any, options: Any) -> Any:
        name = function.__name__
        if function not in FUNCTIONS:
            unsupported(f"`np.{name}`", ALTERNATIVES.get(name, OTHERWISE))
        try:
            return FUNCTIONS[function](*arguments, **options)
        except Error:
            raise
        except TypeError as error:
            unsupported(f"`np.{name}` with these arguments", f"leave out the unusual ones ({error})")

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS.split():
            return lambda *arguments, **options: self.__array_function__(
                getattr(np, name), (), (self, *arguments), options
            )
        if name in self.__dict__.get("columns", ()):
            return self[name]
        if not name.startswith("_") and hasattr(np.ndarray, name):
            unsupported(f"`.{name}`", ALTERNATIVES.get(name, OTHERWISE))
        raise AttributeError(f"an encrypted array has no attribute `{name}`")

    def reshape(self, *shape: Any, order: Any = "C") -> Traced:
        return moved(lambda indices: indices.reshape(*shape, order=order), self)

    def transpose(self, *axes: Any) -> Traced:
        return moved(lambda indices: indices.transpose(*axes), self)

    def flatten(self, order: Any = "C") -> Traced:
        return self.reshape(-1, order=order)

    def copy(self) -> Traced:
        return Traced((self.handle, list(self.shape)), self.is_condition, self.columns)

    def astype(self, kind: Any, copy: bool = True) -> Traced:
        if np.dtype(kind).kind != "f" and not (self.is_condition and np.dtype(kind).kind in "biu"):
            unsupported(f"rounding to {np.dtype(kind)}", "keep floats, and round after decrypting")
        return Traced((self.handle, list(self.shape)), np.dtype(kind).kind == "b", self.columns)

    def _key(self, key: Any) -> Any:
        if any(isinstance(part, Traced) for part in (key if isinstance(key, tuple) else [key])):
            unsupported("indexing by a value", "use `np.where(condition, x, 0)`")
        return by_name(key, self.columns)

    def __getitem__(self, key: Any) -> Traced:
        return moved(lambda indices: indices[self._key(key)], self)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Traced) and np.ndim(value) == 0:
            self.become(np.where(key, value, self))
            return

        def assigned(own: Any, new: Any) -> Any:
            own[self._key(key)] = new
            return own

        self.become(moved(assigned, self, value))

    def __len__(self) -> int:
        if not self.shape:
            raise InputError(
                f"a number has no length, at {place()}; the function gets one record, with no axis of records"
            )
        return self.shape[0]

    def __iter__(self) -> Iterator[Traced]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> NoReturn:
        unsupported(
            "an `if`, `and`, `or`, `max` or `min`",
            "use `np.where(condition, a, b)`, `&`, `|`, `np.maximum` or `np.minimum`",
        )

    def __float__(self) -> NoReturn:
        unsupported(
            "making a Python number",
            "use NumPy's functions in place of `math`, and `np.stack` to build an array",
        )

    __int__ = __index__ = __round__ = __float__

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        unsupported(
            "making a plain array",
            "drop `np.asarray`, use `np.stack` in place of `np.array`, and take softmax from `vulkhe.nn`",
        )

    def __repr__(self) -> str:
        return f"<encrypted array of shape {self.shape}>"


def by_name(key: Any, columns: Sequence[str]) -> Any:
    """An index, with columns' names turned into places."""
    if isinstance(key, list) and any(isinstance(part, str) for part in key):
        return [by_name(part, columns) for part in key]
    if isinstance(key, str) and key not in columns:
        raise InputError(f"there is no column {key!r}, at {place()}; the samples have {list(columns)}")
    return columns.index(key) if isinstance(key, str) else key


def is_condition(value: Any) -> bool:
    return (
        value.is_condition
        if isinstance(value, Traced)
        else not isinstance(value, list | tuple) and np.asarray(value).dtype == bool
    )


def has_traced(value: Any) -> bool:
    return isinstance(value, Traced) or isinstance(value, list | tuple) and any(map(has_traced, value))


def traced(value: Any) -> Traced:
    if isinstance(value, Traced):
        return value
    if has_traced(value):
        return moved(lambda *parts: np.stack(parts), *value)
    return Traced(
        _native.array_clear(outgoing(floats(f"an operand at {place()}", value)), place()), is_condition(value)
    )


def apply(name: str, *operands: Any, axes: Sequence[int] = (), is_condition: bool = False) -> Traced:
    return Traced(
        _native.array_apply(name, [traced(operand).handle for operand in operands], axes, place()),
        is_condition,
    )


def mapped(operand: Any, name: str, function: Callable[[float], Any]) -> Traced:
    def value(x: float) -> float:
        # A range that is too wide is tried and given up.
        try:
            with np.errstate(all="ignore"):
                return float(function(x))
        except (ArithmeticError, ValueError):
            return math.nan

    return Traced(_native.array_map(traced(operand).handle, name, value, place()))


def moved(move: Callable[..., Any], *operands: Any) -> Any:
    """What `move` makes of the operands, if it only moves and copies values.

    NumPy does it to their numbers.
    """
    parts = [traced(operand) for operand in operands]
    firsts = np.cumsum([0] + [part.size for part in parts])
    source = parts[0] if len(parts) == 1 else apply("join", *parts)
    try:
        found = move(
            *(
                np.arange(first, first + part.size).reshape(part.shape)
                for first, part in zip(firsts, parts, strict=False)
            )
        )
    except Error:
        raise
    except (IndexError, ValueError) as error:
        raise InputError(
            f"{error}, at {place()}; the function gets one record, with no axis of records"
        ) from error

    def gathered(indices: Any) -> Traced:
        return Traced(
            _native.array_gather(source.handle, outgoing(indices), place()),
            all(part.is_condition for part in parts),
        )

    return [gathered(indices) for indices in found] if isinstance(found, list | tuple) else gathered(found)
