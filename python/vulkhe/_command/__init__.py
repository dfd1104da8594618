"""The `vulkhe` command. Each subcommand is a module with `add_arguments` and `run`."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from .._progress import plain_bars
from . import (
    collect,
    compile,
    decrypt,
    encrypt,
    index,
    inspect,
    keygen,
    plan,
    predict,
    query,
    reporting,
    run,
    search,
    send,
    serve,
    total,
    update,
)
from .reporting import Exit, UsageError

_SUBCOMMANDS = {
    "compile": (compile, "Turn a fitted model into a program"),
    "inspect": (inspect, "Describe a program, an interface, or another file of vulkhe's"),
    "serve": (serve, "Serve the programs in a folder over HTTP"),
    "predict": (predict, "Encrypt records, send them to a server, and decrypt its results"),
    "keygen": (keygen, "Make a secret key, and the evaluation keys that a server needs"),
    "encrypt": (encrypt, "Encrypt records into a request"),
    "run": (run, "Compute the reply to a request"),
    "decrypt": (decrypt, "Decrypt a reply into results"),
    "update": (update, "Give a program new values of its clear inputs"),
    "plan": (plan, "Turn a description of totals or of a search into an interface"),
    "total": (total, "Add senders' requests to a total"),
    "index": (index, "Add rows to a search's index, or remove some"),
    "search": (search, "Compute the answer to a query"),
    "collect": (collect, "Open a collection on a server, and get what senders have added"),
    "send": (send, "Encrypt records or rows, and add them to a collection on a server"),
    "query": (query, "Encrypt a query, have a server search for it, and decrypt its answer"),
}
_EXIT_CODES = (
    "Exit codes: 0 done, 2 usage, 3 done with refused records, 4 bad input or file, 5 unsupported model or "
    "no plan, 6 service, 7 mismatch, 8 device or memory, 130 interrupted."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see `{self.prog} --help`")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "vulkhe", description="Run models on encrypted records.", epilog=_EXIT_CODES, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"vulkhe {__version__}")
    subcommands = parser.add_subparsers(dest="subcommand", metavar="COMMAND", required=True)
    for name, (module, summary) in _SUBCOMMANDS.items():
        own = subcommands.add_parser(
            name, help=summary, description=f"{summary}.", epilog=_EXIT_CODES, allow_abbrev=False
        )
        module.add_arguments(own)
        own.add_argument("--json", action="store_true", help="print the outcome or the error as JSON")
    return parser


def _outcome(words: list[str]) -> int:
    try:
        arguments = _parser().parse_args(words)
        return _SUBCOMMANDS[arguments.subcommand][0].run(arguments)
    except SystemExit as stop:
        # `--help` and `--version` end so.
        if stop.code:
            raise
        return Exit.DONE
    except BrokenPipeError:
        raise
    except (Exception, KeyboardInterrupt) as error:
        return reporting.failure(error, "--json" in words)


def main(words: Sequence[str] | None = None) -> int:
    """Runs a command line, and gives its exit code."""
    try:
        with reporting.messages(), plain_bars():
            code = _outcome(list(sys.argv[1:] if words is None else words))
        if sys.stdout:
            sys.stdout.flush()
        return int(code)
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(Exit.BROKEN_PIPE)
