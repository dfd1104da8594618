"""`vulkhe query`."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import connecting, options, outcomes, reading
from .reading.needs import Needs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    connecting.add_collection(parser, ", or `server` for the server's own index")
    parser.add_argument("records", type=Path, metavar="IN", help="one vector: CSV, Parquet or .npy")
    parser.add_argument(
        "out", type=Path, metavar="OUT", help="the count, matches or scores: .csv, .tsv or .npz"
    )
    options.add_wanted(parser)
    connecting.add_client(parser)
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    outcomes.check_path(
        arguments.out, [arguments.records, arguments.secret, arguments.token_file, arguments.ca_file]
    )
    arguments.records.stat()
    remote = connecting.remote(arguments)
    vector = reading.read(arguments.records, Needs.of(remote.interface._require("search")), arguments).data
    collection = remote.collection(arguments.collection, create=False)
    return outcomes.write_answer(arguments, collection.client, collection.answer(vector, arguments.wanted))
