"""Outcomes, warnings and errors, as text or as JSON, and their exit codes."""

from __future__ import annotations

import argparse
import io
import json
import logging
import math
import sys
import traceback
import warnings
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

from .._errors import Error
from . import wording

logger = logging.getLogger("vulkhe")
_SHOWN_REFUSALS = 5
# Bounded, since a server runs for long.
_warnings: deque[str] = deque(maxlen=100)


class Exit(IntEnum):
    DONE = 0
    BUG = 1
    USAGE = 2
    REFUSED = 3
    INPUT = 4
    UNSUPPORTED = 5
    SERVICE = 6
    MISMATCH = 7
    DEVICE = 8
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class UsageError(Error):
    """The command line is wrong."""


# By the name of an exception's class, or else of its nearest base.
_EXITS = {
    "UsageError": Exit.USAGE,
    "UnsupportedError": Exit.UNSUPPORTED,
    "PlanError": Exit.UNSUPPORTED,
    "ServiceError": Exit.SERVICE,
    "MismatchError": Exit.MISMATCH,
    "DeviceError": Exit.DEVICE,
    "MemoryError": Exit.DEVICE,
    "KeyboardInterrupt": Exit.INTERRUPTED,
    "OSError": Exit.INPUT,
}


def _tell(text: str) -> None:
    if sys.stderr:
        print(f"vulkhe: {text}", file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = wording.with_flags(record.getMessage())
        if record.levelno >= logging.WARNING:
            _warnings.append(text)
            text = f"{record.levelname.lower()}: {text}"
        _tell(text)


@contextmanager
def messages() -> Iterator[None]:
    """Shows logs and Python's warnings on stderr, and keeps them for the JSON."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _warnings.clear()
    handler = _Handler()
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            yield
    finally:
        logger.removeHandler(handler)


def _strict(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, Mapping):
        return {key: _strict(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _print_json(code: Exit, fields: Mapping[str, Any]) -> None:
    print(json.dumps(_strict({"exit_code": int(code), **fields, "warnings": list(_warnings)})))


def done(arguments: argparse.Namespace, text: str, fields: Mapping[str, Any], code: Exit = Exit.DONE) -> int:
    if arguments.json:
        _print_json(code, fields)
    else:
        print(text)
    return code


def refusal_lines(reasons: Mapping[int, str], lines: Sequence[int] | None) -> list[str]:
    """The first few reasons, each after its line of a CSV, or else its record's number."""
    shown = [
        f"{f'line {lines[row]}' if lines else f'record {row}'}: {wording.reason(reasons[row])}"
        for row in sorted(reasons)[:_SHOWN_REFUSALS]
    ]
    return shown + [f"and {len(reasons) - len(shown)} more"] * (len(reasons) > len(shown))


def done_with_records(
    arguments: argparse.Namespace,
    count: int,
    reasons: Mapping[int, str],
    lines: Sequence[int] | None,
    deed: tuple[str, Mapping[str, Any]] | None = None,
) -> int:
    """For a subcommand that wrote so many records to `arguments.out`, or did that `deed` with them."""
    words, named = deed or (f"Wrote {arguments.out}", {"out": str(arguments.out)})
    for line in refusal_lines(reasons, lines):
        _tell(f"refused: {line}")
    refused = [
        {"record": row, "line": lines[row] if lines else None, "reason": wording.reason(reasons[row])}
        for row in sorted(reasons)
    ]
    text = f"{words}: {wording.counted(count, 'record')}, {len(refused) or 'none'} refused"
    fields = {**named, "records": count, "refused": refused}
    return done(arguments, text, fields, Exit.REFUSED if refused else Exit.DONE)


def _explained(error: BaseException) -> str:
    if isinstance(error, Error):
        return wording.with_flags(str(error))
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if isinstance(error, MemoryError):
        return "there is not enough memory; use fewer records at a time"
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    traceback.print_exception(error)
    return f"vulkhe failed inside ({error!r}); please report this"


def failure(error: BaseException, as_json: bool) -> int:
    names = [kind.__name__ for kind in type(error).__mro__]
    otherwise = Exit.INPUT if isinstance(error, Error) else Exit.BUG
    code, message = next((_EXITS[name] for name in names if name in _EXITS), otherwise), _explained(error)
    _tell(f"error: {message}")
    if as_json:
        kind = "FileError" if isinstance(error, OSError) else names[0]
        _print_json(code, {"error": {"kind": kind, "message": message}})
    return code
