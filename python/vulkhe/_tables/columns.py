"""What a model asks of each column of its table, as that is found out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _cells, _labels
from .._arguments import Floats
from .._errors import InputError, UnsupportedError
from .._forms import form_of
from . import cells, earlier


@dataclass
class Column:
    name: str
    # As the samples have it, if there are any.
    given: Any = None
    # If it holds text, the categories that its codes stand for.
    texts: list[str] = field(default_factory=list)
    # What the model sees of a missing text.
    missing_text: Any = np.nan
    # If the model takes it as a pandas categorical, its categories.
    categorical: Sequence[Any] | None = None
    # Where trees test it.
    edges: set[float] = field(default_factory=set)
    # Whether one of them does so after arithmetic, which rounds.
    is_rounded: bool = False
    is_read: bool = False
    takes_missing: bool = True
    only: set[float] | None = None
    low: float = -math.inf
    high: float = math.inf
    # What earlier clients send for a missing number.
    earlier_stand_in: float | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        """That in which scikit-learn would compute with it alone."""
        is_single = str(getattr(self.given, "dtype", "")).lower() == "float32"
        return np.dtype(np.float32 if is_single else float)

    @property
    def float_bits(self) -> int:
        return 8 * self.dtype.itemsize * self.is_rounded

    def add_texts(self, categories: Sequence[Any]) -> None:
        if not all(isinstance(own, str) for own in categories):
            raise UnsupportedError(
                f"column {self.name!r} has the categories {list(categories)[:6]}; fit the model on "
                "categories that are all text, or all numbers"
            )
        known = set(self.texts)
        self.texts += [str(own) for own in categories if own not in known]

    def reader(self) -> cells.Reader:
        codes = {text: code for code, text in enumerate(self.texts)}
        return cells.Reader(self.is_read, codes, self.takes_missing, self.only is None, self.float_bits)

    def numbers(self) -> Floats | None:
        """Its samples, as a record has them, with NaN for what is no number."""
        if self.given is None:
            return None
        if not self.texts:
            return _cells.to_floats(_cells.as_array(self.name, self.given))[0]
        codes = self.reader().codes
        found = _cells.as_array(self.name, self.given)
        return np.array(
            [np.nan if cells.is_missing(own) else codes.get(own, cells.UNKNOWN_CODE) for own in found], float
        )

    def stand_in(self) -> float:
        """A number like the others, for a client to send in place of a missing one.

        It is short, so it tells little.
        """
        if self.earlier_stand_in is not None:
            return self.earlier_stand_in
        values = self.numbers()
        known = np.empty(0) if values is None else values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if known.size else (self.low, self.high)
        if low <= 0 <= high:
            return 0.0
        middle = np.median(known) if known.size else (low + high) / 2
        short = (float(f"{middle:.{digits}e}") for digits in range(17))
        return next((own for own in short if low <= own <= high), float(middle))


@dataclass
class Table:
    columns: list[Column]
    is_named: bool
    # Of the samples: "pandas", "polars" or another.
    library: str = ""

    @property
    def names(self) -> list[str]:
        return [own.name for own in self.columns] if self.is_named else []

    def limit(self, low: Floats, high: Floats) -> None:
        """To the ranges that the user gave."""
        if {low.shape, high.shape} - {(), (len(self.columns),)}:
            raise InputError(
                f"the range has ends of shapes {low.shape} and {high.shape}; give numbers, or one for "
                "each column"
            )
        for column, own_low, own_high in zip(
            self.columns, *np.broadcast_arrays(low, high, np.empty(len(self.columns)))[:2], strict=True
        ):
            column.low, column.high = float(own_low), float(own_high)


def table_for(count: int | None, names: Sequence[str], samples: Any) -> Table:
    """The table of a model that takes so many columns, by these names if it knows any."""
    samples = samples[0] if type(samples) is tuple and len(samples) == 1 else samples
    found = [] if samples is None else form_of(samples, (count,) if count else None, names).names()
    if samples is not None and not count:
        count = len(found) or np.shape(_cells.as_array("the samples", samples))[-1]
    if not count:
        raise InputError("the model does not say how many columns it takes; give samples")
    # Where only their spelling differs, the samples' names are the user's own.
    places = _labels.places(tuple(found), names) if found and names else []
    if places and all(isinstance(place, int) for place in places):
        names = [found[int(place)] for place in places]
    names = names or (found if len(found) == count else [])
    given = [None] * count if samples is None else cells.columns_of("the samples", samples, names, count)
    library = type(samples).__module__.partition(".")[0]
    columns = [
        Column(name, own, missing_text=None if library == "polars" else np.nan)
        for name, own in zip(names or map(str, range(count)), given, strict=True)
    ]
    if (before := earlier.current.get()) and before.has_columns(names, count):
        for number, own in enumerate(columns):
            own.texts, own.earlier_stand_in = list(before.categories[number]), before.stand_in(number)
            own.is_read = before.reads(number)
    return Table(columns, bool(names), library)
