"""What the clients of an earlier program make of a table, for a retrained model to take up."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from .. import _native

# A column's number, and what stands for a missing value there or is sought there.
Reading = tuple[int, float]


@dataclass(frozen=True)
class Earlier:
    names: Sequence[str]
    categories: list[list[str]]
    # Each reading also says whether it is a flag.
    vectors: list[list[tuple[bool, int, float]]]

    def has_columns(self, names: Sequence[str], count: int) -> bool:
        return count == len(self.categories) and (not names or not self.names or [*names] == [*self.names])

    def reads(self, column: int) -> bool:
        return any(own[1] == column for vector in self.vectors for own in vector)

    def stand_in(self, column: int) -> float | None:
        readings = (own for vector in self.vectors for own in vector)
        return next((value for is_flag, own, value in readings if own == column and not is_flag), None)

    def vector_with(self, are_flags: bool, wanted: list[Reading]) -> tuple[list[Reading], list[int] | None]:
        """The shortest vector that has these readings, and their places unless it has no others."""
        # NaN equals nothing, and its text equals itself.
        keys = [repr((are_flags, *own)) for own in wanted]
        for vector in sorted(self.vectors, key=len):
            places = {repr(own): place for place, own in enumerate(vector)}
            if all(key in places for key in keys):
                is_same = keys == [*map(repr, vector)]
                return [own[1:] for own in vector], None if is_same else [places[key] for key in keys]
        return wanted, None


current: ContextVar[Earlier | None] = ContextVar("earlier", default=None)


@contextmanager
def table_of(interface: _native.Handle | None, names: Sequence[str]) -> Iterator[None]:
    """Within it, tables take up that of this interface, if there is one and it has a table."""
    found = None
    if interface and (columns := _native.interface_table(interface)):
        found = Earlier(names, [own[1] for own in columns], _native.interface_readings(interface))
    token = current.set(found)
    try:
        yield
    finally:
        current.reset(token)
