"""The client, which has the secret key; senders, who have only data; and the server, with the program."""

from __future__ import annotations

from typing import Any, Literal, NoReturn, SupportsIndex, overload

from . import _native
from ._arguments import Device, Path, device_choice, expect, optional_whole, path_of
from ._errors import InputError
from ._program import (
    EncryptionKey,
    EvaluationKeys,
    Interface,
    Outcome,
    Program,
    Reply,
    Request,
    StoredInputs,
    kept_values,
    results,
)
from ._progress import Bar
from ._refusals import OnRefusal, Refusals
from ._stored import PLAIN, Stored, refuse_to_pickle

_REFUSED_EARLIER = "is a text or an image that `encrypt` refused; see the reason that it gave"


class Party(Stored):
    """One who encrypts."""

    @property
    def interface(self) -> Interface:
        """The interface of its program."""
        return self._context

    @overload
    def encrypt(
        self, records: Any, *, on_refusal: OnRefusal = ..., return_reasons: Literal[False] = ...
    ) -> Request: ...

    @overload
    def encrypt(
        self, records: Any, *, on_refusal: OnRefusal = ..., return_reasons: Literal[True]
    ) -> tuple[Request, dict[int, str]]: ...

    def encrypt(self, records: Any, *, on_refusal: OnRefusal = "raise", return_reasons: bool = False) -> Any:
        """Encrypts an array, a list or a DataFrame of records, or one record. Several inputs come as a tuple.

        A program from `vulkhe.hub` takes strings, pairs of strings, or images.
        Columns are matched by name. Values outside their range are refused, and so are missing ones and text
        unless the model takes them. With `on_refusal="nan"` such a record keeps its place, unknown to the
        server, and `decrypt` refuses it; a total leaves it out. `return_reasons` adds a dictionary from each
        refused record's number to its reason.
        """
        refusals = Refusals(on_refusal, return_reasons)
        inputs = self.interface._records(records, refusals.faults)
        with Bar("Encrypting") as bar:
            handle, reasons = _native.client_encrypt(self._handle, inputs, refusals.goes_on, bar)
        return refusals.settle(handle and Request._wrap(self._context, handle), reasons)

    def encrypt_stored(self, values: Any) -> StoredInputs:
        """Encrypts one value of each stored input. Several come as a tuple, or by name in a dictionary."""
        given = kept_values(self.interface.stored_inputs, "stored", values)
        return StoredInputs._wrap(self._context, _native.encrypt_stored(self._handle, given))


class Encryptor(Party):
    """Encrypts for the client whose `public_key` it has, and cannot decrypt.

    Whoever can swap that key for their own can read what is sent, so give the `fingerprint` that its owner
    told you by another way.
    """

    def __init__(self, interface: Interface, key: EncryptionKey, *, fingerprint: str | None = None) -> None:
        self._context, self._key = (
            expect("interface", interface, Interface),
            expect("key", key, EncryptionKey),
        )
        expected = None if fingerprint is None else expect("fingerprint", fingerprint, str)
        self._handle = _native.encryptor_new(interface._handle, key._handle, expected)

    def public_key(self) -> EncryptionKey:
        """The key that it encrypts with."""
        return self._key

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return Encryptor, (self.interface, self._key)

    def __repr__(self) -> str:
        return f"<vulkhe.Encryptor {self._key.fingerprint} for {self.interface._signature()}>"


