"""Programs, their interfaces, and the messages between client and server."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, SupportsIndex, TypeVar

from . import _data, _native, _plan, _preparation, _task_plans
from ._arguments import Path, expect, incoming, outgoing, several
from ._errors import InputError, MismatchError
from ._parameters import Parameters
from ._refusals import OnRefusal, Refusals
from ._stored import Saved
from ._tables import cells

Owned = TypeVar("Owned", bound="OfInterface")
Kind = TypeVar("Kind", bound="Message")


@dataclass(frozen=True)
class Input:
    """An input's name, the shape of one record, and the names of its values if it came from a table."""

    name: str
    shape: tuple[int, ...]
    columns: tuple[str, ...]


def results(outputs: list[tuple[list[int], bytearray]]) -> Any:
    arrays = tuple(map(incoming, outputs))
    return arrays[0] if len(arrays) == 1 else arrays


def kept_values(inputs: Sequence[Input], kind: str, values: Any) -> list[tuple[tuple[int, ...], bytes]]:
    """One for each stored or clear input, from a tuple, a dictionary by their names, or the only one."""
    names = [own.name for own in inputs]
    if not names:
        raise InputError(f"the program has no {kind} inputs; compile it with `{kind}=[...]`, or give none")
    if isinstance(values, dict) and list(values) == names[:1] == names:
        values = values[names[0]]
    found = []
    for own, part in zip(inputs, _data.per_input(values, names, f"{kind} inputs"), strict=True):
        array = _data.records(own.name, part, own.shape, own.columns)
        if array.shape != (1, *own.shape):
            raise InputError(
                f"input `{own.name}` has shape {array.shape}; give one value of shape {own.shape}, which "
                "serves all records"
            )
        found.append(outgoing(array[0]))
    return found


