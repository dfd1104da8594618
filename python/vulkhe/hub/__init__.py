"""Pretrained models of Hugging Face's hub, on encrypted texts and images.

program = vulkhe.hub.compile("cross-encoder/ms-marco-TinyBERT-L2-v2", pairs, tolerance=0.25)
client = vulkhe.Client(program.interface)
request = client.encrypt([("a query", "a passage")])
"""

from __future__ import annotations

from typing import Any, Literal

from .. import _compile
from .._arguments import Path, expect, optional_whole, whole
from .._program import Interface, Program
from ._checkpoint import Checkpoint
from ._libraries import quiet

__all__ = ["compile"]
_USUAL_TOKENS = 32
_USUAL_MEMORY = 16 << 30


def compile(
    name_or_folder: Path,
    samples: Any,
    tolerance: float = _compile.USUAL_TOLERANCE,
    *,
    max_tokens: int = _USUAL_TOKENS,
    truncate: bool = False,
    revision: str | None = None,
    variants: int | None = None,
    output: Literal["scores", "label"] = "scores",
    records: int | None = None,
    margin: float | None = None,
    gap: float | None = None,
    promise: Literal["worst_case", "measured"] | None = None,
    memory_limit: int | None = None,
    target: Literal["cpu", "gpu"] = "cpu",
    gpu_memory: int | None = None,
    insecure_degree: int | None = None,
    like: Interface | None = None,
) -> Program:
    """Plans a pretrained model to run on encrypted texts or images. Its clients take those as they are.

    A classifier or a cross-encoder gives its logits, and a model of sentence-transformers its embedding. The
    options that are not listed here are those of `vulkhe.compile`.

    Args:
        name_or_folder: A model's name on the hub, or the folder that it was saved to. It is an encoder of
            BERT's family, or an image classifier of timm or transformers, with its weights in safetensors.
        samples: Typical records, best 32 or more: strings, pairs of strings, or images. An image is a PIL
            image, a path, or an array of uint8. A record far from the samples is refused.
        tolerance: The largest absolute error of a result.
        max_tokens: The length that every text or pair is padded to, with the model's special tokens.
        truncate: Cuts a longer text as the model's tokenizer does, where otherwise it is refused.
        revision: A branch, a tag or a commit on the hub.
        variants: How many altered copies of the samples are added to them, so that fewer records are refused.
            By default they make up 96 texts or 48 images, and are at least 16.
        records: How many records a request is likely to have; 1 by default.
        memory_limit: The most bytes that a server should need; 16 GiB by default.

    Raises:
        FileError: The model cannot be found or read.
        UnsupportedError: It is of another kind, needs its own code, or has no safetensors.
        PlanError: No plan meets the tolerance within the memory, or the model does not fit `like`.
    """
    options = _compile.checked_options(
        tolerance,
        output=output,
        records=1 if records is None and like is None else records,
        margin=margin,
        gap=gap,
        promise=promise,
        memory_limit=_USUAL_MEMORY if memory_limit is None else memory_limit,
        target=target,
        gpu_memory=gpu_memory,
        insecure_degree=insecure_degree,
        like=like,
    )
    max_tokens, variants = whole("max_tokens", max_tokens, 1), optional_whole("variants", variants, 2**20)
    expect("truncate", truncate, bool)
    checkpoint = Checkpoint(name_or_folder, revision)
    with quiet("torch", checkpoint.library):
        if checkpoint.takes_images:
            from . import _images

            model = _images.prepared(checkpoint, samples, variants)
        else:
            from . import _texts

            model = _texts.prepared(checkpoint, samples, variants, max_tokens, truncate)
    # The module runs while it is traced. The compiler's own warnings must get through.
    with quiet(checkpoint.library, hides_warnings=False):
        preparation = model.recipe.to_bytes(), model.disclosures
        return _compile.compiled(model.module, model.samples, model.ranges, options, preparation)
