"""Python's operators and conversions on a traced array, where they are more than a call of a ufunc."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ._origin import unsupported


def _no_matrix(factor: Any) -> Any:
    if any(kind.__name__ in ("matrix", "spmatrix") for kind in type(factor).__mro__):
        unsupported("`*` with an `np.matrix` or a sparse matrix", "write `@` or `np.multiply`")
    return factor


class Operators(NDArrayOperatorsMixin):
    # Whether NumPy would have a scalar here, which cannot be changed in place.
    _is_scalar: bool
    # With this, `series * x` comes here with its index.
    __pandas_priority__ = 5000

    def __mul__(self, other: Any) -> Any:
        return super().__mul__(_no_matrix(other))

    def __rmul__(self, other: Any) -> Any:
        return super().__rmul__(_no_matrix(other))

    def __pow__(self, exponent: Any) -> Any:
        # NumPy takes this shortcut too, and it gives booleans another dtype.
        is_square = type(exponent) is int and exponent == 2 and not self._is_scalar
        return np.square(self) if is_square else np.power(self, exponent)

    def __bool__(self) -> NoReturn:
        unsupported(
            "an `if`, `and`, `or`, `max` or `min`",
            "use `np.where(condition, a, b)`, `&`, `|`, `np.maximum` or `np.minimum`",
        )

    def __float__(self, *_: Any) -> NoReturn:
        unsupported(
            "making a Python number",
            "use NumPy's functions in place of `math`, and `np.stack` to build an array",
        )

    __int__ = __round__ = __float__

    def __index__(self) -> NoReturn:
        unsupported("indexing a plain array or counting by a value", "use `vulkhe.nn.look_up(table, index)`")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        unsupported(
            "making a plain array",
            "drop `np.asarray`, use `np.stack` in place of `np.array`, take softmax and `look_up` from "
            "`vulkhe.nn`, "
            "and put an operand that has names or a mask on the right, as in `x @ weights`",
        )


def _in_place(name: str) -> Callable[[Operators, Any], Any]:
    own = getattr(NDArrayOperatorsMixin, name, None) or (lambda x, other: np.matmul(x, other, out=x))
    # For a scalar, Python then binds the name to a new one.
    return lambda x, other: NotImplemented if x._is_scalar else own(x, other)


for _name in "add sub mul matmul truediv floordiv mod pow lshift rshift and xor or".split():
    setattr(Operators, f"__i{_name}__", _in_place(f"__i{_name}__"))