class Interface(Saved):
    """All that a client needs of a program: parameters, shapes, ranges and the layout.

    It holds no weights, except the embedding table of a model of texts.
    """

    # Whether it is known that a client may use it even if it is insecure.
    _is_trusted = False

    @classmethod
    def from_bytes(cls, data: bytes, *, allow_insecure: bool = False) -> Interface:
        """Reads its file. A client refuses one with no security, unless that is allowed here."""
        return cls._read(None, data)._trusted(allow_insecure)

    @classmethod
    def load(cls, path: Path, *, allow_insecure: bool = False) -> Interface:
        """`from_bytes` for the file at `path`."""
        return cls._load(None, path)._trusted(allow_insecure)

    def _trusted(self, is_trusted: bool) -> Interface:
        if is_trusted:
            self._handle, self._is_trusted = _native.interface_allow_insecure(self._handle), True
        return self

    @cached_property
    def _description(self) -> tuple[Any, Parameters]:
        text, parameters = _native.interface_describe(self._handle)
        return json.loads(text), Parameters._wrap(None, parameters)

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        """The inputs that a request has, in order."""
        return tuple(
            Input(name, tuple(shape), tuple(columns)) for name, shape, columns in self._description[0][0]
        )

    @cached_property
    def _kept_inputs(self) -> list[Input]:
        stored, clear, columns = self._description[0][5:8]
        pairs = zip(stored + clear, columns, strict=True)
        return [Input(name, tuple(shape), tuple(own)) for (name, shape), own in pairs]

    @property
    def stored_inputs(self) -> tuple[Input, ...]:
        """Those that are encrypted once, and kept by the server."""
        return tuple(self._kept_inputs[: len(self._description[0][5])])

    @property
    def clear_inputs(self) -> tuple[Input, ...]:
        """Those that are the server's own data."""
        return tuple(self._kept_inputs[len(self.stored_inputs) :])

    @property
    def shareable(self) -> int | None:
        """The records whose results one secret may decrypt, if those may be shared."""
        return self._description[0][8]

    @property
    def task(self) -> str:
        """What it is for: a program's "records", "totals" or a "search"."""
        return self._description[0][9][0]

    @cached_property
    def plan(self) -> Any:
        """What its totals or its search give and cost. A program's plan stays with the program."""
        return _task_plans.parse(*self._description[0][9])

    def _require(self, task: str) -> Interface:
        if self.task != task:
            raise MismatchError(f"the interface is for {self.task}, and this call is for {task}; use another")
        return self

    @property
    def output_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each output, for one record."""
        return tuple(map(tuple, self._description[0][1]))

    @property
    def tolerance(self) -> float:
        """The absolute error that results are within."""
        return self._description[0][2]

    @property
    def records_per_pack(self) -> int:
        """The records that share ciphertexts. A request for fewer takes as long."""
        return self._description[0][3]

    @property
    def key_bytes(self) -> int:
        """The most that a client's evaluation keys take in memory. Their file takes half."""
        return self._description[0][4]

    @property
    def parameters(self) -> Parameters:
        """The scheme's parameters."""
        return self._description[1]

    @cached_property
    def _readers(self) -> list[cells.Reader] | None:
        """For each column, if it takes a table."""
        readers = [
            cells.Reader(is_read, {text: code for code, text in enumerate(texts)}, takes[0], takes[1], bits)
            for is_read, texts, takes, bits in _native.interface_table(self._handle) or ()
        ]
        return readers or None

    @property
    def categories(self) -> dict[str, tuple[str, ...]]:
        """Those of each column that holds text, by its name or else its number."""
        names = self.inputs[0].columns or map(str, range(len(self._readers or ())))
        return {
            name: tuple(own.codes) for name, own in zip(names, self._readers or (), strict=False) if own.codes
        }

    @cached_property
    def _recipe(self) -> _preparation.Recipe | None:
        """If it takes texts or images."""
        data = _native.interface_preparation(self._handle)
        return None if data is None else _preparation.read(data, [own.shape for own in self.inputs])

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each class, if it is a classifier from `vulkhe.hub` that has them."""
        return self._recipe.labels if self._recipe else ()

    def _records(self, records: Any, faults: dict[int, str]) -> list[tuple[tuple[int, ...], bytes]]:
        if recipe := self._recipe:
            return list(map(outgoing, _preparation.inputs_of(recipe, recipe.records(records), faults)))
        names, shapes = [own.name for own in self.inputs], [own.shape for own in self.inputs]
        if self._readers:
            (table,) = _data.per_input(records, names, "records")
            return [outgoing(cells.read(names[0], table, self.inputs[0].columns, self._readers, faults))]
        pairs = zip(self.inputs, _data.per_input(records, names, "records", shapes), strict=True)
        return [
            outgoing(_data.records(own.name, part, own.shape, own.columns, faults)) for own, part in pairs
        ]

    def _signature(self) -> str:
        inputs = ", ".join(f"{own.name}: {own.shape}" for own in self.inputs)
        if self.task != "records":
            return f"({inputs}) -> {self.task}"
        return f"({inputs}) -> {', '.join(map(str, self.output_shapes))}, within {self.tolerance:g}"

    def __repr__(self) -> str:
        return f"<vulkhe.Interface {self._signature()}>"

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return _unpickle_interface, (self.to_bytes(), self._is_trusted)


# Every message's pickle holds its interface, whose tables take a while to build.
@lru_cache(maxsize=4)
def _unpickle_interface(data: bytes, is_trusted: bool) -> Interface:
    return Interface.from_bytes(data, allow_insecure=is_trusted)


class Program(Saved):
    """A compiled model, from `vulkhe.compile`. It holds the weights, so it is for the server."""

    # The context is whether it was compiled here, which its pickle remembers.
    @classmethod
    def _unpickle(cls, context: Any, data: Any) -> Program:
        return cls._wrap(context, cls._read(None, data)._handle)._warned()

    def _warned(self, stacklevel: int = 3) -> Program:
        for warning in self.plan.warnings:
            warnings.warn(warning, stacklevel=stacklevel)
        return self

    @classmethod
    def from_bytes(cls, data: bytes) -> Program:
        """Reads its file."""
        return cls._read(None, data)._warned()

    @classmethod
    def load(cls, path: Path) -> Program:
        """Reads the file at `path`."""
        return cls._load(None, path)._warned()

    @cached_property
    def interface(self) -> Interface:
        """What a client needs of it."""
        return Interface._wrap(None, _native.program_interface(self._handle))._trusted(bool(self._context))

    @cached_property
    def plan(self) -> _plan.Plan:
        """What was chosen, and what it will cost."""
        return _plan.parse(*_native.program_plan(self._handle))

    def with_clear_inputs(self, values: Any) -> Program:
        """The same program with these values of its clear inputs, which its servers and its file then have.

        Several come as a tuple, or as a dictionary by their names.
        """
        given = kept_values(self.interface.clear_inputs, "clear", values)
        return Program._wrap(self._context, _native.program_with_clear(self._handle, given))

    def simulate(
        self,
        records: Any,
        *,
        on_refusal: OnRefusal = "raise",
        return_reasons: bool = False,
        stored: Any = None,
    ) -> Any:
        """Runs it in the clear, with its approximations and without noise.

        It refuses the records that encryption or decryption would, and names the operation. `stored` has the
        values of the stored inputs, and the other options are those of `Client.decrypt`.
        """
        refusals = Refusals(on_refusal, return_reasons)
        inputs = self.interface._records(records, refusals.faults)
        if stored is not None:
            inputs += kept_values(self.interface.stored_inputs, "stored", stored)
        outputs, reasons = _native.program_simulate(self._handle, inputs)
        return refusals.settle(results(outputs), reasons)

    def __repr__(self) -> str:
        return f"<vulkhe.Program {self.interface._signature()}, degree {self.plan.degree}>"

    def _repr_html_(self) -> str:
        return self.plan._repr_html_()


class OfInterface(Saved):
    @classmethod
    def from_bytes(cls: type[Owned], interface: Interface, data: bytes) -> Owned:
        """Reads its file, checking everything against the interface."""
        return cls._read(expect("interface", interface, Interface), data)

    @classmethod
    def load(cls: type[Owned], interface: Interface, path: Path) -> Owned:
        """`from_bytes` for the file at `path`."""
        return cls._load(expect("interface", interface, Interface), path)

    @property
    def interface(self) -> Interface:
        """The interface of its program."""
        return self._context


class EvaluationKeys(OfInterface):
    """What a server needs from a client, once. They cannot decrypt."""

    def __repr__(self) -> str:
        return f"<vulkhe.EvaluationKeys for {self.interface._signature()}>"


class EncryptionKey(OfInterface):
    """A client's public key, with which an `Encryptor` encrypts for it. It cannot decrypt."""

    @property
    def fingerprint(self) -> str:
        """A hash to read out or to publish, by which senders know the key. A secret has only one."""
        return _native.key_fingerprint(self._handle)

    def __repr__(self) -> str:
        return f"<vulkhe.EncryptionKey {self.fingerprint}>"


