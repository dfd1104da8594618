"""Averages the model updates of 100 senders. Neither the server nor the analyst sees any one of them."""

import numpy as np
import vulkhe
from vulkhe import totals

SENDERS, WEIGHTS, TOLERANCE = 100, 20_000, 1e-9


def main() -> None:
    # The analyst publishes the interface and a public key, and reads out its fingerprint.
    statistics = {"update": totals.mean()}
    interface = totals.plan(
        statistics=statistics, shape=WEIGHTS, range=(-1, 1), most_records=SENDERS, tolerance=TOLERANCE
    )
    analyst = vulkhe.Client(interface)
    key = analyst.public_key()
    print(interface.plan, f"Key         {key.fingerprint}", sep="\n")

    # The updates are made up.
    updates = np.random.default_rng(0).normal(0.01, 0.1, (SENDERS, WEIGHTS)).clip(-1, 1)
    total = totals.Total(key)
    for update in updates:
        request = vulkhe.Encryptor(interface, key, fingerprint=key.fingerprint).encrypt(update)
        total.add(request)
    print(f"The last request again is new: {total.add(request)}")

    error = abs(analyst.decrypt(total)["update"] - updates.mean(0)).max()
    print(f"The mean of {total.records} updates is within {error:.1e} of NumPy's")
    if error > TOLERANCE:
        raise SystemExit("That is out of tolerance")


if __name__ == "__main__":
    main()
