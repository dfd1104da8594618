"""Files with the values of stored or clear inputs, and with a search's rows."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import _data
from .._errors import InputError
from .._program import Input, Interface
from . import options, reading
from .reading.needs import Needs, plain_columns


def values(path: Path, inputs: Sequence[Input], kind: str, reader: argparse.Namespace | None = None) -> Any:
    """A table's rows are one matrix, or its one row a vector."""
    if not inputs:
        raise InputError(f"the program has no {kind} inputs; compile it with --{kind}")
    first = inputs[0]
    shape = first.shape[1:] if len(first.shape) == 2 else first.shape
    columns = plain_columns(
        first.columns if shape == first.shape else (), 0 if shape[1:] else (shape or (1,))[0]
    )
    needs = Needs(tuple(own.name for own in inputs), columns, bool(first.columns), shape)
    return reading.read(path, needs, reader or options.usual_reading()).data


def rows(interface: Interface, path: Path, arguments: argparse.Namespace) -> tuple[Any, Any]:
    """The vectors, and the payloads that --payloads names."""
    vectors = reading.read(path, Needs.of(interface._require("search")), arguments).data
    if not arguments.payloads:
        return vectors, None
    count = interface.plan.payloads
    needs = Needs(("payloads",), plain_columns((), count), False, (count,))
    payloads = reading.read(arguments.payloads, needs, options.usual_reading()).data
    if not isinstance(payloads, np.ndarray) or payloads.dtype.kind not in "iu":
        payloads = _data.records("payloads", payloads, (count,), ())
    return vectors, payloads
