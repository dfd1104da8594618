"""Trees over features, as a forest over the raw values of a table's columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .. import _native
from .._origin import place
from .._traced import Traced, fresh
from .._values import Value
from . import keys
from .features import Exact, Row, exact_of


class Split(NamedTuple):
    """A value below all the edges takes the first child, and changes sides at each edge that it reaches."""

    feature: int
    edges: tuple[float, ...]
    children: tuple[int, int]
    missing_takes_first: bool


class Leaf(NamedTuple):
    first_score: int
    values: Sequence[float]


# By number. The root is 0.
Tree: TypeAlias = "Sequence[Split | Leaf] | dict[int, Split | Leaf]"


@dataclass
class Trees:
    base: Any
    trees: list[Tree] = field(default_factory=list)
    # Whether features are rounded to float32 before they meet an edge.
    is_single: bool = False
    # "sigmoid", "two_classes", "softmax" or "exp".
    link: str | None = None


def run_edges(members: Iterable[float]) -> tuple[float, ...]:
    """The edges around runs of these whole numbers. Each stands for the values up to the next."""
    edges: set[float] = set()
    for member in set(members):
        edges ^= {float(member), member + 1.0}
    return tuple(sorted(edges))


def _in_order(tree: Tree) -> list[Split | Leaf]:
    """The nodes that the root leads to, each after its parent."""
    nodes = [tree[0]]
    for number, node in enumerate(nodes):
        if isinstance(node, Split):
            nodes[number] = node._replace(children=(len(nodes), len(nodes) + 1))
            nodes += [tree[child] for child in node.children]
            if len(nodes) > len(tree):
                raise ValueError("a tree's nodes lead in a circle")
    return nodes


def _on_raw(
    exact: Exact, splits: Iterable[Split], is_single: bool
) -> dict[Any, tuple[list[float], bool, bool]]:
    """By kind of split: its raw edges, and whether the lowest and a missing value take the second child."""
    kinds = list({(own.edges, own.missing_takes_first) for own in splits})
    stated = np.unique([edge for edges, _ in kinds for edge in edges])
    edges = keys.single_edges(stated) if is_single else stated
    crossings = exact.crossings(edges)
    points = np.unique(
        np.concatenate([[-np.inf if not exact.function else keys.LOWEST], exact.breaks, crossings])
    )
    values = np.asarray(exact(np.append(points, np.nan)), float)
    found = {}
    for own_edges, missing_takes_first in kinds:
        reached = np.searchsorted(edges[np.searchsorted(stated, own_edges)], values, side="right")
        is_second = np.where(np.isnan(values), not missing_takes_first, reached % 2 == 1)
        changes = points[1:][is_second[1:-1] != is_second[:-2]]
        exact.column.edges.update(changes.tolist())
        found[own_edges, missing_takes_first] = changes.tolist(), bool(is_second[0]), bool(is_second[-1])
    return found


def planted(trees: Trees, row: Row, what: str) -> Traced:
    """Their results for the record that has these features."""
    ordered = [_in_order(tree) for tree in trees.trees]
    by_feature = defaultdict(list)
    for node in (node for nodes in ordered for node in nodes if isinstance(node, Split)):
        by_feature[node.feature].append(node)
    exacts = {number: exact_of(row[number], what) for number in by_feature}
    on_raw = {number: _on_raw(exacts[number], own, trees.is_single) for number, own in by_feature.items()}
    # Half the digits will do if every edge lies between two values that float32 tells apart.
    edges = np.array([edge for own in on_raw.values() for found in own.values() for edge in found[0]])
    is_single = bool((keys.single(edges) > keys.single(keys.below(edges))).all())

    def native(node: Split | Leaf) -> Any:
        if isinstance(node, Leaf):
            return int(node.first_score), [float(value) for value in node.values]
        edges, starts_second, missing_is_second = on_raw[node.feature][node.edges, node.missing_takes_first]
        children = node.children[::-1] if starts_second else node.children
        edges = keys.single(edges).tolist() if is_single else edges
        return exacts[node.feature].number, edges, children, missing_is_second == starts_second

    # Every column that reaches the trees is sent, so that clients do not learn which they use.
    sent = [own.exact for own in row if own.exact]
    for exact in sent:
        exact.column.is_read = True
        exact.column.is_rounded |= exact.is_rounded
    forest = [list(map(native, nodes)) for nodes in ordered]
    base = np.ravel(trees.base).astype(float).tolist()
    handle, shape = _native.table_forest(
        [own.number for own in sent], base, forest, is_single, trees.link, place()
    )
    return fresh(Value(handle, tuple(shape)))


def as_missing(row: Row, marker: float | None) -> Row:
    """For a library that takes some number for a missing value.

    With None, that is a zero in a sparse matrix.
    """
    edges = keys.single_edges([marker or 0.0, keys.above(keys.single(marker or 0.0))])

    def marked(values: Any) -> Any:
        return np.where((values >= edges[0]) & (values < edges[1]), np.nan, values)

    return [
        replace(own, exact=own.exact.then(marked, edges))
        if own.exact and (marker is not None or own.is_sparse)
        else own
        for own in row
    ]
