"""Progress bars for long work in a terminal or a notebook, if tqdm is installed."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

DELAY_SECONDS = 1.0
_PLAIN_WIDTH = 20
_has_fallback = False


@contextmanager
def plain_bars() -> Iterator[None]:
    """Shows bars even without tqdm. A library should not do so unasked, but the command does."""
    global _has_fallback
    before, _has_fallback = _has_fallback, True
    try:
        yield
    finally:
        _has_fallback = before


class _PlainBar:
    """The part of tqdm's bar that `Bar` uses."""

    def __init__(self, title: str, start: float) -> None:
        self._title, self._start, self._shown = title, start, ""
        self.n = 0
        self.total: int | None = None

    def update(self, step: int) -> None:
        self.n += step
        share = min(self.n / (self.total or 1), 1)
        bar = f"{share:4.0%} [{'#' * int(share * _PLAIN_WIDTH):<{_PLAIN_WIDTH}}] " if self.total else ""
        self._show(f"{self._title}: {bar}{time.monotonic() - self._start:.0f} s")

    def close(self) -> None:
        self._show("")

    def _show(self, line: str) -> None:
        if line != self._shown:
            print(f"\r{line:<{len(self._shown)}}", end="\r", file=sys.stderr, flush=True)
            self._shown = line


class Bar:
    """Takes reports of the work done and all of it. It shows nothing until the work has taken a while."""

    def __init__(self, title: str) -> None:
        self._title, self._start = title, time.monotonic()
        self._bar: Any = None
        self._is_due = True

    def __call__(self, done: int, total: int) -> None:
        if self._is_due and time.monotonic() - self._start >= DELAY_SECONDS:
            self._is_due = False
            self._bar = self._opened(total)
        if self._bar is not None:
            self._bar.total = total or None
            self._bar.update(done - self._bar.n)

    def _opened(self, total: int) -> Any:
        if not ("ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())):
            return None
        try:
            from tqdm import tqdm
        except ImportError:
            return _PlainBar(self._title, self._start) if _has_fallback else None
        shape = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: {elapsed}"
        return tqdm(desc=self._title, total=total or None, leave=False, bar_format=shape)

    def __enter__(self) -> Bar:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
