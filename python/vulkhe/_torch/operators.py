"""The table of operators, and what a step makes of traced arrays or of labels.

An operator takes the arguments of its ATen signature, in order, with arrays for tensors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._calls import real
from .._layers.batches import blended, scrambled
from .._traced import Traced
from . import attention, elementwise, moves, recurrent, reductions, windows
from .steps import Step, dtype_of

_OPERATORS: dict[str, Callable[..., Any]] = {
    **attention.OPERATORS,
    **elementwise.OPERATORS,
    **recurrent.OPERATORS,
    **reductions.OPERATORS,
    **windows.OPERATORS,
}
_ON_LABELS = _OPERATORS | recurrent.ON_LABELS | reductions.ON_LABELS | windows.ON_LABELS
# These tell nothing about their operand's values.
OF_SHAPE = set(
    """empty_like full_like new_empty new_full new_ones new_zeros ones_like sym_numel sym_size
    zeros_like""".split()
)
# Other forms of known operators, which PyTorch rewrites or which are refused.
_OTHER_FORMS = """gru.data lstm.data max.other min.other rnn_relu.data rnn_tanh.data var.default var.dim
    var_mean.default var_mean.dim where.default addmm.dtype baddbmm.dtype bmm.dtype mm.dtype
    view.dtype median.default sort.stable""".split()


def is_known(target: Any) -> bool:
    namespace, _, form = str(target).partition(".")
    name = form.partition(".")[0]
    is_listed = name in _OPERATORS or name in moves.OPERANDS or name in windows.UPSAMPLERS
    return namespace == "aten" and is_listed and form not in _OTHER_FORMS


def each(change: Callable[[Any], Any], argument: Any) -> Any:
    return [change(own) for own in argument] if isinstance(argument, list | tuple) else change(argument)


def as_array(value: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        return value
    return (value if value.dtype == torch.bool else value.double()).to_dense().numpy(force=True)


def _with_arrays(step: Step, settings: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Indices stay tensors."""
    places = moves.OPERANDS.get(step.operator, range(len(settings)))
    return {
        name: each(convert, own) if place in places else own
        for place, (name, own) in enumerate(settings.items())
    }


def _results(table: dict[str, Callable[..., Any]], step: Step, settings: dict[str, Any]) -> Any:
    with np.errstate(all="ignore"):
        if step.operator in moves.OPERANDS:
            return moves.moved(step, settings)
        if step.operator in windows.UPSAMPLERS:
            return windows.upsampled(step, settings)
        return table[step.operator](*settings.values())


def on_traced(step: Step, settings: dict[str, Any]) -> Any:
    def as_reals(result: Any) -> Any:
        if not isinstance(result, Traced):
            return result
        is_condition = dtype_of(step.node) == torch.bool
        return (
            real(result.astype(bool)) if is_condition else result if result.dtype == float else real(result)
        )

    given, mask = _with_arrays(step, settings, as_array), step.settings.get("attn_mask")
    if mask is not None and dtype_of(mask) == torch.bool:
        given["attn_mask"] = attention.as_sum(given["attn_mask"])
    return each(as_reals, _results(_OPERATORS, step, given))


def on_labels(step: Step, settings: dict[str, Any]) -> Any:
    def labels(value: Any) -> Any:
        return scrambled(as_array(value)) if isinstance(value, torch.Tensor) else value

    given = _with_arrays(step, settings, labels)
    if step.operator in elementwise.OPERATORS:
        return np.asarray(blended([own for own in given.values() if not isinstance(own, str | None)]))
    results = _results(_ON_LABELS, step, given)
    return results if step.operator in moves.OPERANDS else each(scrambled, results)
