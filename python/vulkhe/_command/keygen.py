"""`vulkhe keygen`."""

from __future__ import annotations

import argparse
from pathlib import Path

from .._parties import Client
from . import files, options, reporting, wording
from .reporting import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_interface(parser)
    parser.add_argument(
        "out", type=Path, nargs="?", metavar="KEYS", help="the evaluation keys, for the server"
    )
    parser.add_argument("--public-key", type=Path, metavar="FILE", help="also write the key for senders")
    options.add_client(parser, "the secret key, which is made if it is not there and never overwritten")


def run(arguments: argparse.Namespace) -> int:
    secret, out = arguments.secret, arguments.out
    if not (out or arguments.public_key):
        raise UsageError("there is nothing to write; give KEYS for a server, or --public-key for senders")
    for own, kind, other in [
        (out, "evaluation keys", arguments.public_key),
        (arguments.public_key, "public key", out),
    ]:
        if own:
            files.check_output(own, kind, [arguments.interface, secret, other])
    if is_reused := secret.exists():
        client = files.load_client(arguments)
    else:
        files.check_output(secret, "secret", [])
        interface = files.load_interface(arguments.interface, arguments.allow_insecure)
        client = Client(interface, key_limit=arguments.key_limit)
        client.save_secret(secret)
    text = f"{'Reused' if is_reused else 'Wrote'} {secret}: the secret key, which stays with you"
    fields = {"secret": str(secret), "secret_is_new": not is_reused}
    if out:
        client.evaluation_keys().save(out)
        text += f"\nWrote {out}: {wording.size(out.stat().st_size)} of evaluation keys, for the server"
        fields |= {"out": str(out), "bytes": out.stat().st_size}
    if arguments.public_key:
        key = client.public_key()
        key.save(arguments.public_key)
        text += f"\nWrote {arguments.public_key}: the public key, for senders; tell them {key.fingerprint}"
        fields |= {"public_key": str(arguments.public_key), "fingerprint": key.fingerprint}
    return reporting.done(arguments, text, fields)
