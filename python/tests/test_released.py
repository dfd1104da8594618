"""Programs written against a release keep working, and its pickles keep loading."""

import pickle
from pathlib import Path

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
    interface = vulkhe.Interface.from_bytes(
        (program := spread_program(folder)).interface.to_bytes(), allow_insecure=True
    )
    client = vulkhe.Client.load_secret(interface, folder / "spread-client")
    server = vulkhe.Server(program, vulkhe.EvaluationKeys.load(interface, folder / "spread-keys"), "cpu")
    parts = vulkhe.Request.load(interface, folder / "spread-request").split()
    reply = vulkhe.Reply.join(map(server.run, parts))
    assert len(parts) > 1 and reply.to_bytes() == (folder / "spread-reply").read_bytes()
    assert_within(client.decrypt(reply), prices() @ SPREAD)


def spread_program(folder):
    return vulkhe.Program.load(folder / "spread-program")
