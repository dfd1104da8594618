"""Which rows under a CSV's header are records."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..reporting import logger
from ..wording import counted
from . import header, numbers
from .columns import Choice
from .header import Layout, Row
from .needs import Needs

_SUMMARY = re.compile(
    r"\W*((grand|sub) ?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|average|mean|итого|合計|合计)\W*",
    re.IGNORECASE,
)
# As in a spreadsheet with a total, a mean and a count.
_SUMMARY_ROWS = 3


def _require_one_width(path: Path, rows: Sequence[Row], layout: Layout, has_texts: bool) -> None:
    """A cell too many or too few may have moved the others, so it is no fault of that record alone."""
    model = layout.header or rows[0]
    width = len(model.cells)
    named = (
        max(place for place, cell in enumerate(model.cells, 1) if cell.strip()) if layout.header else width
    )
    # Some programs end the header, or else every record, with a delimiter.
    usual = len(rows[0].cells)
    if usual >= named and all(
        len(row.cells) == usual and not "".join(row.cells[width:]).strip() for row in rows
    ):
        return
    row = next(own for own in rows if len(own.cells) != width)
    remedy = f"mend it, or leave it out with --skip-line {row.line}"
    if len(row.cells) > width and has_texts:
        remedy += f"; a text that holds {layout.delimiter!r} needs quotes around it"
    elif len(row.cells) > width and layout.delimiter == ",":
        remedy += "; if a comma is a decimal mark, " + (
            "give --decimal ," if width == 1 else "quote the number"
        )
    raise InputError(
        f"{path}, line {row.line}: {row} has {counted(len(row.cells), 'cell')}, and line {model.line} has "
        f"{width}; {remedy}"
    )


def records_of(
    path: Path, lines: list[str], layout: Layout, options: argparse.Namespace, has_texts: bool = False
) -> list[Row]:
    """All of one width."""
    skipped = set(options.skip_line)
    # Blanked, so that a broken quote can be skipped too.
    lines = ["\n" if number in skipped else own for number, own in enumerate(lines, 1)]
    rows = header.rows_of(path, lines, layout.start, layout.delimiter, True)
    everything = [row for row in rows if row.line not in skipped]
    filled = [row for row in everything if row.filled]
    if filled:
        _require_one_width(path, filled, layout, has_texts)
    width = len((filled or [layout.header or everything[0]])[0].cells)
    if options.empty_rows == "keep":
        return [row if row.filled else row._replace(cells=[""] * width) for row in everything]
    if options.empty_rows == "skip":
        return filled
    if width == 1:
        # Quotes are how pandas and the csv module tell a missing value from an empty line.
        filled = [row for row in everything if row.filled or '"' in lines[row.line - 1]]
    taken = {row.line for row in filled}
    end = max(taken, default=0)
    doubtful = [row for row in everything if row.line < end and row.line not in taken]
    if doubtful and width == 1:
        raise InputError(
            f"{path}, line {doubtful[0].line}: in a file of one column, an empty line could be a record "
            "with a missing value; give --empty-rows keep, or --empty-rows skip"
        )
    if bare := [row.line for row in doubtful if len(row.cells) == width]:
        logger.warning(
            f"{path}: skipped {counted(len(bare), 'row')} of empty cells, from line {bare[0]}; if such rows "
            "are records, give --empty-rows keep"
        )
    return filled


def _is_sum(values: Sequence[Any]) -> bool:
    """Whether the last record adds up the others, in every column where it has a number."""
    columns = [own for own in values if own.dtype.kind == "f" and np.isfinite(own[-1])]
    return any(np.count_nonzero(np.nan_to_num(own[:-1])) >= 3 and own[-1] for own in columns) and all(
        math.isclose(sum(filter(math.isfinite, own[:-1].tolist())), own[-1], rel_tol=1e-6) for own in columns
    )


def no_record(path: Path, row: Row, what: str) -> InputError:
    return InputError(
        f"{path}, line {row.line}: {row} looks like {what}; leave it out with --skip-line {row.line}, or "
        "if it is a record, give --all-rows"
    )


def require_only_records(
    path: Path,
    rows: Sequence[Row],
    layout: Layout,
    needs: Needs,
    choices: Sequence[Choice],
    values: Mapping[int, Any],
) -> None:
    """Stops at a row that would otherwise get a result of its own, or shift the others'."""
    stop = partial(no_record, path)
    used = [(column, place) for column, place in choices if place is not None and column.is_read]
    for number, row in enumerate(rows):
        is_copy = layout.header is not None and row.cells == layout.header.cells
        may_be_one = is_copy or needs.is_named and number < header.SEARCHED_ROWS
        if may_be_one and not _has_number(row) and (is_copy or header.names_in(row, needs) == len(choices)):
            raise stop(row, "a second header")
    if len(rows) < 2:
        return
    first, last = rows[0], rows[-1]
    numeric = [place for own, place in used if not own.categories and numbers.is_number(rows[1].cells[place])]
    if not _has_number(first) and sum(isinstance(values[place][0], str) for place in numeric) > 1:
        raise stop(first, "a row of units")
    known = {own for column, _ in used for own in column.categories}
    for row in rows[1:][-_SUMMARY_ROWS:]:
        for place, cell in enumerate(row.cells):
            if _SUMMARY.fullmatch(cell) and cell not in known:
                if sum(other.cells[place] == cell for other in rows) == 1:
                    raise stop(row, "a row of totals")
    note = last.cells[0].strip()
    if last.filled == 1 < rows[-2].filled and note not in known and not numbers.is_number_or_gap(note):
        raise stop(last, "a footer")
    if _is_sum([values[place] for _, place in used]):
        raise stop(last, "a row of totals")


def _has_number(row: Row) -> bool:
    return any(map(numbers.is_number, row.cells))
