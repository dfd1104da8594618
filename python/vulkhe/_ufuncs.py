"""NumPy's ufuncs on traced arrays. Any other of one float is taken as a smooth function."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ._alignment import aligned, check_positional, with_labels
from ._calls import Rule, bare, cast, computed, delivered, real
from ._casts import exceeds, nonzero
from ._origin import unsupported
from ._spans import TRUTH
from ._traced import (
    ALTERNATIVES,
    FUNCTIONS,
    OTHERWISE,
    Traced,
    apply,
    fresh,
    mapped,
    traced,
    value_of,
)


def _logical(formula: Callable[..., Traced]) -> Rule:
    def rule(*operands: Any) -> Traced:
        truths = [fresh(nonzero(value_of(operand))) for operand in operands]
        return fresh(value_of(formula(*truths)).noted(span=TRUTH))

    return rule


def _are_conditions(*operands: Traced) -> bool:
    return all(operand.dtype == bool for operand in operands)


def _bitwise(name: str, logical: Rule) -> Rule:
    def rule(*operands: Traced) -> Traced:
        if not _are_conditions(*operands):
            unsupported(f"`{name}` of numbers", "compare them first, as in `(x > 0) & (y > 0)`")
        return logical(*operands)

    return rule


def _add(left: Traced, right: Traced) -> Traced:
    return RULES["logical_or"](left, right) if _are_conditions(left, right) else apply("add", left, right)


def _multiply(left: Traced, right: Traced) -> Traced:
    for condition, other in [(left, right), (right, left)]:
        # As a choice, `x * (x > 0)` needs no gap.
        if (
            value_of(condition).is_step
            and value_of(condition).span == TRUTH
            and value_of(other).span != TRUTH
        ):
            return apply("select", condition, other, 0.0)
    return apply("multiply", left, right)


def _exceeds(left: Any, right: Any, on_tie: bool) -> Traced:
    return fresh(exceeds(value_of(left), value_of(right), on_tie))


def _differs(name: str, left: Traced, right: Traced) -> Traced:
    if _are_conditions(left, right):
        return RULES["logical_xor"](left, right)
    difference = value_of(apply("subtract", left, right))
    if not difference.span:
        unsupported(f"`{name}`", ALTERNATIVES[name])
    return fresh(nonzero(difference))


def _sign(x: Traced) -> Traced:
    if value_of(x).is_coarse or value_of(x).span:
        return _exceeds(x, 0, False) - _exceeds(0, x, False)
    return apply("sign", x)


def _heaviside(x: Traced, at_zero: Traced) -> Traced:
    above = _exceeds(x, 0, False)
    return above + (_exceeds(x, 0, True) - above) * real(at_zero) if value_of(x).span else above


def softplus(x: Any) -> Traced:
    return mapped(x, "softplus", lambda value: max(value, 0.0) + math.log1p(math.exp(-abs(value))))


# They go by name, so that SciPy's need no import.
_SAME = "subtract divide power matmul maximum minimum exp log sqrt sin cos tanh absolute"
RULES: dict[str, Rule] = {name: partial(apply, name) for name in _SAME.split()}
RULES.update(
    add=_add,
    multiply=_multiply,
    true_divide=RULES["divide"],
    float_power=RULES["power"],
    fabs=RULES["absolute"],
    fmax=RULES["maximum"],
    fmin=RULES["minimum"],
    expit=partial(apply, "sigmoid"),
    negative=lambda x: apply("multiply", x, -1.0),
    positive=real,
    conjugate=real,
    square=lambda x: apply("multiply", x, x),
    reciprocal=lambda x: apply("divide", 1.0, x),
    log1p=lambda x: np.log(real(x) + 1.0),
    hypot=lambda x, y: np.sqrt(np.square(real(x)) + np.square(real(y))),
    logaddexp=lambda x, y: apply("add", softplus(apply("subtract", x, y)), y),
    vecdot=lambda x, y: apply("sum", apply("multiply", x, y), axes=[-1]),
    sign=_sign,
    heaviside=_heaviside,
    greater=lambda x, y: _exceeds(x, y, False),
    greater_equal=lambda x, y: _exceeds(x, y, True),
    less=lambda x, y: _exceeds(y, x, False),
    less_equal=lambda x, y: _exceeds(y, x, True),
    not_equal=partial(_differs, "not_equal"),
    equal=lambda x, y: 1.0 - _differs("equal", x, y),
    clip=np.clip,
)
_LOGIC: list[tuple[str, str, Callable[..., Traced]]] = [
    ("logical_and", "bitwise_and", lambda a, b: a * b),
    ("logical_or", "bitwise_or", lambda a, b: a + b - a * b),
    ("logical_xor", "bitwise_xor", lambda a, b: a + b - 2 * a * b),
    ("logical_not", "invert", lambda a: 1 - a),
]
for _name, _alias, _formula in _LOGIC:
    RULES[_name] = _logical(_formula)
    RULES[_alias] = _bitwise(_alias, RULES[_name])
_METHODS: dict[str, Any] = {
    "add.reduce": np.sum,
    "add.accumulate": np.cumsum,
    "multiply.reduce": np.prod,
    "maximum.reduce": np.max,
    "minimum.reduce": np.min,
    "logical_and.reduce": partial(np.prod, dtype=bool),
    "logical_or.reduce": partial(np.sum, dtype=bool),
}

for _names, _alternative in [
    (
        "equal not_equal isclose allclose array_equal",
        "reals are approximate, so write `abs(a - b) < 0.5` or the like, or give samples of integers",
    ),
    (
        "floor ceil rint trunc fix round around floor_divide remainder fmod modf spacing",
        "return the float, and round it after decrypting",
    ),
    (
        "isnan isinf isfinite nan_to_num nansum nanmean",
        "leave it out, as missing values are refused before encryption",
    ),
    ("argsort nonzero unique", "return the scores, and do it after decrypting"),
    ("percentile quantile partition", "use `np.sort`, `np.median` or `vulkhe.nn.top_k`"),
    ("signbit gammasgn", "use a comparison"),
    ("item tolist", "keep it as an array"),
]:
    ALTERNATIVES.update(dict.fromkeys(_names.split(), _alternative))


def _rule(ufunc: np.ufunc) -> Rule:
    name = ufunc.__name__
    if name in RULES:
        return RULES[name]
    if "d->d" not in ufunc.types or name in ALTERNATIVES:
        unsupported(f"`{name}`", ALTERNATIVES.get(name, OTHERWISE))
    return lambda x: mapped(x, name, ufunc)


def _call(ufunc: np.ufunc, operands: Sequence[Any], options: dict[str, Any]) -> Traced:
    rule, name = _rule(ufunc), ufunc.__name__
    (out,), where, dtype = options.pop("out", (None,)), options.get("where", True), options.get("dtype")
    if unusual := options.keys() - {"where", "dtype", "casting", "order", "subok"}:
        unsupported(f"`{name}` with {', '.join(sorted(unusual))}", "leave that out")
    if where is not True and out is None:
        unsupported(f"`{name}` with `where` and no `out`", "give an `out` for the other values")
    lined_up, labels = aligned(operands, name == "matmul")
    own = [bare(operand) for operand in lined_up]
    if where is not True:
        check_positional([*operands, where])
        options["where"] = bare(where)

    def values() -> Any:
        # A comparison's dtype is that of its result alone.
        is_cast = dtype is not None and np.dtype(dtype) != bool
        result = rule(*(cast(operand, dtype) if is_cast else traced(operand) for operand in own))
        if where is True and out is None:
            return result
        # NumPy computes in its operands' dtype, which may saturate or wrap, and only then converts for `out`.
        plain = {key: value for key, value in options.items() if key != "where"}
        result = computed(ufunc, own, plain, lambda: result)
        return result if where is True else np.where(options["where"], result, target)

    target = bare(out)
    given = options if out is None else options | {"out": target}
    return delivered(with_labels(computed(ufunc, own, given, values, target), labels), out)


def _dispatch(ufunc: np.ufunc, method: str, operands: Sequence[Any], options: dict[str, Any]) -> Any:
    name = f"{ufunc.__name__}.{method}"
    if method == "__call__":
        return _call(ufunc, operands, options)
    if method == "outer":
        check_positional(operands)
        left, right = (traced(bare(operand)) for operand in operands)
        return _call(ufunc, [left.reshape(left.shape + (1,) * right.ndim), right], options)
    if name not in _METHODS:
        unsupported(f"`{name}`", OTHERWISE)
    (out,) = options.pop("out", (None,))
    given = {key: value for key, value in options.items() if value is not None or key == "axis"}
    return _METHODS[name](traced(operands[0]), **{"axis": 0} | given, out=out)


FUNCTIONS[np.ufunc] = _dispatch
