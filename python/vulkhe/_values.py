"""What a trace records: arrays of reals that never change, each of which remembers how it was made.

NumPy's views, dtypes and writes are built on these, in `_traced`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from . import _native, _spans
from ._arguments import Floats, incoming, outgoing
from ._origin import place
from ._spans import Span

Make: TypeAlias = Callable[[list[_native.Handle]], tuple[_native.Handle, list[int]]]
_numbers = itertools.count()


@dataclass(frozen=True, eq=False, repr=False)
class Value:
    handle: _native.Handle
    shape: tuple[int, ...]
    # Makes it again from other operands. Inputs and clear values have neither.
    make: Make | None = None
    operands: Sequence[Value] = ()
    # If all its values are whole.
    span: Span | None = None
    is_clear: bool = False
    # It is a comparison or a sign.
    is_step: bool = False
    # NumPy has rounded it, or something before it, to float16.
    is_coarse: bool = False
    # It is one number, made only from inputs or columns that are one number for each record.
    is_lone: bool = False
    # Rises with time, so operands have lower ones.
    number: int = field(default_factory=_numbers.__next__, init=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def numbers(self) -> Floats:
        """If it is clear."""
        return incoming(_native.array_values(self.handle))

    def noted(self, **facts: Any) -> Value:
        """The same values, with more known about them."""
        if self.is_clear:
            return self
        shape = list(self.shape)
        return replace(self, make=lambda own: (own[0], shape), operands=[self], is_step=False, **facts)


def _derived(make: Make, operands: Sequence[Value], is_step: bool = False) -> Value:
    handle, shape = make([operand.handle for operand in operands])
    if all(operand.is_clear for operand in operands):
        span = _spans.of_numbers(incoming(_native.array_values(handle)))
        return Value(handle, tuple(shape), span=span, is_clear=True)
    return Value(
        handle,
        tuple(shape),
        make,
        operands,
        is_step=is_step,
        is_coarse=any(operand.is_coarse for operand in operands),
        is_lone=math.prod(shape) == 1 and all(operand.is_lone or operand.is_clear for operand in operands),
    )


def encrypted(name: str, shape: tuple[int, ...], span: Span | None = None) -> Value:
    return Value(_native.array_input(name, shape, span is not None, place())[0], shape, span=span)


def clear(numbers: Any) -> Value:
    array = np.asarray(numbers, np.float64)
    handle, _ = _native.array_clear(outgoing(array), place())
    return Value(handle, array.shape, span=_spans.of_numbers(array), is_clear=True)


def applied(name: str, *operands: Value | float, axes: Sequence[int] = ()) -> Value:
    """A native operation."""
    values, origin = [own if isinstance(own, Value) else clear(own) for own in operands], place()
    result = _derived(
        lambda handles: _native.array_apply(name, handles, axes, origin),
        values,
        name in ("greater", "greater_equal", "sign"),
    )
    if result.is_clear:
        return result
    terms = (
        values[0].shape[-1]
        if name == "matmul"
        else values[0].size // result.size
        if name in ("sum", "argmax")
        else 1
    )
    return replace(result, span=_spans.after(name, [value.span for value in values], terms))


def gathered(source: Value, places: np.ndarray[Any, Any]) -> Value:
    """Its values at these places, which count in row-major order."""
    if places.shape == source.shape and np.array_equal(places.ravel(), np.arange(source.size)):
        return source
    indices, origin = outgoing(places), place()
    result = _derived(lambda handles: _native.array_gather(handles[0], indices, origin), [source])
    return result if result.is_clear else replace(result, span=source.span)


def through(source: Value, name: str, function: Callable[[float], Any]) -> Value:
    """A smooth function of each value."""

    def value(x: float) -> float:
        # A range that is too wide is tried and given up.
        try:
            with np.errstate(all="ignore"):
                return float(function(x))
        except (ArithmeticError, ValueError):
            return math.nan

    origin = place()
    return _derived(lambda handles: _native.array_map(handles[0], name, value, origin), [source])


def history(values: Sequence[Value]) -> list[Value]:
    """These and all that they come from, operands first."""
    found, pending = set[Value](), list(values)
    while pending:
        if (value := pending.pop()) not in found:
            found.add(value)
            pending.extend(value.operands)
    return sorted(found, key=lambda value: value.number)
