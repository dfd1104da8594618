"""Searches, against NumPy. program/tests/similarity.rs has the edges of the circuit."""

import gc
import os
import pickle

import distributed
import numpy as np
import pytest
import vulkhe
from conftest import assert_within, refusal
from similar import PAYLOADS, ROWS, expected_rows, interface
from vulkhe import search


def parties(plan, device="cpu"):
    client = vulkhe.Client(plan)
    return client, search.Searcher(client.evaluation_keys(), device)


@pytest.mark.parametrize("keeper", ["client", "sender", "server"])
def test_matches_and_counts_as_rows_come_and_go(keeper, tmp_path):
    client, searcher = parties(interface())
    party = {"client": client, "sender": vulkhe.Encryptor(interface(), client.public_key())}.get(keeper)
    make = (
        (lambda *rows, **own: search.Index(party, *rows, **own))
        if party
        else (lambda *rows, **own: search.Index.unencrypted(interface(), *rows, **own))
    )
    make(ROWS[:200].astype(np.float32), PAYLOADS[:200], folder=tmp_path)
    index = search.Index.open(tmp_path, party)
    assert index.add(ROWS[200], PAYLOADS[200]) == range(200, 201)
    index.add(ROWS[201:].tolist(), PAYLOADS[201:].astype(float))
    first, *expected = expected_rows(3)
    assert (index.remove([first]), len(index), index.is_encrypted) == (1, len(ROWS) - 1, party is not None)
    query = pickle.loads(pickle.dumps(search.Query(client, ROWS[3])))
    found = client.decrypt(pickle.loads(pickle.dumps(searcher.search(index, query))), request=query)
    assert found.rows.tolist() == expected and (found.payloads == PAYLOADS[expected]).all()
    assert client.decrypt(searcher.search(index, search.Query(client, ROWS[3], "count"))) == len(expected)


def test_a_vulkan_device_finds_the_same():
    client = vulkhe.Client(interface())
    searcher = search.Searcher(client.evaluation_keys(), "vulkan", cross_check=True, validate=True)
    for index in (
        search.Index(client, ROWS, PAYLOADS),
        search.Index.unencrypted(interface(), ROWS, PAYLOADS),
    ):
        assert client.decrypt(
            searcher.search(index, search.Query(client, ROWS[5]))
        ).rows.tolist() == expected_rows(5)


def test_scores_on_a_secure_ring_and_a_temporary_folder():
    client, searcher = parties(search.plan(ROWS.shape[1]))
    index = search.Index.unencrypted(client.interface, ROWS)
    scores, folder = client.decrypt(searcher.search(index, search.Query(client, ROWS[7]))), index.folder
    assert_within(scores.values, ROWS @ ROWS[7])
    assert scores.best(1).rows.tolist() == [7] and client.interface.plan.secure
    del index
    gc.collect()
    assert not os.path.exists(folder)


def test_what_cannot_be_told_is_reported():
    client, searcher = parties(
        search.plan(2, threshold=0.5, most_matches=2, most_rows=99, insecure_degree=256)
    )
    index = search.Index(client, [[1, 0], [1, 0], [1, 0], [0, 1], [0, 0.5]])
    many, near = (searcher.search(index, search.Query(client, own)) for own in ([1, 0], [0, 1]))
    refusal(vulkhe.ResultError, lambda: client.decrypt(many), "3 rows match", "sure_matches")
    refusal(vulkhe.ResultError, lambda: client.decrypt(near), "threshold", "sure_matches")
    assert near.sure_matches(client)[0].rows.tolist() == [3]
    refusal(
        vulkhe.MismatchError,
        lambda: client.decrypt(near, request=search.Query(client, [0, 1])),
        "another query",
    )


def test_mistakes_are_named_and_leave_nothing(tmp_path):
    client = vulkhe.Client(interface())

    def of(*rows):
        return lambda: search.Index(client, *rows, folder=tmp_path / "index")

    refusal(vulkhe.InputError, of(ROWS), "missing", "2 for each")
    refusal(vulkhe.InputError, of(ROWS, PAYLOADS.T), "shape")
    refusal(vulkhe.InputError, of(ROWS, PAYLOADS + 0.5), "whole")
    refusal(vulkhe.InputError, of(ROWS, -PAYLOADS), "from 0")
    refusal(vulkhe.InputError, of(2 * ROWS, PAYLOADS), "normalize")
    refusal(vulkhe.InputError, of(ROWS[:, 1:], PAYLOADS), "shape")
    refusal(vulkhe.InputError, lambda: search.Index(client.interface, ROWS), "unencrypted")
    refusal(vulkhe.InputError, lambda: search.Query(client, ROWS[:2]), "one vector")
    refusal(vulkhe.FileError, lambda: search.Index.open(tmp_path), "no catalogue")
    assert not list(tmp_path.iterdir())


def test_shards_over_dask():
    client = vulkhe.Client(interface())
    index, options = search.Index(client, ROWS, PAYLOADS), {"dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        vulkhe.dask.Searcher(client.evaluation_keys(), "cpu", cluster=cluster) as searcher,
    ):
        for shards in (None, 5):
            found = client.decrypt(searcher.search(index, search.Query(client, ROWS[9]), shards=shards))
            assert found.rows.tolist() == expected_rows(9)
