"""From a text file's bytes to its lines."""

from __future__ import annotations

import codecs
import io
import re
from pathlib import Path

from ..._errors import FileError
from ..reporting import logger

# UTF-32's mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY = re.compile("[\x00-\x08]")


def _evident_encoding(data: bytes) -> str | None:
    if marked := [name for mark, name in _MARKS.items() if data.startswith(mark)]:
        return marked[0]
    start = data[:1024]
    for offset, name in enumerate(["utf-16-be", "utf-16-le"]):
        if start[offset::2].count(0) > len(start) / 3:
            return name
    return None


def _split(text: str) -> list[str]:
    # `splitlines` would also break at characters that a cell may hold.
    return io.StringIO(text, newline="").readlines()


def warn_of_guess(path: Path) -> None:
    logger.warning(f"{path} is not in UTF-8, and was read as Windows-1252; else give --encoding")


def lines_of(path: Path, data: bytes, encoding: str | None) -> tuple[list[str], bool]:
    """And whether Windows-1252 was guessed, for lack of anything better."""
    encoding, is_guessed = encoding or _evident_encoding(data), False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise FileError(f"{path} is not in {encoding} ({error}); give the right --encoding") from error
        text, is_guessed = data.decode("cp1252", "replace"), True
    if found := _BINARY.search(text):
        raise FileError(
            f"{path} is not text: line {len(_split(text[: found.end()]))} has the byte {found[0]!r}; give a "
            "CSV, Parquet or .npy file, or the right --encoding"
        )
    # DOS ends a file with Ctrl-Z.
    return _split(text.lstrip("\ufeff").removesuffix("\x1a")), is_guessed
