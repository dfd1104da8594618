"""The server: who may do what, its limits, its jobs, and what it keeps."""

import json
import logging
import os
import random
import resource
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from urllib.parse import urlsplit

import numpy as np
import pytest
import vulkhe
from conftest import assert_within, refusal, toy
from serving import (
    SAMPLES,
    TOKENS,
    Process,
    call,
    connect,
    eventually,
    keyed_client,
    metric,
    program,
    results_of,
    score,
    serve,
    submit,
    token_file,
)  # fmt: skip

NAME = "0123456789abcdef" * 2
RUN = "/models/score/run"
ALICE, BOB = TOKENS


def code(answer):
    return answer[0], answer[1]["code"]


def opened(service, head=""):
    link = socket.create_connection(("127.0.0.1", urlsplit(service.url).port), timeout=30)
    link.sendall(head.encode())
    return link


def stalled_run(service):
    """A call that holds a place in the queue."""
    return opened(service, f"POST {RUN} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\nVKHP")


def slow(folder):
    """Records that keep a server busy for some seconds."""
    program(4096).save(folder / "score.vkhp")
    return np.resize(SAMPLES, (60 * program(4096).interface.records_per_pack, 4))


def test_other_machines_need_tokens_and_tls(tmp_path):
    refusal(vulkhe.InputError, lambda: serve(tmp_path, host="0.0.0.0"), "tokens")
    refusal(vulkhe.InputError, lambda: serve(tmp_path, behind_proxy=True), "tokens")
    refusal(
        vulkhe.InputError,
        lambda: serve(tmp_path, host="::", tokens=token_file(tmp_path)),
        "tls",
        "behind_proxy",
    )
    with serve(tmp_path) as service:
        assert code(call(service, "GET", "/models", Host="attacker.example")) == (403, "forbidden")
        assert code(call(service, "POST", RUN, b"x", Origin="https://page.example")) == (403, "forbidden")
        refusal(
            vulkhe.ServiceError, lambda: serve(tmp_path, port=urlsplit(service.url).port), "listen", "port"
        )
    refusal(vulkhe.InputError, lambda: vulkhe.Service(tmp_path / "absent"), "not a folder")
    refusal(vulkhe.ServiceError, lambda: serve(tmp_path, store="gs://bucket"), "s3://")
    refusal(vulkhe.ServiceError, lambda: serve(tmp_path, memory=1 << 20), "score needs", "memory")


@pytest.mark.parametrize("text", ["", "short", f"alice {ALICE}", ALICE.encode("utf-16").decode("latin-1")])
def test_a_file_of_weak_or_odd_tokens_is_refused_without_showing_them(tmp_path, text):
    (tmp_path / "tokens").write_text(text, "latin-1")
    assert ALICE not in str(
        refusal(vulkhe.InputError, lambda: serve(tmp_path, tokens=tmp_path / "tokens"), "openssl")
    )


def test_every_route_but_two_takes_a_token_and_tokens_can_be_revoked(tmp_path, caplog):
    (tmp_path / "tokens").write_text(f"\ufeff# Alice\r\n {ALICE} \r\n\r\n{BOB}", "utf-8")
    with caplog.at_level(logging.DEBUG, "vulkhe"), serve(tmp_path, tokens=tmp_path / "tokens") as service:
        paths = call(service, "GET", "/openapi.json")[1]["paths"]
        assert paths.pop("/healthz") and call(service, "GET", "/healthz")[0] == 200 and len(paths) > 10
        for path, methods in paths.items():
            for method in methods:
                for token in (None, ALICE[:-1]):
                    answer = call(
                        service, method.upper(), path.replace("{", "").replace("}", ""), token=token
                    )
                    assert code(answer) == (401, "unauthorized") and answer[2]["WWW-Authenticate"] == "Bearer"
        connect(service, token=ALICE).predict(SAMPLES[:1])
        (key,) = call(service, "GET", "/keys", token=ALICE)[1]
        (tmp_path / "tokens").write_text(BOB)
        eventually(lambda: call(service, "GET", "/models", token=ALICE)[0] == 401)
        told = caplog.text + call(service, "GET", "/metrics", token=BOB)[1].decode()
    stored = " ".join(map(str, tmp_path.rglob(".vulkhe/**/*")))
    assert "POST /models/{model}/run 200" in caplog.text
    assert ALICE[:-1] not in told + stored and key not in told


