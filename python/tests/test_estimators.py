"""Each of scikit-learn's estimators is right or clearly refused, as the docs say."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import vulkhe
from conftest import assert_within, refusal, toy
from sklearn import (
    base,
    calibration,
    cluster,
    ensemble,
    linear_model,
    multiclass,
    multioutput,
    naive_bayes,
    svm,
    tree,
    utils,
)
from tables import check

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0, 3, (60, 3))
SCORE = X @ [1, -1, 0.5] + RANDOM.normal(size=60) / 2
TARGETS = {
    0: SCORE - SCORE.min() + 1,
    **{count: np.searchsorted(np.quantile(SCORE, np.arange(1, count) / count), SCORE) for count in (2, 3)},
}
DOCS = (Path(__file__).parents[2] / "docs/python.md").read_text()
REFUSED = set(
    re.findall(r"`(\w+)`", DOCS.partition("With their defaults, these are refused:")[2].partition("\n\n")[0])
)
ALL = dict(utils.all_estimators(["classifier", "regressor"]))


def results(model, records):
    method = next(name for name in ["predict_proba", "decision_function", "predict"] if hasattr(model, name))
    return getattr(model, method)(records)


def fitted(name):
    """With its defaults, apart from fewer trees."""
    is_classifier = issubclass(ALL[name], base.ClassifierMixin)
    inner = linear_model.LogisticRegression() if is_classifier else linear_model.Ridge()
    needs = {"estimator": inner, "estimators": [("a", inner), ("b", base.clone(inner))]}
    for options in [{}, *({key: value} for key, value in needs.items())]:
        try:
            model = ALL[name](**({"estimator": inner} if name == "SelfTrainingClassifier" else options))
            break
        except TypeError:
            continue
    fewer = {
        "n_estimators": 3,
        "max_iter": 3 if "Hist" in name else None,
        "random_state": 0,
        "n_components": 1 if name in ("CCA", "PLSCanonical") else None,
    }
    model.set_params(
        **{key: value for key, value in fewer.items() if key in model.get_params() and value is not None}
    )
    x, y = X[:, :1] if name == "IsotonicRegression" else X, TARGETS[2 * is_classifier]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(
            x, np.stack([y, y[::-1]], 1) if re.search("MultiTask|MultiOutput|Chain", name) else y
        ), x


@pytest.mark.parametrize("name", ALL)
def test_with_its_defaults(name):
    model, x = fitted(name)
    if name in REFUSED:
        refusal(vulkhe.UnsupportedError, lambda: toy(model, x, 1e-2), name)
        return
    is_label = (
        base.is_classifier(model)
        and not hasattr(model, "predict_proba")
        and not hasattr(model, "decision_function")
    )
    program, records = toy(model, x, 1e-2, output="label" if is_label else "scores"), (x[1:] + x[:-1]) / 2
    assert_within(np.array(program.simulate(records)), np.array(results(model, records)), 1e-2)


def test_the_docs_name_no_other_estimator_as_refused():
    assert REFUSED and REFUSED <= set(ALL)


LOGISTIC, STUMPS = (
    linear_model.LogisticRegression(),
    ensemble.RandomForestClassifier(2, max_depth=2, random_state=0),
)


@pytest.mark.parametrize(
    "model, classes",
    [
        (svm.SVC(), 2),
        (svm.SVC(kernel="poly", degree=2, decision_function_shape="ovo"), 3),
        (svm.SVC(kernel="linear"), 3),
        (svm.NuSVR(kernel="sigmoid", gamma=0.05), 0),
        (calibration.CalibratedClassifierCV(svm.LinearSVC(), cv=2), 3),
        (calibration.CalibratedClassifierCV(LOGISTIC, cv=2, method="isotonic", ensemble=False), 2),
        (calibration.CalibratedClassifierCV(LOGISTIC, cv=2, method="temperature"), 3),
        (calibration.CalibratedClassifierCV(STUMPS, cv=2), 2),
        (naive_bayes.GaussianNB(), 3),
        (naive_bayes.BernoulliNB(binarize=1.5), 3),
        (naive_bayes.CategoricalNB(), 3),
        (ensemble.VotingClassifier([("a", LOGISTIC), ("b", STUMPS)], voting="soft", weights=[1, 3]), 3),
        (ensemble.StackingClassifier([("a", svm.LinearSVC()), ("b", STUMPS)], passthrough=True), 2),
        (
            ensemble.StackingRegressor(
                [("a", linear_model.Ridge()), ("b", tree.DecisionTreeRegressor(max_depth=2))]
            ),
            0,
        ),
        (multiclass.OneVsRestClassifier(LOGISTIC), 3),
        (cluster.KMeans(3, random_state=0), 0),
    ],
    ids=lambda own: type(own).__name__,
)
def test_encrypted(model, classes):
    model = base.clone(model).fit(X, TARGETS[classes])
    check(model, X, X, results(model, X), 1e-2)


@pytest.mark.parametrize(
    "model",
    [
        LOGISTIC,
        svm.SVC(),
        naive_bayes.GaussianNB(),
        ensemble.VotingClassifier([("a", LOGISTIC), ("b", STUMPS)]),
    ],
    ids=lambda own: type(own).__name__,
)
def test_labels_are_indices_of_classes(model):
    model = base.clone(model).fit(X, np.array(["low", "mid", "high"])[TARGETS[3]])
    check(model, X, X, np.searchsorted(model.classes_, model.predict(X)), output="label")


def test_several_outputs_and_a_label_that_there_is_not():
    model = multioutput.MultiOutputClassifier(STUMPS).fit(X, np.stack([TARGETS[2], TARGETS[3]], 1))
    for found, expected in zip(toy(model).simulate(X), model.predict_proba(X), strict=True):
        assert_within(found, expected)
    refusal(
        vulkhe.UnsupportedError,
        lambda: toy(linear_model.Ridge().fit(X, SCORE), X, output="label"),
        "no classifier",
    )
    refusal(vulkhe.InputError, lambda: toy(np.sum, X, output="label"), "two or more classes")
