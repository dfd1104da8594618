import math

import numpy as np
import pytest
import scipy.special
import vulkhe
from conftest import assert_within, encrypted, refusal, toy, uniform
from vulkhe import nn

X, W = uniform(12, 3, 4), uniform(4, 5)


def in_place(x):
    total = np.zeros(4)
    for row in x:
        total += row**2
    y = x.copy()
    y[0], y[1:, ::2] = total, 0.5
    y[y < -0.5] = -0.5
    y *= 2
    return y


def stable_softmax(x):
    powers = np.exp(x - x.max(axis=1, keepdims=True))
    return powers / powers.sum(axis=1, keepdims=True)


FUNCTIONS = [
    lambda x: 1 / (1 + np.exp(-(20 * x @ W + 1))),
    lambda x: (2 - x) * [1, 2, 3, 4] / (3 + x**2) - 2**x,
    lambda x: np.tanh(W.T @ x.T) + np.dot(x, W).mean() - np.inner(x, x)[0],
    lambda x: [x[0, 0], x[-1].sum(), 3.0, np.linalg.norm(x + 2)],
    lambda x: x[::-1, [3, 0]].T.reshape(-1, order="F")[None] + x[..., np.array([True, False] * 2)].ravel(),
    lambda x: (
        np.concatenate([np.hstack([x, x**2]), np.ones((1, 8))])
        + np.pad(x, [(1, 0), (2, 2)], constant_values=2)
    ),
    lambda x: np.stack(np.split(np.roll(np.tile(x, 2), 3), 2, axis=1), -1).swapaxes(0, 1).diagonal(),
    lambda x: np.einsum("ij,jk,ik->k", x, W, x @ W) + np.tensordot(x, x, 2) + np.trace(np.outer(x[0], x[1])),
    lambda x: x.var(0, ddof=1) + np.std(x + [0, 1, 2, 3]) + np.average(x, 0, [1, 2, 3]) + x.prod(0),
    lambda x: np.cumsum(x, 0)[:, 1:] * np.diff(x) + np.polyval([1, -2, 3], x[0, 0]),
    lambda x: np.log1p(x * x) + np.arctan(x) + np.sinh(x) + scipy.special.erf(x) + scipy.special.expit(x),
    lambda x: np.logaddexp(0, 9 * x) + np.log(1 + np.exp(20 * x)) + vulkhe.smooth(math.atan)(x),
    lambda x: np.maximum(x, 0) + np.clip(x, -0.2, 0.3) + abs(x).max() + np.ptp(x, 0),
    lambda x: np.where(x > 0, x, 0.1 * x) + x * (x > 0) + np.where(np.eye(3, 4), x, 7),
    lambda x: ((x > 0.1) & ~(x >= 0.5) | (x < -0.5)).astype(float).sum(1) + np.sign(x[:, 0]),
    lambda x: nn.softmax(nn.gelu(x), 0) + nn.relu(x) + nn.sigmoid(x),
    lambda x: nn.average_pool2d(
        nn.conv2d(x[None], W[:, :4].reshape(4, 1, 2, 2), padding=1, stride=(1, 2)), 2
    ),
    lambda x: np.exp(9 * x[0]) / np.sum(np.exp(9 * x[0])),
    stable_softmax,
    in_place,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_function_gives_what_numpy_gives(function):
    assert_within(encrypted(toy(function, X), X[:3]), [function(x) for x in X[:3]])


def test_several_inputs_and_outputs_are_tuples():
    scales = uniform(12)
    program = toy(lambda x, scale, power=2: (x * scale, x.sum() ** power), (X, scales))
    assert [(own.name, own.shape) for own in program.interface.inputs] == [("x", (3, 4)), ("scale", ())]
    for scaled, square in [encrypted(program, (X, scales)), program.simulate((X, scales))]:
        assert_within(scaled, X * scales[:, None, None])
        assert_within(square, X.sum((1, 2)) ** 2)
    refusal(vulkhe.InputError, lambda: program.simulate(X), "2 inputs", "tuple")
    refusal(vulkhe.InputError, lambda: program.simulate((X, scales[:5])), "[12, 5]")


def test_ranges_can_stand_for_samples():
    assert_within(encrypted(toy(np.log, ranges=([1, 1], 50)), [[1, 50]]), np.log([[1, 50]]))
    assert_within(encrypted(toy(lambda a, b: a / b, ranges=((0, 1), (1, 2))), ([0.5], [2])), [0.25])


def branching(x):
    if x[0, 0] > 0:
        return x
    return -x


def filling(x):
    result = np.zeros(3)
    result[0] = x[0, 0]
    return result


@pytest.mark.parametrize(
    ("function", "line", "words"),
    [
        (branching, 1, ["`if`", "np.where"]),
        (filling, 2, ["np.stack"]),
        (lambda x: max(x[0, 0], 0), 0, ["np.maximum"]),
        (lambda x: math.exp(x[0, 0]), 0, ["`math`"]),
        (lambda x: np.array([x[0, 0], 1]), 0, ["np.stack"]),
        (lambda x: scipy.special.softmax(x), 0, ["vulkhe.nn"]),
        (lambda x: x.argsort(), 0, ["argsort", "after decrypting"]),
        (lambda x: np.floor(x), 0, ["floor", "after decrypting"]),
        (lambda x: x == 0, 0, ["equal", "abs(a - b)"]),
        (lambda x: x[x > 0], 0, ["indexing", "np.where"]),
        (lambda x: x.astype(int), 0, ["int64"]),
        (lambda x: np.fft.fft(x), 0, ["np.fft"]),
        (lambda x: np.pad(x, 1, "reflect", reflect_type="odd"), 0, ["np.pad", "reflect_type"]),
    ],
)
def test_an_unsupported_call_names_its_line_and_the_alternative(function, line, words):
    place = f"test_numpy.py:{function.__code__.co_firstlineno + line}"
    refusal(vulkhe.UnsupportedError, lambda: toy(function, X), place, *words)


def test_mistakes_name_their_line():
    refusal(vulkhe.InputError, lambda: toy(lambda x: x @ W.T, X), "test_numpy.py:", "[3, 4]", "[5, 4]")
    refusal(vulkhe.InputError, lambda: toy(lambda x: x.sum(axis=2), X), "test_numpy.py:", "one record")
    refusal(vulkhe.InputError, lambda: toy(lambda x: x[:, 0, 0], X), "test_numpy.py:", "one record")
    refusal(vulkhe.PlanError, lambda: toy(lambda x: np.log(x), X), "test_numpy.py:", "finite")
    refusal(vulkhe.InputError, lambda: toy(lambda x: None, X), "returns nothing")
    refusal(vulkhe.InputError, lambda: toy(np.sin), "neither samples nor a range")
    refusal(vulkhe.InputError, lambda: toy(np.sin, X, "small"), "tolerance")
    refusal(vulkhe.InputError, lambda: toy(np.sin, X, records=-1), "records")
    refusal(vulkhe.UnsupportedError, lambda: toy(3, X), "NumPy function")
    with pytest.raises(KeyError):
        toy(vulkhe.smooth(lambda x: {}[x]), X)
