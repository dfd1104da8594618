"""The client, which has the data and the secret key, and the server, which has the program."""

from __future__ import annotations

from typing import Any, Literal, NoReturn, SupportsIndex, overload

from . import _native
from ._arguments import Device, Path, device_choice, expect, optional_whole, path_of
from ._program import EvaluationKeys, Interface, Program, Reply, Request, results
from ._progress import Bar
from ._refusals import OnRefusal, Refusals
from ._stored import PLAIN, Stored, refuse_to_pickle

_REFUSED_EARLIER = "is a text or an image that `encrypt` refused; see the reason that it gave"


class Client(Stored):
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

    @property
    def interface(self) -> Interface:
        """The interface of its program."""
        return self._context

    def evaluation_keys(self) -> EvaluationKeys:
        """Makes the keys that a server needs."""
        with Bar("Making keys") as bar:
            return EvaluationKeys._wrap(self._context, _native.client_keys(self._handle, bar))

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
        server, and `decrypt` refuses it. `return_reasons` adds a dictionary from each refused record's number
        to its reason.
        """
        refusals = Refusals(on_refusal, return_reasons)
        inputs = self.interface._records(records, refusals.faults)
        with Bar("Encrypting") as bar:
            handle, reasons = _native.client_encrypt(self._handle, inputs, refusals.goes_on, bar)
        return refusals.settle(handle and Request._wrap(self._context, handle), reasons)

    def decrypt(
        self,
        reply: Reply,
        *,
        on_refusal: OnRefusal = "raise",
        return_reasons: bool = False,
        request: Request | None = None,
    ) -> Any:
        """An array with a first axis of records, or a tuple of them for several outputs.

        A record that left a calibrated range, or came too near a tie, raises `ResultError`; with
        `on_refusal="nan"` it gives a row of NaN. `return_reasons` adds a dictionary from each refused
        record's number to its reason. Given the `request`, it refuses a reply to any other.
        """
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

        Only its owner can read the file.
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
    validation layer.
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
    ) -> None:
        choice = device_choice(device, memory_budget, validate, cross_check)
        self.__setstate__((expect("program", program, Program), expect("keys", keys, EvaluationKeys), choice))

    def __getstate__(self) -> tuple[Any, ...]:
        return self._state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._state = program, keys, choice = state
        with Bar("Starting the server") as bar:
            self._handle, self._device = _native.server_new(program._handle, keys._handle, choice, bar)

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