class StoredInputs(OfInterface):
    """The inputs that are encrypted once, from `Client.encrypt_stored`."""

    def __repr__(self) -> str:
        return f"<vulkhe.StoredInputs {', '.join(own.name for own in self.interface.stored_inputs)}>"


class Outcome(OfInterface):
    """What a client decrypts, apart from a program's reply."""

    def _decrypted(self, client: _native.Handle, request: Any) -> Any:
        raise NotImplementedError


class Message(OfInterface):
    def __len__(self) -> int:
        """The number of its records."""
        return _native.message_records(self._handle)

    def split(self: Kind) -> list[Kind]:
        """Its smallest parts, in order: one for each pack."""
        return [self._wrap(self._context, part) for part in _native.message_split(self._handle)]

    @classmethod
    def join(cls: type[Kind], parts: Iterable[Kind]) -> Kind:
        """The records of one or more, in order.

        Replies must answer neighbouring parts of one request, or else whole requests, each once.
        """
        found = [expect("a part", part, cls) for part in several("parts", parts)]
        if not found:
            raise InputError("there are no parts to join; give at least one")
        return cls._wrap(
            found[0]._context, _native.message_join(found[0]._handle, [part._handle for part in found[1:]])
        )

    def __repr__(self) -> str:
        return f"<vulkhe.{type(self).__name__} of {len(self)} record{'s' * (len(self) != 1)}>"


class Request(Message):
    """Encrypted records, from `Client.encrypt`."""


class Reply(Message):
    """Encrypted results, from `Server.run`."""
