"""`compile(..., like=interface)`: old clients, with their keys, get a retrained model's answers."""

import numpy as np
import pandas as pd
import pytest
import vulkhe
from conftest import assert_within, parties, refusal, toy, uniform
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from xgboost import XGBClassifier

JOBS = ["clerk", "driver", "nurse", "pilot"]


def loans(seed, jobs=JOBS):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": random.uniform(18, 80, 200),
            "debt": random.uniform(1, 2, 200),
            "job": random.choice(jobs, 200),
        }
    )
    labels = table["age"] + random.normal(0, 20, 200) < 40 + 20 * (table["job"] == jobs[seed % 2])
    return table.mask(random.random(table.shape) < 0.1), labels


def fitted(last, seed, jobs=JOBS, numbers=("age", "debt"), unknown="ignore"):
    scaled = make_pipeline(SimpleImputer(), StandardScaler())
    columns = make_column_transformer(
        (scaled, list(numbers)), (OneHotEncoder(handle_unknown=unknown), ["job"])
    )
    table, labels = loans(seed, jobs)
    return make_pipeline(columns, last).fit(table, labels), table


def old_clients_results(old, new, records):
    client = vulkhe.Client(old.interface)
    keys = vulkhe.EvaluationKeys.from_bytes(new.interface, client.evaluation_keys().to_bytes())
    assert new.interface.to_bytes() == old.interface.to_bytes()
    return client.decrypt(vulkhe.Server(new, keys, "cpu").run(client.encrypt(records)))


@pytest.mark.parametrize(
    "last",
    [
        LogisticRegression,
        lambda: XGBClassifier(n_estimators=4, max_depth=3),
        lambda: RandomForestClassifier(3, max_depth=4, random_state=0),
    ],
)
def test_a_pipeline_that_is_fitted_again_serves_old_clients(last):
    old, (model, table) = toy(*fitted(last(), 0), 0.01, records=1), fitted(last(), 1)
    records = pd.concat([loans(2)[0][:7], pd.DataFrame({"age": [50], "debt": [1.5], "job": ["unheard of"]})])
    new = vulkhe.compile(model, table, like=old.interface)
    assert new.plan.tolerance == 0.01
    assert_within(old_clients_results(old, new, records), model.predict_proba(records), 0.01)


@pytest.mark.parametrize("change", [{"jobs": JOBS[1:]}, {"numbers": ["age"]}])
def test_a_model_may_drop_a_category_or_a_column(change):
    old, (model, table) = (
        toy(*fitted(LogisticRegression(), 0), 0.01, records=1),
        fitted(LogisticRegression(), 1, **change),
    )
    records = loans(2)[0][:20]
    new = vulkhe.compile(model, table, like=old.interface)
    assert_within(old_clients_results(old, new, records), model.predict_proba(records), 0.01)


@pytest.mark.parametrize(
    "change, words",
    [({"jobs": [*JOBS, "actor"]}, 'new category "actor"'), ({"unknown": "error"}, "no longer takes unknown")],
)
def test_what_old_clients_cannot_send_is_named(change, words):
    old, (model, table) = (
        toy(*fitted(LogisticRegression(), 0), 0.01),
        fitted(LogisticRegression(), 1, **change),
    )
    refusal(vulkhe.PlanError, lambda: vulkhe.compile(model, table, like=old.interface), '"job"', words)


def test_whole_numbers_are_right_over_all_that_old_clients_send():
    def clipped(x):
        return x.astype(bool) * 0.7 + 0.01 * x

    old = toy(clipped, np.arange(6), ranges=(0, 5))
    new = vulkhe.compile(clipped, np.arange(2), ranges=(0, 1), like=old.interface)
    assert_within(old_clients_results(old, new, np.arange(6)), clipped(np.arange(6)))
    refusal(
        vulkhe.PlanError,
        lambda: vulkhe.compile(clipped, np.array([True, False]), like=old.interface),
        "boolean",
    )


def test_inputs_and_columns_keep_their_order_and_a_tolerance_may_only_narrow():
    samples = uniform(40, 2), uniform(40, 2, seed=1)
    old = toy(lambda a, b: 0.3 * a - 0.7 * b, samples, 0.01)

    def like(model, *rest):
        return vulkhe.compile(model, samples, *rest, like=old.interface)

    refusal(vulkhe.PlanError, lambda: like(lambda b, a: 0.3 * a - 0.7 * b), 'order ["a", "b"]')
    refusal(vulkhe.PlanError, lambda: like(lambda a, b: 0.3 * a - 0.7 * b, 0.1), "tolerance")
    refusal(vulkhe.InputError, lambda: vulkhe.compile(np.sum, samples[0], like=old), "Interface")
    table = pd.DataFrame(samples[0], columns=["a", "b"])
    named = toy(lambda x: x @ [0.3, 0.7], table).interface
    refusal(
        vulkhe.PlanError,
        lambda: vulkhe.compile(lambda x: x @ [0.3, 0.7], table[["b", "a"]], like=named),
        "order",
    )


def test_a_few_samples_that_clients_would_refuse_give_a_warning():
    old, samples = toy(lambda x: x @ [0.3, 0.7], uniform(40, 2)), np.vstack([uniform(40, 2), [9, 0]])
    with pytest.warns(UserWarning, match="refuse 1 of its 41 samples"):
        new = vulkhe.compile(lambda x: x @ [0.5, 0.2], samples, like=old.interface)
    refusal(vulkhe.InputError, lambda: parties(new)[0].encrypt(samples), "record 40")
