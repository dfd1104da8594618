"""`vulkhe predict`."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import connecting, kept, options, reading, reporting, writing
from .reading.needs import Needs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    connecting.add_url(parser)
    options.add_records(parser)
    options.add_results(parser)
    connecting.add_client(parser)
    add("--stored", type=Path, metavar="FILE", help="new values of the stored inputs, for now and later")
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    others = [arguments.records, arguments.secret, arguments.token_file, arguments.ca_file, arguments.stored]
    writing.check_path(arguments.out, arguments.keep, others)
    # A mistyped path should not wait for a server, or leave a new secret behind.
    arguments.records.stat()
    remote = connecting.remote(arguments)
    remote.interface._require("records")
    records = reading.read(arguments.records, Needs.of(remote.interface), arguments, arguments.keep)
    writing.check_columns(arguments.out, remote.interface.output_shapes, records.kept)
    if arguments.stored:
        remote.store(kept.values(arguments.stored, remote.interface.stored_inputs, "stored"))
    results, reasons = remote.predict(records.data, on_refusal="nan", return_reasons=True)
    count = writing.write(arguments.out, results, reasons, records.kept)
    return reporting.done_with_records(arguments, count, reasons, records.lines)
