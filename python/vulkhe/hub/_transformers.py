"""Models of transformers, with all their weights from the checkpoint."""

from __future__ import annotations

from typing import Any

import torch

from .._errors import FileError, UnsupportedError
from ._checkpoint import Checkpoint
from ._libraries import failing_as

_LISTED_WEIGHTS = 4
_LOCAL_AND_PLAIN = {"local_files_only": True, "trust_remote_code": False}


def part(checkpoint: Checkpoint, auto_class: Any, what: str, **options: Any) -> Any:
    remedy = "check that the model's files are all there, and that transformers is recent enough for it"
    with failing_as(FileError, f"transformers cannot load the {what} of {checkpoint.name}", remedy):
        return auto_class.from_pretrained(str(checkpoint.root), **_LOCAL_AND_PLAIN, **options)


def model(checkpoint: Checkpoint, auto_class: Any, unused: tuple[str, ...] = ()) -> Any:
    """Weights whose names begin as `unused` says may be missing."""
    checkpoint.fetch_weights(checkpoint.root)
    # Kernels are code from the hub, which some releases fetch unasked.
    options = {
        "use_safetensors": True,
        "use_kernels": False,
        "dtype": torch.float32,
        "attn_implementation": "eager",
    }
    found, report = part(checkpoint, auto_class, "weights", output_loading_info=True, **options)
    if missing := sorted(own for own in report["missing_keys"] if not own.startswith(unused)):
        raise UnsupportedError(
            f"{checkpoint.name} lacks {len(missing)} weights of a {type(found).__name__}, such as "
            f"{', '.join(missing[:_LISTED_WEIGHTS])}, which would be random; give a model that was trained "
            "for its task"
        )
    return found.eval().requires_grad_(False)


def labels(config: Any) -> tuple[str, ...]:
    """None, if they are only those that transformers makes up."""
    names = tuple(str(config.id2label.get(number, number)) for number in range(config.num_labels))
    return () if all(own == f"LABEL_{number}" for number, own in enumerate(names)) else names
