"""`vulkhe send`."""

from __future__ import annotations

import argparse
from pathlib import Path

import vulkhe

from . import connecting, files, kept, options, reading, reporting, wording
from .reading.needs import Needs
from .reporting import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    connecting.add_collection(parser)
    add = parser.add_argument
    add(
        "records",
        type=Path,
        metavar="IN",
        help="records or vectors; or a request, which counts once if sent again",
    )
    add("--fingerprint", required=True, metavar="TEXT", help="of the public key, from the collection's owner")
    options.add_payloads(parser)
    options.add_insecure(parser)
    connecting.add_connection(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    path = arguments.records
    path.stat()
    sender = vulkhe.connect_sender(
        arguments.url, arguments.collection, arguments.fingerprint, **connecting.settings(arguments)
    )
    if sender.interface.task == "search":
        rows = sender.add(*kept.rows(sender.interface, path, arguments)).tolist()
        text = f"Added {wording.counted(len(rows), 'row')}" + (
            f", numbered {rows[0]} to {rows[-1]}" if rows else ""
        )
        return reporting.done(arguments, text, {"rows": rows})
    if arguments.payloads:
        raise UsageError("--payloads is for a search's rows; leave it out")
    if path.is_file() and files.kind_of(path) == "request":
        request, reasons, lines = vulkhe.Request.load(sender.interface, path), dict[int, str](), None
    else:
        records = reading.read(path, Needs.of(sender.interface), arguments)
        (request, reasons), lines = (
            sender.encryptor.encrypt(records.data, on_refusal="nan", return_reasons=True),
            records.lines,
        )
    name = sender.send(request)
    return reporting.done_with_records(
        arguments, len(request), reasons, lines, (f"Sent{f' as {name}' if name else ''}", {"request": name})
    )
