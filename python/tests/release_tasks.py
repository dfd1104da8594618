"""Writes what senders, totals and searches store, for `test_released_tasks.py` to open."""

import pickle
import shutil
import tempfile
from pathlib import Path

import numpy as np
import vulkhe
from serving import connect, serve
from vulkhe import search, totals

RECORDS = {"age": [30.0, 41.0, 50.0], "town": ["Oslo", "Lima", "Oslo"]}
# More than a block of them.
ROWS, PAYLOADS = np.eye(16)[np.arange(40) % 16], 1000 * np.arange(40)
ORDERS, TASTE, PRICES = np.eye(3), np.array([0.5, 1.0, 2.0]), np.array([3.0, 1.0, 4.0])


def write_totals(folder):
    statistics = {
        "mean": totals.mean("age", by="town"),
        "variance": totals.variance("age"),
        "ages": totals.histogram("age", [0, 40, 120]),
    }
    interface = totals.plan({"age": (0, 120), "town": ["Oslo", "Lima"]}, statistics, most_records=9)
    with serve(folder, interface) as service:
        remote = connect(service, secret=folder / "secret")
        collection = remote.collection("kept")
        sender = vulkhe.connect_sender(remote.url, "kept", collection.fingerprint)
        sender.send(request := sender.encryptor.encrypt(RECORDS))
    return {"request": request, "fingerprint": collection.fingerprint, "plan": interface.plan}


def write_search(folder):
    interface = search.plan(16, threshold=0.5, gap=0.4, payloads=1, most_rows=99, insecure_degree=64)
    with serve(folder, interface) as service:
        collection = connect(service, secret=folder / "secret").collection("kept")
        collection.add(ROWS, PAYLOADS)
        collection.remove([3])
    client = vulkhe.Client.load_secret(interface, folder / "secret")
    for index in [
        search.Index(client, ROWS, PAYLOADS, folder=folder / "encrypted"),
        search.Index.unencrypted(interface, ROWS, PAYLOADS, folder=folder / "unencrypted"),
    ]:
        index.remove([3])
    search.encrypt_rows(client, folder / "rows", ROWS[3:4], [7], first=len(ROWS))
    keys, query = client.evaluation_keys(), search.Query(client, ROWS[3])
    answer = search.Searcher(keys, "cpu").search(index, query)
    return {"keys": keys, "query": query, "answer": answer, "matches": client.decrypt(answer)}


def write_kept_inputs(folder):
    program = vulkhe.compile(
        lambda order, taste, prices: (order * taste) @ prices,
        (ORDERS, TASTE, PRICES),
        1e-2,
        ranges=((0, 1), (0, 2), (0, 10)),
        stored=["taste"],
        clear=["prices"],
        shareable=9,
        insecure_degree=64,
    ).with_clear_inputs(PRICES)
    client = vulkhe.Client(program.interface)
    client.save_secret(folder / "secret")
    key, stored = client.public_key(), client.encrypt_stored(TASTE)
    server = vulkhe.Server(program, client.evaluation_keys(), "cpu", stored=stored)
    request = vulkhe.Encryptor(program.interface, key).encrypt(ORDERS)
    client.decrypt(server.run(request))
    return {"server": server, "key": key, "request": request, "stored": stored}


def write_tasks(record):
    """An archive with a folder for each, which holds its files and a pickle."""
    with tempfile.TemporaryDirectory() as root:
        for name, write in [("totals", write_totals), ("search", write_search), ("kept", write_kept_inputs)]:
            (folder := Path(root) / name).mkdir()
            (folder / "pickle").write_bytes(pickle.dumps(write(folder), 5))
        shutil.make_archive(record / "tasks", "zip", root)
