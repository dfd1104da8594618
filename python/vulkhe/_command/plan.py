"""`vulkhe plan`."""

from __future__ import annotations

import argparse
import json
from inspect import signature
from pathlib import Path
from typing import Any

from .. import search, totals
from .._errors import FileError, InputError
from .._program import Interface
from . import files, inspect, reporting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    example = 'JSON, such as {"search": {"dimension": 128, "threshold": 0.8}}, or with "totals"'
    parser.add_argument("description", type=Path, metavar="DESCRIPTION", help=example)
    parser.add_argument(
        "out", type=Path, metavar="INTERFACE", help="for all parties, such as models/NAME.vkhp"
    )


def _unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if repeated := [own for own in names if names.count(own) > 1]:
        raise ValueError(f"{repeated[0]!r} is there twice")
    return dict(pairs)


def _object(what: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{what} is {value!r}; give an object, in braces")
    return value


def _called(what: str, function: Any, fields: Any) -> Any:
    try:
        signature(function).bind(**_object(what, fields))
    except TypeError as error:
        raise InputError(
            f"{what} is wrong ({error}); its fields are {list(signature(function).parameters)}"
        ) from None
    return function(**fields)


def _column(name: str, fields: Any) -> Any:
    match list(_object(f"the column {name!r}", fields).items()):
        case [("range", [low, high])] if not isinstance(low, str):
            return low, high
        case [("categories", list(values))]:
            return values
    raise InputError(
        f'the column {name!r} is {fields!r}; give {{"range": [LOW, HIGH]}} or {{"categories": [...]}}'
    )


def _planned(path: Path) -> Interface:
    try:
        whole = json.loads(path.read_bytes(), object_pairs_hook=_unrepeated)
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path} is no JSON ({error}); mend it") from None
    match list(_object(str(path), whole).items()):
        case [("search", fields)]:
            return _called("the search", search.plan, fields)
        case [("totals", dict(fields))]:
            each = _object("`statistics`", fields.get("statistics")).items()
            fields["statistics"] = {
                name: _called(f"the statistic {name!r}", totals.Statistic, own) for name, own in each
            }
            if "columns" in fields:
                fields["columns"] = {
                    name: _column(name, own) for name, own in _object("`columns`", fields["columns"]).items()
                }
            return _called('"totals"', totals.plan, fields)
    raise InputError(f'{path} has {list(whole)}; give one object, named "totals" or "search"')


def run(arguments: argparse.Namespace) -> int:
    interface, out = _planned(arguments.description), arguments.out
    out.parent.mkdir(parents=True, exist_ok=True)
    files.check_output(out, "interface", [arguments.description])
    interface.save(out)
    text = f"{interface.plan}\n\nWrote {out}: the interface, for the server, the client and senders"
    return reporting.done(arguments, text, {"out": str(out), "plan": inspect.plan_fields(interface.plan)})
