"""What is remembered while one model is traced."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._origin import place, unsupported


@dataclass
class _Spent:
    array: np.ndarray[Any, Any]
    before: np.ndarray[Any, Any]
    place: str


@dataclass
class Tracing:
    # Of each input that has them.
    columns: Sequence[Sequence[str]] = ()
    # The labels of the pandas objects that have met a row, by their text.
    pandas_labels: dict[str, Any] = field(default_factory=dict)
    _spent: list[_Spent] = field(default_factory=list)

    def spend(self, array: np.ndarray[Any, Any]) -> None:
        """Spoils a plain array that should now hold encrypted values, and cannot.

        `total += x` goes on with the result that it is handed, but any other name for the array would go on
        with stale numbers. Spoiled ones show, even after NumPy has computed with them in the clear.
        """
        self._spent.append(_Spent(array, array.copy(), place()))
        array[...] = np.nan if array.dtype.kind == "f" else ~array

    def check_unspent(self, array: np.ndarray[Any, Any]) -> None:
        for spent in reversed(self._spent):
            if np.isnan(array).any() if array.dtype.kind == "f" else np.shares_memory(array, spent.array):
                unsupported(
                    f"reading the plain array that was written to at {spent.place},",
                    "use the result of that call, or make the array with `np.zeros_like(x, shape=...)`",
                )

    def restore(self) -> None:
        """The arrays may outlive the model's call. They get their numbers back unless it gave them others."""
        for spent in reversed(self._spent):
            is_spoiled = (
                np.isnan(spent.array) if spent.array.dtype.kind == "f" else spent.array == ~spent.before
            )
            np.copyto(spent.array, spent.before, where=is_spoiled)


_current: ContextVar[Tracing | None] = ContextVar("tracing", default=None)


def current() -> Tracing:
    return _current.get() or Tracing()


@contextmanager
def tracing(columns: Sequence[Sequence[str]]) -> Iterator[Tracing]:
    own = Tracing([names for names in columns if names])
    token = _current.set(own)
    try:
        yield own
    finally:
        _current.reset(token)
        own.restore()
