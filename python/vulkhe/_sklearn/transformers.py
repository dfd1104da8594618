"""What a transformer, or a composition of them, makes of a row of features."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn import compose, feature_selection, pipeline, preprocessing

from .._errors import Error
from .._origin import within
from .._tables.features import Block, Row, computed, require_present, samples_of
from .._tables.vectors import vector
from . import columnwise, linear
from .checks import called, checked, refusal


def _block(own: Any, row: Row, step: Callable[[Any], Any] | None) -> Block:
    def trace() -> Any:
        x = vector(row)
        if not step:
            raise refusal(own, "it can only come before trees, bins or encoders; use a StandardScaler")
        with within(type(own).__name__):
            return step(x)

    def samples() -> Any:
        matrix = samples_of(row)
        return None if matrix is None else called(own, "transform", matrix)

    return Block(trace, samples)


def _each_alone(block: Block, row: Row, function: Callable[[int, Any], Any], edges: Any = ()) -> Row:
    return [
        replace(
            own,
            exact=own.exact and own.exact.after_arithmetic(partial(function, number), edges),
            source=(block, number),
            dtype=columnwise.dtype_of(row),
        )
        for number, own in enumerate(row)
    ]


def _mixed(own: Any, row: Row, step: Callable[[Any], Any]) -> Row:
    require_present(row, type(own).__name__)
    try:
        rows = np.random.default_rng(0).uniform(1, 2, (3, len(row)))
        together, alone = called(own, "transform", rows).astype(float), called(own, "transform", rows[:1])
        count = together.shape[1]
    except Exception as error:
        raise refusal(own, f"it must take a matrix of numbers, and raises {error!r}") from error
    if not np.allclose(together[:1], alone.astype(float), 1e-4, 1e-6, equal_nan=True):
        raise refusal(own, "it mixes the records of a batch; take each alone")
    found = computed(_block(own, row, step), [f"{type(own).__name__} {number}" for number in range(count)])
    for number, powers in enumerate(getattr(own, "powers_", ())):
        found[number] = row[powers.argmax()] if powers.sum() == 1 else found[number]
    return found


def _function(own: Any, row: Row) -> Row:
    function, options = own.func, own.kw_args or {}
    if function is None:
        return row
    if isinstance(function, np.ufunc) and function in columnwise.EDGES_OF_UFUNCS and not options:
        dtype, edges = columnwise.dtype_of(row), columnwise.EDGES_OF_UFUNCS[function]
        return _each_alone(
            _block(own, row, function),
            row,
            lambda _, values: function(values.astype(dtype)).astype(float),
            edges,
        )

    def step(x: Any) -> Any:
        try:
            return function(x[None], **options).reshape(-1)
        except Error:
            raise
        except Exception as error:
            raise refusal(
                own, f"its function must be NumPy code on a matrix, and raises {error!r}"
            ) from error

    return _mixed(own, row, step)


def _joined(parts: list[tuple[Row, Any]], is_sparse: bool | None) -> Row:
    """Side by side, each times its weight if it has one."""
    found = []
    for row, weight in parts:
        if weight is not None and row:
            block = Block(partial(lambda row, weight: vector(row) * weight, row, weight), lambda: None)
            row = _each_alone(block, row, partial(lambda weight, _, values: values * weight, weight))
        found += row
    is_sparse = any(own.is_sparse for own in found) if is_sparse is None else is_sparse
    return [replace(own, is_sparse=is_sparse, dtype=columnwise.dtype_of(found)) for own in found]


def transformed(model: Any, row: Row) -> Row:
    if model is None or isinstance(model, str):
        return [] if model == "drop" else row
    own = checked(model, "transform")
    if isinstance(own, pipeline.Pipeline):
        for _, step in own.steps:
            row = transformed(step, row)
        return row
    weights = getattr(own, "transformer_weights", None) or {}
    if isinstance(own, pipeline.FeatureUnion):
        return _joined(
            [(transformed(step, row), weights.get(name)) for name, step in own.transformer_list], None
        )
    if isinstance(own, compose.ColumnTransformer):
        parts = [
            (step, [row[number] for number in own._transformer_to_input_indices[name]], name)
            for name, step, _ in own.transformers_
        ]
        return _joined(
            [(transformed(step, some), weights.get(name)) for step, some, name in parts if some],
            own.sparse_output_,
        )
    if isinstance(own, feature_selection.SelectorMixin):
        return [row[number] for number in own.get_support(indices=True)]
    if isinstance(own, preprocessing.FunctionTransformer):
        return _function(own, row)
    if (found := columnwise.transformed(own, row)) is not None:
        return found
    step = linear.transformer(own, partial(samples_of, row))
    if isinstance(own, columnwise.SCALERS):
        return _each_alone(_block(own, row, step), row, partial(columnwise.through_scaler, own, row))
    if not step:
        raise refusal(own)
    return _mixed(own, row, step)
