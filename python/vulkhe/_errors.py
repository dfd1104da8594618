"""One hierarchy for every refusal. The native module raises these by name."""

from __future__ import annotations


class Error(Exception):
    """Anything that vulkhe refuses. `records` holds the numbers of those at fault, if that is known."""

    def __init__(self, message: str, records: range | None = None) -> None:
        super().__init__(message)
        self.records = records


class InputError(Error, ValueError):
    """Data or an argument is of the wrong kind, shape or size."""


class UnsupportedError(Error, TypeError):
    """A model does something that cannot be done under encryption."""


class PlanError(Error):
    """No plan meets the tolerance. The message names the operation that makes it so."""


class ResultError(Error):
    """A result overflowed, or its record left a calibrated range, so it is withheld."""


class MismatchError(Error):
    """Objects belong to different programs, keys or parameters."""


class FileError(Error):
    """A file is missing, damaged, or of another kind."""


class DeviceError(Error):
    """A device or a worker is missing, lost or full."""


class SchemeError(Error):
    """Parameters, levels, scales or keys do not allow a step that was asked for by hand."""
