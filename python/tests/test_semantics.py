"""Views, writes and dtypes are NumPy's, or are refused."""

import copy

import numpy as np
import pytest
import vulkhe
from conftest import assert_within, encrypted, refusal, toy, uniform

# Nothing is near a tie, for the thresholds of 0 and ±0.5.
X = np.round(uniform(12, 2, 3) * 2 - 0.5) / 2 + 0.25 + uniform(12, 2, 3, seed=1) / 10


def masked_rows(x):
    y = x.copy()
    y[x[:, 0] > 0] = [1, 2, 3]
    y[1, x[0] < 0] = 5
    return y


def through_views(x):
    column, flat = x.T[1], x.reshape(-1)
    column *= 2
    flat[flat > 0.5] = 0.5
    np.einsum("ii->i", x[:, :2])[:] += 1
    return x


def through_copies(x):
    for own in [
        x.T.reshape(-1),
        x[[0, 1]],
        x.flatten(),
        x.copy("F"),
        copy.copy(x),
        copy.deepcopy(x),
        x[0, 0],
    ]:
        own += 1
    return x


def into_outs(x):
    y, z = np.zeros_like(x), np.ones_like(x, shape=3)
    np.maximum(x, 0, out=y)
    np.add(y, 5, out=y, where=[True, False, True])
    y.sum(0, out=z)
    return x + z


def scalars_in_place(x):
    first, box = x[0, 0], x[0, 1, ...]
    alias = first
    alias += 10
    box += 20
    return first + alias + x[0, 1]


def counting(x):
    count, seen = np.zeros(3, int), np.zeros_like(x[0], bool)
    for row in x:
        count += row > 0
        seen += row > 0.5
    half = np.zeros_like(count)
    half[0] = 2.9
    return np.stack([count >= 1, count == 2, seen, half])


@pytest.mark.parametrize(
    "function",
    [
        masked_rows,
        through_views,
        through_copies,
        into_outs,
        scalars_in_place,
        counting,
        lambda x: np.hstack([(x[0] > 0) @ (x[1] > 0), np.diff(x[0] > 0), (x[1] > 0).any(), (x[1] > 0).all()]),
        lambda x: np.heaviside((x > 0).sum(0) - 1, 0.25),
        lambda x: np.add.reduce(x, initial=1) + x.sum(0, where=np.eye(2, 3) > 0) + np.max(x, initial=-np.inf),
        lambda x: np.tensordot(x, [1, 2, 3], np.int64(1)) + np.einsum(x, [..., 0], x, [..., 0]),
        lambda x: np.clip(x, 0.3, -0.3) + (np.zeros_like(x) >= 0) + x.astype(np.float32),
    ],
)
def test_it_is_numpys_result(function):
    program = toy(function, X, 0.01)
    assert_within(program.simulate(X), [function(x.copy()) for x in X], 0.01)


def test_a_model_that_writes_to_its_input_leaves_the_samples_alone():
    samples = X.copy()
    found = encrypted(toy(through_views, samples), X[:2])
    assert np.array_equal(samples, X)
    assert_within(found, [through_views(x.copy()) for x in X[:2]])


def into_integers(x):
    y = np.zeros_like(x, dtype=int)
    y[0] = x[0]
    return y


def several_through_a_mask(x):
    x[0, x[1] > 0] = [1, 2, 3]
    return x


def into_a_plain_array(x):
    y = np.zeros(3)
    np.maximum(x[0], 9, out=y)
    return x + 2 * y


def into_a_view_of_a_plain_array(x):
    flags = np.zeros((2, 3), bool)
    first = flags[0]
    first |= x[0] > 99
    return x * flags


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (into_integers, ["rounding to int64"]),
        (several_through_a_mask, ["several values", "np.where"]),
        (into_a_plain_array, ["plain array", "zeros_like"]),
        (into_a_view_of_a_plain_array, ["plain array", "zeros_like"]),
        (lambda x: x.sum(dtype=int), ["rounding to int64"]),
        (lambda x: (x > 0).mean(dtype=int), ["rounding to int64"]),
        (lambda x: np.add(x, 1, dtype=np.int32, casting="unsafe"), ["rounding to int32"]),
        (lambda x: (x > 9).astype(np.uint8) - (x > 99), ["wrapping around in uint8", "-1 to 1"]),
        (lambda x: (x > 9).astype(np.int8) * 100 * 2, ["wrapping around in int8", "0 to 200"]),
        (lambda x: x.astype(bool), ["true or false", "x > 0"]),
        (lambda x: x.astype(complex), ["complex128"]),
        (lambda x: x.astype(np.float16).astype(float) > 0.3, ["float16"]),
        (lambda x: np.add(x, 1, where=x > 0), ["`where` and no `out`"]),
        (lambda x: np.where(x > 0), ["two sides"]),
        (lambda x: x.iloc[0], ["`iloc`"]),
    ],
)
def test_what_reals_cannot_do_is_refused_by_line(function, words):
    refusal(vulkhe.UnsupportedError, lambda: toy(function, X), "test_semantics.py:", *words)


def test_a_read_only_view_stays_so():
    refusal(vulkhe.InputError, lambda: toy(lambda x: x.diagonal().fill(0), X), "read-only")


def test_a_scratch_array_is_left_usable():
    scratch = np.ones(3)
    program = toy(lambda x: np.multiply(x[0], 2, out=scratch) + 1, X)
    assert_within(program.simulate(X), 2 * X[:, 0] + 1)
    refusal(vulkhe.UnsupportedError, lambda: toy(lambda x: np.negative(x[0], out=scratch) + scratch, X))
    assert np.isfinite(scratch).all()


@pytest.mark.parametrize(
    "function",
    [
        np.mean,
        np.linalg.norm,
        np.cumsum,
        lambda x: x.ravel().std(),
        lambda x: x - x.max(),
        lambda x: np.sum((x - 1) ** 2),
        lambda x: x.dot(x),
    ],
)
def test_reducing_a_record_of_one_number_is_taken_for_a_mistake(function):
    refusal(vulkhe.InputError, lambda: toy(function, X[:, 0, 0]), "one record at a time", "samples[None]")


def test_other_reductions_of_few_numbers_are_meant():
    column = X[:, 0, 0]
    assert_within(toy(lambda x: np.sum(x * np.arange(3)) + np.dot(x, 2), column).simulate(column), 5 * column)
    assert_within(toy(lambda x: np.mean(x.sum()), X).simulate(X), X.sum((1, 2)))
