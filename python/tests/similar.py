"""Rows in clusters, whose scores are far from the threshold."""

from functools import cache

import numpy as np
from vulkhe import search

_random = np.random.default_rng(0)
ROWS = np.eye(40)[_random.integers(40, size=300)] + 0.01 * _random.normal(size=(300, 40))
ROWS /= np.linalg.norm(ROWS, axis=1, keepdims=True)
PAYLOADS = _random.integers(1, 2**20, (300, 2))
OPTIONS = {"threshold": 0.8, "payloads": 2, "payload_limit": 2**20, "most_rows": 999, "insecure_degree": 256}


@cache
def interface():
    return search.plan(40, **OPTIONS)


def expected_rows(row):
    return np.flatnonzero(ROWS @ ROWS[row] > 0.8).tolist()