def test_one_tokens_holder_cannot_touch_anothers(tmp_path):
    with serve(tmp_path, tokens=token_file(tmp_path), short=0) as service:
        client = keyed_client(service, tmp_path / "key", token=ALICE)
        job, (key,) = submit(service, client, SAMPLES, ALICE), call(service, "GET", "/keys", token=ALICE)[1]
        results_of(service, client, job, ALICE)
        upload = next(tmp_path.glob(".vulkhe/*/*/uploads/*/00000000"))

        def bob(*arguments):
            return call(service, *arguments, token=BOB)

        assert (
            bob("GET", "/keys")[1]
            == bob("GET", "/jobs")[1]
            == bob("GET", f"/uploads/{upload.parent.name}")[1]
            == []
        )
        parts = bob("GET", f"/models/score/keys/{key}")[1]
        assert not any(part["is_stored"] for part in parts)
        for method, path in [("GET", job), ("GET", f"{job}/reply"), ("DELETE", job)]:
            assert code(bob(method, path)) == (404, "not_found")
        assert code(bob("POST", RUN, client.encrypt(SAMPLES[:1]).to_bytes())) == (409, "keys_missing")
        hers = {"upload": upload.parent.name, "bytes": upload.stat().st_size}
        assert code(bob("POST", "/models/score/jobs", hers)) == (409, "upload_incomplete")
        assert bob("PUT", f"/models/score/uploads/{upload.parent.name}/0", b"junk")[0] == 204
        for part in parts:
            assert bob("PUT", f"/models/score/keys/{key}/{part['name']}", hers | {"bytes": 4})[0] == 204
        assert bob("DELETE", f"/keys/{key}")[0] == 204 and bob("GET", "/jobs/..%2F..%2Fqueue")[0] == 400
    with serve(tmp_path, tokens=tmp_path / "tokens", short=0) as service:
        for own in (job, submit(service, client, SAMPLES, ALICE)):
            assert_within(results_of(service, client, own, ALICE), score(SAMPLES))


def test_sizes_are_refused_before_the_body_is_read(tmp_path):
    with serve(tmp_path, request_limit=1, quota=1 << 20) as service:
        limit = call(service, "GET", "/models/score")[1]["most_request_bytes"]
        block = f"/models/score/uploads/{NAME}"
        for method, path, length in [
            ("POST", RUN, limit + 1),
            ("PUT", f"{block}/0", 5 << 20),
            ("PUT", f"{block}/1", 1),
            ("POST", "/models/score/jobs", 5000),
        ]:
            assert code(call(service, method, path, Content_Length=length)) == (413, "too_large")
        assert code(call(service, "POST", RUN, iter([b"x"]))) == (411, "length_required")
        answers = [
            call(service, "PUT", f"/models/score/uploads/{own:032x}/0", bytes(1 << 18)) for own in range(5)
        ]
        assert [own[0] for own in answers] == [204] * 4 + [403] and "quota of 1 MiB" in answers[4][1][
            "message"
        ]


