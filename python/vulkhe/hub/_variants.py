"""Altered copies of the samples, which widen the ranges that are calibrated on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from .._preparation.images import opened

_FEWEST, USUAL_TEXTS, USUAL_IMAGES = 16, 96, 48
# Takes the variant's number, a sample, another sample, and a source of chance.
Vary = Callable[[int, Any, Any, Generator], Any]


def variants(samples: Sequence[Any], count: int | None, usual: int, vary: Vary) -> Iterator[Any]:
    """Those that follow the samples; by default, enough to make up the usual number.

    A measured promise is chosen on the samples at even places and confirmed on the others. So each variant
    is made from samples of its own half, and the second half stays unseen.
    """
    random = np.random.default_rng(0)
    for number in range(max(usual - len(samples), _FEWEST) if count is None else count):
        half = samples[(len(samples) + number) % 2 :: 2]
        own, other = random.integers(len(half), size=2)
        yield vary(number // 2, half[own], half[other], random)


class TextVariants:
    """Of records that are lists of one or two texts. They may come out too long."""

    def __init__(self, vocabulary: Sequence[str], max_tokens: int) -> None:
        self._vocabulary, self._max_tokens = vocabulary, max_tokens

    def __call__(self, number: int, own: list[str], other: list[str], random: Generator) -> list[str]:
        def excerpt(text: str, most: int) -> str:
            words = text.split()
            length = random.integers(1, min(most, len(words)) + 1)
            start = random.integers(len(words) - length + 1)
            return " ".join(words[start : start + length])

        def with_strangers(text: str) -> str:
            words = text.split()
            for place in random.integers(len(words), size=1 + len(words) // 3):
                words[place] = self._vocabulary[int(random.integers(len(self._vocabulary)))]
            return " ".join(words)

        match number % 6:
            case 0:
                return [excerpt(text, 2) for text in own]
            case 1:
                return [*own[:-1], " ".join([own[-1], *other, *own, *other])]
            case 2:
                return list(map(with_strangers, own))
            case 3 if len(own) == 2:
                return [own[0], other[1]]
            case 4 if len(own) == 2:
                return [excerpt(own[1], 5), own[1]]
            case 3:
                return [f"{excerpt(own[0], self._max_tokens)}{'?!.'[random.integers(3)]}"]
            case 4:
                return [f"{excerpt(own[0], 8)}, {random.integers(2100)}: {excerpt(other[0], 8)}"]
        return [excerpt(text, self._max_tokens) for text in own]


def image_variant(number: int, own: Any, _: Any, random: Generator) -> Any:
    from PIL import Image, ImageEnhance

    image = opened(own, 3)
    share = random.uniform(0.3, 1)
    width, height = (max(round(share * side), 1) for side in image.size)
    left, top = random.integers(image.width - width + 1), random.integers(image.height - height + 1)
    image = image.crop((left, top, left + width, top + height))
    turns = [Image.Transpose.FLIP_LEFT_RIGHT, None, Image.Transpose.ROTATE_90]
    if (turn := turns[number % len(turns)]) is not None:
        image = image.transpose(turn)
    for enhancer in (ImageEnhance.Brightness, ImageEnhance.Contrast, ImageEnhance.Color):
        image = enhancer(image).enhance(random.uniform(0.6, 1.5))
    return image
