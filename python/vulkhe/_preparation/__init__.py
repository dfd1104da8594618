"""How a client turns texts or images into a program's inputs. It needs no PyTorch and no network."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arguments import Floats
from .container import Reader, damaged
from .images import ImageRecipe
from .records import Unfit
from .texts import TextRecipe

Recipe: TypeAlias = TextRecipe | ImageRecipe


def read(data: bytes, shapes: Sequence[tuple[int, ...]]) -> Recipe:
    """The recipe of an interface with inputs of these shapes. It may be a stranger's."""
    reader = Reader(data)
    is_text = reader.choice("kind", ["text", "image"]) == "text"
    recipe = TextRecipe.read(reader) if is_text else ImageRecipe.read(reader)
    reader.finish()
    if recipe.shapes != list(shapes):
        raise damaged(f"it makes inputs of shapes {recipe.shapes}, and the program takes {list(shapes)}")
    return recipe


def inputs_of(recipe: Recipe, records: Sequence[Any], faults: dict[int, str]) -> list[Floats]:
    """An array for each input. A record that cannot be prepared is NaN, and gets a message in `faults`."""
    inputs = [np.full((len(records), *shape), np.nan) for shape in recipe.shapes]
    for number, record in enumerate(records):
        try:
            for array, part in zip(inputs, recipe.prepare(record), strict=True):
                array[number] = part
        except Unfit as fault:
            faults[number] = f"record {number} {fault}"
    return inputs