def test_bad_calls_get_problems_that_name_the_cause(tmp_path):
    with serve(tmp_path) as service:
        request = keyed_client(service, tmp_path / "key").encrypt(SAMPLES[:1]).to_bytes()
        other = vulkhe.Client(toy(np.square, SAMPLES).interface).encrypt(SAMPLES[:1]).to_bytes()
        for method, path, body, expected in [
            ("POST", RUN, b"", (400, "malformed")),
            ("POST", RUN, b"a,b\n1,2\n", (422, "damaged")),
            ("POST", RUN, request[:-500], (422, "damaged")),
            ("POST", RUN, other, (409, "other_program")),
            ("POST", "/models/score/jobs", b"{", (400, "malformed")),
            ("PUT", f"/models/score/uploads/{NAME}/0?hash={NAME}", b"x", (422, "damaged")),
            ("PUT", f"/models/score/uploads/{NAME}/-1", b"x", (400, "malformed")),
            (
                "PUT",
                f"/models/score/keys/{NAME}/{NAME}",
                {"upload": NAME, "bytes": 1},
                (409, "other_program"),
            ),
            ("GET", "/models/%2e%2e%2fscore/interface", None, (404, "not_found")),
            ("GET", "/nothing", None, (404, "not_found")),
            ("PATCH", "/models", None, (405, "malformed")),
        ]:
            assert code(call(service, method, path, body)) == expected, path
        assert call(service, "POST", RUN, request)[1] == call(service, "POST", RUN, request)[1]


def test_a_full_queue_and_a_high_rate_get_429_and_clients_come_back(tmp_path):
    with serve(tmp_path, queue=1, workers=1) as service:
        remote, links = connect(service), [stalled_run(service) for _ in range(2)]
        eventually(lambda: metric(service, "short_runs") == 2)
        answer = call(service, "POST", RUN, b"x")
        assert code(answer) == (429, "busy") and int(answer[2]["Retry-After"]) > 0
        with ThreadPoolExecutor() as pool:
            later = pool.submit(remote.predict, SAMPLES)
            eventually(lambda: metric(service, "calls_total", "429") > 1)
            links[0].close()
            assert_within(later.result(), score(SAMPLES))
        links[1].close()
    with serve(tmp_path, rate=2, tokens=token_file(tmp_path)) as service:
        eventually(lambda: call(service, "GET", "/models", token=ALICE)[0] == 429)
        assert call(service, "GET", "/models", token=BOB)[0] == 200


def test_slow_senders_time_out(tmp_path):
    with serve(tmp_path, timeout=0.3) as service:
        with opened(service) as mute, opened(service, "GET /mod") as halted, stalled_run(service) as stalled:
            assert mute.recv(100)[:12] in (b"", b"HTTP/1.1 408") and halted.recv(100)[:12] in (
                b"",
                b"HTTP/1.1 408",
            )
            assert stalled.recv(100).startswith(b"HTTP/1.1 408")


def test_clients_share_a_budget_and_the_weights(tmp_path):
    with serve(tmp_path) as service:
        connect(service).predict(SAMPLES[:1])
        one, each = metric(service, "memory_bytes"), program().interface.key_bytes
    with serve(tmp_path, memory=int(one + 2.5 * each), workers=1) as service:
        remotes = [connect(service) for _ in range(4)]
        for number in [0, 1, 2, 0, 3, 0, 2]:
            assert_within(remotes[number].predict(SAMPLES[:1]), score(SAMPLES[:1]))
        assert [metric(service, own) for own in ("key_sets", "key_loads_total", "evictions_total")] == [
            3,
            4,
            1,
        ]
    with serve(tmp_path, memory=int(one), workers=3) as service, ThreadPoolExecutor(8) as pool:
        found = pool.map(lambda row: connect(service).predict(row), SAMPLES[:8])
        assert_within(np.concatenate(list(found)), score(SAMPLES[:8]))
        assert metric(service, "memory_bytes") <= one


