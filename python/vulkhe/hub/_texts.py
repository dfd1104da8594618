"""Encoders of BERT's family, split where the client stops: after the look-up of embeddings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tokenizers
import torch
import transformers
from numpy.typing import NDArray

from .._errors import FileError, InputError, UnsupportedError
from .._preparation.table import Table
from .._preparation.texts import TextRecipe, is_row, text_records
from . import _transformers
from ._checkpoint import Checkpoint
from ._encoders import Classifier, Embedder
from ._libraries import failing_as
from ._prepared import Prepared, inputs_of_all, require_enough, usual_disclosures
from ._sentences import Sentences
from ._variants import USUAL_TEXTS, TextVariants, variants

# How far float32 moves a result, as a share of the largest.
_ROUNDING = 2e-4
# An interface holds 1 GiB, and needs a little room for the rest.
_MOST_TABLE_BYTES = 960 << 20
_FAMILY = "choose an encoder of BERT's family"


def _require_encoder(checkpoint: Checkpoint, sentences: Sentences | None) -> Any:
    """Gives its configuration."""
    if not (
        sentences and sentences.poolings or checkpoint.architecture.endswith("ForSequenceClassification")
    ):
        raise UnsupportedError(
            f"{checkpoint.name} is a {checkpoint.architecture}, which is no classifier of texts or images, "
            "and has no Pooling in a modules.json; choose a model for sequence classification, a "
            "cross-encoder, a model of sentence-transformers or an image classifier"
        )
    config = _transformers.part(checkpoint, transformers.AutoConfig, "configuration")
    has_decoder = config.is_encoder_decoder or getattr(config, "is_decoder", False)
    if has_decoder or type(config) not in transformers.MODEL_FOR_MASKED_LM_MAPPING:
        raise UnsupportedError(
            f"{checkpoint.name} is a {checkpoint.architecture}, which is no plain encoder; {_FAMILY}"
        )
    return config


def _tokenizer(checkpoint: Checkpoint, is_lowercased: bool) -> Any:
    tokenizer = _transformers.part(checkpoint, transformers.AutoTokenizer, "tokenizer")
    # Without its files, transformers makes one up that knows no word.
    if len(tokenizer) <= len(tokenizer.all_special_tokens):
        raise FileError(
            f"{checkpoint.name} has no tokenizer's files; save the tokenizer into the same folder"
        )
    if not tokenizer.is_fast or tokenizer.split_special_tokens or tokenizer.pad_token_id is None:
        raise UnsupportedError(
            f"the {type(tokenizer).__name__} of {checkpoint.name} has no padding, or takes more than the "
            "`tokenizers` package, which is all that a client has; choose a model with a plain tokenizer.json"
        )
    if is_lowercased:
        backend, steps = tokenizer.backend_tokenizer, tokenizers.normalizers
        backend.normalizer = steps.Sequence([steps.Lowercase(), *filter(None, [backend.normalizer])])
    return tokenizer


def _require_length(max_tokens: int, fewest: int, limits: Sequence[int | None]) -> None:
    if not fewest <= max_tokens <= (most := min(filter(None, limits))):
        raise InputError(f"`max_tokens` cannot be {max_tokens} for this model; give from {fewest} to {most}")


def _tables(checkpoint: Checkpoint, model: Any, tokenizer: Any) -> tuple[Table, NDArray[np.float32]]:
    """The model adds the first type's embedding to every token, so a client adds only the difference."""
    words = model.get_input_embeddings()
    table = Table.narrowest(words(torch.arange(len(words.weight))).numpy())
    if table.stored.nbytes > _MOST_TABLE_BYTES:
        raise UnsupportedError(
            f"the embedding table of {checkpoint.name} has {table.stored.nbytes >> 20} MiB, and an interface "
            f"holds {_MOST_TABLE_BYTES >> 20}; choose a model with a smaller vocabulary"
        )
    found = [own.weight for name, own in model.named_modules() if name.endswith("token_type_embeddings")]
    if found and "token_type_ids" in tokenizer.model_input_names:
        return table, (found[0] - found[0][0]).numpy()
    return table, np.zeros((0, table.stored.shape[1]), np.float32)


def _serialized(tokenizer: Any) -> bytes:
    """Without what the last call has left set."""
    copy = tokenizers.Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
    copy.no_padding()
    copy.no_truncation()
    return copy.to_str().encode()


def _plain_words(tokenizer: Any) -> list[str]:
    words = (tokenizer.convert_tokens_to_string([own]).strip() for own in tokenizer.get_vocab())
    return sorted({own for own in words if own.isalnum()}) or ["?"]


