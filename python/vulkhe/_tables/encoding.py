"""Features that depend only on which category a value is."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._arguments import Floats
from . import keys
from .cells import is_missing
from .features import Exact


def is_text(categories: Sequence[Any]) -> bool:
    return any(isinstance(own, str) for own in categories)


def encoded(exact: Exact, categories: Sequence[Any], table: Floats, is_taken: Any, what: str) -> list[Exact]:
    """One for each column of `table`, whose rows are for the categories, an unknown one and a missing one."""
    rows = {own: number for number, own in enumerate(categories)}

    def row_of(values: Any) -> Any:
        return np.array([-1 if is_missing(own) else rows.get(own, -2) for own in values.tolist()], int)

    points = np.empty(0) if is_text(categories) else np.array(categories, float)
    numbered = exact.then(row_of, np.concatenate([points, keys.above(points)]), is_stepped=True)
    numbered.require(lambda numbers: is_taken[numbers], what)
    return [numbered.then(partial(np.take, own)) for own in table.T]
