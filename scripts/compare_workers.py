"""Times a program on Dask clusters of one and of two one-thread workers in turn, and prints the ratio.

Run it through scripts/bench-python. The scheduler and the client share the workers' cores. Forked
processes that already hold their parts show what the machine allows.
"""

import argparse
import contextlib
import multiprocessing
import statistics
import time

import numpy as np
import vulkhe
from sklearn import datasets, neural_network

TOLERANCE = 1e-2


def forked_seconds(server: vulkhe.Server, request: vulkhe.Request, count: int) -> float:
    shares = [vulkhe.Request.join(request.split()[number::count]) for number in range(count)]
    children = [multiprocessing.get_context("fork").Process(target=server.run, args=[own]) for own in shares]
    start = time.perf_counter()
    for child in children:
        child.start()
    for child in children:
        child.join()
        if child.exitcode:
            raise SystemExit("a forked process failed")
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--activation", choices=["relu", "tanh"], default="tanh")
    parser.add_argument("--packs", type=int, default=16)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()

    images, labels = datasets.load_digits(return_X_y=True)
    model = neural_network.MLPRegressor(
        hidden_layer_sizes=32, activation=arguments.activation, alpha=1, random_state=0
    )
    model.fit(images / 16, np.eye(10)[labels])
    program = vulkhe.compile(model, images / 16, TOLERANCE, records=256)
    client = vulkhe.Client(program.interface)
    records = np.resize(images / 16, (arguments.packs * program.interface.records_per_pack, 64))
    keys, request = client.evaluation_keys(), client.encrypt(records)

    vulkhe.set_threads(1)
    local = vulkhe.Server(program, keys, "cpu")
    bare = statistics.median(
        forked_seconds(local, request, 1) / forked_seconds(local, request, 2) for _ in range(arguments.rounds)
    )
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
    print(f"Two forked processes against one, with no Dask: {bare:.2f}")


if __name__ == "__main__":
    main()
