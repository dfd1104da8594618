"""Times XGBoost's trees in vulkhe and in Concrete ML in turn, from encryption to decryption.

Run it through scripts/bench-python. Both have two threads and 128-bit security. Concrete ML trains its own
trees on the same records, quantized to 6 bits. Compiling and making keys are not timed.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import vulkhe
from sklearn import datasets, model_selection
from xgboost import XGBClassifier

THREADS, TREES, DEPTH, MIB = 2, 50, 4, 1 << 20


class Party:
    """A client and its server, for requests of so many records."""

    def __init__(self, model: Any, records: int) -> None:
        start = time.perf_counter()
        self.program = vulkhe.compile(model, records=records)
        self.compile_seconds = time.perf_counter() - start
        self.client = vulkhe.Client(self.program.interface)
        self.server = vulkhe.Server(self.program, self.client.evaluation_keys(), device="cpu")

    def run(self, records: Any) -> tuple[float, Any]:
        start = time.perf_counter()
        results = self.client.decrypt(self.server.run(self.client.encrypt(records)))
        return time.perf_counter() - start, results

    def sizes(self, records: int) -> str:
        plan = self.program.plan
        request = -(-records // plan.records_per_pack) * plan.request_bytes
        return f"degree {plan.degree}, request {request / MIB:.1f} MiB, keys {plan.key_bytes / MIB:.0f} MiB"


def agreement(found: Any, expected: Any) -> str:
    others = (found.argmax(1) != expected.argmax(1)).sum()
    error = abs(found - expected).max()
    return f"within {error:.2g} of XGBoost, with another class for {others} of {len(found)}"


def against_concrete(rounds: int) -> None:
    every, labels = datasets.load_breast_cancer(return_X_y=True)
    features, held_out, labels, _ = model_selection.train_test_split(
        every, labels, train_size=400, random_state=0
    )
    model = XGBClassifier(n_estimators=TREES, max_depth=DEPTH, n_jobs=1).fit(features, labels)
    one, many = Party(model, 1), Party(model, len(every))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            Path(folder, "data.npz"),
            features=features,
            labels=labels,
            held_out=held_out,
            trees=TREES,
            depth=DEPTH,
        )
        command = [
            os.environ["CONCRETE_PYTHON"],
            str(Path(__file__).with_name("concrete_peer.py")),
            "data.npz",
        ]
        threads = dict.fromkeys(["OMP_NUM_THREADS", "RAYON_NUM_THREADS"], str(THREADS))
        pipe = subprocess.PIPE
        with subprocess.Popen(
            command, stdin=pipe, stdout=pipe, text=True, cwd=folder, env=os.environ | threads
        ) as peer:
            assert peer.stdin and peer.stdout
            ready, times = json.loads(peer.stdout.readline()), []
            for number in range(rounds):
                print(number, file=peer.stdin, flush=True)
                theirs, (alone, _), (together, found) = (
                    float(peer.stdout.readline()),
                    one.run(held_out[number]),
                    many.run(every),
                )
                times.append((theirs, alone, together / len(every)))
    theirs, alone, each = map(statistics.median, zip(*times, strict=True))
    print(f"Concrete ML: {theirs:.3g} s a record, keys {ready['key_bytes'] / MIB:.0f} MiB;", end=" ")
    print(agreement(np.array(ready["probabilities"]), model.predict_proba(held_out)))
    print(f"One record: {alone:.3g} s, {theirs / alone:.3g} times as fast; {one.sizes(1)}")
    print(
        f"{len(every)} records: {each * 1e3:.3g} ms each, {theirs / each:.0f} times as fast; "
        f"{many.sizes(len(every))};",
        end=" ",
    )
    print(agreement(found, model.predict_proba(every)))


def growth(counts: list[int]) -> None:
    features, labels = datasets.make_classification(21_000, 50, n_informative=30, flip_y=0.1, random_state=0)
    for count in counts:
        model = XGBClassifier(n_estimators=count, max_depth=6, n_jobs=THREADS).fit(
            features[1000:], labels[1000:]
        )
        nodes, party = sum(tree.count("\n") for tree in model.get_booster().get_dump()), Party(model, 1000)
        seconds, found = party.run(features[:1000])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MIB
        print(
            f"{count} trees, {nodes} nodes: {seconds:.0f} s, {seconds / nodes * 1e3:.1f} ms a node, peak "
            f"{peak:.1f} GiB; compiled in {party.compile_seconds:.0f} s; {party.sizes(1000)}; "
            f"{agreement(found, model.predict_proba(features[:1000]))}",
            flush=True,
        )
        del party


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--growth",
        type=int,
        nargs="*",
        help="1,000 records on so many trees of depth 6; 50, 150 and 500 by default",
    )
    arguments = parser.parse_args()
    vulkhe.set_threads(THREADS)
    if arguments.growth is None:
        against_concrete(arguments.rounds)
    else:
        growth(arguments.growth or [50, 150, 500])
