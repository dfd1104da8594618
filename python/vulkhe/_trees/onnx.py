"""ONNX's tree ensembles, where one gives the model's scores."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import onnx

from .._errors import UnsupportedError
from .._origin import within
from .._tables import keys
from .._tables.columns import table_for
from .._tables.features import raw_row
from .._tables.forests import Leaf, Split, Tree, Trees
from .._tables.program import TableModel
from .boosters import results
from .onnx_graph import attributes, features, refuse

_ENSEMBLES = ("TreeEnsemble", "TreeEnsembleClassifier", "TreeEnsembleRegressor")
_MODES = ("LEQ", "LT", "GTE", "GT", "EQ", "NEQ", "MEMBER")
_TRANSFORMS = ("NONE", "SOFTMAX", "LOGISTIC")


def has_trees(model: onnx.ModelProto) -> bool:
    return any(node.op_type in _ENSEMBLES for node in model.graph.node)


def _split(
    mode: str, feature: int, values: Iterable[float], children: tuple[int, int], tracks_true: Any
) -> Split:
    """The children are those for true and for false. Only `NEQ` holds for a missing value."""
    edges: set[float] = set()
    for value in set(values):
        after = float(keys.above(value))
        edges ^= {value} if mode in ("LT", "GTE") else {after} if mode in ("LEQ", "GT") else {value, after}
    starts_true, missing_is_true = mode in ("LEQ", "LT", "NEQ"), bool(tracks_true) or mode == "NEQ"
    return Split(
        feature,
        tuple(sorted(edges)),
        children if starts_true else children[::-1],
        missing_is_true == starts_true,
    )


def _listed_trees(own: dict[str, Any], prefix: str, scores: int) -> list[Tree]:
    """Those of the two older operators, whose nodes and leaves name their trees."""
    leaves = defaultdict[tuple[int, int], Any](lambda: np.zeros(scores))
    for tree, node, score, weight in zip(
        *(own[f"{prefix}_{key}"] for key in ["treeids", "nodeids", "ids", "weights"]), strict=True
    ):
        leaves[tree, node][score] += weight
    trees, roots = defaultdict[int, dict[int, Split | Leaf]](dict), dict[int, int]()
    tracks = own.get("nodes_missing_value_tracks_true") or [0] * len(own["nodes_modes"])
    fields = ["treeids", "nodeids", "modes", "featureids", "values", "truenodeids", "falsenodeids"]
    for tree, node, mode, feature, value, *children, tracks_true in zip(
        *(own[f"nodes_{key}"] for key in fields), tracks, strict=True
    ):
        root, mode = roots.setdefault(tree, node), mode.decode().removeprefix("BRANCH_")
        below = (children[0] - root, children[1] - root)
        trees[tree][node - root] = (
            Leaf(0, leaves[tree, node])
            if mode == "LEAF"
            else _split(mode, feature, [value], below, tracks_true)
        )
    return list(trees.values())


def _rooted_trees(own: dict[str, Any]) -> list[Tree]:
    """Those of `TreeEnsemble`, whose nodes and leaves lie in two lists."""
    members, count = np.array(own.get("membership_values", [])), len(own["nodes_modes"])
    sets = iter(part[~np.isnan(part)] for part in np.split(members, np.flatnonzero(np.isnan(members))))
    tracks = own.get("nodes_missing_value_tracks_true") or [0] * count
    # From 1, and leaves last.
    nodes: dict[int, Split | Leaf] = {}
    for number, mode in enumerate(own["nodes_modes"]):
        true, false = (
            1 + own[f"nodes_{side}nodeids"][number] + count * own[f"nodes_{side}leafs"][number]
            for side in ("true", "false")
        )
        values = next(sets).tolist() if _MODES[mode] == "MEMBER" else [own["nodes_splits"][number]]
        nodes[1 + number] = _split(
            _MODES[mode], own["nodes_featureids"][number], values, (true, false), tracks[number]
        )
    for number, (score, weight) in enumerate(zip(own["leaf_targetids"], own["leaf_weights"], strict=True)):
        nodes[1 + count + number] = Leaf(score, [weight])

    def tree(root: int) -> Tree:
        found, pending = {0: nodes[1 + root]}, [nodes[1 + root]]
        for node in pending:
            for child in node.children if isinstance(node, Split) else ():
                pending += [] if child in found else [found.setdefault(child, nodes[child])]
        return found

    return list(map(tree, own["tree_roots"]))


def _with_leaves(trees: list[Tree], change: Any) -> list[Tree]:
    def changed(tree: Any) -> Tree:
        return {
            key: node._replace(values=change(np.array(node.values))) if isinstance(node, Leaf) else node
            for key, node in tree.items()
        }

    return list(map(changed, trees))


def _trees(node: onnx.NodeProto, is_single: bool) -> Trees:
    own, is_classifier = attributes(node), node.op_type == "TreeEnsembleClassifier"
    transform, aggregate = own.get("post_transform", "NONE"), own.get("aggregate_function", "SUM")
    transform = dict(enumerate(_TRANSFORMS)).get(transform, transform)
    if transform not in _TRANSFORMS or aggregate not in ("AVERAGE", "SUM", 0, 1):
        raise UnsupportedError(
            f"the ensemble takes {transform} of the {aggregate} of its trees; use a sum or an average, "
            f"and one of {_TRANSFORMS}"
        )
    scores = (
        len(own.get("classlabels_int64s") or own["classlabels_strings"])
        if is_classifier
        else own["n_targets"]
    )
    trees = (
        _rooted_trees(own)
        if node.op_type == "TreeEnsemble"
        else _listed_trees(own, "class" if is_classifier else "target", scores)
    )
    if aggregate in ("AVERAGE", 0):
        trees = _with_leaves(trees, lambda values: values / len(trees))
    base = np.resize(own.get("base_values") or [0.0], scores)
    link = {"SOFTMAX": "softmax", "LOGISTIC": "sigmoid"}.get(transform)
    if is_classifier and scores == 2 and len(set(own["class_ids"])) == 1:
        # One score stands for the second class, whichever it is listed for.
        is_share = link is None and min(own["class_weights"]) >= 0
        trees = _with_leaves(trees, lambda values: values.sum() * np.array([-1, 1]))
        base = np.array([is_share - base[1], base[1]])
    return Trees(base, trees, is_single, link)


def convert(model: onnx.ModelProto, samples: Any, is_label: bool) -> TableModel:
    """It gives the ensemble's scores."""
    graph, constants = model.graph, {own.name for own in model.graph.initializer}
    inputs = [own for own in graph.input if own.name not in constants]
    ensemble = next(node for node in graph.node if node.op_type in _ENSEMBLES)
    if len(inputs) != 1:
        refuse(f"{len(inputs)} inputs")
    try:
        import onnxruntime
    except ImportError as error:
        raise UnsupportedError(
            "ONNX's trees are checked against `onnxruntime`; run `pip install onnxruntime`"
        ) from error
    tensor = inputs[0].type.tensor_type
    dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type)
    if dtype.kind != "f" or is_label and ensemble.op_type != "TreeEnsembleClassifier":
        raise UnsupportedError(
            f"the {ensemble.op_type} takes {dtype}; give it floats, and ask only a classifier for labels"
        )
    table = table_for(tensor.shape.dim[-1].dim_value if tensor.shape.dim else None, (), samples)
    try:
        row, tested = features(graph, ensemble, raw_row(table), dtype)
        trees = _trees(ensemble, tested == np.float32)
        # Its own scores, before any map, for any number of records.
        alone = onnx.ModelProto.FromString(model.SerializeToString())
        alone.graph.output.append(onnx.ValueInfoProto(name=ensemble.output[-1]))
        next(own for own in alone.graph.input if own.name == inputs[0].name).type.tensor_type.ClearField(
            "shape"
        )
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 3
        session = onnxruntime.InferenceSession(alone.SerializeToString(), options, ["CPUExecutionProvider"])
    except UnsupportedError:
        raise
    except Exception as error:
        raise UnsupportedError(
            f"the {ensemble.op_type} is damaged or unusual ({error!r}); export it again"
        ) from error

    def predict(records: Any) -> Any:
        scores = session.run([ensemble.output[-1]], {inputs[0].name: records.astype(dtype)})[0]
        return scores.argmax(1) if is_label else scores

    def trace() -> Any:
        with within(ensemble.op_type):
            found = results(trees, row, ensemble.op_type, is_label)
            return found if is_label else found.reshape(-1)

    return TableModel(table, trace, predict)
