"""Estimators that go by a record's distances: kernel machines, Gaussian classes and centres."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from sklearn import cluster, discriminant_analysis, kernel_ridge, naive_bayes, svm

from .. import nn

Step = Callable[[Any], Any]
_LINEAR_BAYES = (naive_bayes.MultinomialNB, naive_bayes.ComplementNB, naive_bayes.BernoulliNB)


def _dense(matrix: Any) -> Any:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


def squared(x: Any, centres: Any) -> Any:
    """Its squared distance from each. They are taken around their mean, so that little cancels."""
    x, centres = x - centres.mean(0), centres - centres.mean(0)
    return np.sum(np.square(x)) + x @ (-2 * centres.T) + np.square(centres).sum(1)


def _kernel_sum(own: Any, gamma: float, vectors: Any, weights: Any) -> Step | None:
    kernels: dict[str, Step] = {
        "rbf": lambda x: np.exp(-gamma * squared(x, vectors)),
        "poly": lambda x: (x @ (gamma * vectors.T) + own.coef0) ** own.degree,
        "sigmoid": lambda x: np.tanh(x @ (gamma * vectors.T) + own.coef0),
    }
    if own.kernel == "linear":
        return lambda x: x @ (vectors.T @ weights)
    kernel = kernels.get("poly" if own.kernel == "polynomial" else own.kernel)
    return kernel and (lambda x: kernel(x) @ weights)


def _pair_weights(own: Any) -> Any:
    """For each support vector and each pair of classes."""
    dual, classes = _dense(own.dual_coef_), np.repeat(np.arange(len(own.classes_)), own.n_support_)
    pairs = combinations(range(len(own.classes_)), 2)
    return np.stack(
        [
            dual[second - 1] * (classes == first) + dual[first] * (classes == second)
            for first, second in pairs
        ],
        1,
    )


def _machine(own: Any, method: str) -> Step | None:
    is_voting = len(getattr(own, "classes_", ())) > 2
    weights = _pair_weights(own) if is_voting else _dense(own.dual_coef_).T
    total = _kernel_sum(own, own._gamma, _dense(own.support_vectors_), weights)
    if not total or method == "predict_proba" or method == "predict" and isinstance(own, svm.OneClassSVM):
        return None
    if not is_voting or method != "label" and own.decision_function_shape == "ovo":
        return lambda x: total(x) + own.intercept_
    pairs = np.array(list(combinations(range(len(own.classes_)), 2)))
    firsts, seconds = (np.eye(len(own.classes_))[pairs[:, side]] for side in (0, 1))

    def against_the_rest(x: Any) -> Any:
        scores = total(x) + own.intercept_
        votes, sums = (
            (scores > 0).astype(float) @ (firsts - seconds) + seconds.sum(0),
            scores @ (firsts - seconds),
        )
        return votes if method == "label" and not own.break_ties else votes + sums / (3 * (abs(sums) + 1))

    return against_the_rest


def _log_likelihoods(own: Any) -> Step | None:
    """For each class, up to what they share."""
    if isinstance(own, naive_bayes.GaussianNB):
        centre, spread = own.theta_.mean(0), np.sqrt(own.var_.max(0))
        means, precisions = (own.theta_ - centre) / spread, spread**2 / own.var_
        constants = np.log(own.class_prior_) - (np.log(own.var_) + means**2 * precisions).sum(1) / 2
        return lambda x: (
            np.square(z := (x - centre) / spread) @ (-precisions.T / 2)
            + z @ (means * precisions).T
            + constants
        )
    if isinstance(own, discriminant_analysis.QuadraticDiscriminantAnalysis):
        maps = [
            rotation / np.sqrt(scaling)
            for rotation, scaling in zip(own.rotations_, own.scalings_, strict=True)
        ]
        shifts = np.concatenate([mean @ matrix for mean, matrix in zip(own.means_, maps, strict=True)])
        halves = np.repeat(np.eye(len(maps)), [matrix.shape[1] for matrix in maps], 0) / -2
        constants = np.log(own.priors_) - [np.log(scaling).sum() / 2 for scaling in own.scalings_]
        return lambda x: np.square(x @ np.hstack(maps) - shifts) @ halves + constants
    if not isinstance(own, _LINEAR_BAYES):
        return None
    weights = own.feature_log_prob_
    constants = 0 if isinstance(own, naive_bayes.ComplementNB) else own.class_log_prior_
    if isinstance(own, naive_bayes.BernoulliNB):
        others = np.log1p(-np.exp(weights))
        weights, constants = weights - others, constants + others.sum(1)
    return lambda x: x @ weights.T + constants


def probabilities(scores: Any) -> Any:
    """Their softmax. For two, one sigmoid does."""
    return nn.sigmoid(scores[1:] - scores[:1]) * [-1, 1] + [1, 0] if len(scores) == 2 else nn.softmax(scores)


def predictor(own: Any, method: str) -> Step | None:
    """For a label, it gives scores of which the class has the highest."""
    if isinstance(own, svm.SVC | svm.NuSVC | svm.SVR | svm.NuSVR | svm.OneClassSVM):
        return _machine(own, method)
    if isinstance(own, kernel_ridge.KernelRidge):
        gamma = 1 / own.n_features_in_ if own.gamma is None else own.gamma
        return _kernel_sum(own, gamma, _dense(own.X_fit_), own.dual_coef_)
    if isinstance(own, cluster.KMeans | cluster.MiniBatchKMeans):
        centres = own.cluster_centers_

        def nearness(x: Any) -> Any:
            return (x - centres.mean(0)) @ (moved := centres - centres.mean(0)).T - np.square(moved).sum(
                1
            ) / 2

        return nearness if method == "label" else lambda x: np.argmax(nearness(x))
    if not (scores := _log_likelihoods(own)):
        return None
    if method == "decision_function" and len(own.classes_) == 2:
        return lambda x: scores(x) @ [-1, 1]
    return (lambda x: probabilities(scores(x))) if method == "predict_proba" else scores
