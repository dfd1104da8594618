"""From an image of any size to the pixels that a model takes."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .container import Reader, damaged, written
from .records import Unfit, described, library, listed

# In the order of Pillow's numbers for them.
FILTERS = ("nearest", "lanczos", "bilinear", "bicubic", "box", "hamming")
_LONGEST_SIDE, _MOST_RESIZED_PIXELS = 4096, 1 << 26
_CHANNELS = (1, 3, 4)
_WANTED = "a PIL image, a path, or an array of uint8 with the shape (height, width, 3) or (height, width)"


def _pillow(module: str = "Image") -> Any:
    return library(f"PIL.{module}", "Pillow", "images")


def image_records(data: Any) -> list[Any]:
    if isinstance(data, str | os.PathLike | _pillow().Image):
        return [data]
    if isinstance(data, np.ndarray) and data.dtype.kind in "biuf":
        if data.ndim < 3 or data.ndim == 3 and data.shape[2] in _CHANNELS:
            return [data]
        if data.ndim == 3 and len(data) == 3:
            raise InputError(
                f"an array of shape {data.shape} could be three gray images, or one with its channels first; "
                "give a list of images, each with its channels last"
            )
    return listed(data, "images or their paths")


def _from_array(array: NDArray[Any]) -> Any:
    if array.dtype != np.uint8 or not (array.ndim == 2 or array.ndim == 3 and array.shape[2] in _CHANNELS):
        raise Unfit(f"is {described(array)}; give {_WANTED}. The program resizes and normalizes it")
    return _pillow().fromarray(array[..., 0] if array.shape[2:] == (1,) else array)


def _decoded(record: Any) -> Any:
    pillow, operations = _pillow(), _pillow("ImageOps")
    is_path = isinstance(record, str | os.PathLike)
    try:
        if not is_path:
            record.load()
            return record
        with pillow.open(record) as file:
            return operations.exif_transpose(file)
    # Each decoder has errors of its own.
    except Exception as error:
        what = f"the path {os.fspath(record)!r:.200}" if is_path else "an image"
        cause = getattr(error, "strerror", None) or error
        raise Unfit(
            f"is {what}, which cannot be read ({cause}); give a whole image, such as a JPEG or a PNG"
        ) from error


def opened(record: Any, channels: int) -> Any:
    """A PIL image, in RGB or in gray."""
    if isinstance(record, np.ndarray):
        image = _from_array(record)
    elif isinstance(record, str | os.PathLike | _pillow().Image):
        image = _decoded(record)
    else:
        raise Unfit(f"is {described(record)}; give {_WANTED}")
    if 0 in image.size:
        raise Unfit(f"is an empty image, of {image.width} by {image.height} pixels; leave it out")
    # Pillow would clip their values at 255.
    if image.mode.startswith(("I", "F")):
        raise Unfit(f"has the mode {image.mode!r}, with over 8 bits a value; scale it to 8 bits")
    try:
        # A palette's transparency is dropped as any other is, and by this way with no warning.
        return (image.convert("RGBA") if image.mode == "P" else image).convert(
            "RGB" if channels == 3 else "L"
        )
    except ValueError as error:
        raise Unfit(f"has the mode {image.mode!r} ({error}); convert it to RGB") from error


@dataclass(frozen=True)
class ImageRecipe:
    channels: int
    height: int
    width: int
    # Before the middle is cut out. With `keeps_shape` the two are equal, and are the shorter side's.
    resized_height: int
    resized_width: int
    keeps_shape: bool
    filter: str
    # How a margin of half a pixel is rounded.
    rounding: Literal["down", "even"]
    # What 0 and 255 become, in each channel.
    black: tuple[float, ...]
    white: tuple[float, ...]
    labels: tuple[str, ...]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [(self.channels, self.height, self.width)]

    @property
    def summary(self) -> str:
        return f"images, which it brings to {self.width} by {self.height} pixels"

    def to_bytes(self) -> bytes:
        return written({"kind": "image", **asdict(self)})

    @classmethod
    def read(cls, reader: Reader) -> ImageRecipe:
        channels = reader.choice("channels", [1, 3])
        height, width = (reader.whole(name, 1, _LONGEST_SIDE) for name in ("height", "width"))
        recipe = cls(
            channels,
            height,
            width,
            reader.whole("resized_height", height, _LONGEST_SIDE),
            reader.whole("resized_width", width, _LONGEST_SIDE),
            reader.choice("keeps_shape", [False, True]),
            reader.choice("filter", FILTERS),
            reader.choice("rounding", ["down", "even"]),
            reader.reals("black", channels),
            reader.reals("white", channels),
            reader.texts("labels"),
        )
        if recipe.keeps_shape and recipe.resized_height != recipe.resized_width:
            raise damaged("it has two lengths for an image's shorter side")
        return recipe

    def records(self, data: Any) -> list[Any]:
        return image_records(data)

    def _resized(self, image: Any) -> Any:
        size = self.resized_width, self.resized_height
        if self.keeps_shape:
            size = tuple(self.resized_width * side // min(image.size) for side in image.size)
        if size[0] * size[1] > _MOST_RESIZED_PIXELS:
            raise Unfit(f"is too narrow, at {image.width} by {image.height} pixels; crop it")
        return image.resize(size, FILTERS.index(self.filter))

    def normalized(self, pixels: NDArray[Any]) -> NDArray[np.float64]:
        """From values up to 255 with their channels first."""
        black, white = (np.array(own)[:, None, None] for own in (self.black, self.white))
        return black + (white - black) / 255 * pixels

    def prepare(self, record: Any) -> list[NDArray[Any]]:
        image = self._resized(opened(record, self.channels))
        spare = image.width - self.width, image.height - self.height
        left, top = (own // 2 if self.rounding == "down" else round(own / 2) for own in spare)
        pixels = np.atleast_3d(image.crop((left, top, left + self.width, top + self.height)))
        return [self.normalized(pixels.transpose(2, 0, 1))]
