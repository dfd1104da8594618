"""A model as the compiler takes it, with what its clients need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._arguments import Floats
from .._errors import InputError
from .._preparation import Recipe, inputs_of

_FEWEST_SAMPLES = 2


@dataclass
class Prepared:
    module: Any
    # As `vulkhe.compile` takes them.
    samples: Any
    ranges: Any
    recipe: Recipe
    disclosures: list[str]


def require_enough(samples: Sequence[Any]) -> None:
    if len(samples) < _FEWEST_SAMPLES:
        raise InputError(
            f"ranges cannot be calibrated on {len(samples)} sample{'s' * (len(samples) != 1)}; give at least "
            f"{_FEWEST_SAMPLES} typical records, and best 32 or more"
        )


def inputs_of_all(recipe: Recipe, records: Sequence[Any]) -> list[Floats]:
    """Unlike a request, the samples may lose no record."""
    faults: dict[int, str] = {}
    inputs = inputs_of(recipe, records, faults)
    if faults:
        raise InputError.of_records(faults)
    return inputs


def usual_disclosures(recipe: Recipe, samples: int, variants: int) -> list[str]:
    counted = (
        f"{samples} samples as given, and {variants} variants of them that this plan also counts as samples"
    )
    return [f"the names of {len(recipe.labels)} classes"] * bool(recipe.labels) + [
        f"the results' ranges, from {counted if variants else f'{samples} samples'}"
    ]
