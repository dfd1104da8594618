"""A table of embeddings, in the narrowest type that holds it exactly."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats

# NumPy has no bfloat16, which is the upper half of a float32.
STORED_AS = {"float16": "<f2", "bfloat16": "<u2", "float32": "<f4"}


@dataclass(frozen=True, eq=False)
class Table:
    kind: str
    stored: NDArray[Any]

    @classmethod
    def narrowest(cls, values: NDArray[np.float32]) -> Table:
        with np.errstate(over="ignore"):
            halves = values.astype("<f2")
        if np.array_equal(halves, values):
            return cls("float16", halves)
        bits = values.view(np.uint32)
        if not (bits & 0xFFFF).any():
            return cls("bfloat16", (bits >> 16).astype("<u2"))
        return cls("float32", values.astype("<f4"))

    def rows(self, numbers: Any) -> Floats:
        found = self.stored[numbers]
        if self.kind == "bfloat16":
            found = (found.astype(np.uint32) << 16).view(np.float32)
        return found.astype(np.float64)
