"""Keys, plaintexts and ciphertexts, for computing by hand."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NoReturn, SupportsIndex, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arguments import Floats, Path, expect, incoming, number, optional_whole, path_of, several, whole
from ._data import complex_parts
from ._parameters import InSealFormat, Parameters
from ._progress import Bar
from ._stored import PLAIN, Stored, refuse_to_pickle

Self = TypeVar("Self", bound="OfParameters")


class OfParameters(InSealFormat):
    @classmethod
    def from_bytes(cls: type[Self], parameters: Parameters, data: bytes) -> Self:
        """Reads its file, or SEAL's, checking everything against the parameters."""
        return cls._read(expect("parameters", parameters, Parameters), data)

    @classmethod
    def load(cls: type[Self], parameters: Parameters, path: Path) -> Self:
        """`from_bytes` for the file at `path`."""
        return cls._load(expect("parameters", parameters, Parameters), path)

    @property
    def parameters(self) -> Parameters:
        """Its parameters."""
        return self._context

    def __repr__(self) -> str:
        return f"<vulkhe.{type(self).__name__} of degree {self.parameters.degree}>"


class Scaled(OfParameters):
    @property
    def level(self) -> int:
        """The rescalings that it has left."""
        return _native.level_and_scale(self._handle)[0]

    @property
    def scale(self) -> float:
        """The factor by which its numbers were multiplied before rounding."""
        return _native.level_and_scale(self._handle)[1]

    def __repr__(self) -> str:
        return f"<vulkhe.{type(self).__name__} at level {self.level}, scale 2^{np.log2(self.scale):.1f}>"


class Plaintext(Scaled):
    """Real or complex values in the first slots, and zeros in the rest. One number alone fills every slot."""

    def __init__(
        self,
        parameters: Parameters,
        values: ArrayLike,
        *,
        scale: float | None = None,
        level: int | None = None,
    ) -> None:
        self._context = expect("parameters", parameters, Parameters)
        scale = parameters.scale if scale is None else number("scale", scale)
        self._handle = _native.encode(
            parameters._handle, complex_parts("`values`", values), scale, optional_whole("level", level)
        )

    def decode(self) -> Floats:
        """The slots' real parts. After an overflow or a wrong key, it raises `ResultError`."""
        return self.decode_complex().real.copy()

    def decode_complex(self) -> NDArray[np.complex128]:
        """The slots, with the check of `decode`."""
        return incoming(_native.decode(self._handle)).view(np.complex128)[:, 0]


class Ciphertext(Scaled):
    """Encrypted slots. `Evaluator.manage` computes on them."""


class RelinKey(OfParameters):
    """Lets an evaluator multiply ciphertexts."""


class GaloisKeys(OfParameters):
    """Let an evaluator rotate and conjugate."""


class BootstrapKeys(OfParameters):
    """Let an evaluator bootstrap, multiply and conjugate."""


def _encrypt(key: Stored, values: ArrayLike | Plaintext) -> Ciphertext:
    plaintext = values if isinstance(values, Plaintext) else Plaintext(key._context, values)
    return Ciphertext._wrap(key._context, _native.encrypt(key._handle, plaintext._handle))


class PublicKey(OfParameters):
    """Encrypts, and cannot decrypt.

    It must be authentic: whoever can replace it can read what it encrypts.
    """

    def encrypt(self, values: ArrayLike | Plaintext) -> Ciphertext:
        """Encrypts a plaintext, or values at the parameters' scale."""
        return _encrypt(self, values)


class SecretKey(Stored):
    """A new secret key. It does not pickle; `save_secret` stores it."""

    def __init__(self, parameters: Parameters) -> None:
        self._context = expect("parameters", parameters, Parameters)
        self._handle = _native.secret_new(parameters._handle)

    @property
    def parameters(self) -> Parameters:
        """Its parameters."""
        return self._context

    def encrypt(self, values: ArrayLike | Plaintext) -> Ciphertext:
        """Encrypts a plaintext, or values at the parameters' scale."""
        return _encrypt(self, values)

    def decrypt(self, ciphertext: Ciphertext) -> Plaintext:
        """Decrypts. Keep the result from whoever evaluates: with its ciphertext, it gives the key away."""
        plaintext = Plaintext._wrap(
            self._context, _native.decrypt(self._handle, expect("ciphertext", ciphertext, Ciphertext)._handle)
        )
        plaintext._is_private = True
        return plaintext

    def _make(self, kind: type[Self], steps: list[int] | None = None, conjugation: bool = False) -> Self:
        with Bar("Making keys") as bar:
            return kind._wrap(
                self._context, _native.secret_make(self._handle, kind.__name__, steps, conjugation, bar)
            )

    def public_key(self) -> PublicKey:
        """Makes a public key."""
        return self._make(PublicKey)

    def relin_key(self) -> RelinKey:
        """Makes the key for products."""
        return self._make(RelinKey)

    def galois_keys(self, steps: Iterable[int] | None = None, *, conjugation: bool = False) -> GaloisKeys:
        """Makes keys for rotations by these steps.

        With none, they are for every power of two, and for conjugation.
        """
        chosen = (
            None if steps is None else [whole("steps", step, -(2**31)) for step in several("steps", steps)]
        )
        return self._make(GaloisKeys, chosen, bool(conjugation))

    def bootstrap_keys(self) -> BootstrapKeys:
        """Makes the keys for bootstrapping, under parameters from `Parameters.for_bootstrapping`."""
        return self._make(BootstrapKeys)

    def save_secret(self, path: Path) -> None:
        """Writes it in SEAL's format. Only its owner can read the file."""
        _native.save(self._handle, PLAIN, path_of(path), True)

    @classmethod
    def load_secret(cls, parameters: Parameters, path: Path) -> SecretKey:
        """Reads its file, or SEAL's."""
        return cls._load(expect("parameters", parameters, Parameters), path, secret=True)

    def __reduce_ex__(self, protocol: SupportsIndex) -> NoReturn:
        refuse_to_pickle("SecretKey", "save_secret")

    def __repr__(self) -> str:
        return f"<vulkhe.SecretKey of degree {self.parameters.degree}>"


def handles(name: str, values: Any, kind: type[Stored]) -> list[_native.Handle]:
    """Of one object or of several."""
    return [
        expect(name, value, kind)._handle
        for value in (values if isinstance(values, list | tuple) else [values])
    ]
