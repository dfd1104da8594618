"""Models of the hub, from their folders to encrypted results."""

import csv
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import hub_models as hub
import numpy as np
import pytest
import vulkhe
from helpers import encrypted, refusal
from vulkhe._command import main

_BARE_CLIENT = """
import sys
sys.modules.update(dict.fromkeys(["torch", "transformers", "timm", "huggingface_hub"]))
import vulkhe
assert vulkhe.hub.compile
print(vulkhe.connect(sys.argv[1], allow_insecure=True).predict(tuple(sys.argv[2:]))[0, 0])
"""


@pytest.fixture(scope="module")
def ranker(tmp_path_factory):
    folder = hub.save_encoder(tmp_path_factory.mktemp("ranker"), num_labels=1)
    return folder, hub.toy(folder, hub.pairs(32))


def test_a_cross_encoder_scores_pairs(ranker):
    (folder, program), records = ranker, hub.pairs(40, 1)
    expected = hub.text_outputs(folder, records)
    hub.assert_close(program.simulate(records, on_refusal="nan"), expected, 0.05, most_refused=0.05)
    assert (
        abs(
            encrypted(pickle.loads(pickle.dumps(program)), hub.pairs(3))
            - hub.text_outputs(folder, hub.pairs(3))
        ).max()
        < 0.05
    )
    assert "embedding table" in repr(program.plan) and "32 samples as given, and 16 variants" in repr(
        program.plan
    )
    assert program.interface.labels == () and program.simulate([]).shape == (0, 1)


def test_each_bad_record_is_refused_alone(ranker):
    client, good = vulkhe.Client(ranker[1].interface), hub.pairs(1)[0]
    bad = {
        "takes pairs": "cat",
        "has 3 items": ("a", "a", "a"),
        "missing": ("a", None),
        "empty": ("a", " "),
        "Unicode": ("a", "\ud800"),
        "for padding": ("a", "[PAD]"),
        "has 13 tokens": ("a", "cat " * 9),
    }
    request, reasons = client.encrypt([*bad.values(), good], on_refusal="nan", return_reasons=True)
    assert len(request) == 8 and all(word in own for word, own in zip(bad, reasons.values(), strict=True))
    reply = vulkhe.Server(ranker[1], client.evaluation_keys(), device="cpu").run(request)
    scores, reasons = client.decrypt(reply, on_refusal="nan", return_reasons=True)
    assert list(reasons) == list(range(7)) and "`encrypt` refused" in reasons[6]
    assert np.isnan(scores[:7]).all() and abs(scores[7] - hub.text_outputs(ranker[0], [good])) < 0.05
    refusal(
        lambda: client.encrypt([good, bad["has 13 tokens"]]), "record 1", "truncate", kind=vulkhe.InputError
    )
    refusal(lambda: client.encrypt((["a", "a"], ["a", "a"])), "two columns", kind=vulkhe.InputError)
    refusal(lambda: client.encrypt({"a": "a"}), "list of pairs", kind=vulkhe.InputError)


def test_earlier_clients_must_prepare_texts_alike(ranker):
    folder, program = ranker
    refusal(
        lambda: hub.toy(folder, hub.pairs(32), like=program.interface, truncate=True),
        "another tokenizer",
        kind=vulkhe.PlanError,
    )


def test_clients_of_a_service_need_no_pytorch(ranker, tmp_path, capfd):
    (folder, program), records = ranker, hub.pairs(2)
    expected, table, out = (
        np.ravel(hub.text_outputs(folder, records)),
        tmp_path / "in.csv",
        tmp_path / "out.csv",
    )
    program.save(tmp_path / "ranker.vkhp")
    rows = [f"{number};{query};{passage}\n" for number, (query, passage) in enumerate([*records, ("a", "")])]
    table.write_text("id;query;passage\n" + "".join(rows))
    with vulkhe.Service(tmp_path, port=0, device="cpu") as service:
        url = f"{service.url}/models/ranker"
        printed = subprocess.check_output(
            [sys.executable, "-B", "-c", _BARE_CLIENT, url, *records[0]], timeout=120
        )
        flags = ["--secret", tmp_path / "secret", "--allow-insecure", "--keep", "id"]
        assert main(["predict", url, *map(str, [table, out, *flags])]) == 3
    assert (
        abs(float(printed) - expected[0]) < 0.05
        and "line 4: this record has a text that is empty" in capfd.readouterr().err
    )
    *results, refused = csv.DictReader(out.read_text().splitlines())
    assert abs([float(own["result_0"]) for own in results] - expected).max() < 0.05 and refused["id"] == "2"


def test_sentence_embeddings_of_truncated_texts(tmp_path):
    folder, samples = hub.save_embedder(tmp_path), hub.sentences(32, longest=9)
    program, records = hub.toy(folder, samples, 0.02, truncate=True), hub.sentences(40, 1, longest=9)
    states = hub.text_outputs(
        folder, [*samples[:2], *records], "AutoModel", truncation=True, max_length=hub.TOKENS
    )
    expected = np.array([own.mean(0) / np.linalg.norm(own.mean(0)) for own in states])
    hub.assert_close(program.simulate(records, on_refusal="nan"), expected[2:], 0.02, most_refused=0.05)
    assert abs(encrypted(program, samples[:2]) - expected[:2]).max() < 0.02
    refusal(lambda: program.simulate(("a", "cat")), "single texts", kind=vulkhe.InputError)


def test_the_example_reranks_passages(tmp_path, monkeypatch, capfd):
    folder = hub.save_encoder(tmp_path, num_labels=1, num_attention_heads=1, hidden_size=4)
    monkeypatch.setattr(sys, "argv", ["rerank.py", str(folder), "--toy"])
    found = runpy.run_path(str(Path(__file__).parents[1] / "examples/rerank.py"), run_name="__main__")
    expected = np.ravel(hub.text_outputs(folder, [(found["query"], own) for own in found["passages"]]))
    assert abs(found["scores"] - expected).max() < 0.02
    assert capfd.readouterr().out.splitlines()[-3].endswith(found["passages"][found["scores"].argmax()])


def test_the_command_compiles_an_image_classifier(tmp_path, capfd):
    folder, images = hub.save_vision(tmp_path / "model", "ResNet"), hub.pictures(16)
    for number, image in enumerate(images):
        image.save(tmp_path / f"{number:02}.png")
    flags = ["--tolerance", 0.05, "--insecure-degree", 256, "--variants", 16, "--promise", "measured"]
    assert main(["compile", *map(str, [folder, tmp_path / "p.vkhp", "--samples", tmp_path, *flags])]) == 0
    assert "Labels      'day', 'night'" in capfd.readouterr().out
    program, unseen = vulkhe.Program.load(tmp_path / "p.vkhp"), hub.pictures(40, 1)
    hub.assert_close(
        program.simulate(unseen, on_refusal="nan"), hub.vision_outputs(folder, unseen), 0.05, 0.05
    )
    forms = [images[0], tmp_path / "00.png", np.array(images[0].convert("RGBA"))]
    found = encrypted(vulkhe.Program._wrap(True, program._handle), forms)
    assert abs(found - hub.vision_outputs(folder, images[:1])).max() < 0.05
    (tmp_path / "01.png").write_bytes((tmp_path / "01.png").read_bytes()[:60])
    bad = {
        "cannot be read": tmp_path / "01.png",
        "float64": np.zeros((9, 9, 3)),
        "empty": np.zeros((0, 9), np.uint8),
    }
    _, reasons = program.simulate(list(bad.values()), on_refusal="nan", return_reasons=True)
    assert all(word in own for word, own in zip(bad, reasons.values(), strict=True))
