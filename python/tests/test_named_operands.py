"""Weights that have names, an index or a mask are honoured as pandas would, or refused."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import vulkhe
from conftest import assert_within, refusal, toy, uniform

TABLE = pd.DataFrame(uniform(12, 3), columns=["height", "age", "value"])
WEIGHTS = pd.Series({"value": 100.0, "height": 1.0, "age": 10.0})
LAYER = pd.DataFrame(uniform(3, 2), WEIGHTS.index, ["second", "first"])
Weights = namedtuple("Weights", WEIGHTS.index)


def in_place(x):
    x = x.copy()
    x *= WEIGHTS
    x["age"] = x.value
    return x


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ WEIGHTS,
        lambda x: x.dot(WEIGHTS),
        lambda x: (WEIGHTS * x).sum(),
        lambda x: x * WEIGHTS,
        lambda x: (np.tanh(x / WEIGHTS) + x) @ WEIGHTS[::-1],
        lambda x: ((x - TABLE.mean()[::-1]) / TABLE.std())["height"],
        lambda x: x[["value", "age"]] @ WEIGHTS[["age", "value"]],
        lambda x: x[1:] @ WEIGHTS.drop("height"),
        lambda x: np.dot(x[WEIGHTS.index], WEIGHTS),
        lambda x: (x @ LAYER) @ pd.Series({"first": 1.0, "second": -2.0}),
        lambda x: np.maximum(x, WEIGHTS / 200),
        lambda x: sum(x[name] * weight for name, weight in WEIGHTS.to_dict().items()),
        lambda x: x.values @ WEIGHTS.to_numpy() + x.var(ddof=1) + (2 * x).value,
        in_place,
    ],
)
def test_names_are_lined_up_as_pandas_does(function):
    expected = [function(row) for _, row in TABLE.iterrows()]
    assert_within(toy(function, TABLE).simulate(TABLE), expected)


def test_labels_that_are_numbers_are_names_too():
    table, weights = TABLE.set_axis([10, 2, 1], axis=1), pd.Series({1: 1.0, 10: 2.0, 2: 3.0})
    assert_within(toy(lambda x: x * weights, table).simulate(table), (table * weights).to_numpy())
    refusal(vulkhe.InputError, lambda: toy(lambda x: x[1], table), "both a place and the name")


@pytest.mark.parametrize(
    ("function", "weights"),
    [
        (lambda x: x @ pd.Series([1, 2, 3]), [1, 2, 3]),
        (lambda x: x @ np.ma.array([1, 2, 3]), [1, 2, 3]),
        (lambda x: x @ namedtuple("Own", TABLE.columns)(1, 2, 3), [1, 2, 3]),
        (lambda x: (x[1:] - x[:-1]).sum(), [-1, 0, 1]),
        (lambda x: x[0] + x.reshape(3, 1)[1, 0] + x @ WEIGHTS[TABLE.columns], [2, 11, 100]),
    ],
)
def test_what_has_no_other_reading_goes_by_position(function, weights):
    assert_within(toy(function, TABLE).simulate(TABLE), TABLE.to_numpy() @ weights)


def test_an_array_has_no_names_to_match():
    rows = TABLE.to_numpy()
    assert_within(toy(lambda x: x @ WEIGHTS, rows).simulate(rows), rows @ WEIGHTS.to_numpy())
    twice = toy(lambda x: (x * WEIGHTS) @ WEIGHTS[::-1], rows)
    assert_within(twice.simulate(rows), rows @ WEIGHTS.to_numpy() ** 2)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: np.dot(x, WEIGHTS), ["Series", "['value', 'height', 'age']", "by position"]),
        (lambda x: np.average(x, weights=WEIGHTS), ["by position"]),
        (lambda x: np.clip(x, None, WEIGHTS), ["by position"]),
        (lambda x: vulkhe.nn.relu(x) @ WEIGHTS, ["by position"]),
        (lambda x: x[WEIGHTS > 5], ["by position"]),
        (lambda x: x * LAYER.T, ["DataFrame", "by position"]),
        (lambda x: x @ Weights(1, 2, 3), ["Weights", "by position"]),
        (lambda x: (x * WEIGHTS.drop("age")).sum(), ["['value', 'height']", "same ones"]),
        (lambda x: x @ WEIGHTS.rename(str.upper), ["VALUE", "same ones"]),
        (lambda x: x[["age", "value"]] - x[["value", "age"]], ["same order"]),
        (lambda x: WEIGHTS @ x, ["`x @ weights`"]),
        (lambda x: x * WEIGHTS.to_dict(), ["dict"]),
        (lambda x: x @ np.ma.masked_less([1, 2, 3], 2), ["masked", "filled"]),
        (lambda x: x * np.eye(3).view(np.matrix), ["np.matrix"]),
    ],
)
def test_what_would_be_misread_is_refused(function, words):
    refusal(vulkhe.Error, lambda: toy(function, TABLE), "test_named_operands.py:", *words)


@pytest.mark.parametrize(
    ("function", "words"), [(lambda x: x + x[::-1], "by position"), (lambda x: x.var(), "ddof=0")]
)
def test_what_pandas_would_read_differently_is_read_as_numpy_with_a_warning(function, words):
    with pytest.warns(UserWarning, match=words):
        program = toy(function, TABLE)
    assert_within(program.simulate(TABLE), [function(row) for row in TABLE.to_numpy(float)])
