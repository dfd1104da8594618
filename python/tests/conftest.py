import numpy as np
import pytest
import vulkhe


def toy(model, samples=None, tolerance=1e-3, **options):
    return vulkhe.compile(model, samples, tolerance, **{"insecure_degree": 128, **options})


def parties(program, device="cpu"):
    client = vulkhe.Client(program.interface)
    return client, vulkhe.Server(program, client.evaluation_keys(), device=device)


def encrypted(program, records):
    client, server = parties(program)
    return client.decrypt(server.run(client.encrypt(records)))


def assert_within(found, expected, tolerance=1e-3):
    assert np.shape(found) == np.shape(expected)
    assert np.abs(found - np.asarray(expected, float)).max(initial=0) <= tolerance


def refusal(kind, call, *words):
    with pytest.raises(kind) as caught:
        call()
    assert isinstance(caught.value, vulkhe.Error)
    assert all(word in str(caught.value) for word in words), str(caught.value)
    return caught.value


def uniform(*shape, low=-1.0, high=1.0, seed=0):
    return np.random.default_rng([seed, *shape]).uniform(low, high, shape)
