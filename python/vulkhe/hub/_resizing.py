"""Finds the recipe that prepares images exactly as a library's own transform does."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from .._preparation.images import FILTERS, ImageRecipe, opened

# How far float32 moves a value, as a share of the way from black to white. One step of 255 is far more.
_ROUNDING = 1e-5
# Of the probes, as shares of the model's own: wide and tall, large and small.
_PROBE_SIZES = [(1.53, 1.1), (1.21, 1.87), (0.7, 0.43), (1.0, 1.0), (1.0, 1.31), (2.37, 1.4), (0.6, 0.95)]


@dataclass
class Transform:
    # From a PIL image to its pixels, with their channels first.
    apply: Callable[[Any], NDArray[Any]]
    channels: int
    # The heights and widths that its settings suggest it resizes to, before it crops.
    sizes: Sequence[tuple[int, int]]

    def difference(self, recipe: ImageRecipe, image: Any) -> float:
        """Zero, if it is only rounding."""
        expected, (found,) = self.apply(image), recipe.prepare(image)
        if expected.shape != found.shape:
            return np.inf
        error = float(abs(expected - found).max())
        return 0 if error <= _ROUNDING * abs(np.subtract(recipe.white, recipe.black)).max() else error


def _candidates(transform: Transform, labels: tuple[str, ...]) -> Iterator[ImageRecipe]:
    black, white = (
        transform.apply(opened(Image.new("L", (64, 64), shade), transform.channels)) for shade in (0, 255)
    )
    channels, height, width = black.shape
    ends = [tuple(map(float, own[:, height // 2, width // 2])) for own in (black, white)]
    for size, keeps_shape, method in product(transform.sizes, [True, False], FILTERS):
        if size[0] >= height and size[1] >= width and (size[0] == size[1] or not keeps_shape):
            yield ImageRecipe(
                channels, height, width, *size, keeps_shape, method, "down", ends[0], ends[1], labels
            )
            yield ImageRecipe(
                channels, height, width, *size, keeps_shape, method, "even", ends[0], ends[1], labels
            )


def _probes(recipe: ImageRecipe) -> Iterator[Any]:
    """Noise shows any shift or other filter. Neighbouring widths show each rounding of a margin."""
    random, side = np.random.default_rng(0), recipe.resized_height
    sizes = [(round(tall * side) + 1, round(wide * side) + 1) for tall, wide in _PROBE_SIZES]
    for size in [*sizes, *((side, side + more) for more in range(4))]:
        yield opened(random.integers(0, 256, (*size, 3), np.uint8), recipe.channels)


def matching_recipe(transform: Transform, labels: tuple[str, ...]) -> ImageRecipe:
    for recipe in _candidates(transform, labels):
        if not any(transform.difference(recipe, image) for image in _probes(recipe)):
            return recipe
    raise ValueError("it does more than resize them, cut out the middle and normalize each channel")
