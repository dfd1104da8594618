"""scikit-learn's trees.

They send a value left if it is at most the threshold; all but the histogram's as a float32.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import base, dummy, ensemble, tree

from .._tables import keys
from .._tables.features import Row, require_present
from .._tables.forests import Leaf, Split, Tree, Trees, planted, run_edges
from .._traced import fresh, value_of
from .._trees import boosters
from .checks import called, refusal
from .transformers import transformed

_TREES = (tree.DecisionTreeClassifier, tree.DecisionTreeRegressor)
_FORESTS = (
    ensemble.RandomForestClassifier,
    ensemble.RandomForestRegressor,
    ensemble.ExtraTreesClassifier,
    ensemble.ExtraTreesRegressor,
)
_BAGS = (ensemble.BaggingClassifier, ensemble.BaggingRegressor)
_BOOSTED = (ensemble.GradientBoostingClassifier, ensemble.GradientBoostingRegressor)
_BINNED = (ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor)
_LINKS = {
    "LogLink": "exp",
    "LogitLink": "two_classes",
    "HalfLogitLink": "two_classes",
    "MultinomialLogit": "softmax",
}


def _tree(own: Any, values: Any, first_score: int = 0, features: Any = None) -> Tree:
    """With a row of `values` for each node."""
    nodes = own.tree_
    edges, rows = keys.above(nodes.threshold).tolist(), np.reshape(values, (nodes.node_count, -1)).tolist()
    numbers = (
        nodes.feature if features is None else np.asarray(features)[np.maximum(nodes.feature, 0)]
    ).tolist()
    fields = zip(
        nodes.children_left.tolist(),
        nodes.children_right.tolist(),
        nodes.missing_go_to_left.tolist(),
        strict=True,
    )
    return [
        Leaf(first_score, rows[number])
        if left < 0
        else Split(numbers[number], (edges[number],), (left, right), bool(is_left))
        for number, (left, right, is_left) in enumerate(fields)
    ]


def _leaves(own: Any) -> Any:
    """What each node would predict, for one output after another."""
    values = own.tree_.value
    if not base.is_classifier(own):
        return values[:, :, 0]
    shares = [values[:, output, :count] for output, count in enumerate(np.ravel(own.n_classes_))]
    return np.hstack([share / share.sum(1, keepdims=True) for share in shares])


def _averaged(own: Any, is_label: bool) -> Trees | None:
    members = [own] if isinstance(own, _TREES) else own.estimators_
    if not all(isinstance(member, _TREES) for member in members):
        return None
    trees = []
    for member, features in zip(
        members, getattr(own, "estimators_features_", [None] * len(members)), strict=True
    ):
        values = _leaves(member)
        if isinstance(own, ensemble.BaggingClassifier):
            values = values @ np.eye(own.n_classes_)[member.classes_.astype(int)]
        # Votes are whole if the leaves are pure, and then even a tie has its class.
        trees.append(_tree(member, values if is_label else values / len(members), features=features))
    return Trees(np.zeros(values.shape[1]), trees, True)


def _boosted(own: Any) -> Trees:
    if own.init_ != "zero" and not isinstance(own.init_, dummy.DummyClassifier | dummy.DummyRegressor):
        raise refusal(own, "leave out `init`")
    # The exponential loss's scores are half of the logits.
    factor = 2 if type(own._loss.link).__name__ == "HalfLogitLink" else 1
    trees = [
        _tree(member, member.tree_.value * own.learning_rate * factor, score)
        for stage in own.estimators_
        for score, member in enumerate(stage)
    ]
    start = called(own, "_raw_predict_init", np.zeros((1, own.n_features_in_), np.float32))[0] * factor
    return Trees(start, trees, True, _LINKS.get(type(own._loss.link).__name__))


def _binned(own: Any) -> Trees:
    def node_of(predictor: Any, score: int, node: Any) -> Split | Leaf:
        if node["is_leaf"]:
            return Leaf(score, [node["value"]])
        left, right, is_left = int(node["left"]), int(node["right"]), bool(node["missing_go_to_left"])
        if not node["is_categorical"]:
            is_open = np.isinf(node["num_threshold"])
            return Split(
                int(node["feature_idx"]),
                () if is_open else (float(keys.above(node["num_threshold"])),),
                (left, right),
                is_left,
            )
        bits = np.unpackbits(
            predictor.raw_left_cat_bitsets[node["bitset_idx"]].astype("<u4").view(np.uint8), bitorder="little"
        )
        return Split(
            int(node["feature_idx"]), run_edges(np.flatnonzero(bits).tolist()), (right, left), not is_left
        )

    trees: list[Tree] = [
        [node_of(predictor, score, node) for node in predictor.nodes]
        for stage in own._predictors
        for score, predictor in enumerate(stage)
    ]
    return Trees(own._baseline_prediction, trees, link=_LINKS.get(type(own._loss.link).__name__))


def _adaptive(own: Any) -> Trees | None:
    if not all(isinstance(member, _TREES) for member in own.estimators_):
        return None
    count, weights = own.n_classes_, own.estimator_weights_ / own.estimator_weights_.sum()
    votes = np.array([[-2], [2]]) if count == 2 else (np.eye(count) * count - 1) / (count - 1) ** 2
    members = zip(own.estimators_, weights, strict=False)
    trees = [_tree(member, weight * votes[_leaves(member).argmax(1)]) for member, weight in members]
    return Trees(np.zeros(votes.shape[1]), trees, True, "two_classes" if count == 2 else "softmax")


def _isolation(own: Any, row: Row) -> Any:
    """Its decision function, from the mean depth at which a record is alone."""
    from sklearn.ensemble._iforest import _average_path_length

    usual, trees = len(own.estimators_) * _average_path_length([own.max_samples_])[0], []
    for member, features in zip(own.estimators_, own.estimators_features_, strict=True):
        depths = member.tree_.compute_node_depths() - 1 + _average_path_length(member.tree_.n_node_samples)
        trees.append(
            _tree(
                member, -np.log(2) * depths / usual, features=features if len(features) < len(row) else None
            )
        )
    return -np.exp(planted(Trees([0], trees, True), row, "IsolationForest")).reshape(()) - own.offset_


def _read(own: Any, row: Row, is_label: bool) -> tuple[Trees | None, Row]:
    if library := boosters.library_of(own):
        trees, row = library.read(own, row)
        is_binary = base.is_classifier(own) and trees.link == "sigmoid" and len(trees.base) == 1
        return replace(trees, link="two_classes") if is_binary else trees, row
    if isinstance(own, _BINNED):
        return _binned(own), row if own._preprocessor is None else _with_codes(own._preprocessor, row)
    readers: list[tuple[Any, Callable[[Any], Trees | None]]] = [
        (_TREES + _FORESTS + _BAGS, lambda own: _averaged(own, is_label)),
        (_BOOSTED, _boosted),
        (ensemble.AdaBoostClassifier, _adaptive),
    ]
    found = next((read(own) for kinds, read in readers if isinstance(own, kinds)), None)
    if found:
        _require_what_it_does(own, row)
    return found, row


def _with_codes(preprocessor: Any, row: Row) -> Row:
    """The histogram's trees put their categorical features first, as codes."""
    codes, numbers = (
        [row[number] for number in preprocessor._transformer_to_input_indices[name]]
        for name in ("encoder", "numerical")
    )
    return transformed(preprocessor.named_transformers_["encoder"], codes) + numbers


