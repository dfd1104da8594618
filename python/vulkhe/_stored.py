"""What objects with a file have in common: bytes, paths and pickles."""

from __future__ import annotations

import pickle
from typing import Any, NoReturn, SupportsIndex, TypeVar

from . import _native
from ._arguments import Path, path_of
from ._errors import InputError, UnsupportedError

Self = TypeVar("Self", bound="Stored")
PLAIN = (None, None, False)
SEEDED = (None, None, True)


def as_bytes(data: Any) -> bytes:
    if isinstance(data, bytes):
        return data
    try:
        return bytes(memoryview(data))
    except TypeError:
        raise InputError(
            f"the data is a {type(data).__name__}; give bytes, or use `load` for a path"
        ) from None


def refuse_to_pickle(name: str, call: str) -> NoReturn:
    raise UnsupportedError(
        f"a {name} holds a secret key, so it does not pickle or copy; call `{call}` if you mean to store it"
    )


class Stored:
    """A native object, and the parameters or interface that its file is read with."""

    _handle: _native.Handle
    _context: Any

    @classmethod
    def _wrap(cls: type[Self], context: Any, handle: _native.Handle) -> Self:
        own = cls.__new__(cls)
        own._handle, own._context = handle, context
        return own

    @classmethod
    def _read(cls: type[Self], context: Stored | None, data: Any) -> Self:
        handle = None if context is None else context._handle
        return cls._wrap(context, _native.from_bytes(cls.__name__, handle, as_bytes(data)))

    @classmethod
    def _load(cls: type[Self], context: Stored | None, path: Path, secret: bool = False) -> Self:
        handle = None if context is None else context._handle
        return cls._wrap(context, _native.load(cls.__name__, handle, path_of(path), secret))

    @classmethod
    def _unpickle(cls: type[Self], context: Any, data: Any) -> Self:
        return cls._read(context, data)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        data = _native.to_bytes(self._handle, SEEDED)
        return self._unpickle, (self._context, pickle.PickleBuffer(data) if int(protocol) >= 5 else data)


class Saved(Stored):
    """One whose file has no options."""

    def to_bytes(self) -> bytes:
        """Its file."""
        return _native.to_bytes(self._handle, PLAIN)

    def save(self, path: Path) -> None:
        """Replaces the file at `path` atomically."""
        _native.save(self._handle, PLAIN, path_of(path), False)
