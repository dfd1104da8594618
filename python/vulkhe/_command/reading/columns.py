"""Which of a table's columns go to the model, and which are kept for the results."""

from __future__ import annotations

import argparse
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ... import _labels
from ..._errors import InputError
from ..reporting import logger
from ..wording import counted
from .needs import Column, Needs

# What pandas and R call the index that they write.
_INDEX = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__")


class Choice(NamedTuple):
    column: Column
    # In the file, unless the column is absent or not needed.
    place: int | None


def is_index(name: str) -> bool:
    return bool(_INDEX.fullmatch(name.strip()))


def places(names: Iterable[str], wanted: Iterable[str]) -> list[int | str]:
    """As the library matches names, and whichever way their accents are stored."""
    found, sought = ([unicodedata.normalize("NFC", own) for own in each] for each in (names, wanted))
    return _labels.places(tuple(found), sought)


def named_by(flag: str, given: Sequence[str], names: Sequence[str], path: Path) -> list[int]:
    """The places that a flag names. Commas separate names, unless a name has them."""
    wanted = [part for own in given for part in ([own] if own in names else own.split(","))]
    found = [places(names, [own])[0] for own in wanted]
    for place in found:
        if isinstance(place, str):
            raise InputError(f"for {flag}, {path} {place}")
    return list(dict.fromkeys(map(int, found)))


def offered(path: Path, names: Sequence[str], options: argparse.Namespace) -> list[int]:
    dropped = named_by("--drop", options.drop, names, path)
    listed = named_by("--columns", options.columns, names, path) or range(len(names))
    return [place for place in listed if place not in dropped]


def _by_name(path: Path, names: Sequence[str], among: list[int], needs: Needs) -> list[Choice]:
    shown = [names[place] for place in among]
    found = dict(zip(needs.columns, places(shown, [own.name for own in needs.columns]), strict=True))
    faults = {own.name: place for own, place in found.items() if own.is_read and isinstance(place, str)}
    if absent := [name for name, fault in faults.items() if fault.startswith("lacks")]:
        raise InputError(
            f"{path} lacks the columns {_labels.listed(absent)}; it has {_labels.listed(shown)}; add or "
            "rename them"
        )
    if faults:
        raise InputError(f"{path} {next(iter(faults.values()))}")
    return [Choice(own, among[place] if isinstance(place, int) else None) for own, place in found.items()]


def _by_position(path: Path, names: Sequence[str], among: list[int], needs: Needs) -> list[Choice]:
    shown = [names[place].strip() for place in among]
    if not among or len(needs.columns) not in (0, len(among)):
        wanted = f"takes {len(needs.columns)}" if needs.columns else "needs some"
        remedy = (
            "it has no names to go by, so leave out a label or an id with --drop, or choose with --columns"
            if len(among) > len(needs.columns)
            else "add the others, or if the cells were not told apart, give --delimiter"
        )
        raise InputError(
            f"{path} has {counted(len(among), 'column')}, {_labels.listed(shown)}, and the model {wanted}; "
            + remedy
        )
    if twice := [name for name in shown if shown.count(name) > 1]:
        raise InputError(f"{path} has the column {twice[0]!r} more than once; rename one")
    columns = needs.columns or [Column(name) for name in shown]
    return [
        Choice(replace(own, name=name), place) for own, name, place in zip(columns, shown, among, strict=True)
    ]


def choose(
    path: Path, names: Sequence[str], needs: Needs, options: argparse.Namespace, kept: Sequence[int]
) -> list[Choice]:
    """One for each of the model's columns, in its order."""
    among = offered(path, names, options)
    if needs.is_named and not options.no_header:
        choices = _by_name(path, names, among, needs)
    else:
        if not options.columns:
            among = [place for place in among if not is_index(names[place])]
        if len(among) > len(needs.columns) and not options.columns:
            among = [place for place in among if place not in kept]
        choices = _by_position(path, names, among, needs)
        shown = [own.column.name for own in choices]
        is_chosen = options.columns or options.no_header or needs.is_for_samples
        if len(shown) > 1 and not is_chosen and not all(map(str.isdecimal, shown)):
            logger.warning(
                f"the program knows no names, so of {path} it takes {_labels.listed(shown)} in that order; "
                "to state the order, give --columns"
            )
        if needs.is_named:
            choices = [Choice(own, choice.place) for own, choice in zip(needs.columns, choices, strict=True)]
    return [
        own if own.column.is_read or needs.is_for_samples else Choice(own.column, None) for own in choices
    ]


def assembled(choices: Sequence[Choice], values: Mapping[int, Any], count: int, has_names: bool) -> Any:
    """A table, from the values at each place. Without names, samples must not give their program any."""
    table = {
        column.name: values[place]
        if place is not None
        else np.full(count, column.categories[0], object)
        if column.categories
        else np.zeros(count, np.float32 if column.is_float32 else float)
        for column, place in choices
    }
    return table if has_names else np.stack(list(table.values()), 1)


def only_count(names: Sequence[str]) -> bool:
    """Whether they are 0, 1, 2 and so on, which pandas writes for columns with no names."""
    found = [own.strip() for own in names if not is_index(own)]
    return bool(found) and found == list(map(str, range(len(found))))
