"""Estimators and transformers that are arithmetic on all their features, as NumPy functions of one record."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import (
    base,
    cluster,
    cross_decomposition,
    decomposition,
    discriminant_analysis,
    linear_model,
    neural_network,
    preprocessing,
    svm,
)

from .. import nn
from . import distances
from .checks import library_class

Step = Callable[[Any], Any]
# Gives the samples as they reach an estimator, or None.
Samples = Callable[[], Any]
# No encrypted test tells zero from nearly zero. A row counts as zero below this share of the shortest sample.
_NEARLY_ZERO = 1e-3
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


def _normalizer(own: Any, samples: Any) -> Step:
    order = {"l1": 1, "l2": 2, "max": np.inf}[own.norm]
    lengths = np.ones(1) if samples is None else np.linalg.norm(samples, axis=1)
    is_zero = lengths < 10 * np.finfo(float).eps
    if not is_zero.any() or is_zero.all():
        # A row of zeros is then outside the divisor's range, and is refused.
        return lambda x: x / np.linalg.norm(x, order)
    shortest = lengths[~is_zero].min()
    edge, stand_in = _NEARLY_ZERO * shortest, samples[~is_zero][np.argmax(lengths[~is_zero])]
    warnings.warn(
        f"the Normalizer's samples have a row of zeros, so any row shorter than {edge:.3g} will give nearly "
        "zeros too, where scikit-learn scales it up; to have all such rows refused, leave that one out",
        stacklevel=2,
    )

    def normalized(x: Any) -> Any:
        is_short = (np.sum(np.square(x / shortest)) < _NEARLY_ZERO**2).astype(float)
        return x / np.linalg.norm(x + is_short * stand_in, order)

    return normalized


def _monomials(powers: Any, x: Any) -> Any:
    # The places of each one's factors, where the last place holds a 1.
    degree = max(powers.sum(1).max(), 1)
    places = np.array(
        [[*np.repeat(np.arange(len(x)), own), *[len(x)] * (degree - own.sum())] for own in powers]
    )
    return np.prod(np.concatenate([x, np.ones(1)])[places], axis=1)


def transformer(own: Any, samples: Samples) -> Step | None:
    if isinstance(own, preprocessing.StandardScaler):
        return lambda x: (x - (own.mean_ if own.with_mean else 0)) / (own.scale_ if own.with_std else 1)
    if isinstance(own, preprocessing.RobustScaler):
        return lambda x: (
            (x - (own.center_ if own.with_centering else 0)) / (own.scale_ if own.with_scaling else 1)
        )
    if isinstance(own, preprocessing.MinMaxScaler):
        return lambda x: np.clip(
            x * own.scale_ + own.min_, *(own.feature_range if own.clip else (None, None))
        )
    if isinstance(own, preprocessing.MaxAbsScaler):
        return lambda x: np.clip(x / own.scale_, *((-1, 1) if getattr(own, "clip", False) else (None, None)))
    if isinstance(own, preprocessing.Normalizer):
        return _normalizer(own, samples())
    if isinstance(own, decomposition.PCA | decomposition.IncrementalPCA):
        deviations = np.sqrt(own.explained_variance_)
        spread = np.maximum(deviations, np.finfo(deviations.dtype).eps) if own.whiten else 1
        return lambda x: (x - own.mean_) @ own.components_.T / spread
    if isinstance(own, decomposition.TruncatedSVD):
        return lambda x: x @ own.components_.T
    if isinstance(own, discriminant_analysis.LinearDiscriminantAnalysis) and own.solver != "lsqr":
        return lambda x: (
            (x - (own.xbar_ if own.solver == "svd" else 0)) @ own.scalings_[:, : own._max_components]
        )
    if isinstance(own, preprocessing.PolynomialFeatures):
        return lambda x: _monomials(own.powers_, x)
    if isinstance(own, cluster.KMeans | cluster.MiniBatchKMeans):
        return lambda x: np.sqrt(distances.squared(x, own.cluster_centers_))
    return None


def both_classes(probability: Any) -> Any:
    return np.concatenate([1 - probability, probability])


def _network(own: Any) -> Step:
    def forward(x: Any) -> Any:
        names = [own.activation] * (len(own.coefs_) - 1) + [own.out_activation_]
        for weights, biases, name in zip(own.coefs_, own.intercepts_, names, strict=True):
            x = _ACTIVATIONS[name](x @ weights + biases)
        return both_classes(x) if own.n_outputs_ == 1 and base.is_classifier(own) else x

    return forward


def _scores(own: Any, x: Any) -> Any:
    intercept = -own.offset_ if isinstance(own, linear_model.SGDOneClassSVM) else own.intercept_
    return x @ _dense(own.coef_).T + intercept


def _huber_probabilities(own: Any, samples: Samples) -> Step:
    def shares(x: Any) -> Any:
        return (np.clip(_scores(own, x), -1, 1) + 1) / 2

    if len(own.classes_) == 2:
        return lambda x: both_classes(shares(x))
    records = samples()
    if records is not None and shares(records).any(axis=1).all():
        # A record that no class claims is then outside the divisor's range, and is refused.
        return lambda x: (parts := shares(x)) / parts.sum()

    def with_equal_shares(x: Any) -> Any:
        is_unclaimed = (np.max(_scores(own, x)) < -1).astype(float)
        parts = shares(x) + is_unclaimed / len(own.classes_)
        return parts / parts.sum()

    return with_equal_shares


def _probabilities(own: Any, samples: Samples) -> Step:
    if getattr(own, "loss", None) == "modified_huber":
        return _huber_probabilities(own, samples)
    if len(own.classes_) == 2:
        return lambda x: both_classes(nn.sigmoid(_scores(own, x)))
    is_one_against_rest = (
        getattr(own, "solver", "") == "liblinear" or getattr(own, "multi_class", "") == "ovr"
    )
    if is_one_against_rest or isinstance(own, linear_model.SGDClassifier):
        return lambda x: (shares := nn.sigmoid(_scores(own, x))) / shares.sum()
    return lambda x: nn.softmax(_scores(own, x))


def _linear(own: Any, method: str, samples: Samples) -> Step | None:
    if method == "predict_proba":
        return _probabilities(own, samples)
    if method == "predict" and not base.is_regressor(own):
        return None
    if type(getattr(getattr(own, "_base_loss", None), "link", None)).__name__ == "LogLink":
        return lambda x: np.exp(_scores(own, x))
    return lambda x: _scores(own, x)


def predictor(own: Any, method: str, samples: Samples) -> Step | None:
    """What this method of the estimator does, if it can be compiled."""
    if not hasattr(own, method):
        return None
    if isinstance(own, neural_network.MLPClassifier | neural_network.MLPRegressor):
        return _network(own)
    if isinstance(
        own, cross_decomposition.PLSRegression | cross_decomposition.PLSCanonical | cross_decomposition.CCA
    ):
        return lambda x: _scores(own, x - own._x_mean)
    if found := distances.predictor(own, method):
        return found
    if isinstance(own, svm.SVC | svm.NuSVC):
        return None
    is_linear = library_class(own).__module__.startswith(
        ("sklearn.linear_model", "sklearn.svm")
    ) or isinstance(own, discriminant_analysis.LinearDiscriminantAnalysis)
    return _linear(own, method, samples) if is_linear and hasattr(own, "coef_") else None
