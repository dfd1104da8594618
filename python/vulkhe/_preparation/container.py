"""A recipe's bytes: a header of JSON, and then blocks whose sizes follow from it."""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import FileError

_MAGIC, _VERSION = b"VKHR", 1
_START = struct.Struct("<4sII")
_MOST_HEADER_BYTES = 16 << 20


def damaged(fault: str) -> FileError:
    return FileError(
        f"the interface's recipe for preparing records is damaged: {fault}; get the interface again"
    )


def written(header: Mapping[str, Any], blocks: Sequence[bytes] = ()) -> bytes:
    text = json.dumps(header, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()
    return b"".join([_START.pack(_MAGIC, _VERSION, len(text)), text, *blocks])


class Reader:
    """Checks each field and each length before it is used. Blocks are views, so nothing is allocated."""

    def __init__(self, data: bytes) -> None:
        self._rest = memoryview(data)
        magic, version, length = _START.unpack(self.block(_START.size))
        if magic != _MAGIC:
            raise damaged(f"it begins with {magic!r}")
        if version != _VERSION:
            raise FileError(
                f"the interface's recipe for preparing records has version {version}, and this release reads "
                f"version {_VERSION}; upgrade vulkhe"
            )
        if length > _MOST_HEADER_BYTES:
            raise damaged(f"its header has {length} bytes")
        try:
            self._unread = json.loads(str(self.block(length), "utf-8"))
        except (ValueError, RecursionError) as error:
            raise damaged("its header is not JSON") from error
        if not isinstance(self._unread, dict):
            raise damaged("its header is not an object")

    def _field(self, name: str, is_valid: Callable[[Any], bool]) -> Any:
        if name not in self._unread:
            raise damaged(f"it lacks `{name}`")
        if not is_valid(value := self._unread.pop(name)):
            raise damaged(f"`{name}` cannot be {value!r:.60}")
        return value

    def choice(self, name: str, choices: Sequence[Any]) -> Any:
        return self._field(
            name, lambda value: any(type(own) is type(value) and own == value for own in choices)
        )

    def whole(self, name: str, low: int, high: int = 2**31) -> int:
        return self._field(name, lambda value: type(value) is int and low <= value <= high)

    def text(self, name: str) -> str:
        return self._field(name, lambda value: type(value) is str)

    def texts(self, name: str) -> tuple[str, ...]:
        return tuple(self._field(name, lambda value: _is_list_of(str, value)))

    def reals(self, name: str, count: int) -> tuple[float, ...]:
        def is_valid(value: Any) -> bool:
            return _is_list_of(float, value) and len(value) == count and all(abs(own) < 1e30 for own in value)

        return tuple(self._field(name, is_valid))

    def block(self, length: int) -> memoryview:
        if length > len(self._rest):
            raise damaged(f"it needs {length} more bytes, and has {len(self._rest)}")
        block, self._rest = self._rest[:length], self._rest[length:]
        return block

    def array(self, dtype: str, *shape: int) -> NDArray[Any]:
        return np.frombuffer(self.block(math.prod(shape) * np.dtype(dtype).itemsize), dtype).reshape(shape)

    def finish(self) -> None:
        if self._unread:
            raise damaged(f"it has the unknown field {min(self._unread)!r:.60}")
        if self._rest:
            raise damaged(f"it has {len(self._rest)} bytes too many")


def _is_list_of(kind: type, value: Any) -> bool:
    return type(value) is list and all(type(own) is kind for own in value)
