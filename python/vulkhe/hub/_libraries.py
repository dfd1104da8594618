"""Calls into Hugging Face's libraries, silently and with our errors."""

from __future__ import annotations

import importlib
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .._errors import Error, UnsupportedError

_LONGEST_CAUSE = 400
_LOGGERS = ("huggingface_hub", "timm", "transformers")


def cause_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:_LONGEST_CAUSE].rstrip('.')}"


@contextmanager
def failing_as(kind: type[Error], fault: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except (Error, MemoryError):
        raise
    except Exception as error:
        raise kind(f"{fault} ({cause_of(error)}); {remedy}") from error


def _hide_bars(undo: ExitStack) -> None:
    from huggingface_hub import utils

    undo.callback(
        utils.disable_progress_bars if utils.are_progress_bars_disabled() else utils.enable_progress_bars
    )
    utils.disable_progress_bars()
    if "transformers" in sys.modules:
        from transformers.utils import logging as bars

        if bars.is_progress_bar_enabled():
            undo.callback(bars.enable_progress_bar)
            bars.disable_progress_bar()


@contextmanager
def quiet(*packages: str, hides_warnings: bool = True) -> Iterator[None]:
    """Imports the packages, and turns off their logs and bars for a while."""
    with ExitStack() as undo:
        if hides_warnings:
            undo.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore")
        for package in ["huggingface_hub.utils", *packages]:
            try:
                importlib.import_module(package)
            except ImportError as error:
                raise UnsupportedError(
                    f"reading this model takes the `{package.partition('.')[0]}` package ({error}); run "
                    "`pip install 'vulkhe[hub]'`"
                ) from error
        for logger in map(logging.getLogger, _LOGGERS):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        _hide_bars(undo)
        yield
