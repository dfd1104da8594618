"""Texts, or pairs of them, from the columns of a table or the lines of a .txt file."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ... import _labels
from ..._errors import InputError
from ..reporting import UsageError, logger
from ..wording import counted
from . import columns, header, numbers, parquet, rows, text
from .needs import Needs, Records, plain_columns

_NAME = re.compile(r"\s*(\w*|Unnamed: 0)\s*")


def _chosen(
    path: Path, names: Sequence[str], needs: Needs, options: argparse.Namespace, kept: Sequence[int]
) -> list[int]:
    """The places of a record's texts."""
    among = columns.offered(path, names, options)
    if not options.columns:
        among = [place for place in among if not columns.is_index(names[place])]
        others = [place for place in among if place not in kept]
        among = others if len(others) in needs.text_counts else among
    shown = _labels.listed(names[place].strip() for place in among)
    if len(among) not in needs.text_counts:
        raise InputError(
            f"{path} has {counted(len(among), 'column')}, {shown}, and the model takes "
            f"{' or '.join(map(str, needs.text_counts))}; choose with --columns or --drop"
        )
    if len(among) > 1 and not (options.columns or options.no_header):
        logger.warning(f"of {path}, {shown} are taken as a pair, in that order; else give --columns")
    return among


def _records(path: Path, cells: Sequence[list[Any]], names: Sequence[str], is_chosen: bool) -> list[Any]:
    for name, column in zip(names, cells, strict=True):
        if column and not is_chosen and all(numbers.is_number(str(own)) for own in column):
            raise InputError(
                f"the column {name!r} of {path} holds only numbers; if it is a label or an id, leave it out "
                "with --drop, and if it is meant, name it with --columns"
            )
    return cells[0] if len(cells) == 1 else list(zip(*cells, strict=True))


def _layout(path: Path, lines: list[str], options: argparse.Namespace, keep: Sequence[str]) -> header.Layout:
    """Content cannot tell a header from a text, so it has the names that flags give, or else plain words."""
    if options.no_header or options.header_line:
        return header.find(path, lines, Needs(), options)
    if named := [part for own in [*options.columns, *options.drop, *keep] for part in own.split(",")]:
        return header.find(path, lines, Needs(columns=plain_columns(named, 0), is_named=True), options)
    bare = header.find(path, lines, Needs(), argparse.Namespace(**vars(options) | {"no_header": True}))
    filled = (row for row in header.rows_of(path, lines, bare.start, bare.delimiter, False) if row.filled)
    line = next(row.line for row in filled if row.line not in options.skip_line)
    layout = header.find(path, lines, Needs(), argparse.Namespace(**vars(options) | {"header_line": line}))
    if layout.header and not all(map(_NAME.fullmatch, layout.header.cells)):
        raise InputError(
            f"{path}, line {line}: {layout.header} could be a header, a title or a record; name the columns "
            "with --columns, give the header's line with --header-line, or give --no-header"
        )
    return layout


def _lines(path: Path, data: bytes, options: argparse.Namespace) -> list[str]:
    lines, is_guessed = text.lines_of(path, data, options.encoding)
    if is_guessed:
        text.warn_of_guess(path)
    return lines


def _from_csv(
    path: Path, lines: list[str], needs: Needs, options: argparse.Namespace, keep: Sequence[str]
) -> Records:
    layout = _layout(path, lines, options, keep)
    records = rows.records_of(path, lines, layout, options, has_texts=True)
    width = len((records[0] if records else layout.header or header.Row(0, 0, [])).cells)
    names = layout.header.cells[:width] if layout.header else [str(own + 1) for own in range(width)]
    if layout.header and not options.all_rows:
        if copies := [row for row in records if row.cells == layout.header.cells]:
            raise rows.no_record(path, copies[0], "a second header")
    cells = [[row.cells[place] for row in records] for place in range(width)]
    kept = columns.named_by("--keep", keep, names, path)
    places = _chosen(path, names, needs, options, kept)
    return Records(
        _records(path, [cells[own] for own in places], [names[own] for own in places], bool(options.columns)),
        [row.line for row in records],
        {names[place].strip(): cells[place] for place in kept},
    )


def _from_parquet(
    path: Path, data: bytes, needs: Needs, options: argparse.Namespace, keep: Sequence[str]
) -> Records:
    table = parquet.table_of(path, data)
    names = table.column_names
    kept = columns.named_by("--keep", keep, names, path)
    places = _chosen(path, names, needs, options, kept)
    cells = [table.column(place).to_pylist() for place in places]
    records = _records(path, cells, [names[own] for own in places], bool(options.columns))
    return Records(records, None, {names[place]: table.column(place) for place in kept})


def _from_lines(path: Path, lines: list[str], needs: Needs, options: argparse.Namespace) -> Records:
    """Each line is a record as it stands, but that a tab parts a pair."""
    found = [own.rstrip("\r\n") for own in lines]
    while found and not found[-1].strip():
        found.pop()
    numbered = {
        number: own
        for number, own in enumerate(found, 1)
        if number not in options.skip_line and (own.strip() or options.empty_rows != "skip")
    }
    may_pair = 2 in needs.text_counts
    records = [tuple(own.split("\t")) if may_pair and "\t" in own else own for own in numbered.values()]
    return Records(records, list(numbered))


def read(path: Path, data: bytes, needs: Needs, options: argparse.Namespace, keep: Sequence[str]) -> Records:
    if parquet.is_parquet(path, data):
        return _from_parquet(path, data, needs, options, keep)
    lines = _lines(path, data, options)
    if path.suffix.lower() != ".txt" or options.header_line or options.delimiter:
        return _from_csv(path, lines, needs, options, keep)
    if keep or options.columns or options.drop:
        raise UsageError(f"{path} has a record a line, and no columns; if it is a table, give --delimiter")
    return _from_lines(path, lines, needs, options)
