import numpy as np
import pandas as pd
import pytest
import vulkhe
from conftest import assert_within, encrypted, refusal, toy
from sklearn import (
    base,
    cross_decomposition,
    datasets,
    decomposition,
    discriminant_analysis,
    linear_model,
    neural_network,
    preprocessing,
    svm,
)
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils import all_estimators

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
    (make_pipeline(discriminant_analysis.LinearDiscriminantAnalysis(), svm.LinearSVR()), SPECIES, "predict"),
    (cross_decomposition.PLSRegression(), SIZES, "predict"),
    (FixedThresholdClassifier(linear_model.LogisticRegression()), IS_LAST, "predict_proba"),
    (FrozenEstimator(linear_model.Ridge().fit(X, SIZE)), SIZE, "predict"),
    (svm.OneClassSVM(kernel="linear", nu=0.01), None, "decision_function"),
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


def test_a_pipeline_may_do_nothing():
    assert_within(encrypted(toy(make_pipeline("passthrough").fit(X), X), X[:3]), X[:3])


def test_a_model_fitted_on_a_table_takes_its_columns_in_any_order():
    table = pd.DataFrame(X, columns=list("abcd"))
    model = scaled(linear_model.LogisticRegression()).fit(table, IS_LAST)
    program = toy(model, table[list("dcba")])
    assert_within(encrypted(program, table[list("badc")]), model.predict_proba(table))


def test_an_unsupported_step_is_named():
    model = Pipeline([("a", preprocessing.SplineTransformer()), ("b", linear_model.Ridge())]).fit(X, SIZE)
    refusal(vulkhe.UnsupportedError, lambda: toy(model, X), "SplineTransformer", "MLPs")
    refusal(vulkhe.InputError, lambda: toy(scaled(svm.LinearSVC()), X), "not fitted")
    refusal(
        vulkhe.InputError, lambda: toy(linear_model.Ridge().fit(X, SIZE), np.ones((5, 3))), "(3,)", "(4,)"
    )


LINEAR = [kind for _, kind in all_estimators() if kind.__module__.startswith("sklearn.linear_model")]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", LINEAR)
def test_every_linear_estimator_is_taken(kind):
    model, records = kind(), preprocessing.scale(X)[::3]
    target = SIZES if "MultiTask" in kind.__name__ else SPECIES if base.is_classifier(model) else SIZE
    if "random_state" in model.get_params():
        model.set_params(random_state=0)
    model.fit(records, target[::3])
    method = next(name for name in ["predict_proba", "decision_function", "predict"] if hasattr(model, name))
    assert_within(toy(model, records).simulate(records), getattr(model, method)(records))


def test_a_subclass_is_taken_if_its_results_are_its_parents():
    class Weighted(linear_model.LogisticRegression):
        def fit(self, x, y):
            return super().fit(x, y, sample_weight=1 + y)

        def predict(self, x):
            return self.predict_proba(x)[:, 1] > 0.9

    class Described(Pipeline):
        def describe(self):
            return "scaled and weighted"

    model = Described([("a", preprocessing.StandardScaler()), ("b", Weighted())]).fit(X, IS_LAST)
    assert_within(toy(model, X).simulate(X), model.predict_proba(X))


def capped(function):
    """Changes no result on the samples."""
    return lambda *arguments: np.minimum(function(*arguments), 1000)


@pytest.mark.parametrize(
    ("parent", "arguments", "name"),
    [
        (Pipeline, [[("a", linear_model.Ridge())]], "predict"),
        (GridSearchCV, [linear_model.Ridge(), {"alpha": [1]}], "predict"),
        (linear_model.LinearRegression, [], "_decision_function"),
        (linear_model.LogisticRegression, [], "decision_function"),
        (preprocessing.MaxAbsScaler, [], "transform"),
    ],
)
def test_an_overridden_method_is_refused(parent, arguments, name):
    subclass = type("Capped", (parent,), {name: capped(getattr(parent, name))})
    model, patched = (kind(*arguments).fit(X, SPECIES) for kind in [subclass, parent])
    setattr(patched, name, capped(getattr(patched, name)))
    for own in [model, patched, make_pipeline("passthrough", patched)]:
        refusal(vulkhe.UnsupportedError, lambda own=own: toy(own, X), f"`{name}`", parent.__name__)


def test_an_estimator_that_only_looks_like_another_is_refused():
    class Tuned(base.RegressorMixin, base.BaseEstimator):
        def fit(self, x, y):
            self.best_estimator_ = linear_model.Ridge().fit(x, y)
            self.coef_, self.intercept_ = self.best_estimator_.coef_, self.best_estimator_.intercept_
            return self

        def predict(self, x):
            return capped(self.best_estimator_.predict)(x)

    refusal(vulkhe.UnsupportedError, lambda: toy(Tuned().fit(X, SIZE), X), "Tuned")
    search = GridSearchCV(linear_model.Ridge(), {"alpha": [1]}, refit=False).fit(X, SIZE)
    refusal(vulkhe.InputError, lambda: toy(search, X), "refit=True")


def test_a_record_that_no_class_claims_gets_equal_shares():
    model = linear_model.SGDClassifier("modified_huber").fit(X[:, :2], SPECIES)
    model.coef_, model.intercept_ = np.array([[1.0, 0], [0, 1], [1, 1]]), np.zeros(3)
    records = np.array([[-2, -3], [0.5, -2], [2, 0], [-1.5, -1.5], [-0.5, 0.3]])
    assert_within(model.predict_proba(records)[0], np.full(3, 1 / 3))
    assert_within(encrypted(toy(model, records), records), model.predict_proba(records))


@pytest.mark.parametrize("norm", ["l1", "l2", "max"])
def test_a_row_of_zeros_is_normalized_to_zeros_or_refused(norm):
    model, records = preprocessing.Normalizer(norm), np.array([[3, 4], [0, 0], [1, -2], [2, 1], [-1, 1]])
    with pytest.warns(UserWarning, match="shorter than 0.00141"):
        program = toy(model.fit(records), records)
    assert_within(encrypted(program, records), model.transform(records))
    refusal(vulkhe.ResultError, lambda: program.simulate([[0.01, 0]]))
    without = toy(model, np.delete(records, 1, 0))
    refusal(vulkhe.ResultError, lambda: without.simulate([[0, 0]]))
