"""Calls into `torch.export`, silently and with our errors."""

from __future__ import annotations

import contextlib
import io
import logging
import traceback
import warnings
from collections.abc import Iterator

import torch

from .._errors import UnsupportedError
from .steps import users_line

_LONGEST_CAUSE = 400


def cause_of(error: BaseException) -> str:
    """Its kind, the user's line, and its first paragraph."""
    line = users_line((own.filename, own.lineno) for own in traceback.extract_tb(error.__traceback__))
    text = " ".join(str(error).strip().partition("\n\n")[0].split())[:_LONGEST_CAUSE].rstrip(".")
    return f"{type(error).__name__}{f' at {line}' if line else ''}: {text}"


@contextlib.contextmanager
def exporting() -> Iterator[None]:
    disabled = logging.root.manager.disable
    # A failing export logs and prints its partial graph.
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()), torch.no_grad():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        remedy = (
            "a branch or a length depends on a tensor's values, so use `torch.where` or a plain number"
            if "DataDependent" in type(error).__name__
            else "change it so that `torch.export.export` takes it"
        )
        raise UnsupportedError(f"PyTorch cannot export the module ({cause_of(error)}); {remedy}") from error
    finally:
        logging.disable(disabled)
