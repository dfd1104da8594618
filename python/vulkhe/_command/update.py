"""`vulkhe update`."""

from __future__ import annotations

import argparse
from pathlib import Path

from .._program import Program
from . import files, kept, options, reporting


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "program", type=Path, metavar="PROGRAM", help="it is replaced, and `serve` takes it up"
    )
    parser.add_argument(
        "values", type=Path, metavar="VALUES", help="CSV, Parquet or .npy; .npz for several inputs"
    )
    options.add_reading(parser)


def run(arguments: argparse.Namespace) -> int:
    path = files.require(arguments.program, "program")
    files.check_output(path, "program", [arguments.values])
    program = Program.load(path)
    program.with_clear_inputs(
        kept.values(arguments.values, program.interface.clear_inputs, "clear", arguments)
    ).save(path)
    return reporting.done(arguments, f"Wrote {path}, with the same interface", {"out": str(path)})
