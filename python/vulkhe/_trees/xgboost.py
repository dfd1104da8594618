"""XGBoost's estimators and boosters. It sends a value left if, as a float32, it is below the threshold."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xgboost

from .._errors import InputError, UnsupportedError
from .._tables.features import Feature, Row
from .._tables.forests import Leaf, Split, Tree, Trees, as_missing, run_edges
from .categories import coded, sample_categories

_WHAT = "XGBoost"
_LINKS: dict[str, str | None] = {
    **dict.fromkeys(["binary:logistic", "reg:logistic"], "sigmoid"),
    **dict.fromkeys(["multi:softprob", "multi:softmax"], "softmax"),
    **dict.fromkeys(["count:poisson", "reg:gamma", "reg:tweedie", "survival:cox", "survival:aft"], "exp"),
}


def load(path: Any) -> Any:
    try:
        return xgboost.Booster(model_file=bytearray(path.read_bytes()))
    except xgboost.core.XGBoostError as error:
        raise InputError(
            f"{path} is no model of XGBoost's ({str(error).splitlines()[0]}); save it again"
        ) from error


def booster_of(model: Any) -> Any:
    return model if isinstance(model, xgboost.Booster) else model.get_booster()


def columns(model: Any) -> tuple[int, list[str]]:
    return booster_of(model).num_features(), list(booster_of(model).feature_names or ())


def predict(booster: Any, records: Any, is_label: bool) -> Any:
    matrix = xgboost.DMatrix(records, enable_categorical=True)
    results = booster.predict(matrix, validate_features=False, output_margin=is_label)
    return (results.argmax(1) if results.ndim > 1 else results > 0) if is_label else results


def _tree(tree: dict[str, Any], score: int, weight: float) -> Tree:
    if int(tree["tree_param"].get("size_leaf_vector", 1)) > 1:
        raise UnsupportedError(
            "XGBoost's trees of several outputs cannot be compiled; use `one_output_per_tree`"
        )
    sets = {
        node: run_edges(tree["categories"][start : start + size])
        for node, start, size in zip(
            tree["categories_nodes"], tree["categories_segments"], tree["categories_sizes"], strict=True
        )
    }
    conditions = np.array(tree["split_conditions"], np.float32).tolist()
    return [
        Leaf(score, [weight * conditions[number]])
        if left < 0
        else Split(
            tree["split_indices"][number],
            sets.get(number, (conditions[number],)),
            (left, tree["right_children"][number]),
            bool(tree["default_left"][number]),
        )
        for number, left in enumerate(tree["left_children"])
    ]


def _categories(feature: Feature, stored: dict[str, Any] | None) -> list[Any] | None:
    """Those of a DataFrame's column. With none, its values are the codes."""
    given = sample_categories(feature)
    if not stored or not stored["values"]:
        return given
    if "offsets" not in stored:
        return list(stored["values"])
    text = bytes(value % 256 for value in stored["values"])
    if text.isascii():
        return [
            text[start:end].decode()
            for start, end in zip(stored["offsets"], stored["offsets"][1:], strict=False)
        ]
    # It counts characters, and keeps that many bytes.
    if (
        given
        and len(given) + 1 == len(stored["offsets"])
        and "".join(map(str, given)).encode().startswith(text)
    ):
        return given
    raise InputError(
        f"XGBoost has not kept all the categories of {feature.name!r}; give samples with its training dtype"
    )


def _base(booster: Any, trees: list[Tree], rounds: int) -> Any:
    """What the booster adds to its leaves, which each objective and version keeps in its own way."""
    nothing = np.full((1, booster.num_features()), np.nan)
    base = booster.inplace_predict(
        nothing, iteration_range=(0, rounds), predict_type="margin", validate_features=False
    )
    base = np.ravel(base).astype(float)
    for tree in trees:
        node = tree[0]
        while isinstance(node, Split):
            node = tree[node.children[not node.missing_takes_first]]
        base[node.first_score] -= node.values[0]
    return base


def read(model: Any, row: Row) -> tuple[Trees, Row]:
    """An estimator stops at its best iteration, and a booster does not."""
    booster = booster_of(model)
    learner = json.loads(booster.save_raw("json"))["learner"]
    kind, objective = learner["gradient_booster"], learner["objective"]["name"]
    if kind["name"] == "gblinear" or objective == "binary:hinge":
        raise UnsupportedError(
            f"XGBoost's {kind['name']} with {objective} cannot be compiled; use trees, and no hinge"
        )
    forest, best = (
        kind.get("gbtree", kind)["model"],
        None if model is booster else booster.attr("best_iteration"),
    )
    rounds = booster.num_boosted_rounds() if best is None else int(best) + 1
    count = len(forest["trees"]) * rounds // max(booster.num_boosted_rounds(), 1)
    weights = kind.get("weight_drop") or forest.get("weight_drop") or [1.0] * count
    trees = [_tree(*own) for own in zip(forest["trees"][:count], forest["tree_info"], weights, strict=False)]

    stored = forest.get("cats", {}).get("enc") or [None] * len(row)
    marker = getattr(model, "missing", None)
    features = []
    for feature, kind, own in zip(row, learner["feature_types"] or [""] * len(row), stored, strict=True):
        categories = _categories(feature, own) if kind == "c" else None
        features.append(coded(feature, categories, False, _WHAT) if categories else feature)
    features = as_missing(features, None)
    features = features if marker is None or np.isnan(marker) else as_missing(features, marker)
    return Trees(_base(booster, trees, rounds), trees, True, _LINKS.get(objective)), features


def gives_labels(booster: Any) -> bool:
    return bool(json.loads(booster.save_config())["learner"]["objective"]["name"] == "multi:softmax")
