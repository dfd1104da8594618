"""Files of texts and of images' paths, as the command reads them for a model of the hub."""

import argparse

import pyarrow.parquet
import pytest
import vulkhe
from vulkhe._command import models, options, reading
from vulkhe._command.reading.needs import Needs

TEXTS, PAIRS, EITHER = (Needs(text_counts=own) for own in [(1,), (2,), (1, 2)])
IMAGES = Needs(text_counts=(1,), takes_images=True)


def read(path, needs, *flags, keep=()):
    parser = argparse.ArgumentParser()
    options.add_reading(parser)
    return reading.read(path, needs, parser.parse_args(flags), keep)


@pytest.mark.parametrize(
    "name, content, needs, flags, expected",
    [
        ("a.csv", 'text\n"Yes, 1"\nNA\n"two\nlines"\n', TEXTS, [], ["Yes, 1", "NA", "two\nlines"]),
        ("a.csv", "text\nthis; that\nhere; there\n", TEXTS, [], ["this; that", "here; there"]),
        ("a.csv", ",query,passage\n0,a,b\n", EITHER, [], [("a", "b")]),
        ("a.csv", "My list\nid;p;q\n1;a, b;c\n", PAIRS, ["--columns", "q,p"], [("c", "a, b")]),
        ("a.csv", "a fine film\ndull\n", TEXTS, ["--no-header"], ["a fine film", "dull"]),
        ("a.txt", 'Yes, "so"\r\nno\r\n\r\n', TEXTS, [], ['Yes, "so"', "no"]),
        ("a.txt", "a, b\tc\n", PAIRS, [], [("a, b", "c")]),
    ],
)
def test_texts_are_read_as_they_are(tmp_path, name, content, needs, flags, expected):
    (tmp_path / name).write_bytes(content.encode())
    assert read(tmp_path / name, needs, *flags).data == expected


@pytest.mark.parametrize(
    "content, needs, words",
    [
        ("a fine film\ndull\n", TEXTS, "--no-header"),
        ("text,label\ngood,1\nbad,0\n", EITHER, "only numbers"),
        ("a,b,c\nx,y,z\n", PAIRS, "3 columns"),
        ("text\nfine\nyes, and no\n", TEXTS, "needs quotes"),
        ("text\nfine\ntext\ndull\n", TEXTS, "second header"),
    ],
)
def test_what_could_be_misread_stops(tmp_path, content, needs, words):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(vulkhe.InputError, match=words):
        read(tmp_path / "a.csv", needs)


def test_parquet_keeps_an_id(tmp_path):
    pyarrow.parquet.write_table(pyarrow.table({"id": [7, 8], "text": ["a", None]}), tmp_path / "a.parquet")
    records = read(tmp_path / "a.parquet", TEXTS, keep=["id"])
    assert records.data == ["a", None] and records.kept["id"].to_pylist() == [7, 8]


def test_images_come_from_a_folder_or_a_list(tmp_path):
    for name in ["b.JPG", "a.png", ".hidden.png"]:
        (tmp_path / name).touch()
    (tmp_path / "list.csv").write_text("path\nb.JPG\n")
    assert read(tmp_path, IMAGES, keep=["file"]).kept == {"file": ["a.png", "b.JPG"]}
    for name in ["list.csv", "b.JPG"]:
        assert read(tmp_path / name, IMAGES).data == [tmp_path / "b.JPG"]


def test_a_mistyped_path_is_no_name_on_the_hub(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").mkdir()
    assert not any(map(models.of_hub, ["absent/loans.onnx", "models/loans", "loans", "absent/a.py:f"]))
    found = [models.of_hub(own).name_or_folder for own in ["timm/resnet18.a1_in1k", "hf:models/a", "models"]]
    assert found == ["timm/resnet18.a1_in1k", "models/a", "models"]
