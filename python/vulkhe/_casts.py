"""Changes of dtype and comparisons, which are exact where values are known to be whole."""

from __future__ import annotations

from functools import partial, reduce
from typing import Any

import numpy as np

from ._origin import unsupported
from ._spans import TRUTH, is_within
from ._values import Value, applied, clear

# Over a longer span, a step is cheaper than a polynomial with a root at each whole number.
_MOST_ROOTS = 4
# Up to here float16 holds every whole number.
_EXACT_IN_HALF = 2048


def exceeds(left: Value, right: Value, on_tie: bool) -> Value:
    """1 where `left` is the greater, 0 where `right` is, and `on_tie` where they are equal.

    A tie of encrypted reals has no answer: it is within the gap. Whole numbers compare exactly.
    """
    if left.is_coarse or right.is_coarse:
        unsupported("comparing values that were rounded to float16", "compute them in float32 or float64")
    if left.span and right.is_clear and _is_nearly_whole(right):
        right = clear((np.ceil if on_tie else np.floor)(right.numbers()))
    elif right.span and left.is_clear and _is_nearly_whole(left):
        left = clear((np.floor if on_tie else np.ceil)(left.numbers()))
    if left.span and right.span:
        left, right = applied("compared_as_whole", left), applied("compared_as_whole", right)
    return applied("greater_equal" if on_tie else "greater", left, right)


def _is_nearly_whole(threshold: Value) -> bool:
    """Whether a whole number could be within its gap. If not, an integer input need not be whole for it."""
    values = threshold.numbers()
    return bool((abs(values - np.rint(values)) < 0.01).any())


def whole(value: Value, what: str) -> Value:
    """The same, which the program may rely on to be whole."""
    if value.span is None and not value.is_clear:
        unsupported(f"{what} of reals", "give samples of integers, or of booleans")
    return applied("whole", value)


def _relied_on(value: Value) -> Value:
    # A comparison is whole by itself, and a choice must still see it for one.
    return value if value.is_step else applied("whole", value)


def nonzero(value: Value) -> Value:
    if value.is_clear:
        return clear(value.numbers() != 0)
    if value.span is None:
        unsupported("taking a number as true or false", "give a comparison, such as `x > 0`")
    low, high, value = min(value.span[0], 0), max(value.span[1], 0), _relied_on(value)
    if (low, high) == TRUTH or low == high:
        return value
    if high - low > _MOST_ROOTS:
        return applied("subtract", 1.0, applied("isin", value, 0.0))
    factors = [
        applied("subtract", 1.0, applied("divide", value, root)) for root in range(low, high + 1) if root
    ]
    return applied("subtract", 1.0, reduce(partial(applied, "multiply"), factors)).noted(span=TRUTH)


def converted(value: Value, dtype: np.dtype[Any]) -> Value:
    """The values that NumPy has after putting these in an array of that dtype."""
    if dtype.kind not in "biuf":
        unsupported(f"an array of {dtype}", "keep to real numbers")
    if dtype == np.float64:
        return value
    if value.is_clear:
        with np.errstate(all="ignore"):
            return clear(value.numbers().astype(np.int64 if value.span else float).astype(dtype))
    if dtype.kind == "b":
        return nonzero(value)
    if dtype.kind == "f":
        # The trace does not round. Comparing it with the model shows whether that matters.
        is_coarse = dtype.itemsize == 2 and not is_within(value.span, -_EXACT_IN_HALF, _EXACT_IN_HALF)
        return value.noted(is_coarse=True) if is_coarse else value
    if value.span is None:
        unsupported(f"rounding to {dtype}", "keep floats, and round after decrypting")
    if not is_within(value.span, np.iinfo(dtype).min, np.iinfo(dtype).max):
        unsupported(
            f"wrapping around in {dtype}, for values from {value.span[0]} to {value.span[1]},",
            "use `astype(float)` first",
        )
    return _relied_on(value)
