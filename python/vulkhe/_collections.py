"""What many senders add to on a server, and one client reads."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._arguments import Path, expect
from ._connection import Connected, settings
from ._errors import Error, ServiceError, UnsupportedError
from ._parties import Client, Encryptor
from ._program import EncryptionKey, Request, results
from ._progress import Bar
from ._refusals import OnRefusal, Refusals
from .search._messages import Answer, Wanted, wanted_of
from .search._rows import one_vector, rows_of, whole_numbers
from .totals import Total

SERVERS_OWN = "server"


def _add_rows(party: Connected, name: str, vectors: Any, payloads: Any) -> NDArray[np.int64]:
    rows = rows_of(party.interface, vectors, payloads)
    with Bar("Adding rows") as bar:
        return np.array(_native.collection_add_rows(party._handle, name, *rows, bar), np.int64)


class Collection:
    """A total, an index or a program's results on a server, from `Remote.collection`.

    Senders add to it through `vulkhe.connect_sender`, with its name and its `fingerprint`.
    """

    def __init__(self, remote: Connected, name: str) -> None:
        self._remote, self._name = remote, name
        self._client = Client._wrap(remote.interface, _native.remote_client(remote._handle))

    @property
    def name(self) -> str:
        """Its name."""
        return self._name

    @property
    def client(self) -> Client:
        """The holder of its secret key."""
        return self._client

    @property
    def fingerprint(self) -> str:
        """That of its public key. Senders get it from you, and not from the server."""
        return self._client.public_key().fingerprint

    @property
    def size(self) -> int:
        """The records of its total, or the rows that its index has now."""
        return _native.collection_size(self._remote._handle, self._name)

    def total(self) -> dict[str, Any]:
        """Its statistics so far, decrypted."""
        handle = _native.collection_total(self._remote._handle, self._name)
        return self._client.decrypt(Total._wrap(self._remote.interface, handle))

    def results(self, *, on_refusal: OnRefusal = "raise", return_reasons: bool = False) -> dict[str, Any]:
        """What a program gives for each sender's request, by the name that `Sender.send` gave.

        It waits for those that still run. The options are those of `Client.decrypt`, and with
        `on_refusal="nan"` a request that failed as a whole gives its `vulkhe.Error`.
        """
        refusals, found = Refusals(on_refusal, return_reasons), dict[str, Any]()
        with Bar("Getting results") as bar:
            every = _native.collection_results(self._remote._handle, self._name, bar)
        for name, outcome, failure in every:
            try:
                if outcome is None:
                    raise ServiceError(str(failure))
                found[name] = refusals.settle(results(outcome[0]), outcome[1])
            except Error as error:
                if not refusals.goes_on:
                    remedy = 'take the others with `on_refusal="nan"`'
                    raise type(error)(f"in request {name}, {error}; or {remedy}", error.records) from None
                found[name] = error
        return found

    def add(self, vectors: Any, payloads: Any = None) -> NDArray[np.int64]:
        """Encrypts rows, adds them to its index a block at a time, and gives their numbers."""
        return _add_rows(self._remote, self._name, vectors, payloads)

    def remove(self, rows: Any) -> int:
        """Takes rows out of its index, and tells how many were still there."""
        return _native.collection_remove_rows(
            self._remote._handle, self._name, whole_numbers("the rows", rows).tobytes()
        )

    def answer(self, vector: Any, wanted: Wanted = None) -> Answer:
        """`search`, before it is decrypted, as for `Answer.sure_matches`."""
        interface = self._remote.interface
        query = one_vector(interface, vector), wanted_of(interface, wanted)
        with Bar("Searching") as bar:
            return Answer._wrap(
                interface, _native.collection_search(self._remote._handle, self._name, *query, bar)
            )

    def search(self, vector: Any, wanted: Wanted = None) -> Any:
        """A count, `Matches` or `Scores` for a query that the server never sees."""
        return self._client.decrypt(self.answer(vector, wanted))

    def delete(self) -> None:
        """Has the server delete it, and all that was added to it."""
        _native.collection_delete(self._remote._handle, self._name)

    def __repr__(self) -> str:
        return f"<vulkhe.Collection {self._name} for {self._remote.interface._signature()}>"


class Sender(Connected):
    """Adds to a collection and cannot read it, from `vulkhe.connect_sender`. Threads may share it."""

    _encryptor: Encryptor
    _name: str

    def __init__(self) -> None:
        raise UnsupportedError(
            "a Sender comes from `vulkhe.connect_sender(url, name, fingerprint)`; call that"
        )

    @property
    def encryptor(self) -> Encryptor:
        """What encrypts its requests."""
        return self._encryptor

    def send(self, records: Any) -> str | None:
        """Adds records or a `Request` to a total, or has a program run them and gives their results' name.

        A request counts once however often it is sent, and records count each time. So keep the request from
        `encryptor` if you may have to call this again.
        """
        request = records if isinstance(records, Request) else self._encryptor.encrypt(records)
        return _native.sender_send(self._handle, request._handle)

    def add(self, vectors: Any, payloads: Any = None) -> NDArray[np.int64]:
        """Encrypts rows, adds them to an index a block at a time, and gives their numbers."""
        return _add_rows(self, self._name, vectors, payloads)

    def __reduce__(self) -> NoReturn:
        raise UnsupportedError("a connection does not pickle or copy; connect again")

    def __repr__(self) -> str:
        return f"<vulkhe.Sender to {self._name} for {self.interface._signature()}>"


def connect_sender(
    url: str,
    collection: str,
    fingerprint: str,
    token: str | None = None,
    *,
    ca_file: Path | None = None,
    allow_insecure: bool = False,
    allow_http: bool = False,
    patience: float = 60.0,
) -> Sender:
    """Gets a served model's interface and a collection's public key. The options are those of `connect`.

    Raises:
        MismatchError: The server's key does not have the `fingerprint` that the collection's owner gave you.
    """
    own = settings(url, token, ca_file, patience, allow_insecure=allow_insecure, allow_http=allow_http)
    sender = Sender.__new__(Sender)
    sender._name = expect("collection", collection, str)
    connection, interface, key = _native.sender_connect(
        own, collection, expect("fingerprint", fingerprint, str)
    )
    sender._connect(connection, interface, allow_insecure)
    sender._encryptor = Encryptor(sender.interface, EncryptionKey._wrap(sender.interface, key))
    return sender
