"""`vulkhe predict`."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import vulkhe

from .._errors import InputError
from . import files, options, reading, reporting, writing
from .reading.needs import Needs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="of the model, such as http://127.0.0.1:8000/models/NAME")
    options.add_records(parser)
    options.add_results(parser)
    options.add_client(parser, "the secret key, which is made the first time and stays with you")
    add("--token-file", type=Path, metavar="FILE", help="holds the server's token (default: $VULKHE_TOKEN)")
    add("--ca-file", type=Path, metavar="FILE", help="the certificates to trust, in PEM")
    add("--allow-http", action="store_true", help="accept plain HTTP to another machine")
    add("--accept-changed", action="store_true", help="accept an interface that has changed since last time")
    add("--patience", type=float, default=60.0, metavar="SECONDS", help="for a busy server (default: 60)")
    options.add_reading(parser)


def _token(path: Path | None) -> str | None:
    """Never an argument, which other users of the machine can see."""
    if path is None:
        return os.environ.get("VULKHE_TOKEN", "").strip() or None
    words = path.read_text("utf-8-sig", "replace").split()
    if len(words) != 1 or not (words[0].isascii() and words[0].isprintable()):
        raise InputError(f"{path} does not hold one token; give a file with the token and nothing else")
    return words[0]


def run(arguments: argparse.Namespace) -> int:
    others = [arguments.records, arguments.secret, arguments.token_file, arguments.ca_file]
    writing.check_path(arguments.out, arguments.keep, others)
    # A mistyped path should not wait for a server, or leave a new secret behind.
    arguments.records.stat()
    if arguments.secret.exists():
        files.require(arguments.secret, "secret")
    remote = vulkhe.connect(
        arguments.url,
        token=_token(arguments.token_file),
        secret=arguments.secret,
        ca_file=arguments.ca_file,
        key_limit=arguments.key_limit,
        allow_insecure=arguments.allow_insecure,
        allow_http=arguments.allow_http,
        accept_changed=arguments.accept_changed,
        patience=arguments.patience,
    )
    records = reading.read(arguments.records, Needs.of(remote.interface), arguments, arguments.keep)
    writing.check_columns(arguments.out, remote.interface.output_shapes, records.kept)
    results, reasons = remote.predict(records.data, on_refusal="nan", return_reasons=True)
    count = writing.write(arguments.out, results, reasons, records.kept)
    return reporting.done_with_records(arguments, count, reasons, records.lines)
