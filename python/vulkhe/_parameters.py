"""The scheme's parameters, and the options of SEAL's files."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from . import _native
from ._arguments import Path, expect, number, optional_whole, path_of, several, whole
from ._stored import PLAIN, Stored, as_bytes


@dataclass(frozen=True)
class BootstrapReport:
    """What a refresh gives and costs. Its mean error is `max_value * 2**-mean_bits`."""

    levels: int
    slots: int
    max_value: float
    mean_bits: float
    worst_bits: float
    failure_log2: float
    key_bytes: int


def style(compression: str | None, seal4: int | None, seeded: bool) -> tuple[str | None, int | None, bool]:
    return (
        None if compression is None else str(compression),
        optional_whole("seal4", seal4, 256),
        bool(seeded),
    )


class InSealFormat(Stored):
    def to_bytes(
        self, *, compression: str | None = None, seal4: int | None = None, seeded: bool = False
    ) -> bytes:
        """Its file, which by default every SEAL from 3.6 on can load.

        `compression` is "zlib" or "zstd". `seal4` writes what that minor version of SEAL 4 would. `seeded`
        replaces half of a fresh key or ciphertext by its seed.
        """
        return _native.to_bytes(self._handle, style(compression, seal4, seeded))

    def save(
        self, path: Path, *, compression: str | None = None, seal4: int | None = None, seeded: bool = False
    ) -> None:
        """Replaces the file at `path` atomically, with the options of `to_bytes`."""
        _native.save(self._handle, style(compression, seal4, seeded), path_of(path), self._is_private)

    _is_private = False


class Parameters(InSealFormat):
    """A ring degree, and a chain of primes of these sizes whose last is special, as in SEAL.

    `security` is 128, 192 or 256 bits, or None for no check. `hybrid` is the number of special primes and
    that of primes to a digit. `for_needs` and `for_bootstrapping` choose all this for you.
    """

    def __init__(
        self,
        degree: int,
        prime_bits: Sequence[int],
        *,
        security: int | None = 128,
        hybrid: tuple[int, int] = (1, 1),
    ) -> None:
        bits = [whole("prime_bits", size) for size in several("prime_bits", prime_bits)]
        special, digit = (whole("hybrid", count) for count in several("hybrid", hybrid, 2))
        self._handle = _native.parameters_new(
            whole("degree", degree), bits, optional_whole("security", security, 257), (special, digit)
        )
        self._context = None

    @classmethod
    def for_needs(
        cls,
        depth: int,
        precision_bits: int,
        *,
        max_value: float = 1.0,
        error_gain: float | None = None,
        error_growth: float = 2.0,
        slots: int = 1,
        hybrid: bool = False,
        security: int | None = 128,
    ) -> Parameters:
        """The smallest for `depth` products in a row, with results right to so many bits after the point.

        The computation may magnify an error by `error_gain`, which is by default `max_value`, times
        `error_growth` for each level.
        """
        gain = None if error_gain is None else number("error_gain", error_gain)
        needs = (
            whole("depth", depth),
            whole("precision_bits", precision_bits),
            (number("max_value", max_value), gain, number("error_growth", error_growth)),
            whole("slots", slots),
        )
        return cls._wrap(
            None,
            _native.parameters_for_needs(*needs, bool(hybrid), optional_whole("security", security, 257)),
        )

    @classmethod
    def for_bootstrapping(
        cls,
        preset: str,
        max_value: float,
        *,
        slots: int | None = None,
        real: bool = False,
        passes: int = 1,
        levels: int | None = None,
        scale_bits: int | None = None,
        insecure_degree: int | None = None,
    ) -> Parameters:
        """The preset "fast", "precise" or "small", for values up to `max_value`; larger come back wrong.

        `levels` and `scale_bits` go together. With these parameters, managed values refresh themselves.
        """
        chain = (
            None
            if levels is None and scale_bits is None
            else (whole("levels", levels), whole("scale_bits", scale_bits))
        )
        variation = (
            optional_whole("slots", slots),
            bool(real),
            whole("passes", passes),
            chain,
            optional_whole("insecure_degree", insecure_degree),
        )
        return cls._wrap(
            None,
            _native.parameters_for_bootstrapping(
                expect("preset", preset, str), number("max_value", max_value), variation
            ),
        )

    @classmethod
    def from_bytes(cls, data: bytes, *, allow_insecure: bool = False) -> Parameters:
        """Reads their file, or SEAL's or Pyfhel's.

        They must have 128-bit security, unless less is allowed.
        """
        return cls._wrap(
            None, _native.from_bytes("Insecure" * bool(allow_insecure) + "Parameters", None, as_bytes(data))
        )

    @classmethod
    def load(cls, path: Path, *, allow_insecure: bool = False) -> Parameters:
        """`from_bytes` for the file at `path`."""
        return cls._wrap(
            None, _native.load("Insecure" * bool(allow_insecure) + "Parameters", None, path_of(path), False)
        )

    @classmethod
    def _unpickle(cls, context: Any, data: Any) -> Parameters:
        return _unpickled(as_bytes(data))

    @cached_property
    def _description(self) -> Any:
        return json.loads(_native.parameters_describe(self._handle))

    @property
    def degree(self) -> int:
        """The ring's degree."""
        return self._description[1]

    @property
    def slots(self) -> int:
        """The values in a ciphertext."""
        return self.degree // 2

    @property
    def primes(self) -> tuple[int, ...]:
        """The whole chain, with the special primes last."""
        return tuple(self._description[2])

    @property
    def scale(self) -> float:
        """The scale to encode at."""
        return self._description[3]

    @property
    def top_level(self) -> int:
        """The level of a fresh or a refreshed ciphertext."""
        return self._description[4]

    @property
    def depth(self) -> int:
        """The products in a row that such a ciphertext allows."""
        return self._description[5]

    @property
    def bootstrap_report(self) -> BootstrapReport | None:
        """What a refresh gives and costs, if these parameters allow one."""
        return self._description[6] and BootstrapReport(*self._description[6])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameters) and _native.to_bytes(self._handle, PLAIN) == _native.to_bytes(
            other._handle, PLAIN
        )

    def __hash__(self) -> int:
        return hash(self.primes)

    def __repr__(self) -> str:
        return f"<vulkhe.Parameters: {self._description[0]}>"


# Every object's pickle holds its parameters, whose tables take a while to build.
@lru_cache(maxsize=4)
def _unpickled(data: bytes) -> Parameters:
    return Parameters.from_bytes(data, allow_insecure=True)
