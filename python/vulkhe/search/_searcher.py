"""The side that has the rows, and never sees a query."""

from __future__ import annotations

from typing import NoReturn

from .. import _native
from .._arguments import Device, device_choice, expect, several, whole
from .._errors import UnsupportedError
from .._program import EvaluationKeys
from .._progress import Bar
from ._index import Index
from ._messages import Answer, Query


class Searcher:
    """Answers one client's queries. Threads may share it. The options are those of `vulkhe.Server`."""

    def __init__(
        self,
        keys: EvaluationKeys,
        device: Device = None,
        *,
        memory_budget: int | None = None,
        validate: bool | None = None,
        cross_check: bool | None = None,
    ) -> None:
        choice = device_choice(device, memory_budget, validate, cross_check)
        self._handle, self._device = _native.searcher_new(
            expect("keys", keys, EvaluationKeys)._handle, choice
        )

    @property
    def device(self) -> str:
        """The name of its device."""
        return self._device

    def search(self, index: Index, query: Query, *, shard: tuple[int, int] = (0, 1)) -> Answer:
        """Reads each block of the index once, so memory does not grow with the rows.

        `shard` is a number from 0 and the count of shards, whose answers `Answer.join` takes.
        """
        handles = expect("index", index, Index)._handle, expect("query", query, Query)._handle
        number, count = (whole("shard", own) for own in several("shard", shard, 2))
        with Bar("Searching") as bar:
            return Answer._wrap(
                query.interface, _native.searcher_search(self._handle, *handles, (number, count), bar)
            )

    def __reduce__(self) -> NoReturn:
        raise UnsupportedError("a Searcher holds a device, so it does not pickle; pickle the keys")

    def __repr__(self) -> str:
        return f"<vulkhe.search.Searcher on {self.device}>"