def _require_what_it_does(own: Any, row: Row) -> None:
    """Which trees take a missing value depends on their options, their input and the version."""
    nothing = np.full((1, len(row)), np.nan)
    try:
        called(own, "predict", nothing, checks=True)
    except ValueError:
        require_present(row, type(own).__name__)
    else:
        require_present([feature for feature in row if feature.is_sparse], type(own).__name__)


def predicted(own: Any, method: str, row: Row) -> Any:
    """Its traced results, or None if it is no tree model."""
    what = type(own).__name__
    if isinstance(own, ensemble.IsolationForest) and method == "decision_function":
        _require_what_it_does(own, row)
        return _isolation(own, row)
    trees, row = _read(own, row, method == "label")
    if not trees:
        return None
    counts = np.ravel(getattr(own, "n_classes_", 1))
    if len(counts) > 1 and method == "predict_proba":
        return tuple(np.split(planted(trees, row, what), np.cumsum(counts)[:-1]))
    if (
        len(counts) > 1
        or method == "decision_function"
        and isinstance(own, ensemble.AdaBoostClassifier)
        and counts[0] > 2
    ):
        raise refusal(own, "ask for its probabilities")
    if method == "label" and isinstance(own, _TREES):
        found = planted(Trees([0], [_tree(own, _leaves(own).argmax(1))], True), row, what)
        return fresh(value_of(found.reshape(())).noted(span=(0, len(own.classes_) - 1)), dtype=int)
    if method == "decision_function":
        is_halved = type(getattr(getattr(own, "_loss", None), "link", None)).__name__ == "HalfLogitLink"
        return boosters.results(replace(trees, link=None), row, what, False) / (1 + is_halved)
    return (
        boosters.results(trees, row, what, method == "label")
        if method != "predict_proba"
        else planted(trees, row, what)
    )
