"""The `vulkhe` command for senders, totals, searches and kept inputs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import vulkhe
from conftest import assert_within, uniform
from similar import OPTIONS, PAYLOADS, ROWS, expected_rows
from test_command import CLIENT, call, fails

TOTALS = {
    "columns": {"age": {"range": [0, 120]}, "town": {"categories": ["Oslo", "=1+1"]}},
    "statistics": {
        "mean": {"kind": "mean", "of": "age", "by": "town"},
        "ages": {"kind": "histogram", "of": "age", "edges": [0, 35, 120]},
        "file": {"kind": "covariance"},
    },
    "most_records": 5,
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("town,age\nOslo,30\n=1+1,41\nOslo,500\n")
    Path("b.csv").write_text("age;town\n50;Oslo\n")
    pd.DataFrame(ROWS).add_prefix("v").to_csv("rows.csv", index=False)
    pd.DataFrame(PAYLOADS).add_prefix("p").to_csv("payloads.csv", index=False)
    np.save("query.npy", ROWS[3])


def plan(name, **description):
    Path("plan.json").write_text(json.dumps(description))
    return call(f"plan plan.json models/{name}.vkhp")


def check_statistics():
    table = pd.read_csv("out.csv")
    assert table.value.tolist() == pytest.approx([40, 41, 1, 2, np.var([30, 41, 50], ddof=1)])
    assert table.group[:2].tolist() == ["Oslo", "'=1+1"] and table["with"][3] == "from 35.0 to 120.0"


def check_matches(expected):
    table = pd.read_csv("out.csv")
    assert table.row.tolist() == expected and (table.values[:, 1:] == PAYLOADS[expected]).all()


def test_totals_through_files():
    assert plan("t", totals=TOTALS)["plan"]["most_records"] == 5
    fingerprint = call("keygen models/t.vkhp --secret secret --public-key key")["fingerprint"]
    fails("encrypt models/t.vkhp a.csv a --public-key key --fingerprint 1234", 7, fingerprint)
    assert (
        call(f"encrypt models/t.vkhp a.csv a --public-key key --fingerprint {fingerprint}", 3)["refused"][0][
            "line"
        ]
        == 4
    )
    call("encrypt models/t.vkhp b.csv b --public-key key")
    call("total models/t.vkhp key total a")
    assert call("total models/t.vkhp key total a b")["repeated"] == ["a"]
    call("decrypt models/t.vkhp total out.csv --secret secret")
    check_statistics()
    call("decrypt models/t.vkhp total out.npz --secret secret")
    assert np.load("out.npz")["file"].shape == (1, 1)
    assert [call(f"inspect {own}")["kind"] for own in ("key", "total", "models/t.vkhp")] == [
        "public key",
        "total",
        "interface",
    ]


def test_a_search_through_files():
    plan("s", search={"dimension": 40, **OPTIONS})
    call(f"keygen models/s.vkhp keys --public-key key {CLIENT}")
    fails("index models/s.vkhp own --add rows.csv", 2, "--unencrypted")
    call(
        "encrypt models/s.vkhp rows.csv rows --rows 0 --payloads payloads.csv --public-key key "
        "--allow-insecure"
    )
    call(f"encrypt models/s.vkhp query.npy query {CLIENT}")
    first, *expected = expected_rows(3)
    adding = [f"rows.csv --payloads payloads.csv {own}" for own in ("--unencrypted", CLIENT)]
    for folder, added in enumerate([*adding, "rows"]):
        assert call(f"index models/s.vkhp {folder} --add {added}")["rows"] == 300
        assert call(f"index models/s.vkhp {folder} --remove {first}")["rows"] == 299
        call(f"search {folder} keys query answer --device cpu")
        assert call(f"decrypt models/s.vkhp answer out.csv --request query {CLIENT}")["is_complete"]
        check_matches(expected)
    np.save("query.npy", 0.8 * ROWS[3])
    call(f"encrypt models/s.vkhp query.npy query {CLIENT}")
    call("search 0 keys query answer --device cpu")
    assert "threshold" in call(f"decrypt models/s.vkhp answer out.csv {CLIENT}", 3)["warnings"][0]


def test_collections_on_a_server():
    plan("t", totals=TOTALS)
    plan("s", search={"dimension": 40, **OPTIONS})
    vulkhe.compile(lambda x: x[:2], ROWS, insecure_degree=256).save("models/p.vkhp")
    with vulkhe.Service("models", port=0, device="cpu") as service:
        names = {own: f"{service.url}/models/{own} ours" for own in "tsp"}
        clients = {own: f"--secret {own}.secret --allow-insecure" for own in names}
        opened = {own: call(f"collect {names[own]} {clients[own]}") for own in names}
        flags = {own: f"--fingerprint {opened[own]['fingerprint']} --allow-insecure" for own in names}
        call(f"send {names['t']} a.csv {flags['t']}", 3)
        call(f"send {names['t']} b.csv {flags['t']}")
        call(f"collect {names['t']} out.csv {clients['t']}")
        check_statistics()
        call(f"send {names['s']} rows.csv --payloads payloads.csv {flags['s']}")
        first, *expected = expected_rows(3)
        assert call(f"collect {names['s']} --remove {first} {clients['s']}")["size"] == 299
        call(f"query {names['s']} query.npy out.csv {clients['s']}")
        check_matches(expected)
        name = call(f"send {names['p']} query.npy {flags['p']}")["request"]
        call(f"collect {names['p']} out.csv {clients['p']}")
        assert pd.read_csv("out.csv").request.tolist() == [name]
        call(f"collect {names['s']} --delete {clients['s']}")
        fails(f"query {names['s']} query.npy out.csv {clients['s']}", 6, "no collection")


def test_stored_and_clear_inputs_and_sharing():
    x, w, table = uniform(9, 3), uniform(3), uniform(3, 2)
    Path("model.py").write_text("def f(x, w, table):\n    return (x + w) @ table\n")
    np.savez("samples.npz", x=x, w=w, table=table)
    np.save("x.npy", x)
    np.savetxt("w.csv", w[None], delimiter=",")
    np.savetxt("table.csv", table, delimiter=",")
    np.save("other.npy", -table)
    flags = f"--stored w --clear table --shareable 20 --tolerance 0.01 {'--range -1 1 ' * 3}"
    call(f"compile model.py:f p.vkhp --samples samples.npz {flags} --insecure-degree 256")
    call("update p.vkhp table.csv")
    call(f"keygen p.vkhp keys {CLIENT}")
    call(f"encrypt p.vkhp w.csv stored --stored {CLIENT}")
    call(f"encrypt p.vkhp x.npy request {CLIENT}")
    for more, sign in [("", 1), ("--clear other.npy", -1)]:
        call(f"run p.vkhp keys request reply --stored stored --device cpu {more}")
        call(f"decrypt p.vkhp reply out.npy {CLIENT}")
        assert_within(np.load("out.npy"), sign * (x + w) @ table, 0.01)
    fails(f"decrypt p.vkhp reply out.npy {CLIENT}", 4, "18 of at most 20")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "no JSON"),
        ("[]", "braces"),
        ('{"search": {"dimension": 2, "dimension": 3}}', "twice"),
        ('{"search": {"dimension": 2, "treshold": 0.5}}', "treshold"),
        ('{"search": {"dimension": 2.5}}', "whole"),
        ('{"totals": {"columns": {"a": [0, 1]}, "statistics": {}}}', "'a'"),
        (
            '{"totals": {"shape": 2, "range": [0, 1], "most_records": 1, '
            '"statistics": {"a": {"kind": "max"}}}}',
            "max",
        ),
    ],
)
def test_mistakes_in_a_description_are_named(text, words):
    Path("plan.json").write_text(text)
    fails("plan plan.json out.vkhp", 4, words)
