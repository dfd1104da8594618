"""`vulkhe run`."""

from __future__ import annotations

import argparse
from pathlib import Path

from .._parties import Server
from .._process import set_threads
from .._program import EvaluationKeys, Program, StoredInputs
from . import files, kept, options, reporting, wording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("program", type=Path, metavar="PROGRAM", help="from `compile`")
    add("keys", type=Path, metavar="KEYS", help="the client's evaluation keys, from `keygen`")
    add("request", type=Path, metavar="REQUEST", help="from `encrypt`")
    add("out", type=Path, metavar="REPLY", help="the encrypted results, for the client")
    add("--stored", type=Path, metavar="FILE", help="the stored inputs, from `encrypt --stored`")
    add("--clear", type=Path, metavar="FILE", help="values of the clear inputs (default: the program's)")
    options.add_device(parser)


def run(arguments: argparse.Namespace) -> int:
    files.check_output(
        arguments.out,
        "reply",
        [arguments.program, arguments.keys, arguments.request, arguments.stored, arguments.clear],
    )
    files.require(arguments.request, "request")
    if arguments.threads:
        set_threads(arguments.threads)
    program = Program.load(files.require(arguments.program, "program"))
    keys = EvaluationKeys.load(program.interface, files.require(arguments.keys, "evaluation keys"))
    stored = arguments.stored and StoredInputs.load(
        program.interface, files.require(arguments.stored, "stored inputs")
    )
    clear = kept.values(arguments.clear, program.interface.clear_inputs, "clear") if arguments.clear else None
    server = Server(
        program, keys, arguments.device, memory_budget=arguments.memory_budget, stored=stored, clear=clear
    )
    server.run_file(arguments.request, arguments.out)
    size = arguments.out.stat().st_size
    text = f"Wrote {arguments.out}: {wording.size(size)}, computed on {server.device}"
    fields = {"out": str(arguments.out), "bytes": size, "device": server.device}
    return reporting.done(arguments, text, fields)
