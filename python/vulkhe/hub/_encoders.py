"""An encoder with its head, as a module that takes embeddings.

`on_tokens` is the same model as its library runs it, on one text with no padding.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ._sentences import Sentences


class Classifier(nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, embeddings: Tensor, mask: Tensor) -> Tensor:
        return self.model(inputs_embeds=embeddings, attention_mask=mask, return_dict=True).logits

    def on_tokens(self, tokens: Mapping[str, Tensor]) -> Tensor:
        return self.model(**tokens, return_dict=True).logits


class Embedder(nn.Module):
    def __init__(self, model: Any, sentences: Sentences) -> None:
        super().__init__()
        self.model, self.head = model, sentences.head()
        self.poolings, self.kept_values = sentences.poolings, sentences.kept_values

    def _finished(self, pooled: list[Tensor]) -> Tensor:
        return self.head(torch.cat(pooled, -1))[:, : self.kept_values]

    def forward(self, embeddings: Tensor, mask: Tensor, weights: Tensor | None = None) -> Tensor:
        states = self.model(inputs_embeds=embeddings, attention_mask=mask, return_dict=True).last_hidden_state
        sums = iter(() if weights is None else (weights @ states).unbind(1))

        def pooled(pooling: str) -> Tensor:
            if pooling == "max":
                # The first token is never padding, and is of the same size as the others.
                return torch.where(mask[..., None], states, states[:, :1]).amax(1)
            return states[:, 0] if pooling == "cls" else next(sums)

        return self._finished(list(map(pooled, self.poolings)))

    def on_tokens(self, tokens: Mapping[str, Tensor]) -> Tensor:
        states = self.model(**tokens, return_dict=True).last_hidden_state
        places = torch.arange(1, states.shape[1] + 1)[:, None]
        pooled = {
            "cls": states[:, 0],
            "max": states.amax(1),
            "mean": states.mean(1),
            "mean_sqrt_len_tokens": states.sum(1) / len(places) ** 0.5,
            "weightedmean": (places * states).sum(1) / places.sum(),
            "lasttoken": states[:, -1],
        }
        return self._finished([pooled[own] for own in self.poolings])
