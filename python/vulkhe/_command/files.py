"""vulkhe's own files, and where it is safe to write."""

from __future__ import annotations

import argparse
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .._errors import FileError, MismatchError
from .._parties import Client, Encryptor
from .._program import EncryptionKey, Interface, Program
from .reporting import UsageError

_KINDS = {
    1: "program", 2: "interface", 3: "evaluation keys", 4: "request", 5: "reply", 6: "secret",
    7: "public key", 8: "stored inputs", 9: "total", 10: "catalogue", 11: "rows", 12: "query", 13: "answer",
}  # fmt: skip
_SCHEME_STARTS = (b"\x5e\xa1\x10", b"VKHE")


def kind_of(path: Path) -> str | None:
    """None if the file is not vulkhe's."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"VKHP"):
        return _KINDS.get(int.from_bytes(start[6:], "little"))
    return "object of the scheme" if start.startswith(_SCHEME_STARTS) else None


def _described(kind: str | None) -> str:
    return f"vulkhe's {kind} file" if kind else "not a file of vulkhe's"


def require(path: Path, *kinds: str) -> Path:
    """With several files on one command line, an error must say which is wrong."""
    if (found := kind_of(path)) not in kinds:
        raise FileError(f"{path} is {_described(found)}; give the {' or '.join(kinds)} file in its place")
    return path


def load_interface(path: Path, allow_insecure: bool) -> Interface:
    if kind_of(require(path, "interface", "program")) == "interface":
        return Interface.load(path, allow_insecure=allow_insecure)
    return Interface.from_bytes(Program.load(path).interface.to_bytes(), allow_insecure=allow_insecure)


def load_client(arguments: argparse.Namespace) -> Client:
    interface = load_interface(arguments.interface, arguments.allow_insecure)
    if not arguments.secret.exists():
        raise FileError(f"there is no secret at {arguments.secret}; give the one that `vulkhe keygen` made")
    try:
        return Client.load_secret(
            interface, require(arguments.secret, "secret"), key_limit=arguments.key_limit
        )
    except MismatchError as error:
        raise MismatchError(
            f"{arguments.secret} is the secret for another program than {arguments.interface}; give that "
            "one's, or make one at a new path with `vulkhe keygen`"
        ) from error


def load_party(arguments: argparse.Namespace) -> Client | Encryptor:
    """The client, or a sender with its public key."""
    if arguments.secret:
        if arguments.fingerprint:
            raise UsageError("--fingerprint checks a --public-key; leave it out with --secret")
        return load_client(arguments)
    interface = load_interface(arguments.interface, arguments.allow_insecure)
    key = EncryptionKey.load(interface, require(arguments.public_key, "public key"))
    return Encryptor(interface, key, fingerprint=arguments.fingerprint)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _beside(path: Path) -> Path:
    return _real(path).with_name(f".vulkhe-{secrets.token_hex(8)}.part")


def check_output(path: Path, kind: str | None, others: Iterable[Path | None]) -> None:
    """Refuses a path that cannot be written, is among the command's others, or holds another kind of file."""
    for other in filter(None, others):
        if _real(path) == _real(other) or path.exists() and other.exists() and path.samefile(other):
            raise FileError(f"writing {path} would overwrite {other}, which is also in use; choose another")
    if path.exists():
        if not path.is_file():
            raise FileError(f"{path} is a folder or a device; give the path of a file to write")
        if path.stat().st_size and (found := kind_of(path)) != kind:
            raise FileError(
                f"{path} exists and is {_described(found)}, so it is not overwritten; choose another path"
            )
        if not os.access(path, os.W_OK):
            raise FileError(f"{path} is read-only; choose another path")
    probe = _beside(path)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise FileError(
            f"{path} cannot be written ({error.strerror}); give a path in a folder that you can write to"
        ) from error
    probe.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    part = _beside(path)
    try:
        with part.open("xb") as file:
            if path.exists():
                shutil.copymode(path, part)
            yield file
        part.replace(_real(path))
    except OSError as error:
        raise FileError(f"{path} cannot be written ({error.strerror or error}); it is unchanged") from error
    finally:
        part.unlink(missing_ok=True)
