"""A record as the model itself is given it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ._alignment import by_name


class Row(np.ndarray[Any, Any]):
    """A record whose values can be named, like a traced one's."""

    _names: Sequence[str] = ()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        result = np.asarray(array)
        return _named(result, self._names) if result.shape == self.shape else result[()]

    def __getitem__(self, key: Any) -> Any:
        index = by_name(key, self._names)
        result = np.asarray(self)[index]
        return (
            _named(result, np.array(self._names)[index].tolist())
            if self._names and result.ndim == 1
            else result
        )

    def __setitem__(self, key: Any, value: Any) -> None:
        np.asarray(self)[by_name(key, self._names)] = value

    def __iter__(self) -> Any:
        return iter(np.asarray(self))

    def __getattr__(self, name: str) -> Any:
        if name in self._names:
            return self[name]
        if name not in ("values", "to_numpy"):
            raise AttributeError(name)
        return np.asarray(self) if name == "values" else lambda: np.asarray(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._names:
            self[name] = value
        else:
            super().__setattr__(name, value)

    def __array_finalize__(self, source: Any) -> None:
        # A copy keeps the names. A view of the same shape may be in another order.
        if isinstance(source, Row) and self.base is None and self.shape == source.shape:
            self._names = source._names


def _named(record: np.ndarray[Any, Any], names: Sequence[str]) -> Row:
    row = record.view(Row)
    row._names = names
    return row


def called(
    model: Callable[..., Any],
    record: Sequence[np.ndarray[Any, Any]],
    columns: Sequence[Sequence[str]],
    pandas_labels: Mapping[str, Any],
) -> Any:
    """What the model gives. If it aligns rows with objects of pandas, then pandas has the last word."""

    def given(make_row: Callable[..., Any]) -> list[Any]:
        # It may write to its arguments.
        parts = [np.array(part, order="C") for part in record]
        return [
            make_row(part, names) if names else part[()] for part, names in zip(parts, columns, strict=True)
        ]

    def series(part: Any, names: Sequence[str]) -> Any:
        return sys.modules["pandas"].Series(part, [pandas_labels.get(name, name) for name in names])

    if pandas_labels and any(columns):
        try:
            return model(*given(series))
        except (AttributeError, LookupError, TypeError, ValueError):
            # It also does what only arrays do, such as `x[0]` or `x.reshape`.
            pass
    return model(*given(_named))
