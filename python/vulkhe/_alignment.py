"""Operands that have names or a mask. Names are lined up as pandas lines them up, or refused."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from . import _tracing
from ._errors import InputError
from ._origin import ambiguous, place
from ._traced import Labels, Traced, labelled, labels_of, viewed

_BY_POSITION = "or use `.to_numpy()` to go by position"


def _axes(operand: Any) -> list[Any]:
    """The labels along each axis that has some."""
    if isinstance(operand, Traced | np.ndarray | np.generic):
        return []
    if isinstance(operand, tuple):
        return [operand._fields] if hasattr(operand, "_fields") else []
    if hasattr(operand, "iloc"):
        return list(operand.axes)
    return [operand.columns] if hasattr(operand, "columns") else [*getattr(operand, "indexes", {}).values()]


def _names(axis: Any) -> tuple[str, ...]:
    return tuple(map(str, axis))


def _overlap(left: Sequence[str], right: Sequence[str]) -> bool:
    return not {name.strip().casefold() for name in left}.isdisjoint(
        name.strip().casefold() for name in right
    )


def _remember(operand: Any) -> None:
    if hasattr(operand, "iloc"):
        _tracing.current().pandas_labels.update(
            {str(label): label for axis in operand.axes for label in axis}
        )


def _nested(operands: Sequence[Any]) -> Iterator[Any]:
    for operand in operands:
        if not isinstance(operand, int | float | str):
            yield operand
            if isinstance(operand, list | tuple):
                yield from _nested(operand)


def check_positional(operands: Sequence[Any]) -> None:
    """Refuses what would mean something else when read as a bare array."""
    parts = list(_nested(operands))
    rows = [labels_of(part).names for part in parts if labels_of(part).names] or _tracing.current().columns
    for part in parts:
        if np.ma.isMaskedArray(part) and np.ma.is_masked(part):
            raise InputError(f"an operand at {place()} has masked values; give them numbers with `.filled`")
        for names in map(_names, _axes(part)):
            if related := [tuple(row) for row in rows if _overlap(names, row)]:
                if names not in related:
                    raise InputError(
                        f"a {type(part).__name__} at {place()} has the names {list(names)}, and would be "
                        f"read by position against {list(related[0])}; put it in that order, {_BY_POSITION}"
                    )
                _remember(part)


def _labels(operand: Any, axis: int | None, other: Any) -> Labels:
    """The labels by which pandas would align it. `axis` is the one for a DataFrame, if any."""
    if not hasattr(operand, "iloc"):
        return labels_of(operand)
    if operand.ndim > 1 and axis is None:
        return Labels()
    index = operand.axes[axis or 0]
    is_unnamed = list(index) == list(range(len(index)))
    if is_unnamed and labels_of(other).names and not _overlap(_names(index), labels_of(other).names):
        return Labels()
    return Labels(_names(index), True)


def _reordered(operand: Any, own: Labels, names: Sequence[str]) -> Any:
    places = {name: number for number, name in enumerate(own.names)}
    order = slice(None) if own.names == names else [places[name] for name in names]
    if isinstance(operand, Traced):
        return viewed(lambda own: own[order], operand)
    return np.asarray(operand)[order]


def _common(left: Labels, right: Labels) -> Labels:
    """The labels of a result. It has none if its operands go by position."""
    are_meant = left.are_meant or right.are_meant
    if left.names == right.names:
        return Labels(left.names, are_meant)
    if sorted(left.names) != sorted(right.names) or len(set(left.names)) < len(left.names):
        if not are_meant or not _overlap(left.names, right.names):
            # As in `x[1:] - x[:-1]`, which pandas would fill with NaN.
            return Labels()
    elif not are_meant:
        ambiguous("an operation on rows in two orders", "by position", "write `.to_numpy()` to say so")
        return Labels()
    elif known := _tracing.current().pandas_labels:
        # pandas sorts the labels of operands that differ in order.
        labels = [known.get(name, name) for name in left.names]
        return Labels(_names(sorted(labels, key=lambda label: (isinstance(label, str), label))), True)
    # NumPy and pandas would each give an answer, and not the same one.
    raise _mismatch(left, right)


def _mismatch(left: Labels, right: Labels) -> InputError:
    return InputError(
        f"the operands at {place()} have the names {list(left.names)} and {list(right.names)}; select the "
        f"same ones in the same order from both, {_BY_POSITION}"
    )


def aligned(operands: Sequence[Any], is_product: bool) -> tuple[list[Any], Labels]:
    """A ufunc's operands, lined up to go by position, and the labels of its result."""
    if len(operands) != 2:
        check_positional(operands)
        return list(operands), labels_of(operands[0])
    left, right = operands
    first, second = _labels(left, None, right), _labels(right, 0 if is_product else None, left)
    if first.names and second.names:
        _remember(left)
        _remember(right)
        labels = _common(first, second)
        if labels.names:
            lined_up = [_reordered(left, first, labels.names), _reordered(right, second, labels.names)]
        elif isinstance(left, Traced) and isinstance(right, Traced):
            lined_up = [left, right]
        else:
            raise _mismatch(first, second)
    else:
        check_positional(operands)
        lined_up, labels = [left, right], first if first.names else second
    if is_product:
        labels = _labels(right, 1, None) if first.names and len(_axes(right)) == 2 else Labels()
    return lined_up, labels


def in_order_of(target: Any, result: Traced) -> Traced:
    """A result that is written to a row keeps the row's order."""
    own, wanted = labels_of(result), labels_of(target)
    return _reordered(result, own, wanted.names) if own.names and wanted.names else result


def with_labels(result: Traced, labels: Labels) -> Traced:
    """It takes them if it is still a row of their length."""
    return labelled(result, labels) if labels.names and result.shape == (len(labels.names),) else result


def by_name(key: Any, names: Sequence[str]) -> Any:
    """An index, with names turned into places. Any other is returned itself."""
    if isinstance(key, str):
        if key not in names:
            raise InputError(f"there is no column {key!r}, at {place()}; the row has {list(names)}")
        return names.index(key)
    if not names:
        return key
    listed = key.tolist() if not isinstance(key, Traced) and hasattr(key, "tolist") else key
    parts = listed if isinstance(listed, list) else [listed]
    if any(isinstance(part, str) for part in parts):
        return [by_name(part, names) for part in parts]
    for part in parts:
        if type(part) is int and str(part) in names and names.index(str(part)) != part:
            raise InputError(
                f"{part} at {place()} is both a place and the name of another column, among {list(names)}; "
                f"give the columns names that are text, {_BY_POSITION}"
            )
    return key
