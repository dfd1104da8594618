"""Whole numbers compare exactly, and short axes can be put in order."""

import numpy as np
import pytest
import vulkhe
from conftest import assert_within, refusal, toy, uniform
from tables import check
from vulkhe import nn

WHOLE = np.random.default_rng(0).integers(0, 10, (48, 3))
PRICES = np.array([0.5, 2, -1, 7, 7, 3, 0, 1, 4, 9])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x >= 7,
        lambda x: (x[0] > x[1]) * 1.5 + (2 * x[1] - 3 <= x[2]),
        lambda x: (x == 4) | (x != x[::-1]),
        lambda x: np.isin(x, [1, 2, 3, 8, 2.5], invert=True),
        lambda x: nn.look_up(PRICES, x),
        lambda x: np.choose(np.clip(x[0] + x[1], 0, 9), PRICES),
        lambda x: np.argmax(x),
        lambda x: np.stack([x, -x]).argmin(axis=1),
        lambda x: np.where(x[0] == x.max(), 0.25, np.median(x)),
    ],
)
def test_on_integers_even_at_ties(function):
    check(function, WHOLE, WHOLE, [function(row) for row in WHOLE], 1e-2)


def test_booleans():
    def function(x):
        return np.where(x[0] & ~x[1], 3.0, x[2] * 0.5)

    check(function, WHOLE > 4, WHOLE > 4, [function(row) for row in WHOLE > 4])


@pytest.mark.parametrize(
    "function",
    [
        np.sort,
        np.median,
        np.argmax,
        lambda x: nn.top_k(x, 2),
        lambda x: np.sort(x.reshape(2, 2), axis=0),
        lambda x: np.argmin(x.reshape(2, 2), axis=0, keepdims=True),
    ],
)
def test_on_reals(function):
    samples = uniform(40, 4)
    samples[0] = [0.5, -0.25, -0.25, 0.125]
    check(function, samples, samples, [function(row) for row in samples], 1e-2)


def test_a_near_tie_for_the_first_place_is_refused():
    program = toy(np.argmax, uniform(40, 3))
    refusal(vulkhe.ResultError, lambda: program.simulate([0.5, 0.5, 0]), "tie")


def test_an_input_must_be_whole_only_where_a_result_relies_on_it():
    refusal(
        vulkhe.InputError, lambda: toy(lambda x: x >= 7, WHOLE).simulate([6.5, 1, 1]), "6.5", "whole number"
    )
    refusal(
        vulkhe.InputError,
        lambda: toy(lambda x: x.astype(int) * 0.5, WHOLE).simulate([6.5, 1, 1]),
        "whole number",
    )
    for function in [lambda x: x * 2, lambda x: x > 6.25, lambda x: np.where(x > 3, x - 3, 0)]:
        assert_within(toy(function, WHOLE).simulate([6.5, 1, 1])[0], function(np.array([6.5, 1, 1])))


def test_an_index_cannot_leave_its_table():
    program = toy(lambda x: nn.look_up(PRICES, x[1]), WHOLE)
    for index in [-1, 10]:
        refusal(
            vulkhe.InputError,
            lambda index=index: program.simulate([0, index, 0]),
            "outside its range of 0 to 9",
        )
    refusal(vulkhe.InputError, lambda: toy(lambda x: nn.look_up(PRICES, x[0] * x[1]), WHOLE), "clip it")
    refusal(vulkhe.UnsupportedError, lambda: toy(lambda x: PRICES[x[0]], WHOLE), "look_up")
    refusal(
        vulkhe.UnsupportedError,
        lambda: toy(lambda x: nn.look_up(PRICES, x), WHOLE * 1.0),
        "samples of integers",
    )
