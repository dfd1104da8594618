"""Programs written against a release keep working, and its pickles keep loading."""

import pickle
from pathlib import Path

import pytest
import vulkhe
from conftest import assert_within
from release import VALUES, listing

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
