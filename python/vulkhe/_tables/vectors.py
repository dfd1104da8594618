"""Features as a traced vector, for arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

from .. import _native
from .._origin import place
from .._traced import Traced, fresh
from .._values import Value
from . import earlier
from .features import Exact, Row
from .forests import Leaf, Split, Trees, planted

# The record, while a model that needs no table is traced.
plain_record: ContextVar[Any] = ContextVar("plain_record", default=None)


def _made(are_flags: bool, exacts: Sequence[Exact], numbers: Sequence[float]) -> Any:
    for exact in exacts:
        exact.column.is_read = True
    wanted = [(own.number, float(number)) for own, number in zip(exacts, numbers, strict=True)]
    before = earlier.current.get()
    sent, places = before.vector_with(are_flags, wanted) if before else (wanted, None)
    handle, shape = (_native.table_flags if are_flags else _native.table_numbers)(sent, place())
    found = fresh(Value(handle, tuple(shape)))
    return found if places is None else found[places]


def _numbers(row: Row) -> Any:
    exacts = [own.exact for own in row if own.exact]
    if (record := plain_record.get()) is not None:
        return record[[own.number for own in exacts]]
    return _made(False, exacts, [own.column.stand_in() for own in exacts])


def flags(exacts: Sequence[Exact], values: Sequence[float]) -> Any:
    """Whether each column has its value, which is NaN for a missing one."""
    return _made(True, exacts, values)


def _as_flags(exact: Exact) -> tuple[float, dict[float, float]] | None:
    """Its usual value, and what it adds at each of a few raw values, if it is so."""
    values = np.nan_to_num(np.asarray(exact(exact.starts), float))
    points = exact.points(values != values[0])
    if points is None:
        return None
    steps = dict(zip(points.tolist(), values[values != values[0]] - values[0], strict=True))
    if_missing = float(np.nan_to_num(exact([np.nan])[0])) if exact.column.takes_missing else values[0]
    return values[0], steps | ({np.nan: if_missing - values[0]} if if_missing != values[0] else {})


def _by_flags(row: Row) -> Any:
    exacts = [own.exact for own in row if own.exact]
    forms = [form for form in map(_as_flags, exacts) if form]
    sought = {
        (own.number, value): own for own, (_, steps) in zip(exacts, forms, strict=True) for value in steps
    }
    sought = sought or {(exacts[0].number, np.nan): exacts[0]}
    places, weights = {key: number for number, key in enumerate(sought)}, np.zeros((len(sought), len(row)))
    for number, (own, (_, steps)) in enumerate(zip(exacts, forms, strict=True)):
        for value, step in steps.items():
            weights[places[own.number, value], number] = step
    found = flags(list(sought.values()), [value for _, value in sought])
    if (np.count_nonzero(weights, axis=0) <= 1).all():
        # One-hot columns, of which there may be thousands.
        return found[abs(weights).argmax(0)] * weights.sum(0) + [form[0] for form in forms]
    return found @ weights + [form[0] for form in forms]


def _by_trees(row: Row) -> Traced:
    """A tree of one split for each value that a feature takes."""
    trees = Trees(np.zeros(len(row)))
    for number, own in enumerate(row):
        values = (
            np.asarray(own.exact(np.append(own.exact.starts, np.nan)), float) if own.exact else np.empty(0)
        )
        levels = np.unique(values[np.isfinite(values)])
        trees.base[number] = levels[0]
        for low, high in zip(levels, levels[1:], strict=False):
            trees.trees.append(
                [Split(number, (high,), (1, 2), True), Leaf(number, [0]), Leaf(number, [high - low])]
            )
    return planted(trees, row, "a step")


def vector(row: Row) -> Any:
    """Their values. One that is missing has a stand-in's, which only an imputer may be given."""
    groups: dict[Any, list[int]] = {}
    for number, own in enumerate(row):
        if own.exact and own.exact.is_stepped:
            kind: Any = _by_flags if _as_flags(own.exact) else _by_trees
        else:
            kind = own.source[0] if own.source else _numbers
        groups.setdefault(kind, []).append(number)
    parts = []
    for kind, numbers in groups.items():
        some = [row[number] for number in numbers]
        parts.append(
            kind(some) if callable(kind) else kind.traced[[own.source[1] for own in some if own.source]]
        )
    if len(parts) == 1:
        return parts[0]
    return np.concatenate(parts)[np.argsort([number for numbers in groups.values() for number in numbers])]
