"""The client of a service: its results, its secret, its pin and its retries."""

import json
import logging
import os
import pickle
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import vulkhe
from conftest import assert_within, refusal, toy, uniform
from serving import (
    SAMPLES,
    TOKENS,
    WEIGHTS,
    Proxy,
    call,
    connect,
    eventually,
    metric,
    program,
    score,
    serve,
    token_file,
)
from vulkhe._command import main

MIB = 1 << 20


def uploads(service):
    return metric(service, "calls_total", "PUT", "/keys/")


def replace(service, folder, model):
    before = call(service, "GET", "/models/score")[1]["interface"]
    model.save(folder / "score.vkhp")
    eventually(lambda: call(service, "GET", "/models/score")[1]["interface"] != before)


@pytest.mark.parametrize("options", [{}, {"short": 0}, {"request_limit": 1}])
def test_results_are_right_at_once_as_a_job_and_in_several_requests(tmp_path, options):
    with serve(tmp_path, **options) as service:
        remote = connect(service)
        assert remote.predict(np.empty((0, 4))).shape == (0,) and uploads(service) == 0
        assert_within(remote.predict(SAMPLES[0]), score(SAMPLES[:1]))
        assert_within(remote.predict(SAMPLES), score(SAMPLES))
        assert metric(service, "jobs_total") == 2 * ("short" in options)
        assert (metric(service, "calls_total", "/run") > 2) == ("request_limit" in options)
        assert call(service, "GET", "/jobs")[1] == []


def test_refused_records_keep_their_numbers_across_requests(tmp_path):
    records = SAMPLES.copy()
    records[3, 0], records[37, 2] = np.nan, 1e6
    with serve(tmp_path, request_limit=1) as service:
        remote = connect(service)
        assert list(refusal(vulkhe.InputError, lambda: remote.predict(records)).records) == [3, 37]
        assert uploads(service) == 0
        found, reasons = remote.predict(records, on_refusal="nan", return_reasons=True)
    assert (
        sorted(reasons) == [3, 37]
        and "1000000 in record 37" in reasons[37]
        and np.isnan(found[[3, 37]]).all()
    )
    assert_within(np.delete(found, [3, 37]), np.delete(score(SAMPLES), [3, 37]))


def test_keys_are_sent_once_and_again_if_they_have_gone(tmp_path):
    secret = tmp_path / "new" / "folder" / "key"
    with serve(tmp_path) as service:
        first = connect(service, secret=secret)
        assert first.missing_key_bytes() == first.interface.key_bytes
        first.predict(SAMPLES[:2])
        parts = uploads(service)
    assert secret.stat().st_mode & 0o077 == 0
    with serve(tmp_path) as service:
        again = connect(service, secret=secret)
        assert_within(again.predict(SAMPLES[:2]), score(SAMPLES[:2]))
        assert uploads(service) == again.missing_key_bytes() == 0
        connect(service, secret=secret).delete_keys()
        assert call(service, "GET", "/keys")[1] == [] and metric(service, "key_sets") == 0
        assert_within(again.predict(SAMPLES[:2]), score(SAMPLES[:2]))
        assert uploads(service) == parts


def test_a_damaged_part_is_sent_again(tmp_path):
    with serve(tmp_path) as service:
        remote = connect(service)
        remote.send_keys()
        before, block = uploads(service), max(tmp_path.glob(".vulkhe/*/*/uploads/*/*"), key=os.path.getsize)
        block.write_bytes(bytes(block.stat().st_size))
        assert_within(remote.predict(SAMPLES[:2]), score(SAMPLES[:2]))
        assert uploads(service) == before + 1


def test_threads_that_start_together_share_one_secret(tmp_path):
    with serve(tmp_path) as service, ThreadPoolExecutor(6) as pool:
        found = pool.map(lambda row: connect(service, secret=tmp_path / "key").predict(row), SAMPLES[:6])
        assert_within(np.concatenate(list(found)), score(SAMPLES[:6]))
        assert len(call(service, "GET", "/keys")[1]) == 1


