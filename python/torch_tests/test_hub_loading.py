"""What is read from a model's folder, in the clear, and what is refused."""

import json
import logging
import struct

import hub_models as hub
import numpy as np
import pytest
import torch
import transformers
import vulkhe
from helpers import assert_traces, refusal
from vulkhe import _preparation
from vulkhe._preparation.table import Table
from vulkhe.hub import _images, _texts
from vulkhe.hub._checkpoint import Checkpoint
from vulkhe.hub._libraries import quiet


def prepared(folder, samples):
    checkpoint = Checkpoint(folder, None)
    with quiet(checkpoint.library):
        if checkpoint.takes_images:
            return _images.prepared(checkpoint, samples, 6)
        return _texts.prepared(checkpoint, samples, 12, hub.TOKENS, False)


def tensors(model, records):
    """From the recipe's bytes, as a client makes them."""
    recipe = _preparation.read(model.recipe.to_bytes(), model.recipe.shapes)
    inputs = _preparation.inputs_of(recipe, records, {})
    return [
        torch.tensor(own).to(torch.bool if place == 1 else torch.float32) for place, own in enumerate(inputs)
    ]


def results(folder, records):
    model = prepared(folder, records)
    return model.module(*tensors(model, records)).numpy()


@pytest.mark.parametrize("family", ["DistilBert", "Roberta", "MPNet", "Electra"])
def test_encoders_give_their_librarys_logits(tmp_path, family):
    folder, records = hub.save_encoder(tmp_path, family), hub.sentences(8)
    hub.assert_close(results(folder, records), hub.text_outputs(folder, records), 1e-4)


def test_distilbert_is_traced(tmp_path):
    model = prepared(hub.save_encoder(tmp_path, "DistilBert"), hub.sentences(4))
    assert_traces(model.module, *tensors(model, hub.sentences(4)))


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float32"])
def test_a_table_is_as_narrow_as_its_values(tmp_path, dtype):
    folder, records = hub.save_encoder(tmp_path, dtype=getattr(torch, dtype)), hub.pairs(8)
    assert prepared(folder, records).recipe.words.stored.itemsize == getattr(torch, dtype).itemsize
    hub.assert_close(results(folder, records), hub.text_outputs(folder, records), 1e-4)


def test_bfloat16_holds_what_float16_cannot():
    table = Table.narrowest(np.array([[2.0**100, -1.5]], np.float32))
    assert table.kind == "bfloat16" and table.rows([0]).tolist() == [[2.0**100, -1.5]]


def test_the_settings_of_sentence_transformers_are_followed(tmp_path):
    pooling = {"pooling_mode": ["max", "lasttoken", "cls", "mean_sqrt_len_tokens"]}
    folder, records = (
        hub.save_embedder(tmp_path, pooling, ["Dense"], is_cased=True),
        hub.sentences(8, longest=4),
    )
    weight, bias = torch.randn(3, 32) / 8, torch.randn(3) / 8
    hub.save_dense(folder / "2_Dense", weight, bias)
    hub.write_json(folder / "sentence_bert_config.json", {"do_lower_case": True})
    hub.write_json(
        folder / "config_sentence_transformers.json", {"prompts": {"q": "why: "}, "default_prompt_name": "q"}
    )
    states = hub.text_outputs(folder, [f"why: {own}" for own in records], "AutoModel")
    pooled = np.array(
        [np.hstack([own.max(0), own[-1], own[0], own.sum(0) / len(own) ** 0.5]) for own in states]
    )
    expected = np.tanh(pooled @ weight.numpy().T + bias.numpy())
    hub.assert_close(results(folder, [own.upper() for own in records]), expected, 1e-4)


@pytest.mark.parametrize("settings", [{}, {"crop_mode": "squash", "interpolation": "bilinear"}])
def test_timms_own_transform_is_followed(tmp_path, settings):
    folder, images = hub.save_timm(tmp_path, **settings), hub.pictures(8)
    hub.assert_close(results(folder, images), hub.timm_outputs(folder, images), 1e-4)
    assert prepared(folder, images).recipe.labels == ("x", "y", "z")


def test_a_vision_transformer_is_read_and_traced(tmp_path):
    folder, images = hub.save_vision(tmp_path, "ViT"), hub.pictures(4)
    hub.assert_close(results(folder, images), hub.vision_outputs(folder, images), 1e-4)
    model = prepared(folder, images)
    assert_traces(model.module, *tensors(model, images))


def test_unsupported_models_are_refused(tmp_path):
    def refused(folder, *words, samples=("a", "a", "a"), kind=vulkhe.UnsupportedError, **options):
        refusal(lambda: hub.toy(folder, samples, **options), *words, kind=kind)

    refused(tmp_path / "absent", "no folder", kind=vulkhe.FileError)
    refused(hub.save_timm(tmp_path, crop_mode="border"), "cannot prepare images", samples=hub.pictures(2))
    bare = hub.save_encoder(tmp_path / "bare", head="Model")
    refused(bare, "BertModel", "no classifier")
    hub.change_json(bare / "config.json", architectures=["BertForSequenceClassification"])
    refused(bare, "classifier.weight", "random")
    refused(hub.save_embedder(tmp_path / "odd", after=["LSTM"]), "LSTM")
    # On tokens it gives its last one no position, and on embeddings it cannot.
    refused(hub.save_encoder(tmp_path / "other", "Roberta", pad_token_id=2), "library's results", "moves by")
    folder = hub.save_encoder(tmp_path / "good")
    refused(folder, "0 samples", samples=[], kind=vulkhe.InputError)
    refused(folder, "record 1 has 11 tokens", samples=["a", "cat " * 9], kind=vulkhe.InputError)
    refused(folder, "from 3 to 40", max_tokens=41, kind=vulkhe.InputError)
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    refused(folder, "no weights in safetensors")
    hub.change_json(folder / "config.json", auto_map={"AutoModel": "own.Model"})
    refused(folder, "code of its own")


def test_the_libraries_get_their_logs_and_bars_back(tmp_path):
    refusal(lambda: hub.toy(hub.save_encoder(tmp_path, head="Model"), ["a", "a"]), "no classifier")
    assert logging.getLogger("transformers").isEnabledFor(logging.WARNING)
    assert transformers.utils.logging.is_progress_bar_enabled()


def test_a_damaged_recipe_is_a_file_error(tmp_path):
    recipe = prepared(hub.save_encoder(tmp_path), ["a", "cat"]).recipe
    data, (length,) = recipe.to_bytes(), struct.unpack_from("<I", recipe.to_bytes(), 8)
    assert data == prepared(tmp_path, ["dog", "bird", "tree"]).recipe.to_bytes()
    header, blocks = json.loads(data[12 : 12 + length]), data[12 + length :]
    texts = [
        json.dumps(header | {name: own}).encode() for name in [*header, "other"] for own in (-1, 2**40, {})
    ]
    changed = [data[:8] + struct.pack("<I", len(own)) + own + blocks for own in texts]
    others = [
        data[:-1],
        data + b"0",
        data[:5],
        b"VKHR\x02" + data[5:],
        data.replace(b'"WordPiece"', b'"WordPeace"'),
    ]
    for own in [*changed, *others]:
        with pytest.raises(vulkhe.FileError):
            _preparation.read(own, recipe.shapes).prepare("a")
    refusal(lambda: _preparation.read(data, [(1,)]), "shapes", kind=vulkhe.FileError)
