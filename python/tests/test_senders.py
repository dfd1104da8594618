"""Public keys, stored and clear inputs, and results that may be shared."""

import pickle

import numpy as np
import pytest
import vulkhe
from conftest import assert_within, parties, refusal, toy, uniform
from sklearn.linear_model import LogisticRegression

X, W, PRICES = uniform(40, 3), np.array([0.5, -1.0, 2.0]), uniform(3, 2, low=0, high=10)


def priced(prices, x, w):
    return np.tanh(x * w) @ prices


def kept_program(**options):
    given = {"ranges": ((0, 10), None, (-2, 2)), "stored": "w", "clear": ["prices"]}
    return toy(priced, (PRICES, X, W), 1e-2, **given | options)


def test_a_sender_encrypts_and_cannot_decrypt():
    program = toy(lambda x: np.tanh(x.sum()), X)
    client, server = parties(program)
    key = vulkhe.EncryptionKey.from_bytes(program.interface, client.public_key().to_bytes())
    sender = vulkhe.Encryptor(program.interface, key, fingerprint=client.public_key().fingerprint)
    assert_within(client.decrypt(server.run(sender.encrypt(X))), np.tanh(X.sum(1)))
    assert not hasattr(sender, "decrypt") and key.fingerprint in repr(sender)
    other = vulkhe.Client(program.interface).public_key().fingerprint
    refusal(vulkhe.MismatchError, lambda: vulkhe.Encryptor(program.interface, key, fingerprint=other), other)


def test_stored_and_clear_inputs_take_new_values_with_no_new_program():
    program = kept_program()
    client, bare = parties(program)
    request = client.encrypt(X)
    refusal(vulkhe.InputError, lambda: bare.run(request), "no values")
    for seed in range(3):
        w, prices = uniform(3, low=-2, high=2, seed=seed), uniform(3, 2, low=0, high=10, seed=seed)
        server = bare.with_inputs(stored=client.encrypt_stored({"w": w})).with_inputs(clear=prices)
        assert_within(client.decrypt(server.run(request)), priced(prices, X, w), 1e-2)
    assert pickle.loads(pickle.dumps(server)).run(request).to_bytes() == server.run(request).to_bytes()
    assert_within(program.with_clear_inputs(prices).simulate(X, stored=w), priced(prices, X, w), 1e-2)
    assert [own.name for own in program.interface.inputs] == ["x"]
    assert kept_program(like=program.interface).interface.to_bytes() == program.interface.to_bytes()


def test_kept_inputs_need_no_samples():
    ends = np.ones(3)
    program = toy(lambda x, w: x @ w, ranges=((-ends, ends), (-2 * ends, 2 * ends)), stored=["w"])
    client = vulkhe.Client(program.interface)
    server = vulkhe.Server(program, client.evaluation_keys(), "cpu", stored=client.encrypt_stored(W))
    assert_within(client.decrypt(server.run(client.encrypt(X))), X @ W)


def test_mistakes_with_kept_inputs_are_named():
    program = kept_program()
    client = vulkhe.Client(program.interface)
    refusal(vulkhe.InputError, lambda: client.encrypt_stored(X), "(40, 3)", "one value")
    refusal(vulkhe.InputError, lambda: program.with_clear_inputs(PRICES + 10), "`prices`", "0 to 10")
    refusal(vulkhe.InputError, lambda: kept_program(stored="v"), "'v'", "'w'")
    refusal(vulkhe.InputError, lambda: kept_program(ranges=None), "prices", "declare")


def test_a_classifiers_results_may_be_shared_so_many_times(tmp_path):
    model = LogisticRegression().fit(X, X.sum(1) > 0)
    program = vulkhe.compile(model, X, 1e-2, shareable=100)
    client, server = parties(program)
    client.save_secret(tmp_path / "secret")
    reply = server.run(client.encrypt(X))
    found = [
        own.decrypt(reply)
        for own in (client, vulkhe.Client.load_secret(program.interface, tmp_path / "secret"))
    ]
    assert_within(found[0], model.predict_proba(X), 1e-2)
    assert (found[0] != found[1]).mean() > 0.9 and client.decryptions_left == 20
    refusal(vulkhe.LimitError, lambda: client.decrypt(reply), "80 of at most 100")
    assert program.plan.secure and "Sharing" in repr(program.plan)
    with pytest.raises(vulkhe.PlanError, match="shared"):
        vulkhe.compile(model, X, 1e-2, shareable=100, promise="measured")
