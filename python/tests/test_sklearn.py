import numpy as np
import pandas as pd
import pytest
import vulkhe
from conftest import assert_within, encrypted, refusal, toy
from sklearn import (
    datasets,
    decomposition,
    discriminant_analysis,
    ensemble,
    linear_model,
    neural_network,
    preprocessing,
    svm,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X, SPECIES = datasets.load_iris(return_X_y=True)
IS_LAST, SIZE, SIZES = SPECIES == 2, X[:, 0] + SPECIES, X[:, :2] + SPECIES[:, None]


def scaled(model):
    return make_pipeline(preprocessing.StandardScaler(), model)


def network(kind, activation):
    return scaled(kind(hidden_layer_sizes=(6, 4), activation=activation, max_iter=150, random_state=0))


CASES = [
    (linear_model.LinearRegression(), SIZE, "predict"),
    (linear_model.Ridge(), SIZES, "predict"),
    (linear_model.Lasso(0.1), SIZE, "predict"),
    (linear_model.PoissonRegressor(), SIZE, "predict"),
    (linear_model.LogisticRegression(), IS_LAST, "predict_proba"),
    (linear_model.LogisticRegression(), SPECIES, "predict_proba"),
    (scaled(linear_model.SGDClassifier("log_loss", alpha=0.1, random_state=0)), SPECIES, "predict_proba"),
    (
        scaled(linear_model.SGDClassifier("modified_huber", alpha=0.1, random_state=0)),
        IS_LAST,
        "predict_proba",
    ),
    (linear_model.RidgeClassifier(), SPECIES, "decision_function"),
    (discriminant_analysis.LinearDiscriminantAnalysis(), SPECIES, "predict_proba"),
    (svm.LinearSVC(), IS_LAST, "decision_function"),
    (svm.LinearSVC(), SPECIES, "decision_function"),
    (svm.SVC(kernel="linear"), IS_LAST, "decision_function"),
    (svm.SVR(kernel="linear"), SIZE, "predict"),
    (network(neural_network.MLPClassifier, "relu"), SPECIES, "predict_proba"),
    (network(neural_network.MLPClassifier, "logistic"), IS_LAST, "predict_proba"),
    (network(neural_network.MLPRegressor, "tanh"), SIZE, "predict"),
    (decomposition.PCA(2, whiten=True), None, "transform"),
    (preprocessing.MinMaxScaler(clip=True), None, "transform"),
    (
        make_pipeline(preprocessing.RobustScaler(), "passthrough", scaled(preprocessing.MaxAbsScaler())),
        None,
        "transform",
    ),
    (make_pipeline(preprocessing.Normalizer(), decomposition.TruncatedSVD(2)), None, "transform"),
    (
        GridSearchCV(
            make_pipeline(decomposition.PCA(3), linear_model.LogisticRegression()),
            {"pca__whiten": [True, False]},
        ),
        IS_LAST,
        "predict_proba",
    ),
]


@pytest.mark.parametrize(("model", "target", "method"), CASES)
def test_a_model_gives_its_own_results(model, target, method):
    program = toy(model.fit(X, target), X)
    assert_within(encrypted(program, X[::20]), getattr(model, method)(X[::20]))


def test_a_model_fitted_on_a_table_takes_its_columns_in_any_order():
    table = pd.DataFrame(X, columns=list("abcd"))
    model = scaled(linear_model.LogisticRegression()).fit(table, IS_LAST)
    program = toy(model, table[list("dcba")])
    assert_within(encrypted(program, table[list("badc")]), model.predict_proba(table))


def test_every_unsupported_step_is_listed():
    steps = [
        ("a", preprocessing.PolynomialFeatures()),
        ("b", preprocessing.StandardScaler()),
        ("c", ensemble.RandomForestClassifier(2)),
    ]
    refusal(
        vulkhe.UnsupportedError,
        lambda: toy(Pipeline(steps).fit(X, SPECIES), X),
        "PolynomialFeatures",
        "RandomForest",
        "MLPs",
    )
    refusal(vulkhe.UnsupportedError, lambda: toy(svm.SVC().fit(X, IS_LAST), X), "linear kernel")
    refusal(vulkhe.InputError, lambda: toy(scaled(svm.LinearSVC()), X), "not fitted")
    refusal(
        vulkhe.InputError, lambda: toy(linear_model.Ridge().fit(X, SIZE), np.ones((5, 3))), "(3,)", "(4,)"
    )
