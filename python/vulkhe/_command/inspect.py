"""`vulkhe inspect`."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import Any

from .._errors import FileError, InputError
from .._parties import Client
from .._program import Interface, Program
from . import files, reporting, wording, writing
from .reading.needs import Needs

_SHOWN_LABELS = 10
_NOTES = {
    "evaluation keys": "for the server; they cannot decrypt",
    "request": "encrypted records",
    "reply": "encrypted results",
    "secret": "it decrypts a client's messages, so keep it to yourself",
    "public key": "for senders; `encrypt --fingerprint` checks it",
    "stored inputs": "encrypted once, for `run --stored`",
    "total": "the encrypted sum of senders' requests",
    "catalogue": "the list of an index's blocks; `index` describes its folder",
    "rows": "encrypted, for `index --add`",
    "query": "an encrypted vector",
    "answer": "a search's, encrypted",
    "object of the scheme": "parameters, a key or a ciphertext; load it in Python or Rust",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a secret's content is never shown")


def _is_secure(interface: Interface) -> bool:
    """A client makes the check, and refuses an interface that fails it."""
    try:
        Client(interface)
    except InputError:
        return False
    return True


def _interface_fields(interface: Interface, is_secure: bool) -> dict[str, Any]:
    return {
        "inputs": [dataclasses.asdict(own) for own in interface.inputs],
        "stored_inputs": [dataclasses.asdict(own) for own in interface.stored_inputs],
        "clear_inputs": [dataclasses.asdict(own) for own in interface.clear_inputs],
        "shareable": interface.shareable,
        "task": interface.task,
        "unused_columns": [own.name for own in Needs.of(interface).columns if not own.is_read],
        "categories": interface.categories,
        "takes": interface._recipe and interface._recipe.summary,
        "labels": interface.labels,
        "output_shapes": interface.output_shapes,
        "tolerance": interface.tolerance,
        "records_per_pack": interface.records_per_pack,
        "key_bytes": interface.key_bytes,
        "degree": interface.parameters.degree,
        "secure": is_secure,
    }


def plan_fields(plan: Any) -> dict[str, Any]:
    return {name: own for name, own in dataclasses.asdict(plan).items() if not name.startswith("_")}


def program_fields(program: Program) -> dict[str, Any]:
    return {
        "interface": _interface_fields(program.interface, program.plan.secure),
        "plan": plan_fields(program.plan),
    }


def _report(rows: list[tuple[str, str]]) -> str:
    return "\n".join(f"{title:<12}{text}" for title, text in rows)


def _interface_report(interface: Interface, is_secure: bool) -> str:
    """Names are quoted, since a stranger's may hold a terminal's control codes."""
    fields, rows = _interface_fields(interface, is_secure), []
    if fields["takes"]:
        rows.append(("Takes", fields["takes"]))
    for own in interface.inputs:
        rows.append(("Input", f"{own.name!r}, of shape {own.shape}"))
        rows += [("Columns", ", ".join(map(repr, own.columns)))] * bool(own.columns)
    for title, inputs in [("Stored", interface.stored_inputs), ("Clear", interface.clear_inputs)]:
        rows += [(title, f"{own.name!r}, of shape {own.shape}") for own in inputs]
    if unused := fields["unused_columns"]:
        rows.append(("Unused", ", ".join(map(repr, unused))))
    for name, categories in interface.categories.items():
        rows.append(("Categories", f"of {name!r}: {', '.join(map(repr, categories))}"))
    if interface.plan:
        return f"{_report(rows)}\n{interface.plan}"
    for name, shape in zip(
        writing.output_names(interface.output_shapes), fields["output_shapes"], strict=True
    ):
        rows.append(("Output", f"{name}, of shape {shape}, within {interface.tolerance:g}"))
    if labels := interface.labels:
        more = f" and {len(labels) - _SHOWN_LABELS} more, in --json" * (len(labels) > _SHOWN_LABELS)
        rows.append(("Labels", ", ".join(map(repr, labels[:_SHOWN_LABELS])) + more))
    security = "128-bit security" if is_secure else "NO SECURITY"
    return _report(
        [
            *rows,
            ("Parameters", f"degree {fields['degree']}, {security}"),
            ("A pack", wording.counted(interface.records_per_pack, "record")),
            ("Keys", f"up to {wording.size(interface.key_bytes)} in memory, and half of that in a file"),
        ]
    )


def program_report(program: Program) -> str:
    return f"{_interface_report(program.interface, program.plan.secure)}\n\n{program.plan}"


def run(arguments: argparse.Namespace) -> int:
    path = arguments.file
    if (kind := files.kind_of(path)) is None:
        raise FileError(f"{path} is not a file of vulkhe's; give a program, an interface, keys or a message")
    size = path.stat().st_size
    fields: dict[str, Any] = {"kind": kind, "bytes": size}
    text = _report([("File", f"{kind}, {wording.size(size)}")])
    if kind == "program":
        program = Program.load(path)
        fields |= program_fields(program)
        text += f"\n{program_report(program)}"
    elif kind == "interface":
        interface = Interface.load(path)
        is_secure = _is_secure(interface)
        fields["interface"] = _interface_fields(interface, is_secure)
        fields |= {"plan": plan_fields(interface.plan)} if interface.plan else {}
        text += f"\n{_interface_report(interface, is_secure)}"
    else:
        text += f": {_NOTES[kind]}"
    return reporting.done(arguments, text, fields)
