"""Tiny models with random weights, saved as their libraries save them, and what those libraries give."""

import json

import numpy as np
import tokenizers
import torch
import transformers
import vulkhe
from PIL import Image
from safetensors.torch import save_file
from vulkhe.hub._libraries import quiet

TOKENS = 8
WORDS = "the a cat dog bird sat ran sang on under near mat tree house red old small very why where".split()
_SIZES = {"num_hidden_layers": 1, "num_attention_heads": 2, "hidden_size": 8, "max_position_embeddings": 40}


def sentences(count, seed=0, longest=TOKENS - 2):
    random = np.random.default_rng(seed)
    return [" ".join(random.choice(WORDS, random.integers(1, longest + 1))) for _ in range(count)]


def pairs(count, seed=0):
    return list(zip(sentences(count, seed, 2), sentences(count, seed + 100, TOKENS - 5), strict=True))


def pictures(count, seed=0):
    """Smooth ones, of many sizes."""
    random = np.random.default_rng(seed)
    coarse = (Image.fromarray(own) for own in random.integers(0, 256, (count, 3, 3, 3), np.uint8))
    return [own.resize(random.integers(9, 40, 2).tolist()) for own in coarse]


def _tokenizer(family, is_cased):
    if family == "Roberta":
        letters = [
            "<s>",
            "<pad>",
            "</s>",
            "<unk>",
            "<mask>",
            *sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet()),
        ]
        merges = list(
            dict.fromkeys(
                (f"Ġ{word}"[:end], word[end - 1]) for word in WORDS for end in range(1, len(word) + 1)
            )
        )
        vocabulary = {own: number for number, own in enumerate([*letters, *map("".join, merges)])}
        return transformers.RobertaTokenizer(vocabulary, merges, add_prefix_space=True)
    is_mpnet = family == "MPNet"
    specials = "<s> <pad> </s> [UNK] <mask>" if is_mpnet else "[PAD] [UNK] [CLS] [SEP] [MASK]"
    vocabulary = {own: number for number, own in enumerate([*specials.split(), *WORDS, "##s", *",.?!:"])}
    kind = {"MPNet": "MPNet", "DistilBert": "DistilBert"}.get(family, "Bert")
    return getattr(transformers, f"{kind}Tokenizer")(vocabulary, do_lower_case=not is_cased)


def save_encoder(
    folder, family="Bert", head="ForSequenceClassification", is_cased=False, dtype=None, **settings
):
    torch.manual_seed(0)
    with quiet("transformers"):
        tokenizer = _tokenizer(family, is_cased)
        inner = {"hidden_dim" if family == "DistilBert" else "intermediate_size": 8}
        config = getattr(transformers, f"{family}Config")(
            vocab_size=len(tokenizer), initializer_range=0.3, **_SIZES | inner | settings
        )
        getattr(transformers, family + head)(config).to(dtype).save_pretrained(folder)
        tokenizer.save_pretrained(folder)
    return folder


def write_json(path, value):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(value))


def change_json(path, **changes):
    write_json(path, json.loads(path.read_text()) | changes)


def save_embedder(folder, pooling=None, after=("Normalize",), **options):
    """In the layout of sentence-transformers."""
    save_encoder(folder, head="Model", **options)
    kinds = ["Transformer", "Pooling", *after]
    modules = [
        {"path": f"{number}_{kind}" if number else "", "type": f"sentence_transformers.models.{kind}"}
        for number, kind in enumerate(kinds)
    ]
    write_json(folder / "modules.json", modules)
    write_json(folder / "1_Pooling/config.json", pooling or {"pooling_mode_mean_tokens": True})
    return folder


def save_dense(folder, weight, bias):
    sizes = {"out_features": len(weight), "in_features": weight.shape[1]}
    write_json(folder / "config.json", sizes | {"activation_function": "torch.nn.modules.activation.Tanh"})
    save_file({"linear.weight": weight, "linear.bias": bias}, folder / "model.safetensors")


def text_outputs(folder, records, auto="AutoModelForSequenceClassification", **options):
    """The first output for each record alone."""
    with quiet("transformers"), torch.no_grad():
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        model = getattr(transformers, auto).from_pretrained(folder, dtype=torch.float32)
        texts = [[own] if isinstance(own, str) else own for own in records]
        return [model(**tokenizer(*own, return_tensors="pt", **options))[0][0].numpy() for own in texts]


def save_timm(folder, **settings):
    import timm

    torch.manual_seed(0)
    sizes = {"layers": (1, 1, 1, 1), "channels": (6, 6, 6, 6), "stem_width": 4, "stem_type": "deep"}
    sizes["in_chans"] = settings.get("input_size", [3])[0]
    model = timm.create_model("resnet18", num_classes=3, zero_init_last=False, **sizes)
    # Without statistics of real batches, its signal fades.
    for _ in range(30):
        model(torch.randn(16, sizes["in_chans"], 8, 8))
    save_file(model.state_dict(), folder / "model.safetensors")
    usual = {"input_size": [3, 8, 8], "interpolation": "bicubic", "crop_pct": 0.8, "crop_mode": "center"}
    usual |= {"mean": [0.5, 0.4, 0.3], "std": [0.2, 0.25, 0.3]}
    config = {
        "architecture": "resnet18",
        "num_classes": 3,
        "model_args": sizes,
        "label_names": ["x", "y", "z"],
    }
    write_json(folder / "config.json", config | {"pretrained_cfg": usual | settings})
    return folder


def timm_outputs(folder, images, mode="RGB"):
    import timm

    with quiet("timm"), torch.no_grad():
        model = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
        transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
        return model(torch.stack([transform(own.convert(mode)) for own in images])).numpy()


def save_vision(folder, family, **processing):
    torch.manual_seed(0)
    with quiet("transformers"):
        if family == "ResNet":
            sizes = {"embedding_size": 2, "hidden_sizes": [2, 3], "depths": [1, 1], "layer_type": "basic"}
            processing = {
                "image_processor_type": "ConvNextImageProcessor",
                "size": 8,
                "crop_pct": 0.8,
            } | processing
        else:
            sizes = {
                **_SIZES,
                "intermediate_size": 8,
                "image_size": 8,
                "patch_size": 4,
                "initializer_range": 0.2,
            }
            processing = {"image_processor_type": "ViTImageProcessor", "size": 8} | processing
        config = getattr(transformers, f"{family}Config")(id2label={0: "day", 1: "night"}, **sizes)
        getattr(transformers, f"{family}ForImageClassification")(config).save_pretrained(folder)
    write_json(folder / "preprocessor_config.json", processing)
    return folder


def vision_outputs(folder, images):
    with quiet("transformers"), torch.no_grad():
        processor = transformers.AutoImageProcessor.from_pretrained(folder, backend="pil")
        model = transformers.AutoModelForImageClassification.from_pretrained(folder)
        return model(**processor([own.convert("RGB") for own in images], return_tensors="pt")).logits.numpy()


def toy(folder, samples, tolerance=0.05, **options):
    usual = {"max_tokens": TOKENS, "insecure_degree": 256, "promise": "measured", "variants": 16}
    return vulkhe.hub.compile(folder, samples, tolerance, **usual | options)


def assert_close(found, expected, tolerance, most_refused=0.0):
    """The expected results must differ by more, or any answer would do."""
    expected, is_refused = np.array(expected), np.isnan(found).any(1)
    assert found.shape == expected.shape and is_refused.mean() <= most_refused
    assert abs(found - expected)[~is_refused].max() <= tolerance < np.ptp(expected, axis=0).max() / 2
