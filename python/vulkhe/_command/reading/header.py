"""Finds a CSV's delimiter and its header, under any titles."""

from __future__ import annotations

import argparse
import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ... import _labels
from ..._errors import InputError
from . import columns, numbers
from .needs import Needs

# The comma is last, since a file of any other kind may have decimal commas.
_DELIMITERS = "\t;|,"
SEARCHED_ROWS = 100
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)


class Row(NamedTuple):
    # Its first and its last, from 1.
    line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(own.strip()) for own in self.cells)

    def __str__(self) -> str:
        return _labels.listed(own[:40] for own in self.cells)


class Layout(NamedTuple):
    delimiter: str
    header: Row | None
    # The lines before the first record.
    start: int


def rows_of(path: Path, lines: list[str], start: int, delimiter: str, is_strict: bool) -> Iterator[Row]:
    """Those after so many lines. Unless it is strict, a quote that is never closed swallows the rest."""
    # Spaces may belong to a category, so they are skipped only where they would hide a quote.
    is_padded = delimiter == " " or any(re.search(f'{re.escape(delimiter)} +"', own) for own in lines)
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=is_padded, strict=is_strict)
    line = start + 1
    try:
        for cells in reader:
            yield Row(line, start + reader.line_num, cells)
            line = start + reader.line_num + 1
    except csv.Error as error:
        if is_strict:
            raise InputError(
                f"{path}, line {line}: the quotes in {lines[line - 1].strip()[:80]!r} do not pair up "
                f"({error}); close each right before a delimiter, and double those inside a cell"
            ) from error


def names_in(row: Row, needs: Needs) -> int:
    """How many of the model's columns it names, even twice."""
    found = columns.places(row.cells, [own.name for own in needs.columns])
    return sum(isinstance(own, int) or not own.startswith("lacks") for own in found)


def _by_names(path: Path, tops: dict[str, list[Row]], needs: Needs) -> Layout:
    candidates = [(delimiter, row) for delimiter, rows in reversed(tops.items()) for row in rows]
    delimiter, row = max(candidates, key=lambda own: (names_in(own[1], needs), own[1].filled))
    if not names_in(row, needs):
        raise InputError(
            f"{path} has no header with the columns {_labels.listed(own.name for own in needs.columns)}; "
            f"line {candidates[0][1].line} has {candidates[0][1]}; add one, or give --delimiter or "
            "--encoding, or --no-header if the columns are in that order"
        )
    # Sorting a sheet can move its header among the records.
    for above in tops[delimiter][: tops[delimiter].index(row)]:
        if len(above.cells) == len(row.cells) and 2 * sum(map(numbers.is_number, above.cells)) > row.filled:
            raise InputError(
                f"{path}, line {above.line}: {above} looks like a record, but is above the header; move it, "
                f"or if it is a title, give --header-line {row.line}"
            )
    return Layout(delimiter, row, row.last_line)


def _usual_width(rows: Sequence[Row]) -> int:
    """The number of cells that most rows have. Of a tie, the later wins, since titles come first."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0] if rows else 0


def _by_content(path: Path, delimiter: str, rows: list[Row], needs: Needs) -> Layout:
    """With no names to look for, the header is the row of text above the first record."""
    known, width = {own for column in needs.columns for own in column.categories}, _usual_width(rows)

    def is_value(cell: str) -> bool:
        return cell in known or bool(cell.strip()) and numbers.is_number_or_gap(cell)

    def unclear(row: Row) -> InputError:
        return InputError(
            f"{path}, line {row.line}: {row} could be a header, a title or a record; give the header's line "
            "with --header-line, or give --no-header"
        )

    first = next((row for row in rows if len(row.cells) >= width and any(map(is_value, row.cells))), None)
    above = rows[: rows.index(first)] if first else rows[:1]
    if first:
        below = rows[len(above) + 1 :]
        has_names = any(
            cell.strip()
            and not is_value(cell)
            and any(numbers.is_number(other) for row in below for other in row.cells[place : place + 1])
            for place, cell in enumerate(first.cells)
        )
        if columns.only_count(first.cells) and not above or has_names and not _is_full(above[-1:], first):
            raise unclear(first)
    if not above:
        return Layout(delimiter, None, 0)
    if not _is_full(above[-1:], first or above[-1]):
        raise unclear(above[-1])
    if len(above) > 1 and above[-2].filled >= above[-1].filled:
        raise unclear(above[-2])
    return Layout(delimiter, above[-1], above[-1].last_line)


def _is_full(headers: Sequence[Row], record: Row) -> bool:
    """Whether one has a name for each cell, apart from that of an index."""
    return any(
        len(own.cells) >= record.filled and own.filled >= record.filled - (not own.cells[0].strip())
        for own in headers
    )


def find(path: Path, lines: list[str], needs: Needs, options: argparse.Namespace) -> Layout:
    hint = _EXCEL_HINT.fullmatch(lines[0]) if lines else None
    start = options.header_line - 1 if options.header_line else int(bool(hint))
    # In a file of one column, nothing shows the delimiter, and it must not be the decimal mark.
    otherwise = ";" if options.decimal == "," else ","
    delimiters = options.delimiter or (hint[1] if hint else _DELIMITERS.replace(otherwise, "") + otherwise)
    tops = {}
    for delimiter in delimiters:
        rows = rows_of(path, lines[: start + 10 * SEARCHED_ROWS], start, delimiter, False)
        wanted = (row for row in rows if row.filled and row.line not in options.skip_line)
        if found := list(islice(wanted, 1 if options.header_line else SEARCHED_ROWS)):
            tops[delimiter] = found
    if not tops:
        where = f" from line {options.header_line}" if options.header_line else ""
        raise InputError(f"{path} is empty{where}; give a header and a row for each record")
    if needs.is_named and not options.no_header:
        return _by_names(path, tops, needs)
    splitting = (
        own
        for own in sorted(tops, key=_DELIMITERS.find)
        if _usual_width(tops[own]) > 1 and own != options.decimal
    )
    delimiter = next(splitting, list(tops)[-1])
    if options.no_header:
        return Layout(delimiter, None, start)
    if options.header_line:
        return Layout(delimiter, tops[delimiter][0], tops[delimiter][0].last_line)
    layout = _by_content(path, delimiter, tops[delimiter], needs)
    return layout._replace(start=max(layout.start, start))
