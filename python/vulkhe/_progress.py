"""Progress bars for long work in a terminal or a notebook, if tqdm is installed."""

from __future__ import annotations

import sys
import time
from typing import Any

DELAY_SECONDS = 1.0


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
            return None
        shape = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: {elapsed}"
        return tqdm(desc=self._title, total=total or None, leave=False, bar_format=shape)

    def __enter__(self) -> Bar:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
