"""`vulkhe encrypt`."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import files, options, reading, reporting
from .reading.needs import Needs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_interface(parser)
    options.add_records(parser)
    parser.add_argument("out", type=Path, metavar="REQUEST", help="the encrypted records, for the server")
    options.add_client(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    files.check_output(arguments.out, "request", [arguments.interface, arguments.records, arguments.secret])
    client = files.load_client(arguments)
    records = reading.read(arguments.records, Needs.of(client.interface), arguments)
    request, reasons = client.encrypt(records.data, on_refusal="nan", return_reasons=True)
    request.save(arguments.out)
    return reporting.done_with_records(arguments, len(request), reasons, records.lines)
