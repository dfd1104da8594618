"""A trace that differs from its model is refused, and a faithful one is not."""

import itertools
import time

import numpy as np
import pytest
import vulkhe
from conftest import assert_within, refusal, toy, uniform
from vulkhe import _comparison, _native

X = uniform(40, 3)


def unfaithful(where):
    """It differs from its trace on the records for which that holds."""
    return lambda x: x + 1 if isinstance(x, np.ndarray) and where(x) else x


def test_any_one_sample_shows_a_difference_before_anything_is_compiled(monkeypatch):
    monkeypatch.delattr(_native, "compile")
    for number in range(0, len(X), 3):
        model = unfaithful(lambda x, number=number: np.array_equal(x, X[number]))
        refusal(
            vulkhe.UnsupportedError, lambda model=model: toy(model, X), f"sample {number},", "trace gives"
        )


def test_extreme_samples_are_compared_however_little_time_there_is(monkeypatch):
    monkeypatch.setattr(_comparison, "SAMPLE_SECONDS", 0)
    samples = uniform(5000, 3)
    samples[1234, 1] = -7
    refusal(vulkhe.UnsupportedError, lambda: toy(unfaithful(lambda x: x[1] == -7), samples), "sample 1234,")


def test_a_slow_model_is_compared_only_for_a_while(monkeypatch):
    monkeypatch.setattr(_comparison, "SAMPLE_SECONDS", 0.01)
    monkeypatch.setattr(_comparison, "PROBE_SECONDS", 0.01)
    calls = []
    toy(lambda x: calls.append(time.sleep(0.01)) or x, X)
    assert len(calls) == 1 + 2 * _comparison.FEWEST_RECORDS


def test_probes_show_what_no_sample_does():
    alike = X[:, :1] + X / 100
    for model, samples, options in [
        (unfaithful(lambda x: x[0] - x[1] > 0.5), alike, {}),
        (unfaithful(lambda x: x[2] > 1.02), X, {}),
        (unfaithful(lambda x: x[2] > 4), X, {"ranges": (-1, 5)}),
        (unfaithful(lambda x: x[1] < 0.1), None, {"ranges": ([0, 0], 1)}),
        (lambda x: x.astype(np.float16), [[1.0], [100.0]], {}),
    ]:
        with pytest.raises(vulkhe.UnsupportedError, match="within the inputs' ranges"):
            toy(model, samples, **options)


def test_a_difference_on_records_that_are_refused_anyway_does_not_count():
    assert_within(toy(unfaithful(lambda x: x[0] > 2.5), X).simulate(X), X)


def test_probes_may_leave_a_models_domain():
    def checked_root(x):
        if isinstance(x, np.ndarray) and x.min() <= 0:
            raise ValueError("it must be positive")
        return np.sqrt(x) + np.log(x)

    assert_within(toy(checked_root, X + 2).simulate(X + 2), np.sqrt(X + 2) + np.log(X + 2))


def test_a_tie_is_left_to_the_gap():
    steps = np.linspace(-1, 1, 9)
    program = toy(lambda x: x >= 0, steps, 0.01, gap=0.1)
    assert_within(program.simulate([-0.25, 0.25]), [0, 1], 0.01)
    refusal(vulkhe.Error, lambda: toy(lambda x: x >= 0, steps, 0.01).simulate([0.0]))


def test_chance_and_state_are_refused():
    random, counter, weights, kept = np.random.default_rng(0), itertools.count(), np.ones(3), []

    def decaying(x):
        weights[:] *= 0.9
        return x @ weights

    def remembering(x):
        kept.append(x)
        return x - kept[0]

    for model in [
        lambda x: x + random.random(3),
        lambda x: x + next(counter),
        decaying,
        remembering,
        remembering,
    ]:
        refusal(vulkhe.UnsupportedError, lambda model=model: toy(model, X), "keep state")


def test_samples_of_integers_must_mean_the_same_as_reals():
    pixels = np.array([[0, 255], [200, 17]], np.uint8)

    def halved(x):
        x[0] = x[0] / 2
        return x

    def scaled(x):
        x /= 255
        return x

    for model, samples in [
        (lambda x: x - 128, pixels),
        (halved, pixels.astype(int)),
    ]:
        with pytest.raises(vulkhe.UnsupportedError, match=f"{samples.dtype}.*astype"):
            toy(model, samples)
    assert_within(toy(lambda x: x + x, pixels > 9).simulate(pixels > 9), pixels > 9)
    assert_within(toy(lambda x: x - 128, pixels.astype(float)).simulate(pixels), pixels - 128.0)
    for model in [lambda x: x / 255, scaled]:
        assert_within(toy(model, pixels).simulate(pixels), pixels / 255)
