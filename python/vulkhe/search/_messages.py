"""Queries, answers, and what those decrypt to."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _native
from .._arguments import Floats, expect, several, whole
from .._errors import ResultError
from .._parties import Client, Party
from .._program import Interface, OfInterface, Outcome
from ._index import party_of
from ._rows import one_vector

Wanted: TypeAlias = Literal["count", "matches", "scores"] | None


@dataclass(frozen=True, eq=False)
class Matches:
    """The numbers of the rows that match, in order, and a row of `payloads` for each."""

    rows: NDArray[np.int64]
    payloads: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.rows)


@dataclass(frozen=True, eq=False)
class Scores:
    """The numbers of the rows that are there, in order, and each one's inner product with the query."""

    rows: NDArray[np.int64]
    values: Floats

    def best(self, count: int) -> Scores:
        """So many of the highest, from the first."""
        order = np.argsort(-self.values, kind="stable")[: whole("count", count)]
        return Scores(self.rows[order], self.values[order])


def wanted_of(interface: Interface, wanted: Wanted) -> str:
    plan = interface._require("search").plan
    usual = "scores" if plan.threshold is None else "matches" if plan.most_matches else "count"
    return usual if wanted is None else expect("wanted", wanted, str)


class Query(OfInterface):
    """One encrypted vector. The server sees what is `wanted`; by default, the most that the plan gives."""

    def __init__(self, party: Party, vector: Any, wanted: Wanted = None) -> None:
        self._context = interface = party_of(party).interface
        self._handle = _native.query_new(
            party._handle, one_vector(interface, vector), wanted_of(interface, wanted)
        )

    @property
    def wanted(self) -> str:
        """What it asks for."""
        return _native.search_wanted(self._handle)

    def __repr__(self) -> str:
        return f"<vulkhe.search.Query for {self.wanted}>"


class Answer(Outcome):
    """What a `Searcher` gives.

    `Client.decrypt` raises `ResultError` if there are too many matches, or a score is too near the threshold.
    """

    @property
    def wanted(self) -> str:
        """What its query asked for."""
        return _native.search_wanted(self._handle)

    @classmethod
    def join(cls, parts: Iterable[Answer]) -> Answer:
        """One answer from all the shards of a search, in any order."""
        found = [expect("a part", own, cls) for own in several("parts", parts)]
        handle = _native.answer_join([own._handle for own in found])
        return cls._wrap(found[0].interface, handle)

    def check_answers(self, query: Query) -> None:
        """Raises `MismatchError` if it answers another query."""
        _native.answer_check(self._handle, expect("query", query, Query)._handle)

    def _matches(self, client: _native.Handle) -> tuple[Matches, str | None]:
        rows, payloads, shortfall = _native.answer_matches(self._handle, client)
        shape = len(rows), self.interface.plan.payloads
        return Matches(np.array(rows, np.int64), np.array(payloads, np.int64).reshape(shape)), shortfall

    def sure_matches(self, client: Client) -> tuple[Matches, str | None]:
        """Rows that surely match, and why `decrypt` would refuse, in which case there may be others."""
        return self._matches(expect("client", client, Client)._handle)

    def _decrypted(self, client: _native.Handle, request: Any) -> int | Matches | Scores:
        if request is not None:
            self.check_answers(request)
        if self.wanted == "count":
            return _native.answer_count(self._handle, client)
        if self.wanted == "scores":
            rows, values = _native.answer_scores(self._handle, client)
            return Scores(np.array(rows, np.int64), np.array(values))
        matches, shortfall = self._matches(client)
        if shortfall:
            raise ResultError(shortfall)
        return matches

    def __repr__(self) -> str:
        return f"<vulkhe.search.Answer with {self.wanted}>"