class Client(Party):
    """Makes a secret key for one program, encrypts records and decrypts results.

    It fills at most `key_limit` bytes with keys, or with one pack of a request. The default is 16 GiB if the
    interface came from a file. `Interface.key_bytes` says what is needed.
    """

    def __init__(self, interface: Interface, *, key_limit: int | None = None) -> None:
        self._context = expect("interface", interface, Interface)
        self._handle = _native.client_new(interface._handle)
        self._limited(key_limit)

    def _limited(self, key_limit: int | None) -> Client:
        if (limit := optional_whole("key_limit", key_limit)) is not None:
            self._handle = _native.client_with_key_limit(self._handle, limit)
        return self

    def evaluation_keys(self) -> EvaluationKeys:
        """Makes the keys that a server needs."""
        with Bar("Making keys") as bar:
            return EvaluationKeys._wrap(self._context, _native.client_keys(self._handle, bar))

    def public_key(self) -> EncryptionKey:
        """The key with which others encrypt for it. It is the same each time."""
        return EncryptionKey._wrap(self._context, _native.client_public_key(self._handle))

    @property
    def decryptions_left(self) -> int | None:
        """The records whose results it may still decrypt, if the program is `shareable`."""
        return _native.client_decryptions_left(self._handle)

    def decrypt(
        self,
        reply: Reply | Outcome,
        *,
        on_refusal: OnRefusal = "raise",
        return_reasons: bool = False,
        request: Any = None,
    ) -> Any:
        """An array with a first axis of records, or a tuple of them for several outputs.

        A record that left a calibrated range, or came too near a tie, raises `ResultError`; with
        `on_refusal="nan"` it gives a row of NaN. `return_reasons` adds a dictionary from each refused
        record's number to its reason. Given the `request`, it refuses a reply to any other.

        A total gives a dictionary of its statistics, and a search's answer a count, `Matches` or `Scores`.
        """
        if isinstance(reply, Outcome):
            if on_refusal != "raise" or return_reasons:
                raise InputError(f"a {type(reply).__name__} has no records to refuse; leave the options out")
            return reply._decrypted(self._handle, request)
        refusals, handle = Refusals(on_refusal, return_reasons), expect("reply", reply, Reply)._handle
        sent = None if request is None else expect("request", request, Request)._handle
        outputs, reasons = _native.client_decrypt(self._handle, handle, sent)
        if self.interface._recipe:
            # A request notes only that the record's numbers were NaN.
            unfit = (record for record, kind, _, _ in reasons if kind == "InputError")
            refusals.faults = {own: f"record {own} {_REFUSED_EARLIER}" for own in unfit}
        return refusals.settle(results(outputs), reasons)

    def save_secret(self, path: Path) -> None:
        """Writes the secret key, with which anyone can read this client's messages.

        Only its owner can read the file. Shareable decryptions are counted from then on in `PATH.count`.
        """
        _native.save(self._handle, PLAIN, path_of(path), True)

    @classmethod
    def load_secret(cls, interface: Interface, path: Path, *, key_limit: int | None = None) -> Client:
        """The client whose secret was saved."""
        return cls._load(expect("interface", interface, Interface), path, secret=True)._limited(key_limit)

    def __reduce_ex__(self, protocol: SupportsIndex) -> NoReturn:
        refuse_to_pickle("Client", "save_secret")

    def __repr__(self) -> str:
        return f"<vulkhe.Client for {self.interface._signature()}>"


class Server:
    """Runs a program on one client's requests. Threads may share it.

    `device` is "cpu", "vulkan", "auto", or indices from `vulkhe.devices()`. By default it is the best real
    GPU, or else the CPU. `cross_check` compares every GPU result with the CPU's, and `validate` runs Vulkan's
    validation layer. `stored` and `clear` are as in `with_inputs`.
    """

    def __init__(
        self,
        program: Program,
        keys: EvaluationKeys,
        device: Device = None,
        *,
        memory_budget: int | None = None,
        validate: bool | None = None,
        cross_check: bool | None = None,
        stored: StoredInputs | None = None,
        clear: Any = None,
    ) -> None:
        choice = device_choice(device, memory_budget, validate, cross_check)
        self.__setstate__((expect("program", program, Program), expect("keys", keys, EvaluationKeys), choice))
        self._take(stored, clear)

    _state: tuple[Any, ...]

    def __getstate__(self) -> tuple[Any, ...]:
        return self._state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        # An earlier release's pickle has no stored inputs.
        program, keys, choice, *rest = state
        self._state = program, keys, choice, None
        with Bar("Starting the server") as bar:
            self._handle, self._device = _native.server_new(program._handle, keys._handle, choice, bar)
        self._take(rest[0] if rest else None, None)

    def _take(self, stored: StoredInputs | None, clear: Any) -> None:
        program, keys, choice, before = self._state
        handle = None if stored is None else expect("stored", stored, StoredInputs)._handle
        values = None if clear is None else kept_values(program.interface.clear_inputs, "clear", clear)
        if handle or values:
            self._handle = _native.server_with_inputs(self._handle, handle, values)
        if values:
            program = Program._wrap(program._context, _native.program_with_clear(program._handle, values))
        self._state = program, keys, choice, stored or before

    def with_inputs(self, *, stored: StoredInputs | None = None, clear: Any = None) -> Server:
        """The same server, on the same device, with other inputs for every request.

        `stored` is from `Client.encrypt_stored`. `clear` has the values of the server's own inputs; several
        come as a tuple, or as a dictionary by their names.
        """
        own = Server.__new__(Server)
        own.__dict__.update(self.__dict__)
        own._take(stored, clear)
        return own

    @property
    def program(self) -> Program:
        """Its program."""
        return self._state[0]

    @property
    def device(self) -> str:
        """The name of its device."""
        return self._device

    def run(self, request: Request) -> Reply:
        """Computes the results of a request.

        The same request and keys give the same bytes on every device.
        """
        handle = expect("request", request, Request)._handle
        with Bar("Running") as bar:
            return Reply._wrap(request.interface, _native.server_run(self._handle, handle, bar))

    def run_file(self, request: Path, reply: Path) -> None:
        """Reads a request's file and writes its reply's, with one pack in memory at a time."""
        with Bar("Running") as bar:
            _native.server_run_file(self._handle, path_of(request), path_of(reply), bar)

    def __repr__(self) -> str:
        return f"<vulkhe.Server on {self.device} for {self.program.interface._signature()}>"
