"""A model's inputs, and the records on which it is compared with its trace."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from ._arguments import Floats
from ._cells import unwrapped
from ._errors import InputError

# An array for each input.
Record: TypeAlias = list[Floats]
PROBES = 160
_BEYOND_ANY_MARGIN = 256
# How far probes go beyond the samples, as a share of their width. The compiler's margins are among these.
_REACHES = (0.0, 0.25, 0.04, 1.0, 0.5)


@dataclass
class Source:
    name: str
    shape: tuple[int, ...]
    columns: Sequence[str]
    samples: Floats | None
    ends: tuple[Floats, Floats] | None
    # That of the samples, if they came as integers or booleans.
    whole_dtype: np.dtype[Any] | None = None
    # The least and the greatest value that the clients of an earlier program may send.
    sent: Sequence[float] = ()
    role: str = "sent"

    @property
    def span(self) -> tuple[int, int] | None:
        """If the samples came as whole numbers, one that holds any range that is calibrated on them."""
        if self.whole_dtype is None or self.samples is None:
            return None
        ends = self.ends or (self.samples, self.samples)
        reach = 0 if self.ends else _BEYOND_ANY_MARGIN * (1 + int(abs(self.samples).max()))
        low, high = min([ends[0].min() - reach, *self.sent]), max([ends[1].max() + reach, *self.sent])
        span = math.floor(low), math.ceil(high)
        return span if max(map(abs, span)) < 2**53 else None

    @property
    def row_names(self) -> tuple[str, ...]:
        """Its columns, if a record is a row of them."""
        return tuple(self.columns) if self.shape == (len(self.columns),) else ()


def whole_dtype(samples: Any) -> np.dtype[Any] | None:
    """Python's own numbers have no dtype, and are taken as reals."""
    first = unwrapped(samples[0] if isinstance(samples, list | tuple) and samples else samples)
    dtype = np.asarray(first).dtype if hasattr(first, "__array__") else getattr(first, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) and dtype.kind in "biu" else None


def _extremes_first(table: Floats) -> Iterator[int]:
    """The number of each row, so that the first few already hold the odd ones and a spread of the rest."""
    spread = np.maximum(table.std(0), np.finfo(float).tiny)
    oddest = np.argsort(-(abs(table - table.mean(0)) / spread).max(1), kind="stable")
    ends = oddest[np.isin(oddest, [table.argmin(0), table.argmax(0)])]
    mixed = np.random.default_rng(0).permutation(len(table))
    seen = set()
    for number in chain.from_iterable(zip(np.resize(ends, len(table)), mixed, oddest, strict=True)):
        if number not in seen:
            seen.add(number)
            yield int(number)


class Records:
    """The samples and the probes of all the inputs together."""

    def __init__(self, sources: Sequence[Source], margin: float | None) -> None:
        self.sources, self.reaches = sources, (*_REACHES, *([margin] if margin else []))
        self.count = min((len(own.samples) for own in sources if own.samples is not None), default=0)
        self.random = np.random.default_rng(0)
        self.bounds = [self.bounds_of(source) for source in sources]

    @staticmethod
    def bounds_of(source: Source) -> tuple[Floats, Floats]:
        if source.ends is None and source.samples is not None:
            return source.samples.min(0), source.samples.max(0)
        ends = source.ends or ()
        try:
            low, high = (np.broadcast_to(end, source.shape) for end in ends)
        except ValueError:
            raise InputError(
                f"the range of `{source.name}` has ends of shapes {[own.shape for own in ends]}, and a "
                f"record has {source.shape}; give numbers, or arrays like a record"
            ) from None
        return low, high

    def _anywhere(self, low: Any, high: Any, shape: tuple[int, ...]) -> Floats:
        return np.asarray(low + (high - low) * self.random.random(shape))

    def _sample(self, number: int) -> Record:
        return [
            self._anywhere(*bounds, own.shape) if own.samples is None else np.asarray(own.samples[number])
            for own, bounds in zip(self.sources, self.bounds, strict=True)
        ]

    def samples(self) -> Iterator[tuple[str, Record]]:
        given = [own.samples[: self.count] for own in self.sources if own.samples is not None]
        if given:
            for number in _extremes_first(np.hstack([own.reshape(self.count, -1) for own in given])):
                yield f"sample {number}", self._sample(number)

    def _probe(self, number: int, source: Source, bounds: tuple[Floats, Floats], near: Floats) -> Floats:
        low, high = bounds
        if source.ends is None:
            # The values of one input usually share a range.
            low, high = (low.min(), high.max()) if number // 4 % 2 else (low, high)
            width = np.where(high > low, high - low, np.maximum(abs(high), 1))
            reach = self.reaches[number // 8 % len(self.reaches)] * width
            low, high = low - reach, high + reach
        anywhere = self._anywhere(low, high, source.shape)
        corner = np.where(self.random.random(source.shape) < 0.5, low, high)
        # A record that is far out in every value is mostly refused, so some keep most of a sample.
        is_moved = self.random.random(source.shape) < 1.5 / near.size
        return [anywhere, corner, np.where(is_moved, corner, near), np.asarray((anywhere + 3 * near) / 4)][
            number % 4
        ]

    def probes(self) -> Iterator[tuple[str, Record]]:
        """Records across the inputs' ranges. A program need not accept them all."""
        for number in range(PROBES):
            near = self._sample(int(self.random.integers(max(self.count, 1))))
            parts = zip(self.sources, self.bounds, near, strict=True)
            yield "a record within the inputs' ranges", [self._probe(number, *part) for part in parts]
