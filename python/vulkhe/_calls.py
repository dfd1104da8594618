"""What every NumPy call on traced arrays has in common.

A rule only computes values, as reals. NumPy makes the same call on stand-ins, and that gives the result's
dtype, shape and order, or the error.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import _tracing
from ._alignment import check_positional, in_order_of
from ._errors import InputError
from ._origin import as_refusals, place, unsupported
from ._traced import (
    FUNCTIONS,
    Traced,
    fresh,
    has_traced,
    is_clear,
    is_scalar,
    labelled,
    overwrite,
    stand_in,
    traced,
    value_of,
)

Rule = Callable[..., Any]


def real(operand: Any) -> Traced:
    """It as float64, in which sums neither wrap around nor saturate."""
    return fresh(value_of(operand))


def cast(operand: Any, dtype: Any) -> Traced:
    """`real`, after the conversion that a `dtype=` asks for."""
    return real(operand if dtype is None else traced(operand).astype(dtype))


def bare(argument: Any) -> Any:
    """It without names, an index, an empty mask or a matrix's own arithmetic."""
    if isinstance(argument, Traced):
        return labelled(argument, None)
    if isinstance(argument, list | tuple):
        return [bare(part) for part in argument] if has_traced(argument) else argument
    if hasattr(argument, "toarray"):
        return argument.toarray()
    if isinstance(argument, np.generic | type) or not hasattr(argument, "__array__"):
        return argument
    return np.asarray(argument)


def _standing_in(argument: Any) -> Any:
    if not isinstance(argument, Traced):
        return [_standing_in(part) for part in argument] if has_traced(argument) else argument
    like = stand_in(argument)
    if not is_clear(argument) or not argument.size:
        return like
    if is_scalar(argument):
        return argument.dtype.type(value_of(argument).numbers())
    like[...] = value_of(argument).numbers()
    return like


def _all_clear(argument: Any) -> bool:
    if isinstance(argument, Traced):
        return is_clear(argument)
    return not has_traced(argument) or all(map(_all_clear, argument))


def computed(
    function: Rule,
    arguments: Sequence[Any],
    options: dict[str, Any],
    values: Callable[[], Any],
    out: Any = None,
) -> Traced:
    """The result of a call whose `values` a rule computes. NumPy's call gets a stand-in for `out`."""
    shapes = [own.shape for own in arguments if isinstance(own, Traced | np.ndarray)]

    def given(argument: Any) -> Any:
        return (
            argument.copy("K") if argument is out and isinstance(out, np.ndarray) else _standing_in(argument)
        )

    with (
        as_refusals(f"`np.{function.__name__}`", *shapes),
        np.errstate(all="ignore"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        like = function(*map(given, arguments), **{name: given(own) for name, own in options.items()})
    if not isinstance(like, np.ndarray | np.generic) or like.dtype == object:
        like = np.asarray(like, float)
    if _all_clear([*arguments, *options.values()]):
        return fresh(value_of(like), like)
    return fresh(value_of(values()), like)


def delivered(result: Traced, out: Any) -> Traced:
    """Puts a result in `out=`, if there is one."""
    if isinstance(out, Traced):
        overwrite(out, ..., in_order_of(out, result))
        return out
    if isinstance(out, np.ndarray) and out.dtype.kind in "biuf" and out.flags.writeable:
        _tracing.current().spend(np.asarray(out))
    elif out is not None:
        unsupported(f"writing to this {type(out).__name__} in place", "write `a = a + b` for `a += b`")
    return result


def check_not_across_records(name: str, operands: Sequence[Any]) -> None:
    """A reduction of a record that is one number does nothing, so it was meant for the column."""
    if all(isinstance(own, Traced) and own.size == 1 and value_of(own).is_lone for own in operands):
        raise InputError(
            f"`{name}` at {place()} is given one number, since the model gets one record at a time and "
            "never a column of them; to work across the values of 1-D samples, make them one record with "
            "`samples[None]`, and otherwise leave it out"
        )


def checked(function: Any, rule: Rule, reduces: int = 0) -> Rule:
    """The function on traced arrays, from a rule that has NumPy's parameters and leaves `out` alone.

    It combines the values of its first `reduces` operands.
    """
    signature = inspect.signature(rule)

    def call(*arguments: Any, **options: Any) -> Traced:
        check_positional([*arguments, *options.values()])
        if reduces:
            check_not_across_records(f"np.{function.__name__}", [*arguments, *options.values()][:reduces])
        own, named = [bare(part) for part in arguments], {key: bare(options[key]) for key in options}
        out = signature.bind(*own, **named).arguments.get("out")
        return delivered(computed(function, own, named, lambda: rule(*own, **named), out), out)

    return call


def computes(*functions: Any, reduces: int = 0) -> Callable[[Rule], Rule]:
    """Registers a rule, as `checked` takes it."""

    def register(rule: Rule) -> Rule:
        FUNCTIONS.update({function: checked(function, rule, reduces) for function in functions})
        return rule

    return register
