"""`vulkhe compile`."""

from __future__ import annotations

import argparse
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import vulkhe

from .._errors import Error, InputError, UnsupportedError
from . import files, inspect, models, options, reading, reporting, wording
from .reading.needs import Needs
from .reporting import UsageError

# Those that `vulkhe.compile` takes as they are. It has the defaults.
_PASSED_ON = (
    "tolerance output records margin gap promise memory_limit target gpu_memory insecure_degree "
    "stored clear shareable"
).split()
_ONLY_FOR_HUB = "max_tokens truncate revision variants".split()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, ranges = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add(
        "model",
        metavar="MODEL",
        help="an ONNX, XGBoost or LightGBM file; OWNER/NAME on Hugging Face's hub, or such a model's folder; "
        "or a .joblib, .pkl or .pt2 file or FILE.py:NAME, which run "
        "code as they load, so give only those that you trust",
    )
    add("out", type=Path, metavar="PROGRAM", help="the program, such as models/NAME.vkhp")
    add("--samples", type=Path, metavar="FILE", help="typical records, in any form that `predict` takes")
    add("--interface", type=Path, metavar="FILE", help="also write the interface, for clients")
    add("--tolerance", type=float, metavar="ERROR", help="the largest absolute error (default: 0.001)")
    add("--output", choices=["scores", "label"], help="with `label`, only the index of the class")
    ranges(
        "--range",
        type=float,
        nargs=2,
        action="append",
        metavar=("LOW", "HIGH"),
        help="of all an input's values; once for each input",
    )
    ranges("--ranges", type=Path, metavar="FILE", help="two records: the low ends, then the high ones")
    add("--records", type=options.positive, metavar="N", help="in a usual request (default: the samples')")
    add("--margin", type=float, metavar="SHARE", help="how far ranges reach beyond the samples")
    add("--gap", type=float, help="comparisons of values nearer than this may give anything between")
    add("--promise", choices=["worst_case", "measured"], help="how the tolerance is kept")
    add("--memory-limit", type=options.byte_count, metavar="SIZE", help="of a server (default: 12GiB)")
    add("--target", choices=["cpu", "gpu"], help="the device that the plan is fastest on (default: cpu)")
    add("--gpu-memory", type=options.byte_count, metavar="SIZE", help="of a target GPU (default: 8GiB)")
    add(
        "--like", type=Path, metavar="FILE", help="an interface or program, whose clients and keys must serve"
    )
    add("--stored", action="append", metavar="INPUT", help="one that is encrypted once, for all requests")
    add("--clear", action="append", metavar="INPUT", help="one that is the server's own data; see `update`")
    add("--shareable", type=options.positive, metavar="N", help="make so many results safe to publish")
    add("--insecure-degree", type=options.positive, metavar="N", help="a ring with no security, for tests")
    add("--allow-insecure", action="store_true", help="accept a --like with no security")
    add = parser.add_argument_group(
        "models of the hub", "By default, --records is 1 and --memory-limit 16GiB."
    ).add_argument
    add("--max-tokens", type=options.positive, metavar="N", help="of a text or a pair (default: 32)")
    add("--truncate", action="store_true", default=None, help="cut a longer text, and do not refuse it")
    add("--revision", metavar="NAME", help="a branch, a tag or a commit")
    add("--variants", type=int, metavar="N", help="how many altered copies of the samples to add")
    options.add_reading(parser)


def _ranges(arguments: argparse.Namespace, needs: Needs) -> Any:
    if arguments.range:
        pairs = tuple(map(tuple, arguments.range))
        return pairs if len(pairs) > 1 else pairs[0]
    if not arguments.ranges:
        return None
    numbers = replace(needs, columns=[replace(own, categories=()) for own in needs.columns])
    # The options for reading are about the samples, if there are any.
    ends = reading.read(
        arguments.ranges, numbers, options.usual_reading() if arguments.samples else arguments
    )
    return tuple(map(tuple, ends.data)) if isinstance(ends.data, tuple) else ends.data


def _check_flags(arguments: argparse.Namespace, is_of_hub: bool) -> None:
    for name in ["range", "ranges", "stored", "clear", "shareable"] if is_of_hub else _ONLY_FOR_HUB:
        if getattr(arguments, name) is not None:
            which = "not" if is_of_hub else "only"
            raise UsageError(f"--{name.replace('_', '-')} is {which} for a model of the hub; leave it out")
    if is_of_hub and not arguments.samples:
        raise UsageError(
            f"{arguments.model} is taken as a model of the hub, which needs typical texts or images; give "
            "them with --samples"
        )


def _compiled(arguments: argparse.Namespace, path: Path, model: Any) -> vulkhe.Program:
    is_of_hub = isinstance(model, models.HubModel)
    _check_flags(arguments, is_of_hub)
    given = {
        name: value for name in _PASSED_ON + _ONLY_FOR_HUB if (value := getattr(arguments, name)) is not None
    }
    if arguments.like:
        is_allowed = arguments.allow_insecure or bool(arguments.insecure_degree)
        given["like"] = files.load_interface(arguments.like, is_allowed)
    needs, samples = Needs(), reading.Records(None)
    if is_of_hub:
        needs = model.needs(arguments.revision)
    elif arguments.samples or arguments.ranges:
        needs = models.needs_of(model, arguments.output == "label")
    if arguments.samples:
        samples = reading.read(arguments.samples, needs, arguments)
    ranges = _ranges(arguments, needs)
    try:
        if is_of_hub:
            return vulkhe.hub.compile(model.name_or_folder, samples.data, **given)
        return vulkhe.compile(model, samples.data, ranges=ranges, **given)
    except Error as error:
        if not (error.reasons and arguments.samples and isinstance(error, InputError)):
            raise
        raise InputError(
            "\n  ".join(
                [
                    f"{arguments.samples} has {wording.counted(len(error.reasons), 'bad record')}; mend them"
                    + ", or leave out a label or an id with --drop" * (not needs.is_named and not is_of_hub),
                    *reporting.refusal_lines(error.reasons, samples.lines),
                ]
            )
        ) from error
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(model, Path) or is_of_hub:
            raise
        raise UnsupportedError(
            f"the model in {path} raised {models.failure_in(path, error)}; check that it takes one record "
            "like the samples"
        ) from error


def run(arguments: argparse.Namespace) -> int:
    path, name = models.located(arguments.model)
    out, interface, inputs = arguments.out, arguments.interface, [path, arguments.samples, arguments.ranges]
    # What a model prints must not get into the JSON.
    with redirect_stdout(sys.stderr):
        model = models.of_hub(arguments.model) or models.load(path, name)
        for own, kind, other in [(out, "program", interface), (interface, "interface", out)]:
            if own:
                own.parent.mkdir(parents=True, exist_ok=True)
                files.check_output(own, kind, [*inputs, other])
        program = _compiled(arguments, path, model)
    program.save(out)
    size = wording.size(out.stat().st_size)
    text = f"{inspect.program_report(program)}\n\nWrote {out}: the program, {size}, for the server"
    if interface:
        program.interface.save(interface)
        text += f"\nWrote {interface}: its interface, for clients"
    return reporting.done(arguments, text, {"out": str(out), **inspect.program_fields(program)})
