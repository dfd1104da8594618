"""Pipelines take the table that scikit-learn takes, with its text and gaps."""

import pickle
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import vulkhe
import xgboost
from conftest import assert_within, encrypted, parties, refusal, toy
from scipy import sparse
from sklearn import (
    compose,
    decomposition,
    ensemble,
    feature_selection,
    impute,
    linear_model,
    model_selection,
    pipeline,
)
from sklearn import preprocessing as pre
from sklearn.pipeline import make_pipeline
from tables import check, hard_records, loans, numbers

FRAME, Y = loans()
NUMBERS, TEXTS = ["age", "yearly income", "debt"], ["job", "home"]


def columns(numeric, text, *others, **options):
    return compose.make_column_transformer((numeric, NUMBERS), (text, TEXTS), *others).set_params(**options)


def usual(**options):
    numeric = make_pipeline(impute.SimpleImputer(strategy="median"), pre.StandardScaler())
    text = make_pipeline(impute.SimpleImputer(strategy="most_frequent"), pre.OneHotEncoder(**options))
    return columns(numeric, text, (pre.OneHotEncoder(**options), ["branch"]))


def filled(*steps):
    return make_pipeline(impute.SimpleImputer(), *steps)


PREPARATIONS = {
    "usual": usual(handle_unknown="ignore"),
    "rare": columns(
        make_pipeline(pre.RobustScaler(), impute.SimpleImputer(add_indicator=True)),
        pre.OneHotEncoder(min_frequency=30, handle_unknown="infrequent_if_exist", drop="if_binary"),
        transformer_weights={"pipeline": 0.5},
    ),
    "bins": columns(
        filled(pre.KBinsDiscretizer(3, strategy="uniform")),
        pre.OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=-1, encoded_missing_value=7),
        sparse_threshold=1.0,
    ),
    "union": columns(
        filled(
            pre.FunctionTransformer(np.log1p),
            pipeline.make_union(pre.MinMaxScaler(), pre.Binarizer(threshold=3.5)),
        ),
        pre.TargetEncoder(),
    ),
    "chosen": make_pipeline(usual(handle_unknown="ignore"), feature_selection.SelectKBest(k=5)),
}
ESTIMATORS = {
    "logistic": linear_model.LogisticRegression(),
    "forest": ensemble.RandomForestClassifier(3, max_depth=4, random_state=0),
    "xgboost": xgboost.XGBClassifier(n_estimators=4, max_depth=3, n_jobs=1),
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("preparation", PREPARATIONS)
def test_a_pipeline_gives_its_own_results_with_gaps_and_unknown_categories(preparation, estimator):
    model = make_pipeline(PREPARATIONS[preparation], ESTIMATORS[estimator]).fit(FRAME, Y)
    records = FRAME.sample(frac=1, random_state=0).reset_index(drop=True)
    records.loc[::5, "job"], records.loc[1::7, "branch"], records.loc[2::9, "home"] = "spy", 4, np.nan
    check(model, FRAME, records, model.predict_proba(records), 1e-2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_thresholds_behind_scalers_and_functions_are_exact(dtype):
    x, y = numbers(2, 0, gaps=True)
    steps = [
        pre.StandardScaler(),
        pre.FunctionTransformer(np.square),
        impute.SimpleImputer(),
        pre.MinMaxScaler(),
    ]
    model = make_pipeline(*steps, xgboost.XGBRegressor(n_estimators=6, n_jobs=1)).fit(x.astype(dtype), y)
    records = np.clip(hard_records(x, True, 2000), -1e9, 1e9).astype(dtype)
    program = check(model, x.astype(dtype), records, model.predict(records))
    with pytest.warns(UserWarning, match="other side"):
        program.simulate(records.astype(np.float32 if dtype == np.float64 else np.float64))


def test_the_best_of_a_search_over_polynomial_features_and_a_function():
    prepared = columns(filled(pre.StandardScaler(), pre.PolynomialFeatures(2)), pre.OneHotEncoder())
    model = make_pipeline(
        prepared, pre.FunctionTransformer(lambda x: x / (1 + x[:, 1:2] ** 2)), linear_model.Ridge()
    )
    model = model_selection.GridSearchCV(
        model.set_params(columntransformer__onehotencoder__handle_unknown="ignore"),
        {"ridge__alpha": [1, 9]},
        cv=2,
    )
    check(model.fit(FRAME, Y), FRAME, FRAME, model.predict(FRAME), 1e-2)


def test_polars_rows_and_tables_without_the_dropped_columns():
    frame = pl.DataFrame(
        {name: [None if cell != cell else cell for cell in FRAME[name].tolist()] for name in FRAME}
    )
    model = make_pipeline(usual(handle_unknown="ignore"), ESTIMATORS["forest"]).fit(frame, Y)
    program, expected = toy(model, frame), model.predict_proba(frame)
    for records in [
        frame,
        frame.drop("name")[:, ::-1],
        frame.to_dicts(),
        frame.rows(),
        frame.cast({"job": pl.Categorical}),
        FRAME,
    ]:
        assert_within(program.simulate(records), expected)
    assert_within(program.simulate(frame.row(3, named=True)), expected[3:4])
    assert program.simulate(frame[:0]).shape == (0, 2)


@pytest.fixture(scope="module")
def strict():
    model = make_pipeline(usual(), ESTIMATORS["logistic"]).fit(FRAME, Y)
    return model, toy(model, FRAME, records=8)


def test_what_the_model_would_refuse_is_refused_alone_and_by_name(strict):
    (model, program), records = strict, FRAME[:8].astype(object)
    for row, column, cell in [
        (1, "job", "spy"),
        (2, "branch", 4),
        (3, "yearly income", "n/a"),
        (4, "home", 7),
        (5, "age", 1e9),
    ]:
        records.loc[row, column] = cell
    client, server = parties(program)
    request, reasons = client.encrypt(records, on_refusal="nan", return_reasons=True)
    for row, words in {
        1: "unknown category 'spy'",
        2: "categories",
        3: "'n/a'",
        4: "holds text",
        5: "outside its range",
    }.items():
        assert words in reasons.pop(row)
    found = client.decrypt(server.run(request), on_refusal="nan")
    assert not reasons and np.isnan(found[1:6]).all()
    assert_within(found[[0, 6, 7]], model.predict_proba(FRAME.iloc[[0, 6, 7]]))
    refusal(
        vulkhe.InputError, lambda: client.encrypt(FRAME.drop(columns="debt")), "lacks the columns ['debt']"
    )


def test_the_plan_lists_what_the_interface_discloses_and_both_outlive_their_files(strict):
    model, program = strict
    assert all(
        words in str(program.plan)
        for words in ['categories of "job": "clerk"', 'categories of "branch": 3, 5, 11', "ranges of"]
    )
    assert "customer" not in str(program.plan) and b"customer" not in program.interface.to_bytes()
    assert_within(encrypted(pickle.loads(pickle.dumps(program)), FRAME[:8]), model.predict_proba(FRAME[:8]))


def test_what_could_be_misread_is_refused():
    x, y = numbers(0)
    centred = make_pipeline(pre.FunctionTransformer(lambda x: x - x.mean(0)), linear_model.Ridge()).fit(x, y)
    refusal(vulkhe.UnsupportedError, lambda: toy(centred, x), "mixes the records")
    program = toy(ESTIMATORS["xgboost"].fit(x, y))
    refusal(vulkhe.InputError, lambda: program.simulate(sparse.csr_matrix(x)), "sparse", "missing to XGBoost")
    tuned = model_selection.FixedThresholdClassifier(ESTIMATORS["logistic"], threshold=0.51).fit(x, y)
    refusal(vulkhe.UnsupportedError, lambda: toy(tuned, x, output="label"), "threshold of its own")


def test_trees_on_mixed_features_are_refused_and_arithmetic_needs_samples():
    x, y = numbers(0)
    mixed = make_pipeline(decomposition.PCA(2), ESTIMATORS["forest"]).fit(x, y)
    refusal(vulkhe.UnsupportedError, lambda: toy(mixed, x), "several columns", "PCA")
    linear = filled(linear_model.Ridge()).fit(x, y)
    refusal(vulkhe.InputError, lambda: toy(linear), "needs samples")
    assert_within(toy(linear, ranges=(x.min(0), x.max(0))).simulate(x), linear.predict(x))


def test_the_example_goes_from_a_csv_to_scores(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["loans.py", "--toy"])
    runpy.run_path(str(Path(__file__).parents[1] / "examples/loans.py"), run_name="__main__")
    difference = re.search(r"differ by at most (\S+)", capsys.readouterr().out)
    assert 0 < float(difference[1]) <= 1e-3
