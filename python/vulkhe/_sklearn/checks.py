"""Whether an estimator is fitted, and does what its class in scikit-learn does."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import base, config_context, exceptions, pipeline
from sklearn.utils.validation import check_is_fitted

from .._errors import InputError, UnsupportedError
from .._trees.boosters import LIBRARIES

# In the order of preference.
METHODS = ("predict_proba", "decision_function", "predict", "transform")
# Classes that hand each call to another estimator, and where they keep it. By name, as some are new.
_WRAPPERS = {
    "BaseSearchCV": "best_estimator_",
    "BaseThresholdClassifier": "estimator_",
    "FrozenEstimator": "estimator",
    "RANSACRegressor": "estimator_",
    "SelfTrainingClassifier": "estimator_",
}
SUPPORTED = (
    "linear models, SVMs, MLPs, trees and their ensembles, naive Bayes, discriminant analysis or "
    "k-means, after scalers, encoders, imputers, bins, selectors or PCA"
)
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


def library_class(own: Any) -> type:
    """The nearest of the libraries' estimators that it is an instance of."""
    kinds = (kind for kind in type(own).__mro__ if issubclass(kind, base.BaseEstimator))
    return next((kind for kind in kinds if _is_known(kind.__module__)), object)


def _is_known(module: str) -> bool:
    return module.partition(".")[0] in ("sklearn", *LIBRARIES)


def _overridden(own: Any, method: str) -> list[str]:
    """The methods that `method` may pass through, and that are not scikit-learn's own."""
    library = library_class(own)
    owners = [own, *(kind for kind in type(own).__mro__ if kind not in library.__mro__)]
    names = {
        name
        for owner in owners
        for name, member in vars(owner).items()
        if callable(member) or hasattr(member, "__get__")
        if name in _LOOKUPS or not name.startswith(_HARMLESS) and (name in METHODS or hasattr(library, name))
    }
    # A class of the library's may itself have been patched.
    for name in METHODS:
        if not _is_known(getattr(getattr(library, name, None), "__module__", None) or "sklearn"):
            names.add(name)
    passed = METHODS[:3] if method == "label" else METHODS[:2] if method == "predict_proba" else [method]
    return sorted(name for name in names if name not in METHODS or name in passed)


def _require_fitted(own: Any) -> None:
    try:
        check_is_fitted(own)
    except (exceptions.NotFittedError, TypeError):
        raise InputError(f"the {type(own).__name__} is not fitted; call `fit` first") from None


def checked(model: Any, method: str) -> Any:
    """The estimator that does its work."""
    library = library_class(model)
    inner = next((_WRAPPERS[kind.__name__] for kind in library.__mro__ if kind.__name__ in _WRAPPERS), None)
    # What is not built on one of the library's estimators is refused as an unsupported step.
    if library.__module__ in ("builtins", "sklearn.base"):
        return model
    if names := _overridden(model, method):
        raise UnsupportedError(
            f"the {type(model).__name__} has its own `{'` and `'.join(names)}`, so it may not give what "
            f"scikit-learn's does; compile a plain {library.__name__}, or write a NumPy function"
        )
    if not issubclass(library, pipeline.Pipeline):
        _require_fitted(model)
    if method == "label" and any(kind.__name__ == "BaseThresholdClassifier" for kind in library.__mro__):
        raise refusal(model, "it has a threshold of its own, so take its scores and compare those")
    if inner and not hasattr(model, inner):
        raise InputError(f"the {type(model).__name__} has no `{inner}`; fit it with `refit=True`")
    return checked(getattr(model, inner), method) if inner else model


def estimators_in(value: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """It and all that it holds."""
    seen = set() if seen is None else seen
    if isinstance(value, base.BaseEstimator) and id(value) not in seen:
        seen.add(id(value))
        yield value
        value = list(vars(value).values())
    if isinstance(value, list | tuple) or type(value).__name__ == "_CalibratedClassifier":
        for part in value if isinstance(value, list | tuple) else [value.estimator]:
            yield from estimators_in(part, seen)


def called(own: Any, method: str, records: Any, checks: bool = False) -> Any:
    """On a copy of a matrix, since with `copy=False` a transformer changes what it is given."""
    with warnings.catch_warnings(), config_context(assume_finite=not checks), np.errstate(all="ignore"):
        # It was perhaps fitted on a table.
        warnings.simplefilter("ignore")
        found = getattr(own, method)(np.array(records))
    return np.asarray(found.toarray() if hasattr(found, "toarray") else found)


def refusal(own: Any, remedy: str = f"use {SUPPORTED}") -> UnsupportedError:
    return UnsupportedError(
        f"{' '.join(repr(own).split())} cannot be compiled; {remedy}, or write a NumPy function"
    )
