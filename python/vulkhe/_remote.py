"""The client of a model that is served over HTTP."""

from __future__ import annotations

from typing import Any, NoReturn, SupportsIndex

from . import _native
from ._arguments import Path, expect
from ._collections import SERVERS_OWN, Collection
from ._connection import Connected, settings
from ._errors import UnsupportedError
from ._program import kept_values, results
from ._progress import Bar
from ._refusals import OnRefusal, Refusals


class Remote(Connected):
    """A model on a server, with the secret key for it, from `vulkhe.connect`. Threads may share it."""

    _url: str

    def __init__(self) -> None:
        raise UnsupportedError("a Remote comes from `vulkhe.connect(url)`; call that")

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

    def store(self, values: Any) -> None:
        """Encrypts the stored inputs, and has the server keep them for every later prediction."""
        _native.remote_store(self._handle, kept_values(self.interface.stored_inputs, "stored", values))

    def collection(self, name: str, *, create: bool = True) -> Collection:
        """Opens what many senders add to under this secret, unless it is open: a total, an index, or results.

        Without `create`, one that is not open is an error. The name "server" stands for the server's own
        index, which any client can search.
        """
        if expect("name", name, str) == SERVERS_OWN or not create:
            _native.collection_size(self._handle, name)
        else:
            _native.collection_open(self._handle, name)
        return Collection(self, name)

    def delete_keys(self) -> None:
        """Has the server delete this secret's keys and stored inputs. The next prediction sends new ones."""
        _native.remote_delete_keys(self._handle)

    def predict(self, records: Any, *, on_refusal: OnRefusal = "raise", return_reasons: bool = False) -> Any:
        """Encrypts records, has the server run them, and decrypts the results.

        It takes what `Client.encrypt` does, and gives what `Client.decrypt` does. Ctrl-C cancels its job.
        """
        refusals = Refusals(on_refusal, return_reasons)
        inputs = self.interface._require("records")._records(records, refusals.faults)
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
    flags = {"allow_insecure": allow_insecure, "allow_http": allow_http, "accept_changed": accept_changed}
    remote = Remote.__new__(Remote)
    connection, interface, remote._url = _native.remote_connect(
        settings(url, token, ca_file, patience, secret, key_limit, **flags)
    )
    remote._connect(connection, interface, allow_insecure)
    return remote
