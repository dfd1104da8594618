"""Texts and photographs that packages ship, split into samples and records that have nothing in common."""

import os
import re
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import numpy as np

_LICENCES = Path("/usr/share/common-licenses")
_PHOTOGRAPHS = {
    "skimage/data": "astronaut.png brick.png camera.png cell.png chelsea.png clock_motion.png coffee.png "
    "coins.png grass.png gravel.png hubble_deep_field.jpg ihc.png moon.png motorcycle_left.png page.png "
    "retina.jpg rocket.jpg text.png",
    "sklearn/datasets/images": "china.jpg flower.jpg",
}
_PROSE = re.compile(r"[A-Z][\w ,;:'\"()-]+[.?]")
# Licences repeat each other with small changes, so sentences that share so many words in a row count as one.
_SHARED_WORDS = 5


class Split(NamedTuple):
    samples: list[Any]
    unseen: list[Any]
    origin: str


def _shipped(folder: str) -> Path:
    """The packages are only unpacked. On the path, transformers would try to import them."""
    if "SHIPPED_RECORDS" not in os.environ:
        raise SystemExit("Run this through scripts/bench-python, which unpacks the packages with the records")
    return Path(os.environ["SHIPPED_RECORDS"], folder)


def _sentences(random: np.random.Generator) -> list[str]:
    files = [*_LICENCES.glob("*"), *_shipped("sklearn/datasets/descr").glob("*.rst")]
    documents = [*topics.values(), *(own.read_text() for own in sorted(files))]
    paragraphs = (" ".join(own.split()) for text in documents for own in text.split("\n\n"))
    found = [own for text in paragraphs for own in re.split(r"(?<=[.?]) ", text) if _PROSE.fullmatch(own)]
    sentences, seen = [], set[tuple[str, ...]]()
    for number in random.permutation(len(found)):
        words = re.findall(r"\w+", found[number].lower())
        runs = {
            tuple(words[start : start + _SHARED_WORDS])
            for start in range(max(len(words) - _SHARED_WORDS, 0) + 1)
        }
        if 3 <= len(words) <= 30 and seen.isdisjoint(runs):
            sentences.append(found[number])
            seen |= runs
    return sentences


def _pairs(passages: list[str], random: np.random.Generator) -> list[tuple[str, str]]:
    """Every other query is made of its own passage's words, and the rest of the passage before."""

    def query(passage: str) -> str:
        words = re.findall(r"[a-z]{4,}", passage.lower()) or passage.split()
        start, opening = int(random.integers(len(words))), ["", "", "what is ", "how to "][random.integers(4)]
        return opening + " ".join(words[max(start - 1, 0) : start + int(random.integers(1, 4))])

    return [(query(passages[number - number % 2]), own) for number, own in enumerate(passages)]


def texts(samples: int, unseen: int, are_pairs: bool) -> Split:
    random = np.random.default_rng(0)
    sentences = _sentences(random)
    if samples + unseen > len(sentences):
        raise SystemExit(f"There are only {len(sentences)} sentences; ask for fewer")
    parts: list[list[Any]] = [sentences[:samples], sentences[::-1][:unseen]]
    origin = (
        f"sentences of Python's manual, {_LICENCES} and scikit-learn's descriptions of its data, no two of "
        f"which share {_SHARED_WORDS} words in a row"
    )
    if are_pairs:
        parts = [
            [pairs[own] for own in random.permutation(len(pairs))]
            for pairs in (_pairs(part, random) for part in parts)
        ]
        origin += "; each with a query of a few words, from itself or from another"
    return Split(parts[0], parts[1], origin)


def photographs(samples: int, unseen: int) -> Split:
    """Each photograph whole, and then crops of them. None is on both sides."""
    from PIL import Image

    random = np.random.default_rng(0)
    paths = [_shipped(folder) / name for folder, names in _PHOTOGRAPHS.items() for name in names.split()]

    def views(files: list[Path], count: int) -> list[Any]:
        images, found = [Image.open(own).convert("RGB") for own in files], []
        for number in range(count):
            image, share = (
                images[number % len(images)],
                random.uniform(0.4, 0.9) if number >= len(images) else 1,
            )
            width, height = (int(share * side) for side in image.size)
            left, top = (
                int(random.integers(spare + 1)) for spare in (image.width - width, image.height - height)
            )
            found.append(image.crop((left, top, left + width, top + height)))
        return found

    names = [", ".join(own.stem for own in paths[first::2]) for first in (0, 1)]
    origin = "scikit-image's and scikit-learn's photographs, whole and cropped"
    origin += f"; samples: {names[0]}; unseen: {names[1]}"
    return Split(views(paths[::2], samples), views(paths[1::2], unseen), origin)
