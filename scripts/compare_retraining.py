"""Counts how often a model that is fitted again, on another 70% of its data, keeps its interface."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import vulkhe
from lightgbm import LGBMRegressor
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier

TOLERANCE, FIRSTS, LATER = 0.01, 2, 3
MODELS: dict[str, tuple[Any, Callable[[int], Any]]] = {
    "logistic regression": (load_breast_cancer, lambda seed: LogisticRegression(C=[1, 1, 3, 0.3][seed % 4])),
    "the same, of three classes": (load_wine, lambda _: LogisticRegression()),
    "ridge regression": (load_diabetes, lambda _: Ridge()),
    "a network of 16 units": (load_breast_cancer, lambda seed: MLPClassifier((16,), random_state=seed)),
    "a network of 100 units": (load_breast_cancer, lambda seed: MLPClassifier(random_state=seed)),
    "a random forest": (load_breast_cancer, lambda seed: RandomForestClassifier(10, random_state=seed)),
    "XGBoost": (load_breast_cancer, lambda _: XGBClassifier(n_estimators=50, max_depth=4)),
    "LightGBM": (load_diabetes, lambda _: LGBMRegressor(n_estimators=20, verbose=-1)),
}


def fitted(load: Any, make: Callable[[int], Any], seed: int) -> tuple[Any, Any]:
    records, labels = load(return_X_y=True)
    rows = np.random.default_rng(seed).permutation(len(labels))[: int(0.7 * len(labels))]
    return make_pipeline(StandardScaler(), make(seed)).fit(records[rows], labels[rows]), records[rows]


def old_clients_error(old: vulkhe.Program, new: vulkhe.Program, model: Any, record: Any) -> float:
    client = vulkhe.Client(old.interface)
    found = client.decrypt(vulkhe.Server(new, client.evaluation_keys(), "cpu").run(client.encrypt(record)))
    return float(abs(found - getattr(model, "predict_proba", model.predict)(record)).max())


def main() -> None:
    warnings.simplefilter("ignore")
    for name, (load, make) in MODELS.items():
        errors = []
        for first in range(0, FIRSTS * (1 + LATER), 1 + LATER):
            old = vulkhe.compile(*fitted(load, make, first), TOLERANCE, records=1)
            for seed in range(first + 1, first + 1 + LATER):
                model, samples = fitted(load, make, seed)
                try:
                    new = vulkhe.compile(model, samples, like=old.interface)
                except vulkhe.PlanError as error:
                    print(f"  seed {seed}: {error}")
                    continue
                errors.append(old_clients_error(old, new, model, samples[:1]))
        print(
            f"{name}: {len(errors)} of {FIRSTS * LATER} fit, within {max(errors, default=0):.1e}", flush=True
        )


if __name__ == "__main__":
    main()
