"""Seeded tables, and records that are hard for trees."""

import numpy as np
import pandas as pd
from conftest import assert_within, encrypted, toy


def numbers(seed, classes=2, rows=160, columns=4, gaps=False):
    """With few different values, so that thresholds are values that records have.

    No classes means a regression.
    """
    random = np.random.default_rng(seed)
    x = (random.normal(size=(rows, columns)) * 4).round() / 4 * 10.0 ** random.integers(-3, 4, columns)
    x[:, -1] += random.normal(size=rows) * x[:, -1].std() / 3
    score = (x / x.std(0)) @ random.normal(size=columns) + np.sign(x[:, 0] * x[:, 1])
    x[random.random(x.shape) < 0.1 * gaps] = np.nan
    return x, np.searchsorted(
        np.quantile(score, np.arange(1, classes) / classes), score
    ) if classes else score


def hard_records(x, gaps=False, count=96, seed=0):
    """Values of the samples, halfway between those, one float away from both, zeros, and far ones."""
    random, columns = np.random.default_rng(seed), []
    for column in x.T:
        seen = np.unique(column[np.isfinite(column)])
        singles = seen.astype(np.float32)
        near = np.concatenate(
            [seen, singles, (seen[1:] + seen[:-1]) / 2, singles[1:] / 2.0 + singles[:-1] / 2.0]
        )
        steps = [
            np.nextafter(near.astype(kind), kind(end))
            for kind in (np.float32, np.float64)
            for end in (-np.inf, np.inf)
        ]
        odd = [0.0, -0.0, 1e-40, -1e-36, 1e-320, 1e30, -1e30, *[np.nan] * 3 * gaps]
        usual = random.choice(np.concatenate([near, near, *steps]), count)
        columns.append(np.where(random.random(count) < 0.2, random.choice(odd, count), usual))
    return np.stack(columns, 1)


def loans(seed=0, rows=240):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "name": [f"customer {number}" for number in range(rows)],
            "age": random.integers(18, 80, rows),
            "yearly income": random.lognormal(10, 0.5, rows).round(-2),
            "debt": random.uniform(0, 1, rows).round(2),
            "job": random.choice(
                ["clerk", "smith", "pilot", "cook", "poet"], rows, p=[0.4, 0.3, 0.2, 0.08, 0.02]
            ),
            "home": random.choice(["own", "rent"], rows),
            "branch": random.choice([3, 5, 11], rows),
        }
    )
    risk = (
        2 * frame.debt
        - frame.age / 50
        + (frame.job == "smith")
        - (frame.branch == 5)
        + random.normal(size=rows) / 3
    )
    for column in ["yearly income", "job"]:
        frame.loc[random.random(rows) < 0.1, column] = np.nan
    return frame, (risk > risk.median()).astype(int).to_numpy()


def check(model, samples, records, expected, tolerance=1e-3, **options):
    """In the clear on all the records, and encrypted on some."""
    program = toy(model, samples, tolerance, **{"records": 16, **options})
    assert_within(program.simulate(records), expected, tolerance)
    assert_within(encrypted(program, records[:16]), np.asarray(expected)[:16], tolerance)
    return program
