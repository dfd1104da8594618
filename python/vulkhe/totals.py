"""Statistics over the records of many senders, which only one client can read.

    interface = totals.plan({"age": (0, 120), "region": ["north", "south"]}, most_records=100_000,
                            statistics={"age": totals.mean("age", by="region")})
    client = vulkhe.Client(interface)
    total = totals.Total(client.public_key())
    total.add(vulkhe.Encryptor(interface, client.public_key()).encrypt(frame))
    client.decrypt(total)["age"]

Each sender encrypts the sums of its own records, and a server adds those up with no key. As in pandas, a
missing value is left out, a covariance takes the records that have both, and a mean of none is NaN.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from . import _native
from ._arguments import Floats, Path, expect, incoming, number, path_of, several, whole
from ._errors import InputError
from ._program import EncryptionKey, Interface, Outcome, Request
from ._task_plans import StatisticPlan, TotalsPlan

__all__ = [
    "Statistic", "StatisticPlan", "Total", "TotalsPlan", "count", "covariance", "histogram", "mean", "plan",
    "sum", "variance",
]  # fmt: skip
Columns = str | Sequence[str] | None


@dataclass(frozen=True)
class Statistic:
    """What is worked out over all records.

    It is `of` one column, or of a list of them along an axis, or by default of every number. With `by`, it
    has a first axis with a place for each category of that column.
    """

    kind: str
    of: Columns = None
    by: str | None = None
    ddof: int = 1
    edges: Sequence[float] = ()

    def _described(self, name: str) -> tuple[str, str, str | list[str] | None, str | None, int, list[float]]:
        of = (
            self.of
            if isinstance(self.of, str | None)
            else [expect("a column", own, str) for own in several("of", self.of)]
        )
        by = None if self.by is None else expect("by", self.by, str)
        edges = [
            own if own in (-math.inf, math.inf) else number("an edge", own)
            for own in several("edges", self.edges)
        ]
        if edges and self.kind != "histogram":
            raise InputError(f"the statistic {name!r} has edges, and is no histogram; leave them out")
        return (
            expect("a name", name, str),
            expect("kind", self.kind, str),
            of,
            by,
            whole("ddof", self.ddof),
            edges,
        )


def count(of: Columns = None, *, by: str | None = None) -> Statistic:
    """The number of records, or of the values that columns have."""
    return Statistic("count", of, by)


def sum(of: Columns = None, *, by: str | None = None) -> Statistic:
    """The sum of each value."""
    return Statistic("sum", of, by)


def mean(of: Columns = None, *, by: str | None = None) -> Statistic:
    """The mean of each value."""
    return Statistic("mean", of, by)


def variance(of: Columns = None, *, by: str | None = None, ddof: int = 1) -> Statistic:
    """The variance of each value. It divides by the count less `ddof`: 1 as in pandas, or 0 as `np.var`."""
    return Statistic("variance", of, by, ddof)


def covariance(of: Columns = None, *, by: str | None = None, ddof: int = 1) -> Statistic:
    """The covariance of each value with each."""
    return Statistic("covariance", of, by, ddof)


def histogram(of: Columns, edges: Sequence[float], *, by: str | None = None) -> Statistic:
    """The counts that `np.histogram` gives for these edges, along a last axis."""
    return Statistic("histogram", of, by, edges=edges)


def _column(name: Any, kind: Any, is_missing: bool) -> Any:
    texts, only, ends = list[str](), list[float](), (-math.inf, math.inf)
    if isinstance(kind, tuple) and len(kind) == 2 and not any(isinstance(own, str) for own in kind):
        ends = number(f"the low end of {name!r}", kind[0]), number(f"the high end of {name!r}", kind[1])
    elif (values := several(f"the column {name!r}", kind)) and all(isinstance(own, str) for own in values):
        texts = list(dict.fromkeys(values))
    elif values:
        only = [number(f"a value of {name!r}", own) for own in values]
        if only != sorted(set(only)):
            raise InputError(f"the values of {name!r} are {kind!r}; list each once, from the least")
        ends = only[0], only[-1]
    else:
        raise InputError(f"the column {name!r} has no values; give a tuple (low, high), or a list of them")
    return expect("a column's name", name, str), texts, is_missing, only, ends, 0


def plan(
    columns: Mapping[str, Any] | None = None,
    statistics: Mapping[str, Statistic] | None = None,
    *,
    most_records: int,
    missing: Sequence[str] = (),
    shape: int | Sequence[int] | None = None,
    range: tuple[float, float] | None = None,
    tolerance: float | None = None,
) -> Interface:
    """The interface that the client, the senders and the server share. Its `plan` is a report.

    Args:
        columns: For each column of a table, a tuple `(low, high)`, or a list of its categories or values.
        statistics: Each result, by its name.
        most_records: A total refuses any more, so nothing overflows.
        missing: The columns whose values may be missing.
        shape: That of a record which is an array, in the place of `columns`.
        range: The `(low, high)` of such an array's values.
        tolerance: The largest absolute error of any result. By default results are as precise as can be. A
            loose one makes requests smaller.

    Raises:
        PlanError: The ranges are too wide for the tolerance, or with none, would round values by over 0.001.
    """
    if (columns is None) == (shape is None) or (shape is None) != (range is None):
        raise InputError("give either a table's `columns`, or the `shape` and the `range` of an array")
    array, gaps = None, [missing] if isinstance(missing, str) else several("missing", missing)
    if shape is not None:
        lengths = several("shape", shape) if isinstance(shape, Sequence) else [shape]
        low, high = (number("an end of `range`", own) for own in several("range", range, 2))
        array = [whole("a length of `shape`", own, 1) for own in lengths], low, high
    table = {} if columns is None else columns
    if not isinstance(table, Mapping) or not isinstance(statistics, Mapping):
        raise InputError("`columns` and `statistics` are dictionaries by name; give them so")
    if unknown := [own for own in gaps if own not in list(table)]:
        raise InputError(f"`missing` names {unknown[0]!r}; name columns among {list(table)}")
    handle = _native.totals_plan(
        [_column(name, kind, name in gaps) for name, kind in table.items()],
        array,
        [
            expect(f"the statistic {name!r}", own, Statistic)._described(name)
            for name, own in statistics.items()
        ],
        whole("most_records", most_records, 1, 2**32),
        None if tolerance is None else number("tolerance", tolerance),
    )
    return Interface._wrap(None, handle)


class Total(Outcome):
    """The encrypted sum of the requests so far, under the client's public key. Threads may share it.

    Whoever keeps it needs no secret, and learns only how many records each request had.
    """

    _adding = threading.Lock()

    def __init__(self, key: EncryptionKey) -> None:
        self._context = expect("key", key, EncryptionKey).interface
        self._handle = _native.total_new(key._handle)

    def add(self, request: Request) -> bool:
        """Folds a request in, and tells whether it was new; one that it has counts once.

        Records that are encrypted again are another request. After an error, it is as it was.

        Raises:
            LimitError: It would have more than `most_records`.
        """
        with self._adding:
            self._handle, is_new = _native.total_add(
                self._handle, expect("request", request, Request)._handle
            )
        return is_new

    @classmethod
    def add_at(cls, path: Path, key: EncryptionKey, request: Request) -> tuple[Total, bool]:
        """`add` for the total in a file, which is made if it is not there. Processes take turns."""
        handles = expect("key", key, EncryptionKey)._handle, expect("request", request, Request)._handle
        handle, is_new = _native.total_add_at(path_of(path), *handles)
        return cls._wrap(key.interface, handle), is_new

    @property
    def records(self) -> int:
        """Those of its requests, with any that their senders refused."""
        return _native.total_counts(self._handle)[0]

    @property
    def requests(self) -> int:
        """The different requests that it has."""
        return _native.total_counts(self._handle)[1]

    def _decrypted(self, client: _native.Handle, request: Any) -> dict[str, Floats]:
        if request is not None:
            raise InputError("a total is of many requests; leave out `request`")
        found = dict(_native.total_decrypt(self._handle, client))
        return {own.name: incoming(found[own.name])[()] for own in self.interface.plan.statistics}

    def __repr__(self) -> str:
        return f"<vulkhe.totals.Total of {self.records} records in {self.requests} requests>"
