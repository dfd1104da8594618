"""`vulkhe encrypt`."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..search import Query, encrypt_rows
from . import files, kept, options, reading, reporting, wording
from .reading.needs import Needs
from .reporting import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_interface(parser)
    options.add_records(parser)
    parser.add_argument("out", type=Path, metavar="REQUEST", help="the encrypted records, for the server")
    options.add_party(parser)
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--stored", action="store_true", help="IN has the stored inputs, for `run --stored`")
    instead.add_argument(
        "--rows", type=int, metavar="FIRST", help="IN has rows, for an index that has had so many"
    )
    options.add_payloads(parser)
    options.add_wanted(parser)
    options.add_reading(parser)


def _kind(arguments: argparse.Namespace, task: str) -> str:
    """Of the file that it writes."""
    if arguments.stored:
        return "stored inputs"
    if arguments.rows is not None:
        return "rows"
    return "query" if task == "search" else "request"


def run(arguments: argparse.Namespace) -> int:
    party, out = files.load_party(arguments), arguments.out
    interface, kind = party.interface, _kind(arguments, party.interface.task)
    if arguments.payloads and kind != "rows" or arguments.wanted and kind != "query":
        raise UsageError("--payloads goes with --rows, and --wanted with a search's query; leave it out")
    others = [
        arguments.interface,
        arguments.records,
        arguments.secret,
        arguments.public_key,
        arguments.payloads,
    ]
    files.check_output(out, kind, others)
    if kind == "stored inputs":
        party.encrypt_stored(
            kept.values(arguments.records, interface.stored_inputs, "stored", arguments)
        ).save(out)
    elif kind == "rows":
        encrypt_rows(party, out, *kept.rows(interface, arguments.records, arguments), first=arguments.rows)
    else:
        records = reading.read(arguments.records, Needs.of(interface), arguments)
        if kind == "request":
            request, reasons = party.encrypt(records.data, on_refusal="nan", return_reasons=True)
            request.save(out)
            return reporting.done_with_records(arguments, len(request), reasons, records.lines)
        Query(party, records.data, arguments.wanted).save(out)
    size = out.stat().st_size
    return reporting.done(
        arguments, f"Wrote {out}: the {kind}, {wording.size(size)}", {"out": str(out), "bytes": size}
    )
