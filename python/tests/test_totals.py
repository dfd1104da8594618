"""Totals, against pandas and NumPy."""

import pickle
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import vulkhe
from conftest import refusal, uniform
from vulkhe import totals

COLUMNS = {"age": (0, 120), "income": (-1e3, 1e6), "town": ["Oslo", "Lima", "Pune"], "rooms": [1, 2, 5]}
EDGES = [18, 30, 64.5, 90]


def people(count, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "rooms": random.choice([1, 2, 5], count),
            "town": random.choice(["Oslo", "Lima", None], count),
            "age": random.integers(0, 91, count),
            "income": np.where(random.random(count) < 0.2, np.nan, random.uniform(-1e3, 1e6, count)),
        }
    )


def planned(most_records=10_000, **statistics):
    return totals.plan(COLUMNS, statistics, most_records=most_records, missing=["income", "town"])


def summed(interface, parts):
    client = vulkhe.Client(interface)
    sender, total = (
        pickle.loads(pickle.dumps(vulkhe.Encryptor(interface, client.public_key()))),
        totals.Total(client.public_key()),
    )
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(total.add, [sender.encrypt(own) for own in parts] * 2))
    return client.decrypt(pickle.loads(pickle.dumps(total)))


def test_every_kind_is_what_pandas_gives():
    frame, numbers = people(1000), ["age", "income", "rooms"]
    towns = frame.assign(town=pd.Categorical(frame.town, COLUMNS["town"])).groupby("town", observed=False)
    expected = {
        "all": (totals.count(), len(frame)),
        "known": (
            totals.count(["income", "town"], by="rooms"),
            frame.groupby("rooms")[["income", "town"]].count(),
        ),
        "each": (totals.count(by="town"), towns.size()),
        "sum": (totals.sum("income", by="town"), towns.income.sum()),
        "mean": (totals.mean(), frame[numbers].mean()),
        "means": (totals.mean(["income", "age"], by="town"), towns[["income", "age"]].mean()),
        "variance": (totals.variance("income", by="town"), towns.income.var()),
        "spread": (totals.variance(ddof=0), frame[numbers].var(ddof=0)),
        "covariance": (totals.covariance(), frame[numbers].cov()),
        "ages": (totals.histogram("age", EDGES), np.histogram(frame.age, EDGES)[0]),
    }
    interface = planned(**{name: own[0] for name, own in expected.items()})
    found = summed(interface, [frame[:1], frame[1:1], frame[1:400], frame[400:].to_dict("records")])
    assert list(found) == list(expected) and found["all"] == 1000
    for own in interface.plan.statistics:
        assert list(np.shape(found[own.name])) == own.shape
        np.testing.assert_allclose(
            found[own.name], np.asarray(expected[own.name][1], float), 1e-13, own.error
        )
    assert interface.plan.statistics[2].groups == COLUMNS["town"] and "exact" in repr(interface.plan)


def test_a_small_variance_far_from_zero_does_not_cancel():
    stamps = 1.7e12 + uniform(300, 2, 2)
    statistics = {"covariance": totals.covariance(), "variance": totals.variance()}
    interface = totals.plan(statistics=statistics, shape=(2, 2), range=(0, 2e12), most_records=300)
    found, expected = (
        summed(interface, [stamps[:100], stamps[100:]]),
        np.cov((stamps - 1.7e12).reshape(-1, 4).T),
    )
    np.testing.assert_allclose(found["covariance"].reshape(4, 4), expected, atol=1e-4)
    np.testing.assert_allclose(found["variance"].ravel(), expected.diagonal(), atol=1e-4)


def test_a_bad_record_is_refused_or_left_out():
    client = vulkhe.Client(planned(5, count=totals.count(), age=totals.sum("age")))
    frame, total = (
        people(3).assign(age=[10, 200, 30], town=["Oslo", "Oslo", "Rome"]),
        totals.Total(client.public_key()),
    )
    assert list(refusal(vulkhe.InputError, lambda: client.encrypt(frame), "200", "Rome").records) == [1, 2]
    total.add(client.encrypt(frame, on_refusal="nan"))
    assert client.decrypt(total) == {"count": 1, "age": 10}
    refusal(vulkhe.LimitError, lambda: total.add(client.encrypt(people(3))), "3 of at most 5")
    refusal(vulkhe.LimitError, lambda: client.encrypt(people(6)), "at most 5")


def test_mistakes_are_named():
    def of(column, **options):
        return lambda: totals.plan({"x": column}, {"it": totals.mean()}, **{"most_records": 9, **options})

    refusal(vulkhe.InputError, of((1, 0)), "lower first")
    refusal(vulkhe.InputError, of([2, 1]), "from the least")
    refusal(vulkhe.InputError, of("text"), "give a list")
    refusal(vulkhe.InputError, of((0, 1), missing=["y"]), "'y'")
    refusal(vulkhe.InputError, of((0, 1), shape=3), "either")
    refusal(vulkhe.PlanError, of((0, 1), tolerance=1e-30), "tolerance")
    other = vulkhe.Client(vulkhe.search.plan(2, insecure_degree=64))
    refusal(vulkhe.MismatchError, lambda: totals.Total(other.public_key()), "for a search", "totals")


@pytest.mark.parametrize("name", ["average_updates", "regression"])
def test_the_examples_run(name):
    runpy.run_path(str(Path(__file__).parents[1] / f"examples/{name}.py"), run_name="__main__")
