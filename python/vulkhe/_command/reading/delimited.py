"""CSV files as people save them. What could be read in two ways is an error that names a flag."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..reporting import logger
from . import categories, columns, header, numbers, rows, text
from .needs import Needs, Records


def read(path: Path, data: bytes, needs: Needs, options: argparse.Namespace, keep: Sequence[str]) -> Records:
    lines, is_guessed = text.lines_of(path, data, options.encoding)
    layout = header.find(path, lines, needs, options)
    records = rows.records_of(path, lines, layout, options)
    width = len((records[0] if records else layout.header or header.Row(0, 0, [])).cells)
    cells = [[row.cells[place] for row in records] for place in range(width)]
    if layout.header:
        names = layout.header.cells[:width]
    else:
        # A delimiter at the end of each line makes no column.
        is_spare = width > max(len(needs.columns), 1) and not "".join(cells[-1]).strip()
        names = [str(number + 1) for number in range(width - is_spare)]
    kept = columns.named_by("--keep", keep, names, path)
    choices = columns.choose(path, names, needs, options, kept)

    def where(row: int) -> str:
        return f"{path}, line {records[row].line}"

    present = [(column, place) for column, place in choices if place is not None]
    numeric = [cells[place] for column, place in present if column.is_read and not column.categories]
    mark = options.decimal or numbers.decimal_mark(numeric, layout.delimiter if width > 1 else None, where)
    values = {
        place: categories.matched(cells[place], column, options, where, numbers.GAPS, is_guessed)
        if column.categories
        else numbers.parsed(cells[place], mark, options.missing, column.is_float32)
        for column, place in present
    }
    if not options.all_rows:
        rows.require_only_records(path, records, layout, needs, choices, values)
    if not layout.header and not options.no_header:
        logger.warning(
            f"{path} seems to have no header, so its first row is a record; else give --header-line"
        )
    if is_guessed:
        text.warn_of_guess(path)
    has_names = needs.is_named or bool(layout.header) and not columns.only_count(names)
    return Records(
        columns.assembled(choices, values, len(records), has_names),
        [row.line for row in records],
        {names[place].strip(): cells[place] for place in kept},
    )
