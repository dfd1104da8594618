"""Programs written against a release keep working, and its pickles keep loading."""

import contextlib
import pickle
from pathlib import Path

import numpy as np
import pytest
import vulkhe
from conftest import assert_within
from release import SPREAD, VALUES, listing, prices

RELEASES = sorted(path.parent for path in Path(__file__).parents[2].glob("tests/released/*/python-api.txt"))
assert RELEASES
pytestmark = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def test_every_name_and_argument_is_still_there(folder):
    assert set((folder / "python-api.txt").read_text().splitlines()) - set(listing()) == set()


def test_a_programs_pickles_load_and_work(folder):
    stored = pickle.loads((folder / "python-pickle").read_bytes())
    server = stored["server"]
    client = vulkhe.Client.load_secret(server.program.interface, folder / "python-client")
    for reply in [stored["reply"], server.run(stored["request"]), server.run(client.encrypt(VALUES))]:
        assert_within(client.decrypt(reply), VALUES**2 + 1)
    assert stored["plan"] == server.program.plan


def test_the_schemes_pickles_load_and_work(folder):
    stored = pickle.loads((folder / "python-pickle").read_bytes())
    secret, value = (
        vulkhe.SecretKey.load_secret(stored["parameters"], folder / "python-secret"),
        stored["managed"],
    )
    for circuit in stored["circuits"]:
        value = value.apply(circuit)
    assert_within(secret.decrypt(value.download()).decode()[0], (2 * VALUES[0]) ** 2 + (4 * VALUES[1]) ** 2)
    assert_within(secret.decrypt(stored["public_key"].encrypt(stored["plaintext"])).decode()[:3], VALUES)
    for array in stored["arrays"]:
        assert_within(array.decrypt(secret), VALUES)


def test_further_pickles_load(folder):
    stored = pickle.loads((folder / "python-further-pickle").read_bytes())
    assert stored["report"] == stored["parameters"].bootstrap_report and stored["report"].max_value == 2
    assert stored["context"].public_key.encrypt(1).level == 0
    assert stored["inputs"] == (vulkhe.Input("x", (), ()),) and "degree" in stored["functions"][0].method
    assert stored["error"].records == range(2, 4) and not stored["error"].reasons


def test_an_exchange_of_several_packs_splits_and_joins(folder):
    interface = interface_of(program := spread_program(folder))
    client = vulkhe.Client.load_secret(interface, folder / "spread-client")
    server = vulkhe.Server(program, vulkhe.EvaluationKeys.load(interface, folder / "spread-keys"), "cpu")
    parts = vulkhe.Request.load(interface, folder / "spread-request").split()
    reply = vulkhe.Reply.join(map(server.run, parts))
    assert len(parts) > 1 and reply.to_bytes() == (folder / "spread-reply").read_bytes()
    assert_within(client.decrypt(reply), prices() @ SPREAD)


def spread_program(folder):
    data = (folder / "spread-program").read_bytes()
    with pytest.warns(UserWarning, match="wrap around") if data[4] == 1 else contextlib.nullcontext():
        return vulkhe.Program.from_bytes(data)


def test_a_record_that_wraps_around_blames_no_other(folder):
    program = spread_program(folder)
    client = vulkhe.Client(interface_of(program))
    server = vulkhe.Server(program, client.evaluation_keys(), "cpu")
    for price in range(20, 200, 9):
        records = np.vstack([prices()[:3], [np.nan] * 5, [0] + [price] * 4])
        reply = pickle.loads(pickle.dumps(server.run(client.encrypt(records, on_refusal="nan"))))
        found, reasons = client.decrypt(reply, on_refusal="nan", return_reasons=True)
        assert "missing" in reasons[3] and not any("takes" in reasons.get(row, "") for row in range(3))
        assert_within(np.where(np.isnan(found), 0, found - records @ SPREAD), np.zeros(5))


def interface_of(program):
    return vulkhe.Interface.from_bytes(program.interface.to_bytes(), allow_insecure=True)
