"""Every kind of model, as a function of one record."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any

import numpy as np

from ._errors import InputError
from ._traced import has_traced, mapped


@dataclass
class Model:
    # Takes traced arrays.
    function: Callable[..., Any]
    # What the model itself gives for one record, which the trace must agree with.
    reference: Callable[..., Any]
    names: list[str]
    # Of one record of each input, where the model knows.
    shapes: list[tuple[int, ...] | None]
    columns: Sequence[str] = ()

    @property
    def is_function(self) -> bool:
        """Whether it is the user's own NumPy code, and not an imported model."""
        return self.reference is self.function


def outputs_of(result: Any) -> list[Any]:
    if result is None or isinstance(result, dict):
        raise InputError(
            f"the model returns {'nothing' if result is None else 'a dictionary'}; return an array, "
            "or a tuple of them"
        )
    return list(result) if isinstance(result, tuple) else [result]


def with_output(model: Model, is_label: bool) -> Model:
    """For a label, it gives the place of its largest result along the last axis."""

    def label_by(function: Callable[..., Any]) -> Callable[..., Any]:
        def label(*arguments: Any) -> Any:
            scores, *others = outputs_of(function(*arguments))
            if others or np.shape(scores)[-1:] < (2,):
                raise InputError(
                    '`output="label"` takes one result, with a score for each of two or more classes'
                )
            return np.argmax(scores, axis=-1)

        return label

    if not is_label:
        return model
    function = label_by(model.function)
    return replace(
        model, function=function, reference=function if model.is_function else label_by(model.reference)
    )


def from_function(function: Callable[..., Any], given: int) -> Model:
    """`given` is the number of inputs that the samples suggest, for a function that takes any."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    positional = [own for own in parameters if own.kind in (own.POSITIONAL_ONLY, own.POSITIONAL_OR_KEYWORD)]
    required = sum(own.default is own.empty for own in positional)
    is_open = not positional or any(own.kind == own.VAR_POSITIONAL for own in parameters)
    count = max(required, given if is_open or given <= len(positional) else 1)
    names = [positional[number].name if number < len(positional) else f"x{number}" for number in range(count)]
    return Model(function, function, names, [None] * count)


def smooth(function: Callable[[float], float]) -> Callable[[Any], Any]:
    """Lets a smooth function of one float be used on each value of an array, in a model or in the clear.

    It is called only while compiling, and is replaced by a polynomial.
    """

    @wraps(function)
    def on_each(x: Any) -> Any:
        if has_traced(x):
            return mapped(x, getattr(function, "__name__", "a function"), function)
        return np.vectorize(function, otypes=[float])(x)

    return on_each
