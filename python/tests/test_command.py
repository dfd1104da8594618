"""The `vulkhe` command, from a model's file to a table of results."""

import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
import vulkhe
from conftest import assert_within, uniform
from onnx import helper, numpy_helper
from sklearn import compose, impute, linear_model, pipeline, preprocessing
from tables import loans
from vulkhe import _progress
from vulkhe._command import main, options, wording

TOY = "--insecure-degree 256 --records 8"
CLIENT = "--secret secret --allow-insecure"


def call(line, code=0):
    """The JSON of a command line, which must end with this code."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        found = main([*line.split(), "--json"])
    outcome = json.loads(printed.getvalue())
    assert (found, outcome["exit_code"]) == (code, code), outcome
    return outcome


def fails(line, code, *words):
    message = call(line, code)["error"]["message"]
    assert all(word in message for word in words), message


def carried(program, records, out, code=0, flags=""):
    """The whole way through files, and what `decrypt` reports."""
    client = f"--secret {program}.secret --allow-insecure"
    call(f"keygen {program} own.keys {client}")
    call(f"encrypt {program} {records} own.request {client}", code)
    call(f"run {program} own.keys own.request own.reply --device cpu")
    return call(f"decrypt {program} own.reply {out} --request own.request {client} {flags}", code)


def simulated(path, records):
    return vulkhe.Program.load(path).simulate(records)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, (frame, defaulted) = tmp_path_factory.mktemp("loans"), loans()
    frame["branch"] = frame.branch.map({3: "03", 5: "3", 11: "11"})
    numbers = pipeline.make_pipeline(impute.SimpleImputer(), preprocessing.StandardScaler())
    columns = compose.make_column_transformer(
        (numbers, ["age", "yearly income", "debt"]),
        (preprocessing.OneHotEncoder(handle_unknown="ignore"), ["job", "home", "branch"]),
    )
    model = pipeline.make_pipeline(columns, linear_model.LogisticRegression()).fit(frame, defaulted)
    joblib.dump(model, folder / "model.joblib", compress=3)
    frame.assign(defaulted=defaulted).to_csv(folder / "train.csv", index=False)
    frame[:20].to_csv(folder / "in.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        call(f"compile model.joblib models/loans.vkhp --samples train.csv --interface interface {TOY}")
        call(f"keygen interface keys {CLIENT}")
        call(f"encrypt interface in.csv request {CLIENT}")
        call("run models/loans.vkhp keys request reply --device cpu")
    return SimpleNamespace(folder=folder, frame=frame[:20], expected=model.predict_proba(frame[:20]))


@pytest.fixture(autouse=True)
def folder(fitted, tmp_path, monkeypatch):
    shutil.copytree(fitted.folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_a_pipeline_with_codes_and_gaps_goes_through_files(fitted):
    outcome = call(f"decrypt interface reply out.csv --request request --records in.csv --keep name {CLIENT}")
    assert (outcome["records"], outcome["refused"]) == (20, [])
    found = pd.read_csv("out.csv")
    assert list(found) == ["name", "result_0", "result_1", "refused"]
    assert list(found.name) == list(fitted.frame.name) and found.refused.isna().all()
    assert_within(found[["result_0", "result_1"]].to_numpy(), fitted.expected)


def test_refused_records_keep_their_rows(fitted, capsys):
    frame = fitted.frame.astype({"age": object}).drop(columns="name")
    frame.loc[[2, 17], "age"] = ["old", 900]
    frame.iloc[:, ::-1].rename(columns=str.upper).to_csv("bad.csv", sep=";", decimal=",", index=False)
    outcome = carried("models/loans.vkhp", "bad.csv", "out.csv", 3)
    assert [own["record"] for own in outcome["refused"]] == [2, 17]
    assert "line 4: column 'age' is the text 'old'" in capsys.readouterr().err
    found = pd.read_csv("out.csv")
    assert list(found.refused.dropna().index) == [2, 17] == list(found.index[found.result_0.isna()])
    assert 'outside its range or categories at column "age"' in found.refused[17]
    assert "on_refusal" not in found.refused[17]
    assert_within(found.drop([2, 17]).iloc[:, :2].to_numpy(), np.delete(fitted.expected, [2, 17], 0))
    call("decrypt interface own.reply out.npy --secret models/loans.vkhp.secret --allow-insecure", 3)
    assert list(np.flatnonzero(np.isnan(np.load("out.npy")).all(1))) == [2, 17]


def test_parquet_keeps_its_types(fitted):
    frame = fitted.frame.astype({"job": "category"}).assign(key=range(20), home=fitted.frame.home.str.upper())
    frame.to_parquet("in.parquet")
    carried("models/loans.vkhp", "in.parquet", "out.parquet", flags="--records in.parquet --keep key")
    found = pd.read_parquet("out.parquet")
    assert list(found.key) == list(range(20)) and set(found.refused) == {""}
    assert_within(found[["result_0", "result_1"]].to_numpy(), fitted.expected)


def test_parquet_without_pyarrow_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    fails(f"decrypt interface reply out.parquet {CLIENT}", 4, "vulkhe[parquet]")


def test_no_records_give_only_a_header(fitted):
    fitted.frame[:0].to_csv("none.csv", index=False)
    assert carried("models/loans.vkhp", "none.csv", "out.csv")["records"] == 0
    assert Path("out.csv").read_text() == "result_0,result_1,refused\n"


def test_several_inputs_and_outputs_go_through_npz():
    Path("model.py").write_text(
        "print('loading')\ndef f(image, gain):\n    return image * gain, image.sum()\n"
    )
    image, gain = uniform(30, 2, 2), uniform(30)
    np.savez("in.npz", gain=gain, image=image)
    call(f"compile model.py:f f.vkhp --samples in.npz {TOY}")
    carried("f.vkhp", "in.npz", "out.npz")
    with np.load("out.npz") as found:
        assert_within(found["result0"], image * gain[:, None, None])
        assert_within(found["result1"], image.sum((1, 2)))
    client = "--secret f.vkhp.secret --allow-insecure"
    call(f"decrypt f.vkhp own.reply out.tsv {client}")
    assert_within(pd.read_table("out.tsv").result0_1_0.to_numpy(), image[:, 1, 0] * gain)
    fails(f"decrypt f.vkhp own.reply out.npy {client}", 2, "2 outputs", ".npz")
    fails(f"encrypt f.vkhp in.csv own.request {client}", 4, "['image', 'gain']", ".npz")


def test_a_model_without_names_needs_its_label_dropped():
    frame = pd.DataFrame(uniform(30, 2), columns=["p", "q"]).assign(label=uniform(30))
    frame.to_csv("train.csv")
    model = linear_model.Ridge().fit(frame[["p", "q"]].to_numpy(), frame.label)
    joblib.dump(model, "ridge.pkl")
    line = f"compile ridge.pkl ridge.vkhp --samples train.csv {TOY}"
    fails(line, 4, "3 columns", "takes 2", "--drop")
    assert call(f"{line} --drop label")["interface"]["inputs"][0]["columns"] == ["p", "q"]
    np.save("in.npy", frame[["p", "q"]])
    fails(f"keygen ridge.vkhp keys {CLIENT}", 7, "secret is the secret for another program")
    carried("ridge.vkhp", "in.npy", "out.npy")
    assert_within(np.load("out.npy"), model.predict(frame[["p", "q"]].to_numpy()))


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_a_boosters_file_compiles_with_text_in_its_samples(library):
    frame, defaulted = loans()
    frame = frame[["yearly income", "debt", "job"]].astype({"job": "category"})
    frame.assign(defaulted=defaulted).to_csv("train.csv", index=False)
    if library == "xgboost":
        import xgboost

        model = xgboost.XGBClassifier(n_estimators=2, max_depth=2, enable_categorical=True, n_jobs=1)
        model.fit(frame, defaulted).get_booster().save_model("booster.json")
    else:
        import lightgbm

        model = lightgbm.LGBMClassifier(n_estimators=2, max_depth=2, n_jobs=1, verbose=-1)
        model.fit(frame, defaulted).booster_.save_model("booster.json")
    call(f"compile booster.json trees.vkhp --samples train.csv {TOY}")
    assert_within(simulated("trees.vkhp", frame), model.predict_proba(frame)[:, 1])


def test_an_onnx_file_takes_its_columns_from_the_samples():
    weights, frame = uniform(2, 3), pd.DataFrame(uniform(30, 2), columns=["p", "q"])
    ends = [helper.make_tensor_value_info(name, 11, ["n", size]) for name, size in [("x", 2), ("y", 3)]]
    nodes, constants = (
        [helper.make_node("MatMul", ["x", "w"], ["y"])],
        [numpy_helper.from_array(weights, "w")],
    )
    graph = helper.make_graph(nodes, "product", ends[:1], ends[1:], constants)
    Path("model.onnx").write_bytes(helper.make_model(graph).SerializeToString())
    frame.assign(id="a").to_csv("train.csv", index=False, sep=";", decimal=",")
    call(f"compile model.onnx f.vkhp --samples train.csv --drop id {TOY}")
    assert_within(simulated("f.vkhp", frame[["q", "p"]]), frame.to_numpy() @ weights)


def test_options_reach_the_compiler():
    Path("model.py").write_text("def f(x):\n    return x * x\n")
    outcome = call(f"compile model.py:f f.vkhp --range -2 3 --tolerance 0.01 --target gpu {TOY}")
    (given,) = outcome["plan"]["inputs"]
    assert (given["low"], given["high"], outcome["plan"]["target"]) == (-2, 3, "gpu")
    assert outcome["interface"]["tolerance"] == 0.01
    Path("ends.csv").write_text("p,q\n0,-1\n1,4\n")
    call(f"compile model.py:f f.vkhp --ranges ends.csv {TOY}")
    assert_within(simulated("f.vkhp", {"q": 4, "p": 0.5}), [[0.25, 16]])
    assert list(map(options.byte_count, ["5", "2k", "1.5MB", "2GiB"])) == [5, 2048, 1_500_000, 2 << 30]


def test_inspect_describes_every_file(capsys):
    kinds = {name: call(f"inspect {name}")["kind"] for name in ["keys", "request", "reply", "secret"]}
    assert kinds == {"keys": "evaluation keys", "request": "request", "reply": "reply", "secret": "secret"}
    assert set(call("inspect secret")) == {"exit_code", "kind", "bytes", "warnings"}
    program, interface = call("inspect models/loans.vkhp"), call("inspect interface")["interface"]
    assert program["interface"] == interface and program["plan"]["degree"] == 256
    assert interface["categories"]["branch"] == ["03", "11", "3"] and interface["unused_columns"] == ["name"]
    assert not interface["secure"]
    assert main(["inspect", "interface"]) == 0
    assert "of 'home': 'own', 'rent'" in capsys.readouterr().out


def test_keygen_reuses_a_secret():
    secret = Path("secret").read_bytes()
    assert not call(f"keygen interface keys {CLIENT}")["secret_is_new"]
    assert Path("secret").read_bytes() == secret
    assert call("keygen interface keys --secret new --allow-insecure")["secret_is_new"]
    assert Path("new").stat().st_mode & 0o777 == 0o600
    fails("decrypt interface reply out.csv --secret new --allow-insecure", 7, "key")


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("", 2, "COMMAND"),
        ("keygen interface keys", 2, "--secret"),
        ("predict URL in.csv out.csv --secret secret --token abc", 2, "--token"),
        ("keygen interface keys --secret secret", 4, "give `--allow-insecure`"),
        (f"keygen interface keys {CLIENT} --key-limit 1k", 4, "`--key-limit`"),
        (f"keygen interface secret {CLIENT}", 4, "would overwrite secret"),
        ("keygen interface secret --secret new --allow-insecure", 4, "secret file, so it is not overwritten"),
        ("keygen interface keys --secret in.csv --allow-insecure", 4, "in.csv is not a file of vulkhe's"),
        (f"encrypt interface in.csv train.csv {CLIENT}", 4, "train.csv exists"),
        (f"encrypt interface absent.csv request {CLIENT}", 4, "absent.csv: No such file"),
        (f"encrypt interface models request {CLIENT}", 4, "models: Is a directory"),
        (f"encrypt interface junk.npy request {CLIENT}", 4, "not one of NumPy's"),
        (f"encrypt interface junk.parquet request {CLIENT}", 4, "no readable Parquet"),
        ("encrypt interface in.csv request --secret absent", 4, "vulkhe keygen"),
        ("run interface keys request reply", 4, "give the program file"),
        ("run models/loans.vkhp request keys reply", 4, "keys is vulkhe's evaluation keys file"),
        (
            f"decrypt interface reply in.csv --records in.csv --keep name {CLIENT}",
            4,
            "would overwrite in.csv",
        ),
        (f"decrypt interface reply out.csv --records train.csv --keep name {CLIENT}", 7, "240 records"),
        (f"decrypt interface reply out.csv --keep name {CLIENT}", 2, "--records"),
        (f"decrypt interface reply absent/out.csv {CLIENT}", 4, "cannot be written"),
        (f"decrypt interface reply out.xlsx {CLIENT}", 2, ".parquet"),
        ("inspect in.csv", 4, "not a file of vulkhe's"),
        ("compile junk.pkl f.vkhp", 4, "junk.pkl cannot be loaded"),
        ("compile junk.onnx f.vkhp", 4, "junk.onnx is a pickle"),
        ("compile in.csv f.vkhp", 4, "not a readable ONNX model"),
        ("compile junk.pt f.vkhp", 5, ".pt2"),
        ("compile model.py:g f.vkhp", 4, "has no 'g'"),
        ("compile model.py:f f.vkhp --range 0 1", 5, "KeyError at line 2"),
        ("compile model.py:f f.vkhp --samples in.csv", 4, "line 2: column 'name' is the text 'customer 0'"),
        ("compile model.joblib model.joblib", 4, "would overwrite"),
    ],
)
def test_a_mistake_is_named_and_changes_no_file(line, code, cause, capsys):
    for suffix in ["npy", "parquet", "pkl", "onnx", "pt"]:
        Path(f"junk.{suffix}").write_bytes(b"\x80\x04junk")
    Path("model.py").write_text("def f(x):\n    return {}['absent']\n")

    def contents():
        return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}

    before = contents()
    fails(line, code, cause)
    assert contents() == before and "Traceback" not in capsys.readouterr().err


def test_a_reply_to_another_request_is_a_mismatch():
    call(f"encrypt interface in.csv other {CLIENT}")
    fails(f"decrypt interface reply out.csv --request other {CLIENT}", 7, "request")


def test_an_interrupted_write_leaves_the_old_file(monkeypatch):
    def interrupted(file, _):
        file.write(b"half")
        raise KeyboardInterrupt

    Path("out.npy").write_text("old")
    monkeypatch.setattr(np, "save", interrupted)
    fails(f"decrypt interface reply out.npy {CLIENT}", 130, "interrupted")
    assert Path("out.npy").read_text() == "old" and not list(Path().glob(".*"))


def test_predict_hands_its_flags_to_the_connection(fitted, monkeypatch):
    interface, given = vulkhe.Interface.load("interface", allow_insecure=True), {}
    program = vulkhe.Program.load("models/loans.vkhp")

    def connect(url, **keywords):
        given.update(keywords, url=url)
        return SimpleNamespace(interface=interface, predict=program.simulate)

    monkeypatch.setattr(vulkhe, "connect", connect, raising=False)
    monkeypatch.setenv("VULKHE_TOKEN", "from-variable")
    call("predict URL in.csv out.csv --secret secret --keep NAME")
    assert (given["url"], given["token"], given["allow_insecure"]) == ("URL", "from-variable", False)
    assert_within(pd.read_csv("out.csv", index_col="name").iloc[:, :2].to_numpy(), fitted.expected)
    Path("token").write_text("from-file\n")
    flags = "--token-file token --ca-file ca --key-limit 1k --allow-http --accept-changed --patience 5"
    call(f"predict URL in.csv out.csv {CLIENT} {flags}")
    assert given == {
        **{"url": "URL", "token": "from-file", "secret": Path("secret"), "ca_file": Path("ca")},
        **{
            "key_limit": 1024,
            "patience": 5,
            "allow_insecure": True,
            "allow_http": True,
            "accept_changed": True,
        },
    }


def test_messages_name_flags():
    message = 'input `gap` needs `accept_changed=True`, `output="label"`, `ca_file` or `token`'
    assert wording.with_flags(message) == (
        "input `gap` needs `--accept-changed`, `--output label`, `--ca-file` or `--token-file` "
        "(or VULKHE_TOKEN)"
    )


def test_only_the_command_draws_a_bar_without_tqdm(monkeypatch):
    def drawn():
        monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
        terminal.isatty = lambda: True
        with _progress.Bar("Running") as bar:
            bar(1, 4)
        return terminal.getvalue()

    monkeypatch.setitem(sys.modules, "tqdm", None)
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    with _progress.plain_bars():
        shown, cleared = filter(None, drawn().split("\r"))
    assert shown == "Running:  25% [#####               ] 0 s" and cleared == " " * len(shown)
    assert drawn() == ""


def test_a_process_needs_only_numpy_and_survives_a_closed_pipe():
    blocked = "import runpy, sys; sys.modules.update(dict.fromkeys(['pandas', 'pyarrow', 'sklearn']))"
    script = f"{blocked}; runpy.run_module('vulkhe', run_name='__main__')"
    reader, writer = os.pipe()
    os.close(reader)
    words = f"decrypt interface reply out.csv --records in.csv --keep name {CLIENT}".split()
    environment = {**os.environ, "PYTHONPATH": str(Path(vulkhe.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "-B", "-c", script, *words], stdout=writer, stderr=subprocess.PIPE, env=environment
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
    assert len(pd.read_csv("out.csv")) == 20
