"""LightGBM's estimators and boosters. It sends a value left if, as a float64, it is at most the threshold."""

from __future__ import annotations

from typing import Any

import lightgbm
import numpy as np

from .._errors import InputError, UnsupportedError
from .._tables import keys
from .._tables.features import Row
from .._tables.forests import Leaf, Split, Tree, Trees, run_edges
from .categories import coded, sample_categories

# Up to this size, a value counts as zero.
_ZERO = float(np.float32(1e-35))
_ZEROS = (-_ZERO, float(keys.above(_ZERO)))
_LINKS: dict[str, str | None] = {
    **dict.fromkeys(["binary", "multiclassova", "cross_entropy"], "sigmoid"),
    **dict.fromkeys(["poisson", "gamma", "tweedie"], "exp"),
    "multiclass": "softmax",
}


def load(path: Any) -> Any:
    try:
        lines = [line.rstrip() for line in path.read_text("utf-8-sig").splitlines()]
        # With these it parses on threads, where any fault aborts the process.
        sizes = [line for line in lines if line.startswith("tree_sizes=")]
        booster = lightgbm.Booster(model_str="\n".join(line for line in lines if line not in sizes))
        counts = {len(line.removeprefix("tree_sizes=").split()) for line in sizes}
        if "end of trees" not in lines or counts - {booster.num_trees()}:
            raise ValueError("some of its trees are missing")
        return booster
    except (lightgbm.basic.LightGBMError, ValueError) as error:
        raise InputError(f"{path} is no model of LightGBM's ({error}); save it again") from error


def booster_of(model: Any) -> Any:
    return model if isinstance(model, lightgbm.Booster) else model.booster_


def columns(model: Any) -> tuple[int, list[str]]:
    names = booster_of(model).feature_name()
    return len(names), [] if names == [f"Column_{number}" for number in range(len(names))] else names


def predict(booster: Any, records: Any, is_label: bool) -> Any:
    results = booster.predict(records, raw_score=is_label)
    return (results.argmax(1) if results.ndim > 1 else results > 0) if is_label else results


def gives_labels(_: Any) -> bool:
    return False


def _split(node: dict[str, Any], children: tuple[int, int]) -> Split:
    feature, (left, right) = node["split_feature"], children
    if node["decision_type"] == "==":
        # It truncates towards zero. Those in the set go left, and a missing value right.
        edges = run_edges(map(int, str(node["threshold"]).split("||")))
        return Split(feature, tuple(edge or float(keys.above(-1.0)) for edge in edges), (right, left), True)
    edge = float(keys.above(node["threshold"]))
    is_zero_left = 0 < edge
    edge = _ZEROS[is_zero_left] if _ZEROS[0] <= edge <= _ZEROS[1] else edge
    if node["missing_type"] == "None":
        return Split(feature, (edge,), children, is_zero_left)
    # Zeros may go with the missing values.
    is_moved = node["missing_type"] == "Zero" and is_zero_left != node["default_left"]
    return Split(
        feature, tuple(sorted({edge} ^ set(_ZEROS if is_moved else ()))), children, node["default_left"]
    )


def _tree(root: dict[str, Any], score: int, weight: float) -> Tree:
    pending, nodes = [root], list[Split | Leaf]()
    for node in pending:
        if "leaf_coeff" in node:
            raise UnsupportedError("LightGBM's linear trees cannot be compiled; fit it without `linear_tree`")
        if "leaf_value" in node:
            nodes.append(Leaf(score, [weight * node["leaf_value"]]))
        else:
            nodes.append(_split(node, (len(pending), len(pending) + 1)))
            pending += [node["left_child"], node["right_child"]]
    return nodes


def _with_categories(booster: Any, row: Row) -> Row:
    """It keeps the categories of a DataFrame's categorical columns, but not which those are."""
    stored = booster.pandas_categorical or []
    numbers = [number for number, own in enumerate(row) if sample_categories(own) is not None]
    if stored and not numbers:
        numbers = booster.params.get("categorical_column") or booster.params.get("categorical_feature") or []
    if stored and (len(numbers) != len(stored) or not all(isinstance(own, int) for own in numbers)):
        raise InputError(
            f"the model was fitted on {len(stored)} categorical columns; give samples with those dtypes"
        )
    categories = dict(zip(sorted(numbers), stored, strict=False))
    return [
        coded(own, categories[number], True, "LightGBM") if number in categories else own
        for number, own in enumerate(row)
    ]


def read(model: Any, row: Row) -> tuple[Trees, Row]:
    """Up to its best iteration, as it predicts."""
    booster = booster_of(model)
    dump = booster.dump_model()
    objective, *options = dump.get("objective", "custom").split()
    if "sqrt" in options or objective == "cross_entropy_lambda":
        raise UnsupportedError(
            f"LightGBM's objective `{dump['objective']}` cannot be compiled; use a plainer one"
        )
    scores, roots = dump["num_tree_per_iteration"], [own["tree_structure"] for own in dump["tree_info"]]
    weight = next((float(own.partition(":")[2]) for own in options if own.startswith("sigmoid:")), 1.0)
    weight *= scores / len(roots) if dump["average_output"] else 1
    trees = [_tree(root, number % scores, weight) for number, root in enumerate(roots)]
    return Trees(np.zeros(scores), trees, link=_LINKS.get(objective)), _with_categories(booster, row)
