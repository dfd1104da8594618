"""Times a program on Dask clusters of one and of two one-thread workers in turn, and prints the ratio.

Run it through scripts/bench-python. The scheduler and the client share the workers' cores.
"""

import argparse
import contextlib
import statistics
import time

import numpy as np
import vulkhe
from sklearn import datasets, neural_network

TOLERANCE = 1e-2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packs", type=int, default=12)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()

    images, labels = datasets.load_digits(return_X_y=True)
    model = neural_network.MLPRegressor(hidden_layer_sizes=(32,), activation="tanh", alpha=1, random_state=0)
    model.fit(images / 16, np.eye(10)[labels])
    program = vulkhe.compile(model, images / 16, TOLERANCE, records=256)
    client = vulkhe.Client(program.interface)
    records = np.resize(images / 16, (arguments.packs * program.interface.records_per_pack, 64))
    keys, request = client.evaluation_keys(), client.encrypt(records)

    times: dict[int, list[float]] = {1: [], 2: []}
    with contextlib.ExitStack() as stack:
        servers = {
            count: stack.enter_context(vulkhe.dask.Server(program, keys, "cpu", workers=count, threads=1))
            for count in times
        }
        for _ in range(1 + arguments.rounds):
            for count, server in servers.items():
                start = time.perf_counter()
                reply = server.run(request)
                times[count].append(time.perf_counter() - start)
                if abs(client.decrypt(reply) - model.predict(records)).max() > TOLERANCE:
                    raise SystemExit("a result is out of tolerance")

    # The first round opens the workers' servers.
    one, two = (len(records) / statistics.median(own[1:]) for own in times.values())
    print(f"{len(records)} records in {arguments.packs} packs, N = {program.plan.degree}")
    print(f"Records a second: {one:.0f} on one worker, {two:.0f} on two; ratio {two / one:.2f}")


if __name__ == "__main__":
    main()
