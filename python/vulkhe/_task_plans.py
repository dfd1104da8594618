"""What totals and searches give and cost."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class StatisticPlan:
    """One result of a total, and the most that it can be off.

    Its shape has `groups` first, then `columns`, and last a covariance's other columns or a histogram's bins.
    """

    name: str
    kind: str
    shape: list[int]
    columns: list[str]
    groups: list[str]
    edges: list[float]
    error: float


@dataclass(frozen=True, repr=False)
class TotalsPlan:
    """Print it for a report. A sender's request has `request_bytes` for any number of records."""

    most_records: int
    request_bytes: int
    statistics: list[StatisticPlan]
    _report: str = field(compare=False)

    def __repr__(self) -> str:
        return self._report


@dataclass(frozen=True, repr=False)
class SearchPlan:
    """Print it for a report. With a threshold, `tolerance` is the gap.

    Rows lie in blocks, and one with few rows takes as long as a full one. `block_bytes` is the size of one
    that the client has encrypted at once, and any other encrypted one takes twice as much.
    """

    dimension: int
    length: float
    most_rows: int
    threshold: float | None
    tolerance: float
    most_matches: int
    payloads: int
    payload_limit: int
    degree: int
    depth: int
    secure: bool
    block_rows: int
    block_bytes: int
    key_bytes: int
    query_bytes: int
    memory_bytes: int
    _report: str = field(compare=False)

    def __repr__(self) -> str:
        return self._report


def parse(task: str, fields: dict[str, Any], report: str) -> TotalsPlan | SearchPlan | None:
    if task == "totals":
        statistics = [StatisticPlan(**own) for own in fields["statistics"]]
        return TotalsPlan(fields["most_records"], fields["request_bytes"], statistics, report)
    return SearchPlan(**fields, _report=report) if task == "search" else None
