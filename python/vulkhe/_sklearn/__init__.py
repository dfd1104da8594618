"""Fitted scikit-learn models, and those of other libraries that act like them."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn import base, compose, ensemble, impute, naive_bayes, pipeline, preprocessing, tree

from .._errors import InputError, UnsupportedError
from .._model import Model
from .._origin import within
from .._tables.columns import table_for
from .._tables.features import raw_row
from .._tables.program import TableModel
from .._tables.vectors import plain_record
from .._trees.boosters import library_of
from . import columnwise
from .checks import METHODS, called, checked, estimators_in
from .estimators import predicted

# They take text or gaps, or compare exactly.
_NEED_A_TABLE = (
    *columnwise.ENCODERS,
    compose.ColumnTransformer,
    ensemble.GradientBoostingClassifier,
    ensemble.GradientBoostingRegressor,
    ensemble.HistGradientBoostingClassifier,
    ensemble.HistGradientBoostingRegressor,
    impute.MissingIndicator,
    impute.SimpleImputer,
    naive_bayes.BernoulliNB,
    naive_bayes.CategoricalNB,
    preprocessing.Binarizer,
    preprocessing.KBinsDiscretizer,
    tree.BaseDecisionTree,
)


def _first(model: Any, method: str) -> Any:
    """The estimator that a record meets first, or None if there is none."""
    own = None if model is None or isinstance(model, str) else checked(model, method)
    if not isinstance(own, pipeline.Pipeline):
        return own
    firsts = (
        _first(step, method if place == len(own.steps) else "transform")
        for place, (_, step) in enumerate(own.steps, 1)
    )
    return next((first for first in firsts if first is not None), None)


def _columns(first: Any) -> tuple[int | None, list[str]]:
    if library := library_of(first):
        return library.columns(first)
    return getattr(first, "n_features_in_", None), [
        str(name) for name in getattr(first, "feature_names_in_", [])
    ]


def _indices(model: Any, labels: Any) -> Any:
    """Of the classes that it predicts. A clusterer's are indices already."""
    if not hasattr(model, "classes_"):
        return labels
    if isinstance(model.classes_, list):
        return np.stack([np.searchsorted(*own) for own in zip(model.classes_, labels.T, strict=True)], 1)
    return np.searchsorted(model.classes_, labels)


def convert(model: Any, samples: Any, is_label: bool) -> Model | TableModel:
    method = "label" if is_label else next((name for name in METHODS if hasattr(model, name)), "predict")
    asked, first = "predict" if is_label else method, _first(model, "predict" if is_label else method)
    count, names = _columns(first)
    if is_label and not (base.is_classifier(model) or base.is_clusterer(model)):
        raise UnsupportedError(
            f'the {type(model).__name__} is no classifier, so it has no labels; leave out `output="label"`'
        )

    if any(isinstance(own, _NEED_A_TABLE) or library_of(own) for own in estimators_in(model)):
        table = table_for(count, names, samples)

        def predict(records: Any) -> Any:
            results = getattr(model, asked)(records)
            return _indices(model, results) if is_label else results

        def trace() -> Any:
            results = predicted(model, method, raw_row(table))
            is_number = (
                method in ("predict", "decision_function")
                and not isinstance(results, tuple)
                and results.size == 1
            )
            return results.reshape(()) if is_number else results

        return TableModel(table, trace, predict, bool(names))

    def reference(x: Any) -> Any:
        # A pipeline with nothing in it counts as not fitted.
        if first is None:
            return np.asarray(x)
        results = called(model, asked, np.asarray(x, float)[None], checks=True)
        if method == "predict_proba" and results.ndim == 3:
            return tuple(results[:, 0])
        return (_indices(model, results) if is_label else results)[0]

    def function(x: Any) -> Any:
        token = plain_record.set(x.reshape(-1))
        try:
            results = predicted(model, method, raw_row(table_for(x.size, names, samples)))
        finally:
            plain_record.reset(token)
        try:
            like = reference(np.ones(x.shape))
        except ValueError as error:
            raise InputError(
                f"the {type(model).__name__} does not take a record of shape {x.shape} ({error}); "
                "give samples like those that it was fitted on"
            ) from error
        with within(type(model).__name__):
            # A view is named after the place where it is read.
            return results if isinstance(like, tuple) else results.reshape(like.shape).copy()

    return Model(function, reference, ["x"], [(count,) if count else None], names)
