"""Image classifiers of timm and of transformers."""

from __future__ import annotations

import math
import re
from itertools import chain
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from .._errors import FileError, UnsupportedError
from .._preparation import read
from .._preparation.images import image_records, opened
from . import _transformers
from ._checkpoint import WEIGHTS, Checkpoint
from ._libraries import failing_as
from ._prepared import Prepared, inputs_of_all, require_enough, usual_disclosures
from ._resizing import Transform, matching_recipe
from ._variants import USUAL_IMAGES, image_variant, variants

# What a processor of transformers keeps of an image, where its settings do not say.
_USUAL_CROP = 224 / 256


class Classifier(nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, pixels: Tensor) -> Tensor:
        result = self.model(pixels)
        return result if isinstance(result, Tensor) else result[0]


def _timm_labels(model: Any) -> tuple[str, ...]:
    import timm.data

    names = model.pretrained_cfg.get("label_names")
    if isinstance(names, dict):
        return tuple(str(names.get(str(number), number)) for number in range(model.num_classes))
    # timm goes by the number of classes alone, which tells only for its own weights.
    is_of_imagenet = re.search(r"in\d+k", str(model.pretrained_cfg.get("tag")))
    subset = timm.data.infer_imagenet_subset(model) if is_of_imagenet else None
    if not names and subset:
        names = map(timm.data.ImageNetInfo(subset).index_to_description, range(model.num_classes))
    return tuple(map(str, names or ()))


def _of_timm(checkpoint: Checkpoint) -> tuple[Any, Transform, tuple[str, ...]]:
    import timm.data

    remedy = "check that the model's files are whole, and that timm is recent enough for it"
    with failing_as(FileError, f"timm cannot load {checkpoint.name}", remedy), torch.random.fork_rng([]):
        # timm's own loading would fall back on pickles, and would replace a head that does not fit.
        model = timm.create_model(f"local-dir:{checkpoint.root}", pretrained=False)
        if not model.num_classes:
            raise UnsupportedError(f"{checkpoint.name} has no classifier's head; choose a model with classes")
        checkpoint.fetch_weights(checkpoint.root)
        missing, unknown = model.load_state_dict(load_file(checkpoint.root / WEIGHTS), strict=False)
        if missing or unknown:
            raise UnsupportedError(
                f"the weights of {checkpoint.name} are not those of a {checkpoint.config['architecture']}: "
                f"they lack {missing[:4]}, which would be random, and have {unknown[:4]} besides; save it "
                "anew with timm"
            )
        settings = timm.data.resolve_model_data_config(model)
        transform = timm.data.create_transform(**settings, is_training=False)
        channels, height, width = settings["input_size"]
        size = math.floor(height / settings["crop_pct"]), math.floor(width / settings["crop_pct"])
        return model, Transform(lambda image: transform(image).numpy(), channels, [size]), _timm_labels(model)


def _of_transformers(checkpoint: Checkpoint) -> tuple[Any, Transform, tuple[str, ...]]:
    import transformers

    processor = _transformers.part(
        checkpoint, transformers.AutoImageProcessor, "image processor", backend="pil"
    )
    model = _transformers.model(checkpoint, transformers.AutoModelForImageClassification)
    stated = dict(getattr(processor, "size", None) or {})
    size = [stated.get(name) or stated.get("shortest_edge") or 0 for name in ("height", "width")]
    shares = [1, getattr(processor, "crop_pct", None) or _USUAL_CROP]
    transform = Transform(
        lambda image: np.asarray(processor(image, return_tensors="np")["pixel_values"][0]),
        getattr(model.config, "num_channels", 3),
        [(int(size[0] / share), int(size[1] / share)) for share in shares],
    )
    return model, transform, _transformers.labels(model.config)


def prepared(checkpoint: Checkpoint, data: Any, count: int | None) -> Prepared:
    samples = image_records(data)
    require_enough(samples)
    model, transform, labels = (_of_timm if checkpoint.library == "timm" else _of_transformers)(checkpoint)
    if transform.channels not in (1, 3):
        raise UnsupportedError(
            f"{checkpoint.name} takes images of {transform.channels} channels, and a client makes RGB or "
            "gray ones; give the module and arrays to `vulkhe.compile`"
        )
    fault = f"a client cannot prepare images as {checkpoint.name} does"
    remedy = "prepare them yourself, and give the module and those arrays to `vulkhe.compile`"
    with failing_as(UnsupportedError, fault, remedy):
        recipe = matching_recipe(transform, labels)
        read(recipe.to_bytes(), recipe.shapes)
        inputs_of_all(recipe, samples)
        pixels = []
        for number, record in enumerate(
            chain(samples, variants(samples, count, USUAL_IMAGES, image_variant))
        ):
            image = opened(record, recipe.channels)
            if error := transform.difference(recipe, image):
                raise ValueError(f"a pixel of sample {number} differs by {error:.3g}")
            pixels += recipe.prepare(image)

    ends = [recipe.normalized(np.full(recipe.shapes[0], shade)) for shade in (0, 255)]
    disclosures = [
        "how images are resized and normalized",
        *usual_disclosures(recipe, len(samples), len(pixels) - len(samples)),
    ]
    module = Classifier(model).eval().requires_grad_(False)
    return Prepared(module, np.array(pixels), (np.minimum(*ends), np.maximum(*ends)), recipe, disclosures)
