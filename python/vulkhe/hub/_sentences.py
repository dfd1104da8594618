"""What sentence-transformers does around its encoder, read from the model's own settings."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load_file
from torch import nn

from .._errors import FileError, UnsupportedError
from ._checkpoint import WEIGHTS, Checkpoint
from ._libraries import failing_as

# By the older flags, in the order in which their results are joined.
_POOLINGS = {
    "pooling_mode_cls_token": "cls",
    "pooling_mode_max_tokens": "max",
    "pooling_mode_mean_tokens": "mean",
    "pooling_mode_mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "pooling_mode_weightedmean_tokens": "weightedmean",
    "pooling_mode_lasttoken": "lasttoken",
}
# Each token's weight, from the positions counted from 1. A client sends these, so nothing is divided.
_WEIGHTED = {
    "mean": lambda places: np.ones(len(places)) / len(places),
    "mean_sqrt_len_tokens": lambda places: np.ones(len(places)) / len(places) ** 0.5,
    "weightedmean": lambda places: places / places.sum(),
    "lasttoken": lambda places: places == len(places),
}
# Settings that would change the results, with the values that change nothing.
_PLAIN_ENCODER: dict[str, list[Any]] = {
    "module_output_name": ["token_embeddings", "scores"],
    "transformer_task": ["feature-extraction", "sequence-classification"],
    **dict.fromkeys(["tokenizer_name_or_path", "query_length", "document_length", "query_expansion"], []),
    **dict.fromkeys(["model_args", "tokenizer_args", "config_args", "processing_kwargs"], []),
    **dict.fromkeys(["model_kwargs", "processor_kwargs", "config_kwargs"], []),
}
_PLAIN_LAYER: dict[str, list[Any]] = {
    "module_input_name": ["sentence_embedding"],
    "module_output_name": ["sentence_embedding"],
    "use_residual": [],
}
_ACTIVATIONS = ("Identity", "Tanh", "ReLU", "GELU", "Sigmoid", "SiLU")


class _Normalize(nn.Module):
    def forward(self, vectors: torch.Tensor) -> torch.Tensor:
        # One function to approximate, where `normalize` has three.
        return vectors * (vectors * vectors).sum(-1, keepdim=True).rsqrt()


class Sentences:
    """The settings of a model that has modules.json."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        kinds = [
            own.rpartition(".")[2] if own.startswith("sentence_transformers.") else own
            for own, _ in checkpoint.modules
        ]
        if kinds[:2] not in (["Transformer"], ["Transformer", "Pooling"]) or set(kinds[2:]) - {
            "Dense",
            "Normalize",
        }:
            raise self._unsupported(
                f"the modules {kinds}", "a Transformer and a Pooling, followed only by Dense and Normalize"
            )
        self._layers = [(kind, folder) for kind, (_, folder) in zip(kinds, checkpoint.modules, strict=True)][
            2:
        ]
        files = sorted(checkpoint.root.glob("sentence_*_config.json"))
        encoder = self._plain(checkpoint.settings(files[0]) if files else {}, _PLAIN_ENCODER)
        whole = checkpoint.optional_settings(checkpoint.folder / "config_sentence_transformers.json")
        self.is_lowercased = bool(encoder.get("do_lower_case"))
        self.most_tokens: int | None = encoder.get("max_seq_length")
        self.kept_values: int | None = whole.get("truncate_dim")
        self.prompt: str = (whole.get("prompts") or {}).get(whole.get("default_prompt_name")) or ""
        # A cross-encoder has none.
        self.poolings = self._poolings(checkpoint.modules[1][1]) if len(kinds) > 1 else []
        if self.prompt and not self.poolings:
            raise self._unsupported("a default prompt, and no Pooling", "no default prompt")

    def _unsupported(self, found: str, wanted: str) -> UnsupportedError:
        return UnsupportedError(f"{self._checkpoint.name} has {found}; choose a model with {wanted}")

    def _plain(self, settings: dict[str, Any], harmless: Mapping[str, list[Any]]) -> dict[str, Any]:
        for name, values in harmless.items():
            if settings.get(name) and settings[name] not in values:
                raise self._unsupported(f"the setting `{name}`: {settings[name]!r}", "the default for that")
        return settings

    def _poolings(self, folder: Path) -> list[str]:
        settings = self._checkpoint.settings(folder / "config.json")
        flagged = [name for flag, name in _POOLINGS.items() if settings.get(flag)]
        named = settings.get("pooling_mode") or flagged or "mean"
        poolings = named if isinstance(named, list) else [named]
        if any(own not in _POOLINGS.values() for own in poolings):
            raise self._unsupported(f"the pooling {named!r}", f"any of {list(_POOLINGS.values())}")
        if self.prompt and not settings.get("include_prompt", True):
            raise self._unsupported("a default prompt that its pooling leaves out", "`include_prompt`")
        return poolings

    def weights(self, max_tokens: int) -> NDArray[np.float32]:
        """For a text of each length, those of each pooling that is a weighted sum."""
        formulas = [_WEIGHTED[own] for own in self.poolings if own in _WEIGHTED]
        weights = np.zeros((max_tokens, len(formulas), max_tokens), np.float32)
        for length in range(1, max_tokens + 1):
            for number, formula in enumerate(formulas):
                weights[length - 1, number, :length] = formula(np.arange(1, length + 1))
        return weights

    def _dense(self, folder: Path, settings: dict[str, Any]) -> nn.Module:
        path = str(settings.get("activation_function", "torch.nn.Tanh"))
        if not path.startswith("torch.nn.") or (name := path.rpartition(".")[2]) not in _ACTIVATIONS:
            raise self._unsupported(f"the activation {path}", f"any of PyTorch's {list(_ACTIVATIONS)}")
        self._checkpoint.fetch_weights(folder)
        with failing_as(FileError, f"{folder.name} of {self._checkpoint.name} is damaged", "save it again"):
            linear = nn.Linear(settings["in_features"], settings["out_features"], settings.get("bias", True))
            nn.ModuleDict({"linear": linear}).load_state_dict(load_file(folder / WEIGHTS))
        return nn.Sequential(linear, getattr(nn, name)())

    def head(self) -> nn.Module:
        """The modules after the pooling."""
        layers = []
        for kind, folder in self._layers:
            settings = self._plain(self._checkpoint.optional_settings(folder / "config.json"), _PLAIN_LAYER)
            layers.append(self._dense(folder, settings) if kind == "Dense" else _Normalize())
        return nn.Sequential(*layers)
