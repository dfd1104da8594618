"""Inputs that are stored or clear. They have one value for all records, and the compiler takes samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import _cells, _labels
from ._arguments import several
from ._errors import InputError
from ._sources import Records, Source

ROLES = ("sent", "stored", "clear")


def named(option: str, names: Any) -> tuple[str, ...]:
    found = [names] if isinstance(names, str) else several(option, names)
    if not all(isinstance(own, str) for own in found):
        raise InputError(f"`{option}` cannot be {names!r}; give the names of the model's inputs")
    return tuple(found)


def roles_of(names: Sequence[str], stored: Sequence[str], clear: Sequence[str]) -> list[str]:
    for own in [*stored, *clear]:
        if own not in names or own in stored and own in clear:
            raise InputError(f"{own!r} cannot be stored or clear; name each once, among {list(names)}")
    return ["stored" if own in stored else "clear" if own in clear else "sent" for own in names]


def as_samples(example: Any) -> Any:
    """One value, as a single sample."""
    if example is None:
        return None
    return [example] if _labels.is_series(example) else np.asarray(_cells.unwrapped(example))[None]


def with_samples(sources: list[Source]) -> list[Source]:
    """Gives each example as many samples as the records have.

    With a range, every other one is drawn from that, so that values to come are not refused.
    """
    count = max(
        (len(own.samples) for own in sources if own.role == "sent" and own.samples is not None), default=0
    )
    random = np.random.default_rng(0)

    def completed(source: Source) -> Source:
        if source.role == "sent" or source.samples is None:
            return source
        if not count:
            if source.ends is None:
                raise InputError(f"with no samples of the records, `{source.name}` needs a range; give one")
            return replace(source, samples=None)
        samples = np.repeat(source.samples, count, axis=0)
        if source.ends:
            low, high = Records.bounds_of(source)
            drawn = low + (high - low) * random.random(samples[1::2].shape)
            samples[1::2] = (
                drawn if source.whole_dtype is None else np.rint(drawn).clip(np.ceil(low), np.floor(high))
            )
        return replace(source, samples=samples)

    return list(map(completed, sources))
