"""Text as the categories that a model knows. Many models take any other text without a word."""

from __future__ import annotations

import argparse
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from ... import _labels
from ..._errors import InputError
from ..reporting import logger
from ..wording import counted
from .needs import Column

_DECORATION = re.compile(r"\x1b\[[0-9;]*m|</?\w+>")


def _respelled(text: str) -> str:
    """Without the differences that change no meaning: letter case, spaces, and how letters are stored."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _outline(text: str) -> str:
    """Without those that may: accents, punctuation, and the zeros that a spreadsheet drops from a code."""
    if code := re.fullmatch(r"0*(\d+)([.,]0*)?", text.strip()):
        return code[1]
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", _DECORATION.sub("", text)).casefold()))


def _misdecoded(text: str) -> str:
    """As its UTF-8 looks once Excel has opened it as Windows-1252."""
    return text.encode().decode("cp1252", "replace")


def matched(
    cells: Sequence[Any],
    column: Column,
    options: argparse.Namespace,
    where: Callable[[int], str],
    gaps: Collection[str],
    is_encoding_guessed: bool = False,
) -> Any:
    """Each cell as a category, as NaN if it is missing, or else as it is."""
    known, alike, near = set(column.categories), defaultdict(list), defaultdict(list)
    for own in column.categories:
        alike[_respelled(own)].append(own)
        for outline in {_outline(own), _outline(_misdecoded(own))} - {""}:
            near[outline].append(own)

    def stop(cell: str, fault: str) -> InputError:
        return InputError(f"{where(cells.index(cell))}: {cell!r} in column {column.name!r} {fault}")

    def meaning(cell: str) -> Any:
        if cell.strip() in options.missing:
            return np.nan
        if cell in known:
            return cell
        rivals = [] if options.exact_categories else alike.get(_respelled(cell), [])
        rivals = [own for own in rivals if own.strip() == cell.strip()] or rivals
        is_gap = cell.strip() in gaps
        if len(rivals) == 1 and (not is_gap or rivals[0].strip() == cell.strip()):
            return rivals[0]
        if is_gap and rivals:
            raise stop(
                cell, f"could be missing, or the category {rivals[0]!r}; respell it, or give --missing {cell}"
            )
        if is_gap:
            return np.nan
        if is_encoding_guessed and not cell.isascii():
            raise stop(
                cell, "is no category, and the file is not in UTF-8; give its --encoding, such as cp1252"
            )
        if column.takes_unknown and not options.exact_categories:
            if rivals := rivals or near.get(_outline(cell), []):
                raise stop(
                    cell,
                    f"is nearly the category {' or '.join(map(repr, rivals))}, but the model would take it "
                    "as unknown; respell it, or give --exact-categories if it is",
                )
        return cell

    meanings = {cell: meaning(cell) for cell in dict.fromkeys(own for own in cells if isinstance(own, str))}
    texts = {cell: own for cell, own in meanings.items() if isinstance(own, str)}
    if changed := [cell for cell, own in texts.items() if own.strip() != cell.strip()]:
        logger.warning(
            f"{where(cells.index(changed[0]))}: read {changed[0]!r} in column {column.name!r} as the "
            f"category {texts[changed[0]]!r} ({counted(len(changed), 'such spelling')}); to take text as it "
            "is, give --exact-categories"
        )
    if column.takes_unknown and (unknown := [cell for cell, own in texts.items() if own not in known]):
        logger.warning(
            f"{where(cells.index(unknown[0]))}: column {column.name!r} has {_labels.listed(unknown)}, which "
            "the model takes as unknown categories"
        )
    values = (meanings[own] if isinstance(own, str) else own for own in cells)
    return np.fromiter(values, object, len(cells))
