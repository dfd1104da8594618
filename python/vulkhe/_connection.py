"""What every connection to a server has."""

from __future__ import annotations

import os
from typing import Any

from . import _native
from ._arguments import Path, expect, number, optional_whole, path_of
from ._errors import UnsupportedError
from ._program import Interface


class Connected:
    _connection: _native.Handle
    _interface: Interface
    _process: int

    def _connect(self, connection: _native.Handle, interface: _native.Handle, allow_insecure: bool) -> None:
        self._connection, self._process = connection, os.getpid()
        self._interface = Interface._wrap(None, interface)._trusted(bool(allow_insecure))

    @property
    def _handle(self) -> _native.Handle:
        if self._process != os.getpid():
            raise UnsupportedError("this connection was made before the process forked; connect again here")
        return self._connection

    @property
    def interface(self) -> Interface:
        """The model's interface, which says what it takes and how large its keys are."""
        return self._interface


def settings(
    url: str,
    token: str | None,
    ca_file: Path | None,
    patience: float,
    secret: Path | None = None,
    key_limit: int | None = None,
    *,
    allow_insecure: bool,
    allow_http: bool,
    accept_changed: bool = False,
) -> dict[str, Any]:
    return {
        "url": expect("url", url, str),
        "token": None if token is None else expect("token", token, str),
        "secret": None if secret is None else os.path.expanduser(path_of(secret)),
        "ca_file": None if ca_file is None else path_of(ca_file),
        "key_limit": optional_whole("key_limit", key_limit),
        "allow_insecure": bool(allow_insecure),
        "allow_http": bool(allow_http),
        "accept_changed": bool(accept_changed),
        "patience": number("patience", patience),
    }
