"""`vulkhe keygen`."""

from __future__ import annotations

import argparse
from pathlib import Path

from .._parties import Client
from . import files, options, reporting, wording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_interface(parser)
    parser.add_argument("out", type=Path, metavar="KEYS", help="the evaluation keys, for the server")
    options.add_client(parser, "the secret key, which is made if it is not there and never overwritten")


def run(arguments: argparse.Namespace) -> int:
    secret, out = arguments.secret, arguments.out
    files.check_output(out, "evaluation keys", [arguments.interface, secret])
    if is_reused := secret.exists():
        client = files.load_client(arguments)
    else:
        files.check_output(secret, "secret", [])
        interface = files.load_interface(arguments.interface, arguments.allow_insecure)
        client = Client(interface, key_limit=arguments.key_limit)
        client.save_secret(secret)
    client.evaluation_keys().save(out)
    size = out.stat().st_size
    text = (
        f"{'Reused' if is_reused else 'Wrote'} {secret}: the secret key, which stays with you\n"
        f"Wrote {out}: {wording.size(size)} of evaluation keys, for the server"
    )
    fields = {"out": str(out), "bytes": size, "secret": str(secret), "secret_is_new": not is_reused}
    return reporting.done(arguments, text, fields)
