"""Fitted scikit-learn models, as NumPy functions of one record."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn import exceptions, pipeline, svm
from sklearn.utils.validation import check_is_fitted

from . import _data
from ._errors import InputError, UnsupportedError
from ._model import Model
from ._origin import within
from ._sklearn_steps import SUPPORTED, library_class, step

# In the order of preference.
_METHODS = ("predict_proba", "decision_function", "predict", "transform")
# Classes that hand each call to another estimator, and where they keep it. By name, as some are new.
_WRAPPERS = {
    "BaseSearchCV": "best_estimator_",
    "BaseThresholdClassifier": "estimator_",
    "FrozenEstimator": "estimator",
    "RANSACRegressor": "estimator_",
}
_LOOKUPS = ("__getattr__", "__getattribute__", "__getitem__", "__len__")
# The beginnings of the names of methods that no result passes through.
_HARMLESS = (
    "__",
    "fit",
    "_fit",
    "get_",
    "inverse_",
    "_more_tags",
    "partial_fit",
    "predict_log",
    "score",
    "set_",
)

# An estimator, and the method of it that is called.
Part = tuple[Any, str]


def _overridden(own: Any, method: str) -> list[str]:
    """The methods that `method` may pass through, and that are not scikit-learn's own."""
    library = library_class(own)
    owners = [own, *(kind for kind in type(own).__mro__ if kind not in library.__mro__)]
    names = {
        name
        for owner in owners
        for name, member in vars(owner).items()
        if callable(member) or hasattr(member, "__get__")
        if name in _LOOKUPS or not name.startswith(_HARMLESS) and (name in _METHODS or hasattr(library, name))
    }
    # A class of the library's may itself have been patched.
    for name in _METHODS:
        if not (getattr(getattr(library, name, None), "__module__", None) or "sklearn").startswith("sklearn"):
            names.add(name)
    passed = _METHODS[:2] if method == "predict_proba" else [method]
    return sorted(name for name in names if name not in _METHODS or name in passed)


def _require_fitted(own: Any) -> None:
    try:
        check_is_fitted(own)
    except (exceptions.NotFittedError, TypeError):
        raise InputError(f"the {type(own).__name__} is not fitted; call `fit` first") from None


def _parts(model: Any, method: str) -> Iterator[Part]:
    if model is None or isinstance(model, str):
        return
    library = library_class(model)
    is_container = issubclass(library, pipeline.Pipeline)
    inner = next((_WRAPPERS[kind.__name__] for kind in library.__mro__ if kind.__name__ in _WRAPPERS), None)
    # What is not built on one of the library's estimators is listed among the unsupported steps.
    is_foreign = library.__module__ in ("builtins", "sklearn.base")
    if not is_foreign and (names := _overridden(model, method)):
        raise UnsupportedError(
            f"the {type(model).__name__} has its own `{'` and `'.join(names)}`, so it may not give what "
            f"scikit-learn's does; compile a plain {library.__name__}, or write a NumPy function"
        )
    if is_container:
        for place, (_, own) in enumerate(model.steps, 1):
            yield from _parts(own, method if place == len(model.steps) else "transform")
        return
    if not is_foreign:
        _require_fitted(model)
    if inner and not hasattr(model, inner):
        raise InputError(f"the {type(model).__name__} has no `{inner}`; fit it with `refit=True`")
    yield from _parts(getattr(model, inner), method) if inner else [(model, method)]


def _called(own: Any, method: str, records: Any) -> Any:
    with warnings.catch_warnings():
        # It was perhaps fitted on a table, and gets an array.
        warnings.simplefilter("ignore")
        # With `copy=False`, a transformer changes what it is given.
        return np.asarray(getattr(own, method)(np.array(records, float)))


def _after(parts: Sequence[Part], samples: Any, shape: tuple[int, ...] | None, columns: Sequence[str]) -> Any:
    """The samples as they come out of these parts, or None if there are none that fit."""
    if samples is None:
        return None
    records = _data.records("x", _data.per_input(samples, ["x"], "samples")[0], shape, columns)
    try:
        for part in parts:
            records = _called(*part, records)
    except ValueError:
        return None
    return records if records.ndim == 2 and np.isfinite(records).all() else None


def _unsupported(estimators: Sequence[Any]) -> UnsupportedError:
    is_svc = any(isinstance(own, svm.SVC | svm.NuSVC) for own in estimators)
    remedy = (
        "an SVC needs a linear kernel, two classes and no probabilities" if is_svc else f"use {SUPPORTED}"
    )
    names = ", ".join(" ".join(repr(own).split()) for own in estimators)
    return UnsupportedError(f"{names} cannot be compiled; {remedy}, or write a NumPy function")


def convert(model: Any, samples: Any) -> Model:
    method = next((name for name in _METHODS if hasattr(model, name)), "predict")
    parts = list(_parts(model, method))
    first = parts[0][0] if parts else model
    count = getattr(first, "n_features_in_", None)
    shape, columns = (
        (count,) if count else None,
        [str(name) for name in getattr(first, "feature_names_in_", [])],
    )
    steps = [
        step(*part, partial(_after, parts[:place], samples, shape, columns))
        for place, part in enumerate(parts)
    ]
    if refused := [own for (own, _), found in zip(parts, steps, strict=True) if not found]:
        raise _unsupported(refused)

    def reference(x: Any) -> Any:
        # A pipeline with nothing in it counts as not fitted.
        return _called(model, method, np.asarray(x)[None])[0] if parts else np.asarray(x)

    def function(x: Any) -> Any:
        try:
            result_shape = reference(np.ones(x.shape)).shape
        except ValueError as error:
            raise InputError(
                f"the {type(model).__name__} does not take a record of shape {x.shape} ({error}); "
                "give samples like those that it was fitted on"
            ) from error
        for (own, _), found in zip(parts, filter(None, steps), strict=True):
            with within(type(own).__name__):
                x = found(x)
        with within(type(model).__name__):
            # A view is named after the place where it is read.
            return x.reshape(result_shape).copy()

    return Model(function, reference, ["x"], [shape], columns)
