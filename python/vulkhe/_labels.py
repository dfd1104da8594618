"""The labels that data carries, and how they match a program's columns and each other."""

from __future__ import annotations

import dataclasses
import numbers
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ._errors import InputError

Labels: TypeAlias = tuple[Any, ...]
LISTED_LABELS = 40


class Fields(NamedTuple):
    """A record's values, or a table's columns, with a label for each."""

    labels: Labels
    values: Sequence[Any]


def _has(data: Any, *attributes: str) -> bool:
    # Not `hasattr`, since pandas offers each label as an attribute.
    return all(hasattr(type(data), own) or own in getattr(data, "__dict__", ()) for own in attributes)


def is_series(data: Any) -> bool:
    return _has(data, "iloc", "index") and not _has(data, "columns")


def is_table(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None and data.ndim > 0
    return _has(data, "column_names") or _has(data, "columns", "to_numpy") or _has(data, "columns", "iloc")


def fields(data: Any) -> Fields | None:
    """The parts of anything that labels them."""
    if isinstance(data, np.ndarray | np.void):
        names = data.dtype.names
        return None if names is None else Fields(names, [data[name] for name in names])
    if isinstance(data, list | type) or type(data) is tuple or _has(data, "toarray"):
        return None
    if is_series(data):
        return Fields(tuple(data.index), list(data))
    if isinstance(data, Sequence) and hasattr(data, "_fields"):
        return Fields(tuple(data._fields), list(data))
    if dataclasses.is_dataclass(data):
        labels = tuple(field.name for field in dataclasses.fields(data))
        return Fields(labels, [getattr(data, label) for label in labels])
    if isinstance(data, SimpleNamespace):
        return fields(vars(data))
    if is_table(data):
        labels = tuple(data.column_names if _has(data, "column_names") else data.columns)
        if _has(data, "iloc"):
            return Fields(labels, [data.iloc[:, place] for place in range(len(labels))])
        if _has(data, "column_names", "column"):
            return Fields(labels, [data.column(place) for place in range(len(labels))])
        return Fields(labels, [data[label] for label in labels])
    if _has(data, "keys", "__getitem__"):
        labels = tuple(data.keys())
        return Fields(labels, [data[label] for label in labels])
    return None


def row_labels(data: Any) -> list[Any] | None:
    """The index of a table or of a column, if it has one."""
    if _has(data, "iloc", "index"):
        return list(data.index)
    return list(data) if isinstance(data, Mapping) else None


def listed(labels: Iterable[Any]) -> str:
    names = list(map(str, labels))
    more = len(names) - LISTED_LABELS
    return f"{names[:LISTED_LABELS]} and {more} more" if more > 0 else str(names)


def _loose(label: Any) -> str:
    return "".join(str(label).replace("_", " ").split()).casefold()


def _has_text(labels: Labels) -> bool:
    return any(isinstance(part, str) for own in labels for part in (own if isinstance(own, tuple) else [own]))


def only_count(labels: Labels, columns: Sequence[str]) -> bool:
    """Whether a Series' labels are just the numbers that pandas gives by default, or a slice of them."""
    if not all(isinstance(label, numbers.Integral) for label in labels):
        return False
    names = set(map(str, labels))
    if labels == tuple(range(len(labels))):
        return not names.issuperset(columns)
    return all(left < right for left, right in pairwise(labels)) and names.isdisjoint(columns)


def places(labels: Labels, columns: Sequence[str]) -> list[int | str]:
    """For each column, its place among the labels, or else why it has none."""
    names = list(map(str, labels))
    # A named tuple calls a field `_3`, after its place, if its name is no identifier.
    if len(names) == len(columns) == len(set(columns)) and all(
        pair[0] == pair[1] or f"_{place}" in pair
        for place, pair in enumerate(zip(names, columns, strict=True))
    ):
        if set(names) != set(columns):
            return list(range(len(names)))
    exact, loose = defaultdict(list), defaultdict(list)
    for place, name in enumerate(names):
        exact[name].append(place)
        loose[_loose(name)].append(place)
    rivals = Counter(map(_loose, columns))
    absent = [
        own for own in columns if own not in exact and (_loose(own) not in loose or rivals[_loose(own)] > 1)
    ]
    lack, lacking = f"lacks the columns {listed(absent)}; it has {listed(names)}", set(absent)

    def place_of(column: str) -> int | str:
        if column in lacking:
            return lack
        found = exact.get(column) or loose[_loose(column)]
        if len(found) == 1:
            return found[0]
        if column in exact:
            return f"has the column {column!r} more than once; keep one"
        return (
            f"has {listed(names[own] for own in found)}, and each could be the column {column!r}; rename one"
        )

    return list(map(place_of, columns))


def columns_of(rows: Iterable[Labels]) -> list[str]:
    """The names that rows give a program, in the order in which they first appear."""
    distinct = list(dict.fromkeys(rows))
    if not any(map(_has_text, distinct)):
        # Numbers and dates are names only if the rows share them: windows of a time series do not.
        is_default = all(labels == tuple(range(len(labels))) for labels in distinct)
        if is_default or len(set(map(frozenset, distinct))) > 1:
            return []
    columns: list[str] = []
    known: set[str] = set()
    for labels in distinct:
        columns += [str(label) for label in labels if _loose(label) not in known]
        known.update(map(_loose, labels))
    return columns


def require_one_order(name: str, rows: Iterable[Labels]) -> None:
    """Refuses labels that make it unsafe to read by position, where there are no columns to match them to."""
    remedy = "and there are no column names to match them to; put them in one order, or give plain arrays"
    distinct = list(dict.fromkeys(rows))
    orders: dict[frozenset[Any], Labels] = {}
    with_text = next(filter(_has_text, distinct), ())
    for labels in distinct:
        counted = tuple(range(len(labels)))
        if labels != counted and set(labels) == set(counted):
            raise InputError(f"{name} has the labels {listed(labels)}, which are out of order, {remedy}")
        other = orders.setdefault(frozenset(labels), labels)
        if _has_text(labels):
            other = with_text
        if labels != other and (
            len(labels) != len(other) or places(labels, list(map(str, other))) != [*counted]
        ):
            raise InputError(f"{name} has the labels {listed(other)} and also {listed(labels)}, {remedy}")


def require_one_index(name: str, indexes: Mapping[str, list[Any]], may_be_disjoint: bool) -> None:
    """Refuses columns or inputs whose indexes say that their rows do not belong together."""
    pairs = combinations(indexes.items(), 2) if may_be_disjoint else pairwise(indexes.items())
    for (left, first), (right, second) in pairs:
        if len(first) != len(second) or may_be_disjoint and set(first).isdisjoint(second):
            continue
        for row, (own, other) in enumerate(zip(first, second, strict=True)):
            # Text makes NaN equal to itself, and a set takes labels that have no truth value.
            if len({own, other}) > 1 and str(own) != str(other):
                raise InputError(
                    f"{name} {left!r} and {right!r} have different indexes: row {row} is labelled {own} in "
                    f"one and {other} in the other; align them with `reindex`, or pair them by position with "
                    "`to_numpy`"
                )