def test_jobs_report_progress_fill_the_queue_and_can_be_cancelled(tmp_path):
    def state(job):
        return call(service, "GET", job)[1]

    def deep(x):
        return reduce(lambda x, _: np.sin(x), range(30), x)

    # Its requests are small, and take far longer than this test waits.
    endless = toy(deep, ranges=(-1, 1), records=1, insecure_degree=2048)
    with serve(tmp_path, endless, short=0, queue=2) as service:
        client, each = keyed_client(service, tmp_path / "key"), endless.interface.records_per_pack
        jobs = [submit(service, client, np.ones(count)) for count in (200 * each, 1)]
        eventually(lambda: 0 < state(jobs[0])["progress"] < 1)
        assert [state(job)["state"] for job in jobs] == ["running", "queued"]
        assert code(call(service, "GET", f"{jobs[1]}/reply")) == (409, "not_finished")
        assert code(call(service, "POST", RUN, client.encrypt([0]).to_bytes())) == (429, "busy")
        assert call(service, "DELETE", jobs[0])[0] == 204 and call(service, "GET", jobs[0])[0] == 404
        assert_within(results_of(service, client, jobs[1]), [deep(1.0)])
    assert not [own for own in tmp_path.glob(f".vulkhe/tenants/*{jobs[0]}/**/*") if own.is_file()]


def test_one_request_is_a_job_for_each_model_that_it_serves(tmp_path):
    vulkhe.compile(lambda x: -score(x), SAMPLES, like=program().interface).save(tmp_path / "negated.vkhp")
    with serve(tmp_path, short=0) as service:
        client = keyed_client(service, tmp_path / "key")
        request = client.encrypt(SAMPLES).to_bytes()
        jobs = [
            call(service, "POST", f"/models/{own}/run", request)[1]["job"]
            for own in ("score", "negated", "score")
        ]
        assert jobs[0] == jobs[2]
        for job, sign in zip(jobs, [1, -1], strict=False):
            assert_within(results_of(service, client, f"/jobs/{job}"), sign * score(SAMPLES))
        again = {"upload": jobs[0], "bytes": len(request)}
        assert code(call(service, "POST", "/models/negated/jobs", again)) == (409, "other_program")


def test_a_burst_of_submissions_is_answered(tmp_path):
    with serve(tmp_path) as service, ThreadPoolExecutor(60) as pool:
        request = keyed_client(service, tmp_path / "key").encrypt(SAMPLES[:1]).to_bytes()
        names = [f"{number:032x}" for number in range(60)]
        assert all(
            call(service, "PUT", f"/models/score/uploads/{name}/0", request)[0] == 204 for name in names
        )
        uploads = [{"upload": name, "bytes": len(request)} for name in names]
        assert set(pool.map(lambda own: call(service, "POST", "/models/score/jobs", own)[0], uploads)) == {
            202
        }
        eventually(lambda: metric(service, "jobs_total", "done") == 60)


def test_a_job_outlives_a_stop_and_a_change_of_its_model(tmp_path):
    records = slow(tmp_path)
    with Process(tmp_path, "--short=0") as server:
        client = keyed_client(server, tmp_path / "key")
        jobs = [submit(server, client, records) for _ in range(2)]
        server.process.send_signal(signal.SIGTERM)
        assert server.process.communicate() and server.process.returncode == 0
        toy(np.square, SAMPLES).save(tmp_path / "score.vkhp")
        server.start()
        for job in jobs:
            assert_within(results_of(server, client, job), score(records))
        assert metric(server, "jobs_total") > 0


def test_nothing_is_lost_to_kills(tmp_path):
    records, chance = slow(tmp_path)[::20], random.Random(0)
    with Process(tmp_path, "--short=0") as server, ThreadPoolExecutor() as pool:
        client, jobs = keyed_client(server, tmp_path / "key"), []
        remotes = [connect(server, patience=60) for _ in range(2)]
        predictions = [pool.submit(own.predict, records) for own in remotes]
        for _ in range(3):
            jobs.append(submit(server, client, records))
            time.sleep(chance.uniform(0, 0.1))
            server.kill()
            server.start()
        for found in [own.result() for own in predictions] + [
            results_of(server, client, job) for job in jobs
        ]:
            assert_within(found, score(records))


