"""`vulkhe search`."""

from __future__ import annotations

import argparse
from pathlib import Path

from .._process import set_threads
from .._program import EvaluationKeys
from ..search import Index, Query, Searcher
from . import files, options, reporting, wording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="the index")
    add("keys", type=Path, metavar="KEYS", help="the client's evaluation keys, from `keygen`")
    add("query", type=Path, metavar="QUERY", help="from `encrypt`")
    add("out", type=Path, metavar="ANSWER", help="encrypted, for the client")
    options.add_device(parser)


def run(arguments: argparse.Namespace) -> int:
    files.check_output(arguments.out, "answer", [arguments.keys, arguments.query])
    if arguments.threads:
        set_threads(arguments.threads)
    index = Index.open(arguments.folder)
    query = Query.load(index.interface, files.require(arguments.query, "query"))
    keys = EvaluationKeys.load(index.interface, files.require(arguments.keys, "evaluation keys"))
    searcher = Searcher(keys, arguments.device, memory_budget=arguments.memory_budget)
    searcher.search(index, query).save(arguments.out)
    size = arguments.out.stat().st_size
    text = f"Wrote {arguments.out}: {wording.size(size)}, computed on {searcher.device}"
    return reporting.done(
        arguments, text, {"out": str(arguments.out), "bytes": size, "device": searcher.device}
    )