def test_old_clients_need_not_know_of_a_retrained_model(tmp_path):
    retrained = vulkhe.compile(lambda x: score(x, -WEIGHTS[::-1]), SAMPLES, like=program().interface)
    with serve(tmp_path) as service:
        remote = connect(service, secret=tmp_path / "key")
        remote.predict(SAMPLES[:1])
        before = uploads(service)
        retrained.save(tmp_path / "score.vkhp")
        eventually(lambda: abs(remote.predict(SAMPLES) - score(SAMPLES, -WEIGHTS[::-1])).max() < 1e-3)
        connect(service, secret=tmp_path / "key").predict(SAMPLES[:1])
        assert uploads(service) == before


def test_a_changed_interface_must_be_accepted_and_takes_only_the_missing_keys(tmp_path):
    def summed(count):
        return toy(
            lambda x: (x * x) @ np.resize([0.3, 0.7], count) / count,
            ranges=(np.full(count, -1), 1),
            records=1,
            insecure_degree=256,
        )

    secret, narrow, wide = tmp_path / "key", summed(32), summed(64)
    assert narrow.interface.parameters == wide.interface.parameters
    with serve(tmp_path, narrow) as service:
        remote = connect(service, secret=secret)
        remote.predict(uniform(32))
        replace(service, tmp_path, wide)
        refusal(vulkhe.MismatchError, lambda: remote.predict(uniform(32)), "shape [64]", "[32]")
        refusal(
            vulkhe.MismatchError, lambda: connect(service, secret=secret), "shape [64]", "accept_changed=True"
        )
        remote = connect(service, secret=secret, accept_changed=True)
        assert 0 < remote.missing_key_bytes() < wide.interface.key_bytes / 2
        assert_within(
            connect(service, secret=secret).predict(uniform(64)),
            [uniform(64) ** 2 @ np.resize([0.3, 0.7], 64) / 64],
        )

        old = secret.read_bytes()
        replace(service, tmp_path, program())
        (tmp_path / "key.state" / "interface").unlink()
        refusal(vulkhe.MismatchError, lambda: connect(service, secret=secret), "made for another")
        assert_within(connect(service, secret=secret, accept_changed=True).predict(SAMPLES), score(SAMPLES))
    assert [own.read_bytes() for own in tmp_path.glob("key.before-*")] == [old]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_program_of_version_1_is_served(tmp_path):
    old = vulkhe.Program.load(Path(__file__).parents[2] / "tests/released/6173bcf/spread-program")
    records = np.full((3, 5), 100.0) + [0.2, 0, 0, 0, 0]
    with serve(tmp_path, old) as service:
        for _ in range(2):
            found = connect(service, secret=tmp_path / "key").predict(records)
            assert_within(found, old.simulate(records), old.interface.tolerance)
        assert uploads(service) == 1


def test_what_is_refused_leaves_no_secret_and_spoils_no_file(tmp_path):
    secret, notes = tmp_path / "client" / "key", tmp_path / "notes"
    notes.write_text("mine, and no secret key")
    with serve(tmp_path) as service:
        refusal(vulkhe.InputError, lambda: connect(service, secret=secret, allow_insecure=False), "insecure")
        refusal(
            vulkhe.InputError, lambda: connect(service, secret=secret, key_limit=1000), "keys", "key_limit"
        )
        refusal(vulkhe.FileError, lambda: connect(service, secret=notes, accept_changed=True), "secret")
        refusal(vulkhe.ServiceError, lambda: vulkhe.connect(f"{service.url}/models/other"), "404", "score")
        refusal(vulkhe.UnsupportedError, lambda: pickle.dumps(connect(service)), "secret")
    assert not secret.parent.exists() and notes.read_text() == "mine, and no secret key"


@pytest.mark.parametrize(
    "url",
    [
        "",
        "localhost:8000/models/a",
        "http://localhost",
        "ftp://localhost/models/a",
        "http://me:pw@localhost/models/a",
    ],
)
def test_a_url_that_is_no_models_is_refused(url):
    assert "pw" not in str(refusal(vulkhe.InputError, lambda: vulkhe.connect(url), "/models/NAME"))


def test_another_machine_takes_tls_and_an_absent_server_is_named():
    refusal(vulkhe.InputError, lambda: vulkhe.connect("http://example.invalid/models/a"), "allow_http=True")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}/models/a"
        refusal(vulkhe.ServiceError, lambda: vulkhe.connect(url, patience=0.1), url, "does not answer")


