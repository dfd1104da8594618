"""`vulkhe total`."""

from __future__ import annotations

import argparse
from pathlib import Path

from .._errors import Error
from .._program import EncryptionKey, Request
from ..totals import Total
from . import files, options, reporting, wording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_interface(parser)
    add = parser.add_argument
    add("key", type=Path, metavar="PUBLIC_KEY", help="the client's, from `keygen --public-key`")
    add("out", type=Path, metavar="TOTAL", help="it is made if it is not there")
    add("requests", type=Path, nargs="+", metavar="REQUEST", help="from `encrypt`; each counts once")


def run(arguments: argparse.Namespace) -> int:
    files.check_output(arguments.out, "total", [arguments.interface, arguments.key, *arguments.requests])
    interface = files.load_interface(arguments.interface, False)._require("totals")
    key, repeated = EncryptionKey.load(interface, files.require(arguments.key, "public key")), []
    for path in [files.require(own, "request") for own in arguments.requests]:
        try:
            total, is_new = Total.add_at(arguments.out, key, Request.load(interface, path))
        except Error as error:
            raise type(error)(f"{path} is not added, nor any after it: {error}") from error
        repeated += [str(path)] * (not is_new)
    counts = f"{wording.counted(total.records, 'record')} in {wording.counted(total.requests, 'request')}"
    text = f"Wrote {arguments.out}: {counts}" + f"; {len(repeated)} added nothing new" * bool(repeated)
    fields = {
        "out": str(arguments.out),
        "records": total.records,
        "requests": total.requests,
        "repeated": repeated,
    }
    return reporting.done(arguments, text, fields)
