"""The values that a pipeline makes of a record, on the way to its estimator.

A feature that depends on one column alone is kept as an exact function of that column's raw value. A tree's
test of it is then a test of the raw value, and a function with steps is a sum of exact tests. Any other is
only a traced value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .._arguments import Floats
from .._errors import UnsupportedError
from . import keys
from .columns import Column, Table

# Stands for any text that the model has not seen.
UNKNOWN_TEXT = "\0unknown"
Function: TypeAlias = Callable[[Any], Any]


@dataclass(eq=False)
class Block:
    """A vector that is computed from features, if anything asks for it."""

    trace: Callable[[], Any]
    # The same for the samples, or None if there are none.
    samples: Callable[[], Any]

    @cached_property
    def traced(self) -> Any:
        return self.trace()


@dataclass(frozen=True, eq=False)
class Exact:
    """A function of one column. From each of its `breaks` to the next it only rises, only falls, or stays."""

    number: int
    column: Column
    # None for the raw value itself.
    function: Function | None = None
    breaks: Floats = field(default_factory=lambda: np.empty(0))
    # Whether it stays, so that it is all steps.
    is_stepped: bool = False
    # Whether it comes of arithmetic on the raw value.
    is_rounded: bool = False

    def __call__(self, raw: Any) -> Any:
        """Numbers, or objects if they are text."""
        raw = np.asarray(raw, float)
        if self.function:
            with np.errstate(all="ignore"):
                return self.function(raw)
        if not self.column.texts:
            return raw
        texts = np.array([*self.column.texts, self.column.missing_text, UNKNOWN_TEXT], object)
        codes = np.floor(keys.single(raw))
        is_known = (codes >= 0) & (codes < len(texts) - 2)
        return texts[np.where(is_known, codes, -1 - np.isnan(raw)).astype(int)]

    @property
    def starts(self) -> Floats:
        """The first raw value of each piece."""
        return np.concatenate([[keys.LOWEST], self.breaks])

    def then(self, function: Function, edges: Any = (), is_stepped: bool = False) -> Exact:
        """A function of its values, which is like this one between these edges."""
        breaks = np.union1d(self.breaks, self.crossings(np.asarray(edges, float)))
        is_stepped = is_stepped or self.is_stepped
        return replace(self, function=lambda raw: function(self(raw)), breaks=breaks, is_stepped=is_stepped)

    def after_arithmetic(self, function: Function, edges: Any) -> Exact:
        return replace(self.then(function, edges), is_rounded=self.is_rounded or not self.is_stepped)

    def as_text(self, categories: Sequence[Any]) -> Exact:
        """With a piece for each of these texts."""
        if self.is_stepped:
            return self
        self.column.add_texts(categories)
        return replace(self, breaks=keys.single_edges(np.arange(len(self.column.texts) + 1)), is_stepped=True)

    def crossings(self, edges: Floats) -> Floats:
        """The raw values inside its pieces at which it reaches or leaves these edges."""
        if self.is_stepped or not edges.size:
            return np.empty(0)
        if not self.function:
            return edges
        starts, ends = self.starts, np.append(keys.below(self.breaks), keys.HIGHEST)
        at_start, at_end = (self(own)[:, None] >= edges for own in (starts, ends))
        pieces, numbers = np.nonzero(at_start != at_end)
        wanted, sought = at_end[pieces, numbers], edges[numbers]
        return keys.first_where(lambda raw: (self(raw) >= sought) == wanted, starts[pieces], ends[pieces])

    def points(self, is_special: Any) -> Floats | None:
        """The raw values of these pieces, if each has only one."""
        starts = self.starts[is_special]
        if self.column.texts:
            codes = keys.single(starts)
            return codes if ((codes >= 0) & (codes < len(self.column.texts))).all() else None
        return starts if (np.append(self.breaks, np.inf)[is_special] == keys.above(starts)).all() else None

    def require(self, is_good: Function, what: str) -> None:
        """Has the client refuse the pieces, and the missing value, for which the model would raise."""
        column, is_kept = self.column, np.asarray(is_good(self(self.starts)), bool)
        column.takes_missing &= bool(is_good(self([np.nan]))[0])
        if is_kept.all():
            return
        if (points := self.points(is_kept)) is not None and points.size:
            column.only = set(points) if column.only is None else column.only & set(points)
            return
        kept = np.flatnonzero(is_kept)
        if not kept.size or not is_kept[kept[0] : kept[-1]].all():
            raise UnsupportedError(
                f"{what} takes scattered values of column {column.name!r}; give it that column as it is"
            )
        ends = np.concatenate([[-np.inf], self.breaks, [np.inf]])
        column.low = max(column.low, ends[kept[0]])
        column.high = min(
            column.high, ends[kept[-1] + 1] if is_kept[-1] else float(keys.below(ends[kept[-1] + 1]))
        )


@dataclass(frozen=True)
class Feature:
    name: str
    exact: Exact | None
    # Where it is computed, unless it is a raw value or is all steps.
    source: tuple[Block, int] | None = None
    dtype: Any = float
    # Whether it is in a sparse matrix, which leaves its zeros out.
    is_sparse: bool = False

    def samples(self) -> Any:
        if self.exact:
            raw = self.exact.column.numbers()
            return None if raw is None else self.exact(raw)
        block = self.source[0].samples() if self.source else None
        return None if block is None or not self.source else block[:, self.source[1]]


Row: TypeAlias = list[Feature]


def raw_row(table: Table) -> Row:
    return [
        Feature(own.name, Exact(number, own), dtype=own.dtype) for number, own in enumerate(table.columns)
    ]


def samples_of(row: Row) -> Any:
    """A matrix of the samples' features, or None if there are none, or if some are not finite."""
    columns = [own.samples() for own in row]
    if any(own is None for own in columns):
        return None
    matrix = np.stack(columns, 1).astype(float)
    return matrix if np.isfinite(matrix).all() else None


def computed(block: Block, names: Sequence[str]) -> Row:
    return [Feature(name, None, (block, number)) for number, name in enumerate(names)]


def is_absent(values: Any) -> Any:
    return np.asarray(values != values, bool)


def require_present(row: Row, what: str) -> None:
    for own in row:
        if own.exact:
            own.exact.require(lambda values: ~is_absent(values), what)


def exact_of(feature: Feature, what: str) -> Exact:
    if not feature.exact:
        raise UnsupportedError(
            f"{what} is given the feature {feature.name!r}, which is made from several columns or by an "
            "unknown function, so no comparison of it is exact; compute that feature before encrypting, and "
            "compile the rest"
        )
    return feature.exact
