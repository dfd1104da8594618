"""What the subcommands that call a server share."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

import vulkhe

from .._errors import InputError
from . import files, options


def add_url(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("url", metavar="URL", help="of the model, such as http://127.0.0.1:8000/models/NAME")


def add_collection(parser: argparse.ArgumentParser, note: str = "") -> None:
    add_url(parser)
    parser.add_argument("collection", metavar="NAME", help=f"of the collection{note}")


def add_connection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--token-file", type=Path, metavar="FILE", help="holds the server's token (default: $VULKHE_TOKEN)")
    add("--ca-file", type=Path, metavar="FILE", help="the certificates to trust, in PEM")
    add("--allow-http", action="store_true", help="accept plain HTTP to another machine")
    add("--patience", type=float, default=60.0, metavar="SECONDS", help="for a busy server (default: 60)")


def add_client(parser: argparse.ArgumentParser) -> None:
    options.add_client(parser, "the secret key, which is made the first time and stays with you")
    add_connection(parser)
    parser.add_argument(
        "--accept-changed", action="store_true", help="accept an interface that has changed since last time"
    )


def _token(path: Path | None) -> str | None:
    """Never an argument, which other users of the machine can see."""
    if path is None:
        return os.environ.get("VULKHE_TOKEN", "").strip() or None
    words = path.read_text("utf-8-sig", "replace").split()
    if len(words) != 1 or not (words[0].isascii() and words[0].isprintable()):
        raise InputError(f"{path} does not hold one token; give a file with the token and nothing else")
    return words[0]


def settings(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ["ca_file", "allow_insecure", "allow_http", "patience"]
    return {"token": _token(arguments.token_file), **{name: getattr(arguments, name) for name in names}}


def remote(arguments: argparse.Namespace) -> vulkhe.Remote:
    if arguments.secret.exists():
        files.require(arguments.secret, "secret")
    own = {name: getattr(arguments, name) for name in ["secret", "key_limit", "accept_changed"]}
    return vulkhe.connect(arguments.url, **own, **settings(arguments))
