"""The line of the user's code, or the part of their model, that an operation comes from."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import NoReturn

from ._errors import Error, InputError, UnsupportedError

_LIBRARIES = {"vulkhe", "numpy", "scipy", "pandas", "torch", "contextlib", "copy"}
_part: ContextVar[str | None] = ContextVar("part", default=None)


def place() -> str:
    if part := _part.get():
        return part
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}" if frame else "an unknown line"


@contextmanager
def within(part: str) -> Iterator[None]:
    token = _part.set(part)
    try:
        yield
    finally:
        _part.reset(token)


def unsupported(what: str, alternative: str) -> NoReturn:
    raise UnsupportedError(f"{what} at {place()} cannot be done on encrypted values; {alternative}")


def ambiguous(what: str, reading: str, remedy: str) -> None:
    """Warns of what pandas would read differently."""
    warnings.warn(f"{what} at {place()} is read as NumPy reads it, {reading}; {remedy}", stacklevel=2)


@contextmanager
def as_refusals(what: str, *shapes: tuple[int, ...]) -> Iterator[None]:
    """Turns NumPy's objections to a call on arrays of these shapes into ours."""
    try:
        yield
    except Error:
        raise
    except TypeError as error:
        unsupported(f"{what} with these arguments", f"leave out or convert the unusual ones ({error})")
    except (ArithmeticError, IndexError, ValueError) as error:
        given = f" on {' and '.join(str(list(shape)) for shape in shapes)}" if shapes else ""
        raise InputError(
            f"{what}{given} fails at {place()}: {str(error).strip()}; the function gets one record, with no "
            "axis of records"
        ) from error
