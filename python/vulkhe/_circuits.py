"""Polynomials, matrices and slot sums, which `Managed.apply` runs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from . import _native
from ._arguments import expect, number, optional_whole, several, whole
from ._data import complex_parts, floats
from ._errors import InputError
from ._parameters import Parameters


def _interval(interval: Any) -> tuple[float, float]:
    low, high = several("interval", interval, 2)
    return number("interval", low), number("interval", high)


class Circuit:
    """A computation on one ciphertext's slots."""

    _handle: _native.Handle
    # What it is made from, which is also its pickle.
    _recipe: tuple[Any, ...]

    def _build(self, *recipe: Any) -> _native.Handle:
        raise NotImplementedError

    def __getstate__(self) -> tuple[Any, ...]:
        return self._recipe

    def __setstate__(self, recipe: tuple[Any, ...]) -> None:
        self._recipe, self._handle = recipe, self._build(*recipe)

    @property
    def depth(self) -> int:
        """The levels that it spends."""
        return _native.circuit_describe(self._handle)[0]

    @property
    def rotation_steps(self) -> list[int]:
        """The steps to pass to `SecretKey.galois_keys`."""
        return _native.circuit_describe(self._handle)[1]

    def __repr__(self) -> str:
        return f"<vulkhe.{type(self).__name__} of depth {self.depth}>"


class Polynomial(Circuit):
    """`c[0] + c[1] x + c[2] x² + …`, or with `chebyshev`, a series in Chebyshev's basis on the interval.

    It is right only on its `interval`, which by default is ±1. That goes for every slot, unless it is for the
    `first` so many; the others then come out as zero.
    """

    def __init__(
        self,
        coefficients: ArrayLike,
        *,
        interval: tuple[float, float] | None = None,
        chebyshev: bool = False,
        first: int | None = None,
    ) -> None:
        ends = (
            (-1.0, 1.0)
            if interval is None and chebyshev
            else None
            if interval is None
            else _interval(interval)
        )
        self.__setstate__(
            (
                floats("`coefficients`", coefficients).ravel().tolist(),
                bool(chebyshev),
                ends,
                optional_whole("first", first),
            )
        )

    @classmethod
    def fit(
        cls,
        function: Callable[[float], float],
        interval: tuple[float, float],
        degree: int,
        *,
        first: int | None = None,
    ) -> Polynomial:
        """Close to the best polynomial of this degree for a smooth function."""
        coefficients = _native.polynomial_fit(function, _interval(interval), whole("degree", degree))
        return cls(coefficients, interval=interval, chebyshev=True, first=first)

    def _build(self, *recipe: Any) -> _native.Handle:
        return _native.polynomial_new(*recipe)


class Matrix(Circuit):
    """Multiplies the first slots by a clear matrix.

    The slots beyond its rows come out as zero. Without `clean_slots` they hold partial sums, which is
    cheaper.
    """

    def __init__(self, parameters: Parameters, entries: ArrayLike, *, clean_slots: bool = True) -> None:
        shape, parts = complex_parts("`entries`", entries, most_axes=2)
        if len(shape) != 2:
            raise InputError(f"`entries` has shape {shape}; give rows and columns")
        self.__setstate__(
            (expect("parameters", parameters, Parameters), (shape, parts), shape, bool(clean_slots))
        )

    def _build(self, *recipe: Any) -> _native.Handle:
        return _native.matrix_new(recipe[0]._handle, *recipe[1:])


class SlotSum(Circuit):
    """Puts in slot 0 the sum of `count` slots that lie `stride` apart. The others get partial sums."""

    def __init__(self, count: int, stride: int = 1) -> None:
        self.__setstate__((whole("count", count), whole("stride", stride)))

    def _build(self, *recipe: Any) -> _native.Handle:
        return _native.slot_sum_new(*recipe)
