"""TenSEAL's serialized contexts, vectors and tensors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from numpy.typing import ArrayLike

from . import _native
from ._arguments import Floats, expect, incoming, number, outgoing
from ._data import floats
from ._errors import InputError
from ._parameters import Parameters
from ._scheme import Ciphertext, GaloisKeys, OfParameters, PublicKey, RelinKey, SecretKey, handles
from ._stored import SEEDED, Stored, as_bytes

__all__ = ["Context", "Tensor", "Vector"]

Self = TypeVar("Self", bound="_Array")
_KEYS: dict[str, type[Stored]] = {
    "secret_key": SecretKey,
    "public_key": PublicKey,
    "relin_key": RelinKey,
    "galois_keys": GaloisKeys,
}


@dataclass
class Context:
    """TenSEAL's context. A private one's file has no evaluation keys; make them again from its secret key."""

    parameters: Parameters
    secret_key: SecretKey | None = None
    public_key: PublicKey | None = None
    relin_key: RelinKey | None = None
    galois_keys: GaloisKeys | None = None
    global_scale: float | None = None

    @classmethod
    def from_bytes(cls, data: bytes) -> Context:
        """Reads what TenSEAL's `serialize` gave."""
        handle, keys, scale = _native.tenseal_context_parts(
            _native.from_bytes("Context", None, as_bytes(data))
        )
        context = cls(Parameters._wrap(None, handle), global_scale=scale)
        for (name, kind), key in zip(_KEYS.items(), keys, strict=True):
            setattr(context, name, key and kind._wrap(context.parameters, key))
        return context

    def to_bytes(self, *, save_secret_key: bool = False) -> bytes:
        """For `tenseal.context_from`. The secret key is left out unless you ask for it."""
        chosen = {
            name: getattr(self, name) if save_secret_key or name != "secret_key" else None for name in _KEYS
        }
        keys = [key and expect(name, key, _KEYS[name])._handle for name, key in chosen.items()]
        scale = None if self.global_scale is None else number("global_scale", self.global_scale)
        return _native.to_bytes(
            _native.tenseal_context(expect("parameters", self.parameters, Parameters)._handle, keys, scale),
            SEEDED,
        )


class _Array(OfParameters):
    def _encrypt(
        self, key: SecretKey | PublicKey, values: Floats, scale: float | None, batch: bool | None
    ) -> None:
        if not isinstance(key, SecretKey | PublicKey):
            raise InputError(f"`key` is a {type(key).__name__}; give a SecretKey or a PublicKey")
        self._context, scale = (
            key.parameters,
            key.parameters.scale if scale is None else number("scale", scale),
        )
        self._handle = _native.tenseal_encrypt(
            key.parameters._handle, key._handle, outgoing(values), scale, batch
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its values."""
        return tuple(_native.tenseal_array_parts(self._handle)[1])

    @property
    def ciphertexts(self) -> list[Ciphertext]:
        """Its ciphertexts, which `Evaluator.manage` takes as a batch."""
        return [
            Ciphertext._wrap(self._context, handle) for handle in _native.tenseal_array_parts(self._handle)[0]
        ]

    def with_ciphertexts(self: Self, ciphertexts: Sequence[Ciphertext]) -> Self:
        """One of the same shape, with these results in place of its ciphertexts."""
        return self._wrap(
            self._context,
            _native.tenseal_array_like(self._handle, handles("ciphertexts", ciphertexts, Ciphertext)),
        )

    def decrypt(self, secret_key: SecretKey) -> Floats:
        """Its values."""
        return incoming(
            _native.tenseal_decrypt(self._handle, expect("secret_key", secret_key, SecretKey)._handle)
        ).reshape(self.shape)

    def __repr__(self) -> str:
        return f"<vulkhe.tenseal.{type(self).__name__} of shape {self.shape}>"


class Vector(_Array):
    """Encrypts values as TenSEAL's `ckks_vector` does."""

    def __init__(self, key: SecretKey | PublicKey, values: ArrayLike, *, scale: float | None = None) -> None:
        array = floats("`values`", values)
        if array.ndim != 1:
            raise InputError(f"`values` has shape {array.shape}; give one axis, or use `Tensor`")
        self._encrypt(key, array, scale, None)


class Tensor(_Array):
    """Encrypts values as TenSEAL's `ckks_tensor` does.

    With `batch`, their first axis goes along the slots.
    """

    def __init__(
        self,
        key: SecretKey | PublicKey,
        values: ArrayLike,
        *,
        scale: float | None = None,
        batch: bool = False,
    ) -> None:
        self._encrypt(key, floats("`values`", values), scale, bool(batch))
