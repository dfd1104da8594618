"""What an exported graph may not do, found before any of it runs."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from torch.fx import Node

from .._errors import UnsupportedError
from . import elementwise, moves, recurrent
from .operators import is_known
from .steps import Step, dtype_of, nodes_in

_LISTED_PLACES = 4
# Their further results are indices or statistics.
_FIRST_RESULT_ONLY = ("max", "min", "median", "sort", "topk", "adaptive_max_pool", "_native_batch_norm")
_WIDE_ENOUGH = 32


def mixing(fault: str) -> UnsupportedError:
    return UnsupportedError(
        f"the module mixes the records of a batch: {fault}. A program takes each record alone, so keep the "
        "records apart along the first axis"
    )


def changing_state(names: Sequence[str]) -> UnsupportedError:
    return UnsupportedError(
        f"the module mutates its state when it is called: {', '.join(names)}. A program keeps nothing "
        "between records; make the state an input and an output, or leave it unchanged after `.eval()`"
    )


def require_inference(program: Any) -> None:
    """A graph has no mode, but its operators tell which one it was exported in."""
    graphs = [own.graph for own in program.graph_module.modules() if isinstance(own, torch.fx.GraphModule)]
    for node in itertools.chain.from_iterable(own.nodes for own in graphs):
        step = Step(node)
        settings = step.settings
        drops = settings.get("p", settings.get("dropout", settings.get("dropout_p")))
        is_training = settings.get("train") or settings.get("training") or "dropout_p" in settings
        if not is_training or drops == 0:
            continue
        if "batch_norm" in step.operator and settings.get("running_mean") is None:
            raise mixing(
                f"the batch normalization {step.place} uses the batch's own statistics, as it does with "
                "`track_running_stats=False`"
            )
        raise UnsupportedError(
            f"{step.written} {step.place} runs in training mode; call `.eval()` on the module first, and "
            "make a functional call follow `self.training`"
        )


def _kind_fault(step: Step, operands: Sequence[Any]) -> str | None:
    """Programs compute with reals, so a step must not rely on the rounding of its dtype."""
    result, has_floats = dtype_of(step.node), any(own.is_floating_point for own in operands)
    if result.is_complex:
        return "on complex numbers"
    if step.operator in (*elementwise.COMPARISONS, "argmax", "argmin"):
        is_coarse = any(own.is_floating_point and own.itemsize < 4 for own in operands)
        return "on floats of 16 bits" if is_coarse else None
    if step.operator in ("eq", "ne"):
        return "on floats, which are approximate" if has_floats else None
    if step.operator.startswith("bitwise") and result != torch.bool:
        return "on integers"
    if step.settings.get("rounding_mode") or has_floats and not result.is_floating_point:
        return f"with rounding to {'an integer' if result != torch.bool else 'a boolean'}"
    if result.is_floating_point or result == torch.bool or result.itemsize * 8 >= _WIDE_ENOUGH:
        return None
    is_copy = step.operator in moves.OPERANDS and all(own in (result, torch.bool) for own in operands)
    return None if is_copy else f"in {result}, which wraps around"


def _fault(step: Step, varying: Collection[Node]) -> str | None:
    """In words that follow the operator's name."""
    if not is_known(step.node.target):
        return "on a packed sequence" if step.operator in recurrent.OPERATORS else ""
    settings = step.settings
    encrypted = {name: [own for own in nodes_in(value) if own in varying] for name, value in settings.items()}
    places = moves.OPERANDS.get(step.operator, range(len(settings)))
    if any(nodes for place, nodes in enumerate(encrypted.values()) if place not in places):
        return "with encrypted indices"
    if settings.get("accumulate"):
        return "that accumulates"
    if step.operator == "linalg_vector_norm" and settings["ord"] == 0:
        return "of order 0"
    return _kind_fault(step, [dtype_of(own) for nodes in encrypted.values() for own in nodes])


def _faults(steps: Sequence[Step], varying: Collection[Node]) -> Iterator[tuple[Step, str]]:
    for step in steps:
        target = step.node.target
        if step.is_item:
            source, number = Step(step.node.args[0]), step.node.args[1]
            is_extra = number and source.operator.startswith(_FIRST_RESULT_ONLY)
            if is_extra and source.node in varying:
                yield source, "with its indices"
        elif torch.Tag.nondeterministic_seeded in getattr(target, "tags", ()) and not is_known(target):
            yield step, "which is random"
        elif step.operator.startswith("higher_order::"):
            yield step, ""
        elif step.node in varying and not step.operator.startswith("python::"):
            if (fault := _fault(step, varying)) is not None:
                yield step, fault


def require_support(steps: Sequence[Step], varying: Collection[Node]) -> None:
    places: dict[str, dict[str, None]] = {}
    for step, fault in _faults(steps, varying):
        places.setdefault(f"{step.written} {fault}".strip(), {})[step.place] = None
    lines = [
        f"{fault}: {', '.join(list(own)[:_LISTED_PLACES])}"
        + f" and {len(own) - _LISTED_PLACES} more" * (len(own) > _LISTED_PLACES)
        for fault, own in places.items()
    ]
    if lines:
        raise UnsupportedError(
            "these PyTorch operators cannot run on encrypted values; write the module without them, and "
            "apply any at its ends in the clear:\n  " + "\n  ".join(lines)
        )
