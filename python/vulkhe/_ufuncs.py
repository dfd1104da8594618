"""NumPy's ufuncs on traced arrays. Any other of one float is taken as a smooth function."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ._origin import unsupported
from ._traced import ALTERNATIVES, UFUNCS, Traced, apply, is_condition, mapped


def _conditions(name: str, formula: Callable[..., Traced]) -> Callable[..., Traced]:
    def logical(*operands: Any) -> Traced:
        if not all(map(is_condition, operands)):
            unsupported(f"`{name}` of numbers", "compare them first, as in `(x > 0) & (y > 0)`")
        result = formula(*(apply("multiply", operand, 1.0) for operand in operands))
        result.is_condition = True
        return result

    return logical


def _add(left: Any, right: Any) -> Traced:
    return (
        UFUNCS["logical_or"](left, right)
        if is_condition(left) and is_condition(right)
        else apply("add", left, right)
    )


def _multiply(left: Any, right: Any) -> Traced:
    for condition, other in [(left, right), (right, left)]:
        # As a choice, `x * (x > 0)` needs no gap.
        if isinstance(condition, Traced) and condition.is_condition and not is_condition(other):
            return apply("select", condition, other, 0.0)
    return apply("multiply", left, right, is_condition=is_condition(left) and is_condition(right))


def softplus(x: Any) -> Traced:
    return mapped(x, "softplus", lambda value: max(value, 0.0) + math.log1p(math.exp(-abs(value))))


def _reduce(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda array, axis=0, dtype=None, keepdims=False: function(array, axis=axis, keepdims=keepdims)


_SAME = "subtract divide power matmul maximum minimum exp log sqrt sin cos tanh absolute sign"
UFUNCS.update({name: partial(apply, name) for name in _SAME.split()})
UFUNCS.update(
    add=_add,
    multiply=_multiply,
    true_divide=UFUNCS["divide"],
    float_power=UFUNCS["power"],
    fabs=UFUNCS["absolute"],
    fmax=UFUNCS["maximum"],
    fmin=UFUNCS["minimum"],
    expit=partial(apply, "sigmoid"),
    negative=lambda x: apply("multiply", x, -1.0),
    positive=lambda x: x.copy(),
    conjugate=lambda x: x.copy(),
    square=lambda x: apply("multiply", x, x),
    reciprocal=lambda x: apply("divide", 1.0, x),
    log1p=lambda x: np.log(x + 1.0),
    hypot=lambda x, y: np.sqrt(np.square(x) + np.square(y)),
    logaddexp=lambda x, y: apply("add", softplus(apply("subtract", x, y)), y),
    heaviside=lambda x, _: apply("greater", x, 0.0),
    vecdot=lambda x, y: np.sum(apply("multiply", x, y), axis=-1),
    greater=lambda x, y: apply("greater", x, y, is_condition=True),
    less=lambda x, y: apply("greater", y, x, is_condition=True),
    clip=np.clip,
)
# A tie is within the gap, so it makes no difference which way it would go.
UFUNCS.update(greater_equal=UFUNCS["greater"], less_equal=UFUNCS["less"])
_LOGIC: list[tuple[str, str, Callable[..., Traced]]] = [
    ("logical_and", "bitwise_and", lambda a, b: a * b),
    ("logical_or", "bitwise_or", lambda a, b: a + b - a * b),
    ("logical_xor", "bitwise_xor", lambda a, b: a + b - 2 * a * b),
    ("logical_not", "invert", lambda a: 1 - a),
]
for _name, _alias, _formula in _LOGIC:
    UFUNCS[_name] = UFUNCS[_alias] = _conditions(_name, _formula)
_REDUCTIONS: dict[str, Any] = {"add": np.sum, "multiply": np.prod, "maximum": np.max, "minimum": np.min}
UFUNCS.update({f"{name}.reduce": _reduce(function) for name, function in _REDUCTIONS.items()})

for _names, _alternative in [
    (
        "equal not_equal isclose allclose array_equal",
        "values are approximate, so write `abs(a - b) < 0.5` or the like",
    ),
    (
        "floor ceil rint trunc round around floor_divide remainder fmod modf spacing",
        "return the float, and round it after decrypting",
    ),
    (
        "isnan isinf isfinite nan_to_num nansum nanmean",
        "leave it out, as missing values are refused before encryption",
    ),
    ("argmax argmin argsort nonzero unique", "return the scores, and do it after decrypting"),
    (
        "sort median percentile quantile partition",
        "use `np.max`, `np.min` or `np.mean`, or do it after decrypting",
    ),
    ("item tolist", "keep it as an array"),
]:
    ALTERNATIVES.update(dict.fromkeys(_names.split(), _alternative))
