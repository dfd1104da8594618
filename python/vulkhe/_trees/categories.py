"""Columns that a library takes as pandas categoricals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._tables.encoding import encoded, is_text
from .._tables.features import Feature, exact_of


def sample_categories(feature: Feature) -> list[Any] | None:
    """Those of a raw column's samples, if they are categorical."""
    is_raw = feature.exact and not feature.exact.function
    categories = (
        getattr(getattr(feature.exact.column.given, "dtype", None), "categories", None)
        if feature.exact
        else None
    )
    return list(categories) if is_raw and categories is not None else None


def coded(feature: Feature, categories: Sequence[Any], takes_unknown: bool, what: str) -> Feature:
    """The number of its category. An unknown one is missing, if it is taken at all."""
    exact = exact_of(feature, what)
    if not exact.function:
        exact.column.categorical = categories
    codes = np.array([*range(len(categories)), np.nan, np.nan])[:, None]
    is_taken = np.array([True] * len(categories) + [takes_unknown, True])
    exact = exact.as_text(categories) if is_text(categories) else exact
    return replace(feature, exact=encoded(exact, categories, codes, is_taken, what)[0], source=None)
