"""Arguments that several subcommands share."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any


def byte_count(text: str) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KMGT])(I?B)?|B)?", text.upper())
    if not found:
        raise argparse.ArgumentTypeError(f"{text!r} is no size; give bytes, or one such as 512MiB or 2GiB")
    number, prefix, unit = found.groups()
    return int(float(number) * (1000 if unit == "B" else 1024) ** " KMGT".index(prefix or " "))


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is no whole number from 1; give one")
    return int(text)


def _delimiter(text: str) -> str:
    found = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(found) != 1 or found in '"\r\n':
        raise argparse.ArgumentTypeError(f"{text!r} is no delimiter; give one character, `tab` or `space`")
    return found


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise argparse.ArgumentTypeError(f"{name!r} is no encoding; give one such as cp1250") from None
    return name


def add_interface(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("interface", type=Path, metavar="INTERFACE", help="an interface or its program")


def add_insecure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow-insecure", action="store_true", help="accept a program with no security, for tests"
    )


def _add_limits(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--key-limit", type=byte_count, metavar="SIZE", help="the most memory for keys (default: 16GiB)"
    )
    add_insecure(parser)


def add_client(parser: argparse.ArgumentParser, secret_help: str = "the secret key, from `keygen`") -> None:
    parser.add_argument("--secret", type=Path, required=True, metavar="PATH", help=secret_help)
    _add_limits(parser)


def add_party(parser: argparse.ArgumentParser, is_required: bool = True) -> Any:
    """Gives the group of which one may be chosen."""
    group = parser.add_mutually_exclusive_group(required=is_required)
    group.add_argument("--secret", type=Path, metavar="PATH", help="the secret key, from `keygen`")
    group.add_argument("--public-key", type=Path, metavar="FILE", help="another's, who alone can decrypt")
    parser.add_argument("--fingerprint", metavar="TEXT", help="refuse a public key that has another")
    _add_limits(parser)
    return group


def add_device(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--device", help="cpu, vulkan, auto, or GPUs' indices such as 0,1 (default: the best GPU, else cpu)")
    add("--memory-budget", type=byte_count, metavar="SIZE", help="the most to use of a GPU's memory")
    add("--threads", type=positive, metavar="N", help="CPU threads (default: all cores)")


def add_payloads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--payloads", type=Path, metavar="FILE", help="each row's whole numbers: .npy or CSV")


def add_wanted(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--wanted", choices=["count", "matches", "scores"], help="of a search (default: the most)"
    )


def row_numbers(text: str) -> list[int]:
    if not re.fullmatch(r"[0-9]{1,10}(,[0-9]{1,10})*", text):
        raise argparse.ArgumentTypeError(f"{text!r} are no rows' numbers; give some such as 3,17")
    return list(map(int, text.split(",")))


def add_records(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "records",
        type=Path,
        metavar="IN",
        help="the records: CSV, Parquet, .npy or .npz; a .txt of texts; an image or a folder of them",
    )


def add_results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("out", type=Path, metavar="OUT", help="the results: .csv, .tsv, .parquet, .npy or .npz")
    add("--keep", action="append", default=[], metavar="COLUMN", help="copy this column to the results")


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading tables", "Needed only where an error asks for one.")
    add, header = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--columns", action="append", default=[], metavar="A,B", help="use only these, in this order")
    add("--drop", action="append", default=[], metavar="A,B", help="leave out these columns")
    add("--delimiter", type=_delimiter, metavar="CHARACTER", help="what separates cells; also `tab`, `space`")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", type=_encoding, metavar="NAME", help="such as utf-8, cp1250 or shift_jis")
    header("--header-line", type=positive, metavar="N", help="the line with the columns' names, from 1")
    header("--no-header", action="store_true", help="there are no names; columns are called 1, 2, ...")
    add("--skip-line", type=positive, action="append", default=[], metavar="N", help="leave out this line")
    add("--empty-rows", choices=["skip", "keep"], help="whether an empty row is a record of missing values")
    add("--all-rows", action="store_true", help="take what looks like units, totals or a footer as records")
    add("--missing", action="append", default=[], metavar="TEXT", help="a further spelling of a gap")
    add("--exact-categories", action="store_true", help="take text as it is, even if it is nearly a category")


def usual_reading() -> argparse.Namespace:
    """For a second file, since the options for reading are about the first."""
    parser = argparse.ArgumentParser()
    add_reading(parser)
    return parser.parse_args([])
