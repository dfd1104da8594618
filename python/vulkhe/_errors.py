"""One hierarchy for every refusal. The native module raises these by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from types import MappingProxyType
from typing import TypeVar

Own = TypeVar("Own", bound="Error")
# A message gives the reasons for so many records, and the numbers of so many runs of others.
_MOST_REASONS, _MOST_RUNS = 5, 100


class _Rows(tuple[int, ...]):
    """Records' numbers with gaps between them. Like a range, it has a start and a stop."""

    @property
    def start(self) -> int:
        return self[0]

    @property
    def stop(self) -> int:
        return self[-1] + 1


def _runs(rows: Sequence[int]) -> list[str]:
    groups = ([row for _, row in run] for _, run in groupby(enumerate(rows), lambda pair: pair[1] - pair[0]))
    return [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in groups]


class Error(Exception):
    """Anything that vulkhe refuses.

    `records` holds the numbers of all those at fault, if that is known, and `reasons` has each one's reason.
    """

    reasons: Mapping[int, str] = MappingProxyType({})

    def __init__(self, message: str, records: Sequence[int] | None = None) -> None:
        super().__init__(message)
        self.records = records

    @classmethod
    def of_records(cls: type[Own], reasons: Mapping[int, str]) -> Own:
        """One error for the records with these numbers and reasons."""
        rows = sorted(reasons)
        lines, runs = list(dict.fromkeys(reasons[row] for row in rows))[:_MOST_REASONS], _runs(rows)
        if len(rows) > 1:
            listed = ", ".join(runs[:_MOST_RUNS]) + ", and more, in `records`" * (len(runs) > _MOST_RUNS)
            lines.insert(0, f"{len(rows)} records are refused ({listed}); `reasons` has each one's reason")
        error = cls("\n".join(lines), range(rows[0], rows[-1] + 1) if len(runs) == 1 else _Rows(rows))
        error.reasons = {row: reasons[row] for row in rows}
        return error


class InputError(Error, ValueError):
    """Data or an argument is of the wrong kind, shape or size."""


class UnsupportedError(Error, TypeError):
    """A model does something that cannot be done under encryption."""


class PlanError(Error):
    """No plan meets the tolerance. The message names the operation that makes it so."""


class ResultError(Error):
    """A result overflowed, or its record left a calibrated range, so it is withheld."""


class LimitError(Error):
    """A total, an index or a secret's shareable decryptions have come to their stated limit."""


class MismatchError(Error):
    """Objects belong to different programs, keys or parameters."""


class FileError(Error):
    """A file is missing, damaged, or of another kind."""


class DeviceError(Error):
    """A device or a worker is missing, lost or full."""


class ServiceError(Error):
    """A server refuses a call, does not answer, or cannot start."""


class SchemeError(Error):
    """Parameters, levels, scales or keys do not allow a step that was asked for by hand."""
