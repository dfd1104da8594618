"""The rows on a server's disk."""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from typing import Any, NoReturn

from .. import _native
from .._arguments import Path, expect, path_of, whole
from .._errors import InputError, UnsupportedError
from .._parties import Party
from .._program import Interface
from ._rows import rows_of, whole_numbers


def party_of(party: Any) -> Party:
    if not isinstance(party, Party):
        raise InputError(
            f"a {type(party).__name__} cannot encrypt; give a Client or an Encryptor, or for the server's "
            "own rows call `Index.unencrypted`"
        )
    return party


def _discard(folder: str, process: int) -> None:
    # A forked child shares the folder.
    if os.getpid() == process:
        shutil.rmtree(folder, ignore_errors=True)


class Index:
    """Rows that a `Client` or an `Encryptor` encrypts into a folder, by default a temporary one.

    They are numbered from 0 as they are added, and keep their numbers. A change is whole or not at all, and
    searches and other processes may go on beside it.
    """

    _party: Party | None

    def __init__(
        self, party: Party, vectors: Any = None, payloads: Any = None, *, folder: Path | None = None
    ) -> None:
        self._create(party_of(party).interface, party, (vectors, payloads), folder)

    @classmethod
    def unencrypted(
        cls, interface: Interface, vectors: Any = None, payloads: Any = None, *, folder: Path | None = None
    ) -> Index:
        """One with the server's own rows, which serves any client."""
        own = cls.__new__(cls)
        own._create(expect("interface", interface, Interface), None, (vectors, payloads), folder)
        return own

    @classmethod
    def empty(cls, interface: Interface, folder: Path) -> Index:
        """One for rows that others encrypt, which come by `add_file`. The first decide its key."""
        _native.index_open(path_of(folder), expect("interface", interface, Interface)._handle)
        return cls.open(folder)

    @classmethod
    def open(cls, folder: Path, party: Party | None = None) -> Index:
        """The one in a folder. To `add` encrypted rows, it needs a `party`."""
        own = cls.__new__(cls)
        own._folder, own._party = os.path.abspath(path_of(folder)), None if party is None else party_of(party)
        own._handle, interface = _native.index_open(own._folder, None)
        own._interface = party.interface if party else Interface._wrap(None, interface)
        return own

    def _create(
        self, interface: Interface, party: Party | None, given: tuple[Any, Any], folder: Path | None
    ) -> None:
        self._interface, self._party = interface._require("search"), party
        if given[0] is None and given[1] is not None:
            raise InputError("there are payloads and no vectors; give both")
        rows = (
            rows_of(interface, *given)
            if given[0] is not None
            else (((0, interface.plan.dimension), b""), b"")
        )
        _native.rows_check(interface._handle, *rows)
        self._folder = (
            tempfile.mkdtemp(prefix="vulkhe-") if folder is None else os.path.abspath(path_of(folder))
        )
        if folder is None:
            weakref.finalize(self, _discard, self._folder, os.getpid())
        self._handle = _native.index_open(self._folder, interface._handle)[0]
        # Even none decide whether it is encrypted.
        _native.index_add(self._handle, party._handle if party else None, *rows)

    @property
    def interface(self) -> Interface:
        """The interface of its search."""
        return self._interface

    @property
    def folder(self) -> str:
        """Where it is."""
        return self._folder

    def __len__(self) -> int:
        """The rows that it has now."""
        return _native.index_counts(self._handle)[0]

    @property
    def next_row(self) -> int:
        """The number that its next row will get."""
        return _native.index_counts(self._handle)[1]

    @property
    def bytes(self) -> int:
        """What its rows take on the disk."""
        return _native.index_counts(self._handle)[2]

    @property
    def is_encrypted(self) -> bool:
        """Whether its rows are, or else they are the server's own."""
        return _native.index_counts(self._handle)[3] is not False

    def add(self, vectors: Any, payloads: Any = None) -> range:
        """Adds rows, and gives their numbers. Even one takes a whole block's work, so add many at once."""
        if self._party is None and self.is_encrypted:
            raise InputError("the index is encrypted; open it with a Client or an Encryptor to add rows")
        rows = rows_of(self.interface, vectors, payloads)
        return range(*_native.index_add(self._handle, self._party._handle if self._party else None, *rows))

    def add_file(self, path: Path) -> range:
        """Adds the rows from `encrypt_rows`, once however often they come."""
        return range(*_native.index_add_file(self._handle, path_of(path)))

    def remove(self, rows: Any) -> int:
        """Takes the rows with these numbers out of every later answer, and tells how many were still there.

        An unencrypted one is erased. An encrypted one stays in its block until the last of that has gone.
        """
        return _native.index_remove(self._handle, whole_numbers("the rows", rows).tobytes())

    def __reduce__(self) -> NoReturn:
        raise UnsupportedError("an Index is a folder, so it does not pickle; call `Index.open` on that")

    def __repr__(self) -> str:
        kind = "encrypted" if self.is_encrypted else "unencrypted"
        return f"<vulkhe.search.Index of {len(self)} {kind} rows in {self.folder}>"


def encrypt_rows(party: Party, path: Path, vectors: Any, payloads: Any = None, *, first: int = 0) -> None:
    """Writes rows for `Index.add_file` on another machine, whose index has this `next_row`."""
    rows = rows_of(party_of(party).interface, vectors, payloads)
    _native.rows_encrypt(party._handle, whole("first", first, 0, 2**32), *rows, path_of(path))