def test_a_full_disk_acknowledges_nothing_and_loses_nothing(tmp_path):
    records = slow(tmp_path)
    with Process(tmp_path, "--short=0", stderr=subprocess.DEVNULL) as server:
        client = keyed_client(server, tmp_path / "key")
        jobs = [submit(server, client, records) for _ in range(2)]
        # Writes beyond this size fail, as on a full disk.
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (1000, resource.RLIM_INFINITY))
        refusal(vulkhe.ServiceError, connect(server).send_keys, "507", "disk is full")
        eventually(lambda: call(server, "GET", jobs[1])[1]["state"] == "running")
        eventually(lambda: len(list(tmp_path.glob(f".vulkhe/tenants/*{jobs[1]}/claims/*[0-9]"))) > 1)
        resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        for job in jobs:
            assert_within(results_of(server, client, job), score(records))


def test_files_come_change_and_go_and_a_damaged_one_changes_nothing(tmp_path, caplog):
    with serve(tmp_path, keep=0, short=0) as service:
        client = keyed_client(service, tmp_path / "key")
        (tmp_path / "score.vkhp").write_bytes(program().to_bytes()[:500])
        program().save(tmp_path / 'a"b.vkhp')
        eventually(lambda: "score stays as it was" in caplog.text and "is not served" in caplog.text)
        job = submit(service, client, SAMPLES)
        program().save(tmp_path / "second.vkhp")
        (tmp_path / "score.vkhp").unlink()
        eventually(lambda: [own["name"] for own in call(service, "GET", "/models")[1]] == ["second"])
        eventually(lambda: call(service, "GET", job)[0] == 404)
        assert metric(service, "jobs_total", "done") == 1 and len(call(service, "GET", "/keys")[1]) == 1


def test_old_uploads_and_temporary_keys_go_and_kept_keys_stay(tmp_path):
    with serve(tmp_path, keep=1) as service:
        kept, temporary = connect(service, secret=tmp_path / "key"), connect(service)
        for remote in (kept, temporary):
            remote.send_keys()
        call(service, "PUT", f"/models/score/uploads/{NAME}/0", b"old")
        for path in (tmp_path / ".vulkhe").rglob("*"):
            os.utime(path, (time.time() - 3600,) * 2)
        call(service, "PUT", f"/models/score/uploads/{NAME[::-1]}/0", b"new")
        eventually(lambda: call(service, "GET", f"/uploads/{NAME}")[1] == [])
        eventually(lambda: temporary.missing_key_bytes() == temporary.interface.key_bytes)
        assert call(service, "GET", f"/uploads/{NAME[::-1]}")[1] == [0] and kept.missing_key_bytes() == 0
        before = metric(service, "calls_total", "PUT")
        assert_within(kept.predict(SAMPLES), score(SAMPLES))
        assert metric(service, "calls_total", "PUT") == before


def test_a_job_that_keeps_killing_its_server_fails(tmp_path):
    with serve(tmp_path, short=0) as service:
        request = keyed_client(service, tmp_path / "key").encrypt(SAMPLES[:1]).to_bytes()
        call(service, "PUT", f"/models/score/uploads/{NAME}/0", request)
        claims = next(tmp_path.glob(".vulkhe/tenants/*")) / "jobs" / NAME / "claims"
        claims.mkdir(parents=True)
        lapsed = {"renewed": {"secs_since_epoch": 1, "nanos_since_epoch": 0}, "progress": 0, "deaths": 32}
        (claims / "00000031").write_text(json.dumps(lapsed))
        assert call(service, "POST", "/models/score/jobs", {"upload": NAME, "bytes": len(request)})[0] == 202
        problem = eventually(lambda: call(service, "GET", f"/jobs/{NAME}")[1]["problem"])
        assert "died 32 times" in problem["message"]
