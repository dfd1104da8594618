"""NumPy's files, which also hold records of several axes or several inputs."""

from __future__ import annotations

import argparse
import io
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import FileError, InputError
from ..reporting import UsageError
from . import columns
from .needs import Needs


def _loaded(path: Path, data: bytes) -> Any:
    remedy = "save an array of numbers with `np.save`, or give a CSV or Parquet file"
    if not data.startswith((b"\x93NUMPY", b"PK")):
        raise FileError(f"{path} is not one of NumPy's files; {remedy}")
    try:
        found = np.load(io.BytesIO(data), allow_pickle=False)
        return found if isinstance(found, np.ndarray) else {name: found[name] for name in found.files}
    # Its header's parser and each decompressor have errors of their own.
    except Exception as error:
        raise FileError(f"{path} cannot be read ({error}); {remedy}") from error


def read(path: Path, data: bytes, needs: Needs, options: argparse.Namespace) -> Any:
    found = _loaded(path, data)
    if isinstance(found, np.ndarray):
        if options.columns or options.drop:
            raise UsageError(f"--columns and --drop do not apply to {path}; save only what the model takes")
        if len(needs.inputs) > 1:
            raise InputError(f"the model has the inputs {list(needs.inputs)}; give an .npz file with each")
        return found
    names = [list(found)[place] for place in columns.offered(path, list(found), options)]
    places = [own for own in columns.places(names, needs.inputs) if isinstance(own, int)]
    is_in_order = len(names) == 1 or options.columns or names == [f"arr_{own}" for own in range(len(names))]
    if places and len(places) == len(needs.inputs):
        names = [names[place] for place in places]
    elif not is_in_order or len(names) < max(len(needs.inputs), 1):
        raise InputError(
            f"{path} has the arrays {names}, and the model the inputs {list(needs.inputs)}; name them alike, "
            "or list them in the model's order with --columns"
        )
    return found[names[0]] if len(names) == 1 else tuple(found[name] for name in names)
