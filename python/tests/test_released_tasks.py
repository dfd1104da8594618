"""What senders, totals and searches stored with a release keeps opening, as does what they store now."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import vulkhe
from conftest import assert_within
from release_tasks import ORDERS, PRICES, RECORDS, ROWS, TASTE, write_tasks
from serving import connect
from vulkhe import search, totals

RELEASES = sorted(path.parent for path in Path(__file__).parents[2].glob("tests/released/*/tasks.zip"))


@pytest.fixture(scope="module", params=[*RELEASES, None], ids=lambda own: own.name if own else "now")
def root(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tasks")
    if not request.param:
        write_tasks(folder)
    shutil.unpack_archive((request.param or folder) / "tasks.zip", folder)
    return folder


def pickled(folder):
    return pickle.loads((folder / "pickle").read_bytes())


def test_a_total_keeps_its_records_and_knows_its_requests(root):
    stored = pickled(folder := root / "totals")
    with vulkhe.Service(folder, port=0, device="cpu") as service:
        remote = connect(service, secret=folder / "secret")
        collection = remote.collection("kept", create=False)
        sender = vulkhe.connect_sender(remote.url, "kept", stored["fingerprint"])
        sender.send(stored["request"])
        assert collection.total()["ages"].tolist() == [1, 2]
        sender.send(RECORDS)
        found = collection.total()
    assert_within([*found["mean"], found["variance"]], [40, 41, np.var(2 * RECORDS["age"], ddof=1)], 1e-9)
    client = vulkhe.Client.load_secret(stored["request"].interface, folder / "secret")
    (total := totals.Total(client.public_key())).add(stored["request"])
    assert client.decrypt(total)["ages"].tolist() == [1, 2] and stored["plan"] == client.interface.plan


def test_indexes_keep_their_rows_and_take_more(root):
    stored = pickled(folder := root / "search")
    client = vulkhe.Client.load_secret(stored["keys"].interface, folder / "secret")
    searcher, found = search.Searcher(stored["keys"], "cpu"), [stored["matches"]]
    indexes = [search.Index.open(folder / name) for name in ("encrypted", "unencrypted")]
    found += map(
        client.decrypt, [stored["answer"], *(searcher.search(own, stored["query"]) for own in indexes)]
    )
    with vulkhe.Service(folder, port=0, device="cpu") as service:
        found.append(
            connect(service, secret=folder / "secret").collection("kept", create=False).search(ROWS[3])
        )
    for own in found:
        assert (own.rows.tolist(), own.payloads.tolist()) == ([19, 35], [[19_000], [35_000]])
    indexes[0].add_file(folder / "rows")
    assert client.decrypt(searcher.search(indexes[0], search.Query(client, ROWS[3]))).payloads[2] == 7


def test_kept_inputs_and_the_count_of_decryptions_stay(root):
    stored = pickled(folder := root / "kept")
    server = stored["server"]
    client = vulkhe.Client.load_secret(server.program.interface, folder / "secret")
    assert client.decryptions_left == 6 and client.public_key().fingerprint == stored["key"].fingerprint
    assert_within(client.decrypt(server.run(stored["request"])), TASTE * PRICES, 1e-2)
    server = server.with_inputs(stored=stored["stored"], clear=2 * PRICES)
    assert_within(client.decrypt(server.run(client.encrypt(ORDERS))), 2 * TASTE * PRICES, 1e-2)
