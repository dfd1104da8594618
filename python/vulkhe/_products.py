"""NumPy's products and contractions of traced arrays."""

from __future__ import annotations

import math
import operator
import string
from functools import reduce
from typing import Any

import numpy as np

from ._calls import cast, checked, computes, real
from ._reductions import axes_of
from ._traced import FUNCTIONS, Traced, apply, moved, viewed


@computes(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Traced:
    a, b = real(a), real(b)
    own = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else axes
    left, right = axes_of(a, own[0]), axes_of(b, own[1])
    rows, columns = (
        [axis for axis in range(array.ndim) if axis not in summed]
        for array, summed in [(a, left), (b, right)]
    )
    inner = math.prod(a.shape[axis] for axis in left)
    product = a.transpose(rows + left).reshape(-1, inner) @ b.transpose(right + columns).reshape(inner, -1)
    return product.reshape([a.shape[axis] for axis in rows] + [b.shape[axis] for axis in columns])


@computes(np.dot, reduces=2)
def _dot(a: Any, b: Any, out: Any = None) -> Any:
    a, b = real(a), real(b)
    return _tensordot(a, b, (-1, max(b.ndim - 2, 0))) if a.ndim and b.ndim else a * b


@computes(np.inner, reduces=2)
def _inner(a: Any, b: Any) -> Any:
    a, b = real(a), real(b)
    return _tensordot(a, b, (-1, -1)) if a.ndim and b.ndim else a * b


@computes(np.vdot, reduces=2)
def _flat_dot(a: Any, b: Any) -> Any:
    return real(a).flatten() @ real(b).flatten()


@computes(np.outer)
def _outer(a: Any, b: Any, out: Any = None) -> Any:
    return real(a).reshape(-1, 1) * real(b).reshape(1, -1)


def _with_letters(arguments: tuple[Any, ...]) -> tuple[str, tuple[Any, ...]]:
    """The subscripts and operands of either form of `einsum`."""
    if isinstance(arguments[0], str):
        return arguments[0].replace(" ", ""), arguments[1:]
    letters = string.ascii_uppercase + string.ascii_lowercase

    def spelled(axes: Any) -> str:
        return "".join("..." if axis is Ellipsis else letters[axis] for axis in axes)

    ending = f"->{spelled(arguments[-1])}" if len(arguments) % 2 else ""
    return ",".join(map(spelled, arguments[1::2])) + ending, arguments[: len(arguments) // 2 * 2 : 2]


def _explicit(subscripts: str, ranks: list[int]) -> tuple[list[str], str]:
    """A letter for each axis of each operand, and of the result."""
    given, arrow, wanted = subscripts.partition("->")
    if not arrow:
        wanted = "..." + "".join(sorted(own for own in given if own.isalpha() and given.count(own) == 1))
    terms = given.split(",")
    counts = [rank - len(term.replace("...", "")) for term, rank in zip(terms, ranks, strict=True)]
    spare = "".join(own for own in string.ascii_letters if own not in subscripts)[: max(counts)]
    spelled = [
        term.replace("...", spare[len(spare) - count :]) for term, count in zip(terms, counts, strict=True)
    ]
    return spelled, wanted.replace("...", spare)


def _contract(
    *arguments: Any,
    out: Any = None,
    dtype: Any = None,
    order: Any = "K",
    casting: Any = "safe",
    optimize: Any = False,
) -> Traced:
    subscripts, given = _with_letters(arguments)
    operands = [cast(operand, dtype) for operand in given]
    terms, wanted = _explicit(subscripts, [operand.ndim for operand in operands])
    letters = sorted(set("".join(terms)))

    def spread(own: str, operand: Traced) -> Traced:
        kept = "".join(letter for letter in letters if letter in own)
        absent = [axis for axis, letter in enumerate(letters) if letter not in own]
        return moved(lambda places: np.expand_dims(np.einsum(f"{own}->{kept}", places), absent), operand)

    product = reduce(operator.mul, map(spread, terms, operands))
    total = apply("sum", product, axes=[axis for axis, letter in enumerate(letters) if letter not in wanted])
    return total.transpose([sorted(wanted).index(letter) for letter in wanted])


def _einsum(*arguments: Any, **options: Any) -> Any:
    subscripts, (first, *others) = _with_letters(arguments)
    if not others and isinstance(first, Traced) and options.get("out") is None:
        (term,), wanted = _explicit(subscripts, [first.ndim])
        # With nothing to sum, NumPy gives a view.
        if set(term) == set(wanted) and not options.keys() - {"optimize", "out"}:
            return viewed(lambda places: np.einsum(subscripts, places), first)
    return checked(np.einsum, _contract)(*arguments, **options)


FUNCTIONS[np.einsum] = _einsum
