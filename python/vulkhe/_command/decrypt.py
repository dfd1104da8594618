"""`vulkhe decrypt`."""

from __future__ import annotations

import argparse
from pathlib import Path

from .._errors import MismatchError
from .._program import Reply, Request
from ..search import Answer, Query
from ..totals import Total
from . import files, options, outcomes, reading, reporting, wording, writing
from .reading.needs import Needs
from .reporting import UsageError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_interface(parser)
    parser.add_argument("reply", type=Path, metavar="REPLY", help="from `run`, `total` or `search`")
    options.add_results(parser)
    parser.add_argument("--request", type=Path, metavar="FILE", help="refuse a reply to any other request")
    parser.add_argument("--records", type=Path, metavar="IN", help="what was encrypted, for --keep")
    options.add_client(parser)
    options.add_reading(parser)


def _outcome(arguments: argparse.Namespace, others: list[Path | None]) -> int:
    """Of totals or a search."""
    if arguments.keep:
        raise UsageError("--keep is for a program's results; leave it out")
    outcomes.check_path(arguments.out, others)
    client = files.load_client(arguments)
    if files.kind_of(arguments.reply) == "total":
        total = Total.load(client.interface, arguments.reply)
        found = client.decrypt(total, request=arguments.request)
        return outcomes.write_statistics(arguments, client.interface, found, total.records)
    answer = Answer.load(client.interface, arguments.reply)
    if arguments.request:
        answer.check_answers(Query.load(client.interface, files.require(arguments.request, "query")))
    return outcomes.write_answer(arguments, client, answer)


def run(arguments: argparse.Namespace) -> int:
    if bool(arguments.keep) != bool(arguments.records):
        raise UsageError("--keep copies columns from the file that --records names; give both, or neither")
    others = [arguments.interface, arguments.reply, arguments.secret, arguments.request, arguments.records]
    if arguments.reply.is_file() and files.kind_of(arguments.reply) in ("total", "answer"):
        return _outcome(arguments, others)
    writing.check_path(arguments.out, arguments.keep, others)
    client = files.load_client(arguments)
    interface = client.interface
    reply = Reply.load(interface, files.require(arguments.reply, "reply"))
    request = arguments.request and Request.load(interface, files.require(arguments.request, "request"))
    records = reading.Records(None)
    if arguments.records:
        records = reading.read(arguments.records, Needs.of(interface), arguments, arguments.keep)
        if (count := len(next(iter(records.kept.values())))) != len(reply):
            raise MismatchError(
                f"{arguments.records} has {wording.counted(count, 'record')}, and the reply {len(reply)}; "
                "give the file that was encrypted, with the same options"
            )
    writing.check_columns(arguments.out, interface.output_shapes, records.kept)
    results, reasons = client.decrypt(reply, on_refusal="nan", return_reasons=True, request=request)
    count = writing.write(arguments.out, results, reasons, records.kept)
    return reporting.done_with_records(arguments, count, reasons, records.lines)
