"""From a text, or a pair of them, to its tokens' embeddings and the mask of its padding."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError, UnsupportedError
from .container import Reader, damaged, written
from .records import Unfit, described, library, listed
from .table import STORED_AS, Table

_SHOWN_CHARACTERS = 200


def is_row(record: Any) -> bool:
    return isinstance(record, tuple | list) or isinstance(record, np.ndarray) and record.ndim == 1


def text_records(data: Any, takes_pairs: bool) -> list[Any]:
    """A tuple of two strings is one pair, and is never read as two records."""
    if isinstance(data, str):
        return [data]
    if isinstance(data, tuple) and len(data) == 2:
        if not any(map(is_row, data)) and any(isinstance(own, str) for own in data):
            return [data]
        if not all(isinstance(own, tuple) for own in data):
            raise InputError(
                "a tuple of two lists could be two records or two columns; give a list of records, such as "
                "`list(zip(firsts, seconds))` for pairs"
            )
    return listed(data, "pairs of strings" if takes_pairs else "strings")


@contextmanager
def _tokenizing() -> Iterator[None]:
    """`tokenizers` raises plain exceptions, and on some files it panics, which is no `Exception`."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:
        raise damaged(
            f"its tokenizer fails with {str(error)[:_SHOWN_CHARACTERS]!r}, unless the `tokenizers` package "
            "here is too old"
        ) from error


@dataclass(frozen=True, eq=False)
class TextRecipe:
    # In the JSON of the `tokenizers` package.
    tokenizer: bytes
    words: Table
    # What each type of token adds to its word. With no rows, types are ignored.
    types: NDArray[np.float32]
    # For a text of each length from 1: for each pooling, each token's weight. There may be no poolings.
    weights: NDArray[np.float32]
    padding: int
    takes_pairs: bool
    # The end that a long text loses.
    truncation: Literal["left", "right"] | None
    prompt: str
    labels: tuple[str, ...]

    @property
    def max_tokens(self) -> int:
        return len(self.weights)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        pooled = [self.weights.shape[1:]] if self.weights.size else []
        return [(self.max_tokens, self.words.stored.shape[1]), (self.max_tokens,), *pooled]

    @property
    def summary(self) -> str:
        longer = "are cut" if self.truncation else "are refused"
        what = "pairs of texts" if self.takes_pairs else "texts"
        return f"{what}, of up to {self.max_tokens} tokens; longer ones {longer}"

    def to_bytes(self) -> bytes:
        header = {
            "kind": "text",
            "labels": self.labels,
            "max_tokens": self.max_tokens,
            "padding": self.padding,
            "pairs": self.takes_pairs,
            "poolings": self.weights.shape[1],
            "prompt": self.prompt,
            "table": self.words.kind,
            "tokenizer_bytes": len(self.tokenizer),
            "truncation": self.truncation,
            "types": len(self.types),
            "width": self.words.stored.shape[1],
            "words": len(self.words.stored),
        }
        reals = [own.astype("<f4").tobytes() for own in (self.types, self.weights)]
        return written(header, [self.tokenizer, self.words.stored.tobytes(), *reals])

    @classmethod
    def read(cls, reader: Reader) -> TextRecipe:
        words, width, tokens = (reader.whole(name, 1, 2**24) for name in ("words", "width", "max_tokens"))
        kind = reader.choice("table", list(STORED_AS))
        return cls(
            tokenizer=bytes(reader.block(reader.whole("tokenizer_bytes", 1))),
            words=Table(kind, reader.array(STORED_AS[kind], words, width)),
            types=reader.array("<f4", reader.whole("types", 0), width),
            weights=reader.array("<f4", tokens, reader.whole("poolings", 0), tokens),
            padding=reader.whole("padding", 0, words - 1),
            takes_pairs=reader.choice("pairs", [False, True]),
            truncation=reader.choice("truncation", [None, "left", "right"]),
            prompt=reader.text("prompt"),
            labels=reader.texts("labels"),
        )

    @cached_property
    def _tokenizer(self) -> Any:
        tokenizers = library("tokenizers", "tokenizers", "texts")
        if not tokenizers.__version__.startswith("0."):
            raise UnsupportedError(
                f"`tokenizers` {tokenizers.__version__} is another implementation than the one that this "
                "program was checked with; run `pip install 'tokenizers<1'`"
            )
        with _tokenizing():
            tokenizer = tokenizers.Tokenizer.from_str(self.tokenizer.decode())
            tokenizer.no_padding()
            tokenizer.no_truncation()
            if self.truncation:
                tokenizer.enable_truncation(self.max_tokens, direction=self.truncation)
        return tokenizer

    def records(self, data: Any) -> list[Any]:
        return text_records(data, self.takes_pairs)

    def texts(self, record: Any) -> list[str]:
        """A record's one or two."""
        if self.takes_pairs and isinstance(record, str):
            raise Unfit(
                "is one text, and the model takes pairs; give each as a tuple, such as (query, passage)"
            )
        if is_row(record) and len(record) != 1 + self.takes_pairs:
            wanted = "pairs; give two strings" if self.takes_pairs else "single texts; give one string"
            raise Unfit(f"has {len(record)} items, and the model takes {wanted} for each record")
        texts = list(record) if is_row(record) else [record]
        for text in texts:
            verb = "has a text that is" if len(texts) > 1 else "is"
            if not isinstance(text, str):
                raise Unfit(f"{verb} {described(text)}; give a string")
            if not text.strip():
                raise Unfit(f"{verb} empty; give some text, or leave the record out")
            try:
                text.encode()
            except UnicodeError as error:
                raise Unfit(
                    f"{verb} not valid Unicode ({error}); decode it from the right encoding"
                ) from error
        return texts

    def tokens(self, record: Any) -> tuple[list[int], list[int]]:
        """The number of each token's word, and of its type."""
        (first, *second), tokenizer = self.texts(record), self._tokenizer
        with _tokenizing():
            encoding = tokenizer.encode(self.prompt + first, *second)
        words, types = encoding.ids, encoding.type_ids
        if not 0 < len(words) <= self.max_tokens:
            raise Unfit(
                f"has {len(words)} tokens, and the program takes from 1 to {self.max_tokens}; shorten it, or "
                "compile with a larger `max_tokens` or with `truncate=True`"
            )
        # Some models give it no position, which moves all the tokens after it.
        if self.padding in words:
            token = encoding.tokens[words.index(self.padding)]
            raise Unfit(f"holds {token!r:.40}, which is the model's token for padding; take that out")
        if max(words) >= len(self.words.stored) or len(self.types) and max(types) >= len(self.types):
            raise Unfit("has a token for which the model has no embedding; use the model's own tokenizer")
        return words, types

    def prepare(self, record: Any) -> list[NDArray[Any]]:
        words, types = self.tokens(record)
        length = len(words)
        embeddings = self.words.rows(words + [self.padding] * (self.max_tokens - length))
        if len(self.types):
            embeddings[:length] += self.types[types]
        pooled = [self.weights[length - 1]] if self.weights.size else []
        return [embeddings, np.arange(self.max_tokens) < length, *pooled]