def test_broken_connections_cost_a_block_at_most(tmp_path, caplog):
    large = toy(lambda x: x**512, ranges=(-1, 1), records=1, insecure_degree=131072)
    secret, record = tmp_path / "key", [0.999]
    with serve(tmp_path, large, short=0) as service, Proxy(service) as proxy:
        proxy.cut(0, 2 * MIB)
        proxy.cut(0, 10 * MIB, stays_down=True)
        with caplog.at_level(logging.INFO, "vulkhe"):
            refusal(vulkhe.ServiceError, connect(proxy, secret=secret, patience=0.3).send_keys)
        assert "MiB of keys" in caplog.text
        (kept,) = tmp_path.glob("key.state/*.keys")
        size, before, proxy.is_down = kept.stat().st_size, proxy.passed[0], False
        remote = connect(proxy, secret=secret)
        remote.send_keys()
        assert proxy.passed[0] - before < size - 3 * MIB and not kept.exists()

        before = proxy.passed[1]
        proxy.cut(1, MIB)
        assert_within(remote.predict(record), np.power(record, 512))
        assert not proxy.cuts[1] and proxy.passed[1] - before < large.plan.reply_bytes + MIB / 2


def test_a_large_request_goes_in_blocks(tmp_path):
    wide = toy(lambda x: x.sum(), ranges=(np.full(50, -1), 1), records=65536, insecure_degree=131072)
    assert wide.plan.request_bytes > 32 * MIB
    with serve(tmp_path, wide) as service, Proxy(service) as proxy:
        proxy.cut(0, 20 * MIB)
        assert_within(connect(proxy).predict(uniform(3, 50)), uniform(3, 50).sum(1))
        assert metric(service, "calls_total", "POST", "/jobs") == 1
        assert proxy.passed[0] < wide.plan.request_bytes + wide.interface.key_bytes + 5 * MIB


def test_tls_takes_a_certificate_that_is_trusted(tmp_path):
    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    words = """openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2
        -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE""".split()
    subprocess.run([*words, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    refusal(vulkhe.InputError, lambda: serve(tmp_path, tls=(key, certificate)), "PEM")
    with serve(tmp_path, tls=(certificate, key), tokens=token_file(tmp_path)) as service:
        assert service.url.startswith("https://")
        refusal(vulkhe.ServiceError, lambda: connect(service, token=TOKENS[0]), "TLS", "ca_file")
        refusal(vulkhe.ServiceError, lambda: connect(service, ca_file=certificate), "401", "token")
        assert_within(connect(service, token=TOKENS[0], ca_file=certificate).predict(SAMPLES), score(SAMPLES))


def test_the_command_goes_from_a_model_to_predictions_and_through_retraining(tmp_path, capsys, monkeypatch):
    def command(line):
        code = main([*line.split(), "--json"])
        return code, json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("old = lambda x: x @ [0.7, -0.6]\nnew = lambda x: x @ [0.9, 0.3]")
    (tmp_path / "samples.csv").write_text("a,b\n1,2\n-3,0.5\n2,-2\n")
    (tmp_path / "in.csv").write_text("id;B;A\n=1;1,5;2\nfar;900;0\n")
    compiling = "models/score.vkhp --samples samples.csv"
    assert command(f"compile model.py:old {compiling} --insecure-degree 128")[0] == 0
    with vulkhe.Service("models", port=0, device="cpu") as service:
        predict = f"predict {service.url}/models/score in.csv out.csv --secret key --keep id --allow-insecure"

        def first_result():
            code, outcome = command(predict)
            assert code == 3 and [own["record"] for own in outcome["refused"]] == [1]
            return round(float((tmp_path / "out.csv").read_text().splitlines()[1].split(",")[1]), 2)

        assert first_result() == 0.5
        assert (
            command(f"compile model.py:new {compiling} --like models/score.vkhp --insecure-degree 128")[0]
            == 0
        )
        eventually(lambda: first_result() == 2.25)
    assert command(f"{predict} --patience 0")[0] == 6