def _ranges(recipe: TextRecipe) -> tuple[Any, ...]:
    """They hold every text. Its first token is never padding."""
    words, types = recipe.words.rows(slice(None)), recipe.types
    ends = words.min(0) + types.min(0, initial=0), words.max(0) + types.max(0, initial=0)
    embeddings = tuple(np.broadcast_to(end, recipe.shapes[0]) for end in ends)
    mask = (np.arange(recipe.max_tokens) == 0).astype(float), np.ones(recipe.max_tokens)
    return embeddings, mask, *[(0.0, float(recipe.weights.max(initial=0)))] * bool(recipe.weights.size)


def _inputs(recipe: TextRecipe, records: Sequence[Any]) -> list[NDArray[Any]]:
    embeddings, mask, *weights = inputs_of_all(recipe, records)
    return [embeddings, mask.astype(bool), *weights]


def _library_results(module: Any, tokenizer: Any, recipe: TextRecipe, records: Sequence[list[str]]) -> Any:
    """From the library's own tokens, which must be the recipe's."""
    results = []
    for first, *second in records:
        tokens = tokenizer(
            recipe.prompt + first, *second, truncation=True, max_length=recipe.max_tokens, return_tensors="pt"
        )
        expected, (found, _) = tokens["input_ids"][0].tolist(), recipe.tokens([first, *second])
        if expected != found:
            raise ValueError(f"its tokenizer makes {expected} of {[first, *second]}, and a client's {found}")
        results.append(module.on_tokens(tokens)[0].numpy())
    return np.array(results)


def _require_same(module: Any, inputs: Sequence[NDArray[Any]], expected: Any, records: Sequence[Any]) -> None:
    allowed = _ROUNDING * abs(expected).max()
    for record, wanted, *parts in zip(records, expected, *inputs, strict=True):
        given = [torch.tensor(own[None], dtype=None if own.dtype == bool else torch.float32) for own in parts]
        if not (error := abs(module(*given)[0].numpy() - wanted).max()) <= allowed:
            raise ValueError(f"its result for {record} moves by {error:.3g}")


def prepared(
    checkpoint: Checkpoint, data: Any, count: int | None, max_tokens: int, truncate: bool
) -> Prepared:
    sentences = Sentences(checkpoint) if checkpoint.modules else None
    config = _require_encoder(checkpoint, sentences)
    samples = text_records(data, False)
    require_enough(samples)
    embedding = sentences if sentences and sentences.poolings else None
    takes_pairs = not embedding and is_row(samples[0]) and len(samples[0]) > 1
    tokenizer = _tokenizer(checkpoint, bool(sentences and sentences.is_lowercased))
    _require_length(
        max_tokens,
        tokenizer.num_special_tokens_to_add(takes_pairs) + 1 + takes_pairs,
        [
            sentences and sentences.most_tokens or tokenizer.model_max_length,
            getattr(config, "max_position_embeddings", None),
        ],
    )
    module: Classifier | Embedder
    if embedding:
        module = Embedder(_transformers.model(checkpoint, transformers.AutoModel, ("pooler.",)), embedding)
    else:
        module = Classifier(_transformers.model(checkpoint, transformers.AutoModelForSequenceClassification))
    module.eval().requires_grad_(False)
    recipe = TextRecipe(
        _serialized(tokenizer),
        *_tables(checkpoint, module.model, tokenizer),
        weights=embedding.weights(max_tokens)
        if embedding
        else np.zeros((max_tokens, 0, max_tokens), np.float32),
        padding=tokenizer.pad_token_id,
        takes_pairs=takes_pairs,
        truncation=tokenizer.truncation_side if truncate else None,
        prompt=embedding.prompt if embedding else "",
        labels=() if embedding else _transformers.labels(config),
    )
    inputs_of_all(recipe, samples)

    given, cutting = list(map(recipe.texts, samples)), replace(recipe, truncation=tokenizer.truncation_side)
    records = [
        *given,
        *variants(given, count, USUAL_TEXTS, TextVariants(_plain_words(tokenizer), max_tokens)),
    ]
    inputs = _inputs(cutting, records)
    fault = f"{checkpoint.name} does not give its library's results on padded embeddings"
    with failing_as(UnsupportedError, fault, f"{_FAMILY}, or a smaller `max_tokens`"), torch.no_grad():
        expected = _library_results(module, tokenizer, cutting, records)
        # The importer copies the module several times, and has no use for the table.
        module.model.set_input_embeddings(
            torch.nn.Embedding.from_pretrained(torch.zeros(1, recipe.shapes[0][1])).eval()
        )
        _require_same(module, inputs, expected, records)

    words, width = recipe.words.stored.shape
    disclosures = [
        f"the tokenizer, and the embedding table: {words} tokens of {width} weights each",
        *["the default prompt"] * bool(recipe.prompt),
        *usual_disclosures(recipe, len(given), len(records) - len(given)),
    ]
    return Prepared(module, tuple(inputs), _ranges(recipe), recipe, disclosures)
