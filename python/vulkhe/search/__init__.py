"""Finds the rows whose inner product with an encrypted query is above a threshold, or gives every score.

    interface = search.plan(128, threshold=0.8, payloads=7, payload_limit=512)
    client = vulkhe.Client(interface)
    index = search.Index(client, vectors, payloads, folder="index")
    searcher = search.Searcher(client.evaluation_keys())
    matches = client.decrypt(searcher.search(index, search.Query(client, vector)))

The rows are encrypted, or with `Index.unencrypted` the server's own. They stay on its disk.
"""

from __future__ import annotations

from .. import _native
from .._arguments import number, optional_whole, whole
from .._program import Interface
from .._task_plans import SearchPlan
from ._index import Index, encrypt_rows
from ._messages import Answer, Matches, Query, Scores
from ._searcher import Searcher

__all__ = ["Answer", "Index", "Matches", "Query", "Scores", "SearchPlan", "Searcher", "encrypt_rows", "plan"]

# Tracebacks and pickles then name the public place.
for _kind in (Answer, Index, Matches, Query, Scores, Searcher):
    _kind.__module__ = __name__


def plan(
    dimension: int,
    *,
    threshold: float | None = None,
    gap: float | None = None,
    tolerance: float | None = None,
    length: float = 1.0,
    most_rows: int = 1_000_000,
    most_matches: int | None = None,
    payloads: int = 0,
    payload_limit: int = 2**32,
    insecure_degree: int | None = None,
) -> Interface:
    """The interface that the client, the senders and the server share. Its `plan` is a report.

    Args:
        dimension: The values of a vector.
        threshold: A query gets the rows whose score is above it, or their count. With none, it gets every
            row's score, which is far quicker.
        gap: A score that is nearer to the threshold may be reported, in the place of an answer. The default
            is a twentieth of the largest score, and each halving takes a level.
        tolerance: The largest error of a score; a thousandth of the largest score by default.
        length: The greatest Euclidean length of a row or a query.
        most_rows: The rows that an index may be given in all, with those that are removed.
        most_matches: More are reported; 32 by default. With 0, a query can only count.
        payloads: How many whole numbers each row has, which come back with a match.
        payload_limit: What each is below. A lower one makes answers smaller.
        insecure_degree: Uses a ring of this degree with no security, for quick tests.

    Raises:
        PlanError: No ring has room for the gap or the tolerance.
    """
    reals = {"threshold": threshold, "gap": gap, "tolerance": tolerance}
    settings = {
        **{name: None if own is None else number(name, own) for name, own in reals.items()},
        "dimension": whole("dimension", dimension, 1),
        "length": number("length", length),
        "most_rows": whole("most_rows", most_rows, 1, 2**32),
        "most_matches": optional_whole("most_matches", most_matches),
        "payloads": whole("payloads", payloads),
        "payload_limit": whole("payload_limit", payload_limit, 1, 2**63 + 1),
        "insecure_degree": optional_whole("insecure_degree", insecure_degree),
    }
    return Interface._wrap(None, _native.search_plan(settings))._trusted(insecure_degree is not None)
