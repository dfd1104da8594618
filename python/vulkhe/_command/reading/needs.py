"""What a model asks of a file, and what is read for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..._preparation.texts import TextRecipe
from ..._program import Interface


@dataclass(frozen=True)
class Column:
    name: str
    is_read: bool = True
    # If it holds text.
    categories: tuple[str, ...] = ()
    takes_unknown: bool = False
    is_float32: bool = False


def plain_columns(names: Sequence[str], count: int) -> list[Column]:
    return [Column(name) for name in names or map(str, range(count))]


@dataclass(frozen=True)
class Needs:
    """Each part is empty where a model that is not yet compiled does not tell."""

    inputs: tuple[str, ...] = ()
    columns: Sequence[Column] = ()
    is_named: bool = False
    # Of a record of the first input.
    shape: tuple[int, ...] = ()
    # Samples also go through the model itself, so they need the columns that its program will not read.
    is_for_samples: bool = False
    # How many texts a record may have, for a model of the hub. An image's path is one.
    text_counts: tuple[int, ...] = ()
    takes_images: bool = False

    @classmethod
    def of(cls, interface: Interface) -> Needs:
        if isinstance(recipe := interface._recipe, TextRecipe):
            return cls(text_counts=(1 + recipe.takes_pairs,))
        if recipe:
            return cls(text_counts=(1,), takes_images=True)
        first = interface.inputs[0]
        columns = plain_columns(first.columns, 0 if len(first.shape) > 1 else (first.shape or (1,))[0])
        if interface._readers:
            columns = [
                Column(column.name, own.is_read, tuple(own.codes), own.takes_unknown, own.float_bits == 32)
                for column, own in zip(columns, interface._readers, strict=True)
            ]
        return cls(tuple(own.name for own in interface.inputs), columns, bool(first.columns), first.shape)


@dataclass
class Records:
    data: Any
    # Where each starts, in a CSV.
    lines: list[int] | None = None
    # Columns to copy to the results: lists of text, or Arrow's.
    kept: dict[str, Any] = field(default_factory=dict)
