"""Random programs give the same when traced as in NumPy. `VULKHE_SEEDS=0..5000` runs more of them."""

import os

import numpy as np
import random_programs
import vulkhe
from conftest import assert_within, toy
from vulkhe import _values
from vulkhe._comparison import Replay
from vulkhe._traced import fresh, is_scalar, traced, value_of

SEEDS = range(*map(int, os.environ.get("VULKHE_SEEDS", "0..150").split("..")))
SHAPES = [(2, 3), (3, 3), (3,), (2, 2, 2)]
# All that the tracer may say of a program that NumPy runs.
EXCUSES = [
    "rounding to",
    "wrapping around",
    "true or false",
    "of numbers",
    "equal`",
    "indexing by a value",
    "an array cannot have shape",
    "several values through a mask",
]


def trace(lines, shape):
    source = _values.encrypted("x", shape)
    return source, [traced(own) for own in random_programs.run(lines, fresh(source))]


def case(seed, length, refused):
    shape = SHAPES[seed % len(SHAPES)]
    records = np.random.default_rng(seed).uniform(-2, 2, (4, *shape))

    def accepts(lines):
        try:
            trace(lines, shape)
        except vulkhe.Error as error:
            assert any(excuse in str(error) for excuse in EXCUSES), "\n".join([f"seed {seed}", *lines])
            refused.append(lines[-1])
            return False
        return True

    return random_programs.program(seed, records, length, accepts), records


def test_every_array_of_a_trace_has_numpys_values_and_dtype():
    refused, ties = [], 0
    for seed in SEEDS:
        lines, records = case(seed, 10, refused)
        source, arrays = trace(lines, records.shape[1:])
        values, text = [value_of(own) for own in arrays], "\n".join([f"seed {seed}", *lines])
        for record in records:
            try:
                replay = Replay(_values.history(values), [source], [record])
            except vulkhe.InputError as error:
                # A tie has left a mean with nothing to count.
                assert "divisor is zero" in str(error), text
                ties += 1
                continue
            expected = random_programs.run(lines, record.copy())
            kinds = [(own.shape, own.dtype, np.isscalar(own)) for own in expected]
            assert [(own.shape, own.dtype, is_scalar(own)) for own in arrays] == kinds, text
            pairs = zip(map(replay.numbers, values), expected, strict=True)
            if not all(np.allclose(found, own, 1e-4, 1e-4) for found, own in pairs):
                # A program refuses a record at a tie.
                assert replay.nearest_tie() < 1e-6, text
                ties += 1
    print(f"{len(SEEDS)} programs of 10 lines; {len(refused)} other lines refused; {ties} records at ties")
    assert len(refused) < len(SEEDS) and ties < len(SEEDS) / 4


def test_compiled_programs_give_numpys_values():
    planned = 0
    for seed in SEEDS[::30]:
        lines, records = case(seed, 5, [])

        def model(x, lines=lines):
            return np.concatenate([np.ravel(own) for own in random_programs.run(lines, x)])

        try:
            program = toy(model, records, 0.01)
        except vulkhe.PlanError:
            continue
        assert_within(program.simulate(records), [model(record.copy()) for record in records], 0.01)
        planned += 1
    print(f"{planned} of {len(SEEDS[::30])} programs have a plan")
    assert planned > len(SEEDS[::30]) / 2
