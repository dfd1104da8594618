"""`vulkhe collect`."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from .._collections import Collection
from .._errors import Error
from .._program import Interface
from . import connecting, options, outcomes, reporting, writing
from .reporting import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    connecting.add_collection(parser, ", which is opened if nothing else is asked")
    parser.add_argument(
        "out", type=Path, nargs="?", metavar="OUT", help="for its statistics, or a program's results"
    )
    instead = parser.add_mutually_exclusive_group().add_argument
    instead(
        "--remove",
        type=options.row_numbers,
        metavar="N,N",
        help="the numbers of rows to take out of its index",
    )
    instead("--delete", action="store_true", help="delete it, and all that was added to it")
    connecting.add_client(parser)


def _results(arguments: argparse.Namespace, interface: Interface, collection: Collection) -> int:
    """A program's, with a row for each record of each request."""
    shapes, names, reasons = interface.output_shapes, list[str](), dict[int, str]()
    parts = [[np.empty((0, *own)) for own in shapes]]
    for name, own in collection.results(on_refusal="nan", return_reasons=True).items():
        found, refused = (
            (tuple(np.full((1, *shape), np.nan) for shape in shapes), {0: str(own)})
            if isinstance(own, Error)
            else own
        )
        parts.append(list(found) if isinstance(found, tuple) else [found])
        reasons |= {len(names) + row: reason for row, reason in refused.items()}
        names += [name] * len(parts[-1][0])
    count = writing.write(
        arguments.out, tuple(map(np.concatenate, zip(*parts, strict=True))), reasons, {"request": names}
    )
    return reporting.done_with_records(arguments, count, reasons, None)


def run(arguments: argparse.Namespace) -> int:
    out, others = arguments.out, [arguments.secret, arguments.token_file, arguments.ca_file]
    if out and (arguments.remove or arguments.delete):
        raise UsageError("--remove and --delete write nothing; leave out OUT")
    remote = connecting.remote(arguments)
    interface, name = remote.interface, arguments.collection
    if out and interface.task == "records":
        if out.suffix.lower() in (".npy", ".npz"):
            raise UsageError(f"{out} has no column for the requests' names; write a CSV or Parquet file")
        writing.check_path(out, (), others)
        return _results(arguments, interface, remote.collection(name, create=False))
    collection = remote.collection(name, create=not (out or arguments.remove or arguments.delete))
    if out:
        outcomes.check_path(out, others)
        return outcomes.write_statistics(arguments, interface, collection.total(), collection.size)
    if arguments.delete:
        collection.delete()
        return reporting.done(arguments, f"Deleted {name}", {"collection": name})
    removed = collection.remove(arguments.remove) if arguments.remove else 0
    fields = {
        "collection": name,
        "fingerprint": collection.fingerprint,
        "size": collection.size,
        "removed": removed,
    }
    text = (
        f"Removed {removed}\n" * bool(arguments.remove)
        + f"{name} is open; tell senders {fields['fingerprint']}"
    )
    return reporting.done(arguments, text, fields)
