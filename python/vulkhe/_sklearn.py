"""Fitted scikit-learn models, as NumPy functions of one record."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn import (
    base,
    decomposition,
    discriminant_analysis,
    exceptions,
    linear_model,
    neural_network,
    pipeline,
    preprocessing,
    svm,
)
from sklearn.utils.validation import check_is_fitted

from . import nn
from ._errors import InputError, UnsupportedError
from ._model import Model
from ._origin import within

Step = Callable[[Any], Any]
SUPPORTED = "linear and logistic models, linear SVMs, MLPs, PCA and scalers, alone or in a Pipeline"
_ACTIVATIONS: dict[str, Step] = {
    "identity": lambda x: x,
    "logistic": nn.sigmoid,
    "tanh": np.tanh,
    "relu": nn.relu,
    "softmax": nn.softmax,
    "exp": np.exp,
}


def _dense(weights: Any) -> Any:
    return weights.toarray() if hasattr(weights, "toarray") else np.asarray(weights)


def _or(value: Any, otherwise: float) -> Any:
    return otherwise if value is None else value


def _transformer(own: Any) -> Step | None:
    if isinstance(own, preprocessing.StandardScaler):
        return lambda x: (x - (own.mean_ if own.with_mean else 0)) / _or(own.scale_, 1)
    if isinstance(own, preprocessing.RobustScaler):
        return lambda x: (x - _or(own.center_, 0)) / _or(own.scale_, 1)
    if isinstance(own, preprocessing.MinMaxScaler):
        return lambda x: np.clip(
            x * own.scale_ + own.min_, *(own.feature_range if own.clip else (None, None))
        )
    if isinstance(own, preprocessing.MaxAbsScaler):
        return lambda x: np.clip(x / own.scale_, *((-1, 1) if getattr(own, "clip", False) else (None, None)))
    if isinstance(own, preprocessing.Normalizer):
        return lambda x: x / np.linalg.norm(x, {"l1": 1, "l2": 2, "max": np.inf}[own.norm])
    if isinstance(own, decomposition.PCA | decomposition.IncrementalPCA):
        spread = np.maximum(np.sqrt(own.explained_variance_), np.finfo(float).eps) if own.whiten else 1
        return lambda x: (x - own.mean_) @ own.components_.T / spread
    if isinstance(own, decomposition.TruncatedSVD):
        return lambda x: x @ own.components_.T
    return None


def _both_classes(probability: Any) -> Any:
    return np.concatenate([1 - probability, probability])


def _network(own: Any) -> Step:
    def forward(x: Any) -> Any:
        names = [own.activation] * (len(own.coefs_) - 1) + [own.out_activation_]
        for weights, biases, name in zip(own.coefs_, own.intercepts_, names, strict=True):
            x = _ACTIVATIONS[name](x @ weights + biases)
        return x if own.n_outputs_ > 1 else _both_classes(x) if base.is_classifier(own) else x[0]

    return forward


def _linear(own: Any) -> Step | None:
    def scores(x: Any) -> Any:
        return x @ _dense(own.coef_).T + own.intercept_

    if not base.is_classifier(own):
        is_logarithmic = type(getattr(getattr(own, "_base_loss", None), "link", None)).__name__ == "LogLink"
        return (lambda x: np.exp(scores(x))) if is_logarithmic else scores
    is_binary, is_kernel = len(own.classes_) == 2, isinstance(own, svm.SVC | svm.NuSVC)
    if not hasattr(own, "predict_proba"):
        return None if is_kernel and not is_binary and own.decision_function_shape != "ovo" else scores
    if is_kernel:
        return None
    each: Step = nn.sigmoid
    if getattr(own, "loss", None) == "modified_huber":
        each = lambda z: (np.clip(z, -1, 1) + 1) / 2  # noqa: E731
    if is_binary:
        return lambda x: _both_classes(each(scores(x)))
    is_one_against_rest = (
        getattr(own, "solver", "") == "liblinear" or getattr(own, "multi_class", "") == "ovr"
    )
    if is_one_against_rest or isinstance(own, linear_model.SGDClassifier):
        return lambda x: (shares := each(scores(x))) / shares.sum()
    return lambda x: nn.softmax(scores(x))


def _step(own: Any, is_last: bool) -> Step | None:
    if not type(own).__module__.startswith("sklearn."):
        return None
    if transform := _transformer(own):
        return transform
    if is_last and isinstance(own, neural_network.MLPClassifier | neural_network.MLPRegressor):
        return _network(own)
    is_linear = type(own).__module__.split(".")[1] in ("linear_model", "svm") or isinstance(
        own, discriminant_analysis.LinearDiscriminantAnalysis
    )
    return _linear(own) if is_last and is_linear and hasattr(own, "coef_") else None


def _parts(model: Any) -> Iterator[Any]:
    if isinstance(model, pipeline.Pipeline):
        for _, step in model.steps:
            yield from _parts(step)
    elif hasattr(model, "best_estimator_"):
        yield from _parts(model.best_estimator_)
    elif model not in (None, "passthrough"):
        yield model


def convert(model: Any) -> Model:
    parts = list(_parts(model))
    for part in parts:
        try:
            check_is_fitted(part)
        except (exceptions.NotFittedError, TypeError):
            raise InputError(f"the {type(part).__name__} is not fitted; call `fit` first") from None
    steps = [_step(part, part is parts[-1]) for part in parts]
    if refused := [" ".join(repr(part).split()) for part, step in zip(parts, steps, strict=True) if not step]:
        remedy = "an SVC needs a linear kernel, two classes and no probabilities" * any(
            "SVC" in name for name in refused
        )
        raise UnsupportedError(
            f"{', '.join(refused)} cannot be compiled; {remedy or f'use {SUPPORTED}'}, or write a "
            "NumPy function"
        )
    method = next(
        getattr(model, name)
        for name in ["predict_proba", "decision_function", "predict", "transform"]
        if hasattr(model, name)
    )

    def reference(x: Any) -> Any:
        with warnings.catch_warnings():
            # It was perhaps fitted on a table, and gets an array.
            warnings.simplefilter("ignore")
            return np.asarray(method(np.asarray(x)[None]))[0]

    def function(x: Any) -> Any:
        shape = reference(np.ones(x.shape)).shape
        for part, step in zip(parts, filter(None, steps), strict=True):
            with within(type(part).__name__):
                x = step(x)
        with within(type(parts[-1]).__name__):
            return x.reshape(shape)

    count = getattr(parts[0], "n_features_in_", None)
    return Model(
        function,
        reference,
        ["x"],
        [count and (count,)],
        [str(name) for name in getattr(parts[0], "feature_names_in_", [])],
    )
