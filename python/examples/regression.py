"""Fits a linear regression to the records of five clinics, from their encrypted moments alone."""

import numpy as np
import vulkhe
from vulkhe import totals

COLUMNS = {"age": (0, 120), "weight": (0, 300), "dose": (0, 10), "pressure": (0, 300)}


def made_up_records(count: int, random: np.random.Generator) -> np.ndarray:
    features = random.uniform([20, 50, 0], [90, 120, 10], (count, 3))
    return np.column_stack([features, 80 + features @ [0.5, 0.3, -2.0] + random.normal(0, 5, count)])


def main() -> None:
    statistics = {"mean": totals.mean(), "covariance": totals.covariance()}
    interface = totals.plan(COLUMNS, statistics, most_records=1_000_000)
    analyst = vulkhe.Client(interface)
    key, random = analyst.public_key(), np.random.default_rng(0)

    clinics = [made_up_records(count, random) for count in (40, 2500, 1, 800, 12_000)]
    total = totals.Total(key)
    for records in clinics:
        total.add(vulkhe.Encryptor(interface, key).encrypt(records))

    found = analyst.decrypt(total)
    mean, covariance = found["mean"], found["covariance"]
    slopes = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    fitted = np.append(slopes, mean[-1] - mean[:-1] @ slopes)
    print(
        *(
            f"{name:>10} {own:8.4f}"
            for name, own in zip([*list(COLUMNS)[:-1], "intercept"], fitted, strict=True)
        ),
        sep="\n",
    )

    pooled = np.vstack(clinics)
    expected = np.linalg.lstsq(np.column_stack([pooled[:, :-1], np.ones(len(pooled))]), pooled[:, -1])[0]
    print(f"That is within {abs(fitted - expected).max():.1e} of a clear fit to all {total.records} records")
    if not np.allclose(fitted, expected, rtol=0, atol=1e-9):
        raise SystemExit("That is too far")


if __name__ == "__main__":
    main()
