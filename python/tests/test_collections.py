"""Senders, totals, searches and kept inputs, through the service."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import vulkhe
from conftest import assert_within, refusal, toy, uniform
from serving import SAMPLES, TOKENS, call, connect, eventually, score, serve, token_file
from similar import PAYLOADS, ROWS, expected_rows, interface
from vulkhe import search, totals

SUMS = totals.plan(statistics={"sum": totals.sum()}, shape=4, range=(-1, 1), most_records=30)


def sender_to(service, collection, token=None):
    url = f"{service.url}/models/score"
    return vulkhe.connect_sender(url, collection.name, collection.fingerprint, token, allow_insecure=True)


def test_replicas_fold_each_request_once_and_keep_the_total(tmp_path):
    with serve(tmp_path, SUMS) as first, serve(tmp_path, SUMS) as second:
        collection = connect(first, secret=tmp_path / "key").collection("round-1")
        senders = [sender_to(own, collection) for own in (first, second)]
        requests = [senders[0].encryptor.encrypt(SAMPLES[own : own + 2]) for own in range(0, 24, 2)]
        with ThreadPoolExecutor(4) as pool:
            list(
                pool.map(
                    lambda pair: pair[0].send(pair[1]), [(own, each) for each in requests for own in senders]
                )
            )
        refusal(vulkhe.ServiceError, lambda: senders[0].send(SAMPLES[:7]), "24 of at most 30")
    with serve(tmp_path, SUMS) as later:
        remote = connect(later, secret=tmp_path / "key")
        collection = remote.collection("round-1", create=False)
        assert_within(collection.total()["sum"], SAMPLES[:24].sum(0), 1e-13)
        assert collection.size == 24 and remote.collection("round-2").total()["sum"].tolist() == [0] * 4
        refusal(vulkhe.MismatchError, lambda: remote.predict(SAMPLES), "totals")
        assert call(later, "POST", "/models/score/run", requests[0].to_bytes())[0] == 409
        collection.delete()
        refusal(vulkhe.ServiceError, collection.total, "no collection")


def test_another_token_can_only_add(tmp_path):
    with serve(tmp_path, SUMS, tokens=token_file(tmp_path)) as service:
        collection, path = (
            connect(service, token=TOKENS[0]).collection("ours"),
            "/models/score/collections/ours",
        )
        sender_to(service, collection, TOKENS[1]).send(SAMPLES[0])
        assert_within(collection.total()["sum"], SAMPLES[0], 1e-15)
        for method, rest in [("GET", "/total"), ("GET", "/jobs"), ("DELETE", "")]:
            assert call(service, method, path + rest, token=TOKENS[1])[0] == 403
        assert call(service, "GET", f"{path}/key")[0] == 401
        other = connect(service, token=TOKENS[1])
        refusal(vulkhe.ServiceError, lambda: other.collection("ours"), "another name")
        wrong = other.collection("theirs").fingerprint
        refusal(
            vulkhe.MismatchError,
            lambda: vulkhe.connect_sender(other.url, "ours", wrong, TOKENS[1]),
            "fingerprint",
        )
        refusal(vulkhe.InputError, lambda: other.collection("../ours"), "letters")


def test_an_index_of_the_client_and_its_senders(tmp_path):
    with serve(tmp_path, interface(), tokens=token_file(tmp_path)) as service:
        collection = connect(service, token=TOKENS[0]).collection("rows")
        sender = sender_to(service, collection, TOKENS[1])
        with ThreadPoolExecutor(2) as pool:
            parts = [
                pool.submit(own.add, ROWS[part], PAYLOADS[part])
                for own, part in [(collection, slice(150)), (sender, slice(150, None))]
            ]
        numbers = np.concatenate([own.result() for own in parts])
        assert sorted(numbers) == list(range(300))
        first, *expected = expected_rows(3)
        assert collection.remove(numbers[[first]]) == 1 and collection.size == 299
        found, order = collection.search(ROWS[3]), np.argsort(numbers[expected])
        assert (found.rows == numbers[expected][order]).all() and (
            found.payloads == PAYLOADS[expected][order]
        ).all()
        assert collection.search(ROWS[3], "count") == len(expected)
        assert (
            call(service, "POST", "/models/score/collections/rows/removals", {"rows": [0]}, TOKENS[1])[0]
            == 403
        )
        refusal(vulkhe.InputError, lambda: collection.remove([300]), "no row 300")


def test_the_servers_own_index_serves_any_client_and_can_change(tmp_path):
    with serve(tmp_path, interface()) as service:
        refusal(vulkhe.ServiceError, lambda: connect(service).collection("server"), "no index of its own")
        index = search.Index.unencrypted(interface(), ROWS, PAYLOADS, folder=tmp_path / "score.index")
        assert connect(service).collection("server").search(ROWS[4]).rows.tolist() == expected_rows(4)
        index.remove(expected_rows(4))
        collection = connect(service).collection("server")
        assert collection.search(ROWS[4], "count") == 0
        refusal(vulkhe.ServiceError, lambda: collection.remove([0]), "only answers")


def test_a_program_runs_senders_requests_for_the_collections_owner(tmp_path):
    with serve(tmp_path, tokens=token_file(tmp_path)) as service:
        collection = connect(service, token=TOKENS[0]).collection("scores")
        sender = sender_to(service, collection, TOKENS[1])
        request = sender.encryptor.encrypt(SAMPLES[:3])
        first, again = sender.send(request), sender.send(request)
        bad = sender.send(sender.encryptor.encrypt([SAMPLES[0], [99] * 4], on_refusal="nan"))
        refusal(vulkhe.InputError, collection.results, bad)
        found = collection.results(on_refusal="nan")
        assert (
            first == again and set(found) == {first, bad} and np.isnan(found[bad]).tolist() == [False, True]
        )
        assert_within(found[first], score(SAMPLES[:3]))
        assert call(service, "GET", f"/jobs/{first}/reply", token=TOKENS[1])[0] == 404


def test_stored_and_clear_inputs_change_while_it_serves(tmp_path):
    w, offset = uniform(4), np.array(0.5)
    program = toy(
        lambda x, w, c: x @ w + c, (SAMPLES, w, offset), ranges=(None, (-1, 1), (0, 9)), stored="w", clear="c"
    )
    with serve(tmp_path, program.with_clear_inputs(1)) as service:
        remote = connect(service, secret=tmp_path / "key")
        refusal(vulkhe.ServiceError, lambda: remote.predict(SAMPLES), "stored inputs")
        for own in (w, -w):
            remote.store(own)
            assert_within(connect(service, secret=tmp_path / "key").predict(SAMPLES), SAMPLES @ own + 1)
        program.with_clear_inputs(7).save(tmp_path / "score.vkhp")
        eventually(lambda: abs(remote.predict(SAMPLES) - (7 - SAMPLES @ w)).max() < 1e-3)
