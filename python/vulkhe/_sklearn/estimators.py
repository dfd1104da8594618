"""What an estimator gives for a row of features, and those that are made of other estimators."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from sklearn import base, calibration, ensemble, multiclass, multioutput, naive_bayes, pipeline, svm

from .. import nn
from .._origin import within
from .._tables import keys
from .._tables.features import Block, Row, computed, require_present, samples_of
from .._tables.vectors import vector
from .._trees.boosters import label_of
from . import columnwise, distances, linear, trees
from .checks import checked, refusal
from .transformers import transformed


def _flat(model: Any, method: str, row: Row) -> Any:
    return predicted(model, method, row).reshape(-1)


def _interpolated(x: Any, knots: Any, values: Any) -> Any:
    """Level beyond its ends."""
    slopes = np.concatenate([[0], np.diff(values) / np.diff(knots), [0]])
    return nn.relu(x - knots) @ np.diff(slopes) + values[0] if len(knots) > 1 else x * 0 + values[0]


def _calibrated(fold: Any, row: Row) -> Any:
    has_scores = hasattr(fold.estimator, "decision_function")
    scores = _flat(fold.estimator, "decision_function" if has_scores else "predict_proba", row)
    count, calibrators = len(fold.classes), fold.calibrators
    if len(fold.estimator.classes_) != count:
        raise refusal(fold.estimator, "calibrate it on folds that have every class")
    if fold.method == "temperature":
        logits = (scores * [-1, 1] if count == 2 else scores) if has_scores else np.log(scores + 1e-12)
        return distances.probabilities(float(calibrators[0].beta_) * logits)
    scores = scores[-len(calibrators) :]
    if fold.method == "sigmoid":
        shares = nn.sigmoid(-(scores * [own.a_ for own in calibrators] + [own.b_ for own in calibrators]))
    else:
        pairs = zip(scores, calibrators, strict=True)
        shares = np.stack(
            [_interpolated(score, own.X_thresholds_, own.y_thresholds_) for score, own in pairs]
        )
    return linear.both_classes(shares) if count == 2 else shares / shares.sum()


def _voted(own: Any, method: str, row: Row) -> Any:
    weights = np.asarray(own._weights_not_none or [1] * len(own.estimators_), float)
    if getattr(own, "voting", "") == "hard":
        classes = np.arange(len(own.classes_))
        return sum(
            weight * (predicted(member, "label", row) == classes)
            for weight, member in zip(weights, own.estimators_, strict=True)
        )
    method = "predict_proba" if method == "label" else method
    return sum(
        weight * predicted(member, method, row)
        for weight, member in zip(weights / weights.sum(), own.estimators_, strict=True)
    )


def _beside(parts: list[Any]) -> Row:
    values = np.concatenate(parts)
    return computed(
        Block(lambda: values, lambda: None), [f"prediction {number}" for number in range(len(values))]
    )


def _stacked(own: Any, method: str, row: Row) -> Any:
    parts = []
    for member, asked in zip(own.estimators_, own.stack_method_, strict=True):
        is_label = asked == "predict" and base.is_classifier(member)
        found = _flat(member, "label" if is_label else asked, row).astype(float)
        parts.append(found[1:] if asked == "predict_proba" and len(own.classes_) == 2 else found)
    return predicted(own.final_estimator_, method, _beside(parts) + (row if own.passthrough else []))


def _one_against_rest(own: Any, method: str, row: Row) -> Any:
    if method == "label":
        method = "decision_function" if hasattr(own.estimators_[0], "decision_function") else "predict_proba"
    scores = np.concatenate([_flat(member, method, row)[-1:] for member in own.estimators_])
    if method != "predict_proba" or own.multilabel_:
        return scores
    return linear.both_classes(scores) if len(scores) == 1 else scores / scores.sum()


def _categorical_bayes(own: Any, method: str, row: Row) -> Any:
    found = []
    for feature, table in zip(row, own.feature_log_prob_, strict=True):
        # It truncates, and refuses a category that it has not seen.
        count, what = table.shape[1], type(own).__name__
        edges = [keys.above(-1.0), *range(1, count + 1)]
        code = columnwise.stepped(feature, edges, [np.nan, *range(count), np.nan], what)
        require_present([code], what)
        found += [
            columnwise.stepped(code, np.arange(1, count), values, what) for values in table - table.mean(0)
        ]
    scores = vector(found).reshape(len(row), -1).sum(0) + own.class_log_prior_
    return scores if method == "label" else distances.probabilities(scores)


def _of_others(own: Any, method: str, row: Row) -> Any:
    """For a label, scores of which the class has the highest. None if it is not made of other estimators."""
    if isinstance(own, calibration.CalibratedClassifierCV):
        return sum(_calibrated(fold, row) for fold in own.calibrated_classifiers_) / len(
            own.calibrated_classifiers_
        )
    if isinstance(own, ensemble.VotingClassifier | ensemble.VotingRegressor):
        return _voted(own, method, row)
    if isinstance(own, multiclass.OneVsRestClassifier) and not (method == "label" and own.multilabel_):
        return _one_against_rest(own, method, row)
    if isinstance(own, multioutput.MultiOutputRegressor):
        return np.concatenate([_flat(member, method, row) for member in own.estimators_])
    if isinstance(own, multioutput.MultiOutputClassifier) and method == "predict_proba":
        return tuple(predicted(member, method, row) for member in own.estimators_)
    if isinstance(own, multioutput.RegressorChain):
        parts: list[Any] = []
        for member in own.estimators_:
            parts.append(_flat(member, method, row + (_beside(parts) if parts else [])))
        return np.concatenate(parts)[np.argsort(own.order_)]
    if (
        isinstance(own, ensemble.BaggingRegressor)
        or isinstance(own, ensemble.BaggingClassifier)
        and method != "decision_function"
    ):
        members = list(zip(own.estimators_, own.estimators_features_, strict=True))
        method = "predict_proba" if method == "label" else method
        return sum(
            predicted(member, method, [row[number] for number in some]) for member, some in members
        ) / len(members)
    return None


def _arithmetic(own: Any, method: str, row: Row) -> Any:
    if isinstance(own, naive_bayes.CategoricalNB):
        return _categorical_bayes(own, method, row)
    if isinstance(own, naive_bayes.BernoulliNB) and own.binarize is not None:
        row = columnwise.binarized(row, own.binarize, type(own).__name__)
    step = distances.predictor(own, method) if method == "label" else None
    if method == "label" and not step:
        method = "decision_function" if hasattr(own, "decision_function") else "predict_proba"
    if not (step := step or linear.predictor(own, method, partial(samples_of, row))):
        is_machine = isinstance(own, svm.SVC | svm.NuSVC)
        remedy = "an SVC needs a built-in kernel, and `CalibratedClassifierCV` for probabilities"
        raise refusal(own, remedy) if is_machine else refusal(own)
    require_present(row, type(own).__name__)
    x = vector(row)
    with within(type(own).__name__):
        return step(x)


def predicted(model: Any, method: str, row: Row) -> Any:
    """The traced results of one of its methods, or of "label" for the index of its class."""
    own = checked(model, method) if hasattr(model, "get_params") else model
    if method == "transform":
        found = transformed(own, row)
        require_present(found, type(own).__name__)
        return vector(found)
    if isinstance(own, pipeline.Pipeline):
        for _, step in own.steps[:-1]:
            row = transformed(step, row)
        return predicted(own.steps[-1][1], method, row)
    if isinstance(own, ensemble.StackingClassifier | ensemble.StackingRegressor):
        return _stacked(own, method, row)
    if method == "label" and isinstance(own, multioutput.MultiOutputClassifier):
        return np.stack([predicted(member, method, row) for member in own.estimators_])
    if method == "predict" and base.is_classifier(own):
        raise refusal(own, 'it has no scores, so ask for `output="label"`')
    with within(type(own).__name__):
        if (found := trees.predicted(own, method, row)) is not None:
            return found
        found = _of_others(own, method, row)
        found = _arithmetic(own, method, row) if found is None else found
        return label_of(found) if method == "label" else found
