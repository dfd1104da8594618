"""Arithmetic on ciphertexts by hand, with levels and scales managed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

from numpy.typing import ArrayLike

from . import _native
from ._arguments import Device, device_choice, expect, whole
from ._circuits import Circuit, Matrix, SlotSum
from ._data import complex_parts
from ._errors import InputError, UnsupportedError
from ._parameters import Parameters
from ._progress import Bar
from ._scheme import BootstrapKeys, Ciphertext, GaloisKeys, RelinKey, handles


class Evaluator:
    """Computes on ciphertexts with these keys, on a GPU or the CPU. The options are those of `Server`."""

    def __init__(
        self,
        parameters: Parameters,
        *keys: RelinKey | GaloisKeys | BootstrapKeys,
        device: Device = None,
        memory_budget: int | None = None,
        validate: bool | None = None,
        cross_check: bool | None = None,
    ) -> None:
        for key in keys:
            if not isinstance(key, RelinKey | GaloisKeys | BootstrapKeys):
                raise InputError(
                    f"a key is a {type(key).__name__}; give a RelinKey, GaloisKeys or BootstrapKeys"
                )
        self.__setstate__(
            (
                expect("parameters", parameters, Parameters),
                keys,
                device_choice(device, memory_budget, validate, cross_check),
            )
        )

    def __getstate__(self) -> tuple[Any, ...]:
        return self._state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._state = parameters, keys, choice = state
        # Matrices' encoded diagonals, by level.
        self._prepared: WeakKeyDictionary[Matrix, dict[int, _native.Handle]] = WeakKeyDictionary()
        with Bar("Starting the evaluator") as bar:
            self._handle, self._device = _native.evaluator_new(
                parameters._handle, [key._handle for key in keys], choice, bar
            )

    @property
    def parameters(self) -> Parameters:
        """Its parameters."""
        return self._state[0]

    @property
    def device(self) -> str:
        """The name of its device."""
        return self._device

    def manage(self, ciphertexts: Ciphertext | Sequence[Ciphertext]) -> Managed:
        """Sends a ciphertext to the device, or a list of them as one batch, for use in formulas."""
        return Managed(self, _native.manage(self._handle, handles("ciphertexts", ciphertexts, Ciphertext)))

    def __repr__(self) -> str:
        return f"<vulkhe.Evaluator of degree {self.parameters.degree} on {self.device}>"


class Managed:
    """Ciphertexts on a device, from `Evaluator.manage`.

    `+`, `-` and `*` take other managed values, numbers and vectors; `/` takes numbers and vectors, and `**`
    whole numbers. A short vector has zeros in the other slots.
    """

    # So that NumPy's arrays leave `array * managed` to this class.
    __array_ufunc__ = None

    def __init__(self, evaluator: Evaluator, made: tuple[_native.Handle, int]) -> None:
        self._evaluator, (self._handle, self._level) = evaluator, made

    @property
    def level(self) -> int:
        """The rescalings that it has left."""
        return self._level

    def _apply(self, name: str, other: _native.Handle | None = None, count: int = 0) -> Managed:
        return Managed(self._evaluator, _native.managed_apply(name, self._handle, other, count))

    def _with(self, name: str, other: Managed | ArrayLike) -> Managed:
        if isinstance(other, Managed):
            return self._apply(name, other._handle)
        if isinstance(other, Ciphertext):
            raise InputError("the operand is a Ciphertext; pass it through `Evaluator.manage` first")
        return Managed(
            self._evaluator,
            _native.managed_with_clear(name, self._handle, complex_parts("the operand", other)),
        )

    def __add__(self, other: Managed | ArrayLike) -> Managed:
        return self._with("add", other)

    def __sub__(self, other: Managed | ArrayLike) -> Managed:
        return self._with("subtract", other)

    def __mul__(self, other: Managed | ArrayLike) -> Managed:
        return self._with("multiply", other)

    def __truediv__(self, other: ArrayLike) -> Managed:
        return self._with("divide", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: ArrayLike) -> Managed:
        return -self + other

    def __neg__(self) -> Managed:
        return self._apply("negate")

    def __pow__(self, exponent: int) -> Managed:
        return self._apply("power", count=whole("exponent", exponent, 0, 2**32))

    def __bool__(self) -> bool:
        raise UnsupportedError("an encrypted value is neither true nor false; decrypt it first")

    def rotate(self, step: int) -> Managed:
        """Rotates the slots left by `step`, or right if that is negative."""
        return self._apply("rotate", count=whole("step", step, -(2**31)))

    def conjugate(self) -> Managed:
        """Conjugates every slot."""
        return self._apply("conjugate")

    def bootstrap(self) -> Managed:
        """Refreshes it now. With bootstrapping's keys, that also happens by itself when levels run out."""
        return self._apply("bootstrap")

    def sum_items(self) -> Managed:
        """The sum of a batch's items."""
        return self._apply("sum_items")

    def apply(self, circuit: Circuit) -> Managed:
        """Runs a `Polynomial`, a `Matrix` or a `SlotSum`."""
        handle = expect("circuit", circuit, Circuit)._handle
        if isinstance(circuit, Matrix):
            prepared = self._evaluator._prepared.setdefault(circuit, {})
            if self._level not in prepared:
                prepared[self._level] = _native.matrix_prepare(handle, self._evaluator._handle, self._handle)
            handle = prepared[self._level]
        return self._apply("apply", handle)

    def inner_product(self, other: Managed | ArrayLike, length: int) -> Managed:
        """Puts in slot 0 the inner product of the first `length` slots.

        It needs the keys of `SlotSum(length)`.
        """
        return (self * other).apply(SlotSum(length))

    def download_batch(self) -> list[Ciphertext]:
        """Waits for a batch and fetches its items."""
        return [
            Ciphertext._wrap(self._evaluator.parameters, item)
            for item in _native.managed_download(self._handle)
        ]

    def download(self) -> Ciphertext:
        """Waits for a batch of one and fetches it."""
        first, *rest = self.download_batch()
        if rest:
            raise InputError(f"this is a batch of {1 + len(rest)}; use `download_batch`")
        return first

    def __reduce__(self) -> tuple[Any, ...]:
        return self._evaluator.manage, (self.download_batch(),)

    def __repr__(self) -> str:
        return f"<vulkhe.Managed at level {self.level} on {self._evaluator.device}>"
