"""The client of a model that is served over HTTP."""

from __future__ import annotations

import os
from typing import Any, NoReturn, SupportsIndex

from . import _native
from ._arguments import Path, expect, number, optional_whole, path_of
from ._errors import UnsupportedError
from ._program import Interface, results
from ._progress import Bar
from ._refusals import OnRefusal, Refusals


class Remote:
    """A model on a server, with the secret key for it, from `vulkhe.connect`. Threads may share it."""

    _connection: _native.Handle
    _interface: Interface
    _url: str
    _process: int

    def __init__(self) -> None:
        raise UnsupportedError("a Remote comes from `vulkhe.connect(url)`; call that")

    @property
    def _handle(self) -> _native.Handle:
        if self._process != os.getpid():
            raise UnsupportedError("this connection was made before the process forked; connect again here")
        return self._connection

    @property
    def interface(self) -> Interface:
        """The model's interface, which says what it takes and how large its keys are."""
        return self._interface

    @property
    def url(self) -> str:
        """The model's URL."""
        return self._url

    def missing_key_bytes(self) -> int:
        """What the keys that the server lacks take in memory. Sending them takes at most half."""
        return _native.remote_missing_key_bytes(self._handle)

    def send_keys(self) -> None:
        """Makes and sends the keys that the server lacks, as the first prediction would."""
        with Bar("Sending keys") as bar:
            _native.remote_send_keys(self._handle, bar)

    def delete_keys(self) -> None:
        """Has the server delete this secret's keys. The next prediction sends new ones."""
        _native.remote_delete_keys(self._handle)

    def predict(self, records: Any, *, on_refusal: OnRefusal = "raise", return_reasons: bool = False) -> Any:
        """Encrypts records, has the server run them, and decrypts the results.

        It takes what `Client.encrypt` does, and gives what `Client.decrypt` does. Ctrl-C cancels its job.
        """
        refusals = Refusals(on_refusal, return_reasons)
        inputs = self.interface._records(records, refusals.faults)
        if not refusals.goes_on:
            refusals.settle(None, _native.remote_check(self._handle, inputs))
        if inputs[0][0][:1] != (0,):
            self.send_keys()
        with Bar("Predicting") as bar:
            outputs, reasons = _native.remote_predict(self._handle, inputs, bar)
        return refusals.settle(results(outputs), reasons)

    def __reduce_ex__(self, protocol: SupportsIndex) -> NoReturn:
        raise UnsupportedError(
            "a Remote holds a secret key, so it does not pickle or copy; connect again with the same `secret`"
        )

    def __repr__(self) -> str:
        return f"<vulkhe.Remote {self.url} {self.interface._signature()}>"


def connect(
    url: str,
    token: str | None = None,
    secret: Path | None = None,
    *,
    ca_file: Path | None = None,
    key_limit: int | None = None,
    allow_insecure: bool = False,
    allow_http: bool = False,
    accept_changed: bool = False,
    patience: float = 60.0,
) -> Remote:
    """Gets the interface of a served model, and checks it. Keys are made and sent when they are first needed.

    Args:
        url: The model's, such as "https://host:8000/models/NAME".
        token: The bearer token that the server's owner gave you.
        secret: The file that keeps the secret key, which is made if it is not there. It also pins the
            interface. Without one, the secret lives only in memory, and each process sends its own keys.
        ca_file: PEM certificates to trust, in place of the system's.
        key_limit: The most bytes that keys, or one pack of a request, may take; 16 GiB by default.
        allow_insecure: Takes a model whose parameters have no security, for a test.
        allow_http: Calls another machine without TLS, so that anyone on the way can read the token.
        accept_changed: Takes the server's interface though the secret was made for another, and pins that.
        patience: The seconds for which a call is tried again, while the server is busy or away.

    Raises:
        ServiceError: The server refuses, or does not answer.
        MismatchError: Its interface is not the one that the secret pins.
    """
    settings = {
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
    remote = Remote.__new__(Remote)
    remote._connection, interface, remote._url = _native.remote_connect(settings)
    remote._interface = Interface._wrap(None, interface)._trusted(bool(allow_insecure))
    remote._process = os.getpid()
    return remote
