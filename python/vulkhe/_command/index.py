"""`vulkhe index`."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..search import Index
from . import files, kept, options, reporting, wording
from .reporting import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_interface(parser)
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="of the index, which --add makes")
    add("--add", type=Path, metavar="IN", help="vectors in CSV, Parquet or .npy, or from `encrypt --rows`")
    add("--remove", type=options.row_numbers, metavar="N,N", help="the numbers of rows to take out")
    options.add_payloads(parser)
    options.add_party(parser, False).add_argument(
        "--unencrypted", action="store_true", help="the rows are the server's own"
    )
    options.add_reading(parser)


def _added(arguments: argparse.Namespace) -> range:
    interface = files.load_interface(arguments.interface, arguments.allow_insecure)._require("search")
    folder, is_there = arguments.folder, (arguments.folder / "catalogue").exists()
    if arguments.add.is_file() and files.kind_of(arguments.add) == "rows":
        return (Index.open(folder) if is_there else Index.empty(interface, folder)).add_file(arguments.add)
    if not (arguments.secret or arguments.public_key or arguments.unencrypted):
        raise UsageError("say how the rows are kept: give --secret, --public-key or --unencrypted")
    party, rows = (
        None if arguments.unencrypted else files.load_party(arguments),
        kept.rows(interface, arguments.add, arguments),
    )
    if is_there:
        return Index.open(folder, party).add(*rows)
    return range(
        len(
            Index(party, *rows, folder=folder)
            if party
            else Index.unencrypted(interface, *rows, folder=folder)
        )
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.add and arguments.remove or arguments.payloads and not arguments.add:
        raise UsageError("give --add, with any --payloads, or else --remove")
    added = _added(arguments) if arguments.add else range(0)
    index = Index.open(arguments.folder)
    removed = index.remove(arguments.remove) if arguments.remove else 0
    kind = "encrypted row" if index.is_encrypted else "unencrypted row"
    # Each of these reads the catalogue.
    rows, next_row, size = len(index), index.next_row, index.bytes
    text = f"Added rows {added.start} to {added.stop - 1}\n" * bool(added)
    text += f"Removed {removed}\n" * bool(arguments.remove)
    text += f"{arguments.folder} has {wording.counted(rows, kind)} in {wording.size(size)}"
    text += f"; the next is {next_row}"
    fields = {"added": len(added), "removed": removed, "rows": rows, "next_row": next_row, "bytes": size}
    return reporting.done(arguments, text, fields)
