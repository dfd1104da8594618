"""Records from a file, as the library takes them."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..._errors import FileError, InputError
from ..reporting import UsageError
from . import arrays, delimited, images, parquet, texts
from .needs import Needs, Records

_ZIP = b"PK\x03\x04"
_OTHERS = {
    (_ZIP, b"\xd0\xcf\x11\xe0"): "a workbook or an archive; save its table as CSV",
    (b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ"): "compressed; unpack it first",
    (b"VKHP\x01\x00", b"VKHP\x02\x00"): "one of vulkhe's own files; check the order of the arguments",
}


def read(path: Path, needs: Needs, options: argparse.Namespace, keep: Sequence[str] = ()) -> Records:
    """The content tells the format, and is read once, so a pipe will do."""
    if needs.takes_images and images.are_at(path):
        return images.read(path, options, keep)
    data, suffix = path.read_bytes(), path.suffix.lower()
    if suffix in (".npy", ".npz") or data.startswith(b"\x93NUMPY"):
        if keep:
            raise UsageError(f"{path} has no columns for --keep; give a CSV or Parquet file")
        return Records(arrays.read(path, data, needs, options))
    for starts, what in _OTHERS.items():
        if data.startswith(starts):
            raise FileError(f"{path} is {what}")
    if needs.text_counts:
        records = texts.read(path, data, needs, options, keep)
        return images.beside(path, records) if needs.takes_images else records
    if len(needs.inputs) > 1:
        raise InputError(
            f"the model has the inputs {list(needs.inputs)}, and {path} is one table; give an .npz file with "
            "an array for each"
        )
    if len(needs.shape) > 1:
        raise InputError(f"a record has shape {needs.shape}, which is no row of {path}; give an .npy file")
    return (parquet if parquet.is_parquet(path, data) else delimited).read(path, data, needs, options, keep)
