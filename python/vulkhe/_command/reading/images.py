"""Images: one file, a folder of them, or a list of their paths."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..._errors import InputError
from ..reporting import UsageError
from .needs import Records

# The column that a folder has for --keep.
_FILE = "file"
_SUFFIXES = {
    ".avif",
    ".bmp",
    ".gif",
    ".jfif",
    ".jpeg",
    ".jpg",
    ".pgm",
    ".png",
    ".ppm",
    ".tif",
    ".tiff",
    ".webp",
}


def are_at(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in _SUFFIXES


def read(path: Path, options: argparse.Namespace, keep: Sequence[str]) -> Records:
    """Those of a folder come in the order of their names. Hidden files and subfolders are left out."""
    if options.columns or options.drop or set(keep) - {_FILE}:
        raise UsageError(f"{path} is no table; it has only the images' names, for `--keep {_FILE}`")
    path.stat()
    shown = (own for own in path.iterdir() if not own.name.startswith(".")) if path.is_dir() else [path]
    files = sorted(own for own in shown if own.suffix.lower() in _SUFFIXES and not own.is_dir())
    if not files:
        raise InputError(f"{path} has no images; give a folder with files such as .jpg or .png right in it")
    return Records(files, None, {_FILE: [own.name for own in files]} if keep else {})


def beside(path: Path, listed: Records) -> Records:
    """Relative paths start from the folder of the file that lists them."""
    files = [
        path.parent / own.strip() if isinstance(own, str) and own.strip() else None for own in listed.data
    ]
    return Records(files, listed.lines, listed.kept)
