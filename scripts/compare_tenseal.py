"""Times TenSEAL and vulkhe's Python package in turn, from encryption to decryption, and prints the ratios.

Run it through scripts/bench-python. Both get the same model, records, tolerance and threads, and encrypt
with the secret key. TenSEAL's time is that of the fastest of its ways and parameters that meets the
tolerance. Planning and making keys are not timed.
"""

import argparse
import itertools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import tenseal as ts
import vulkhe
from sklearn import datasets, linear_model
from vulkhe import _native

TOLERANCE = 1e-2
# SEAL's bounds on the modulus at 128-bit security.
MODULUS_BITS = {4096: 109, 8192: 218, 16384: 438, 32768: 881}
# Room above the scale for the results' whole part.
HEADROOM_BITS = 8
Run = Callable[[], Any]


@dataclass
class Case:
    name: str
    program: vulkhe.Program
    records: Any
    expected: Any
    depth: int
    rotates: bool
    ways: Sequence[Callable[[Any], Any]]


def parts(context: Any, values: Any) -> list[Any]:
    """As many to a part as a ciphertext has slots."""
    slots = context.seal_context().data.first_context_data().parms().poly_modulus_degree() // 2
    return np.split(values, range(slots, len(values), slots))


def sigmoid_series(bound: float) -> list[float]:
    """The shortest polynomial in `score / bound` that leaves a tenth of the tolerance for noise."""
    points = np.cos(np.linspace(0, np.pi, 2001))
    values = 1 / (1 + np.exp(-bound * points))
    fits = (np.polynomial.polynomial.polyfit(points, values, degree) for degree in itertools.count(1, 2))
    fit = next(fit for fit in fits if abs(np.polyval(fit[::-1], points) - values).max() < 0.9 * TOLERANCE)
    return [float(own) if abs(own) > 1e-7 else 0.0 for own in fit]


def logistic() -> Case:
    rng, (features, labels) = np.random.default_rng(0), datasets.load_breast_cancer(return_X_y=True)
    features = ((features - features.mean(0)) / features.std(0)).clip(-3, 3)
    model = linear_model.LogisticRegression(C=0.01).fit(features, labels)
    records = features[rng.integers(len(features), size=10_000)] + rng.normal(0, 0.05, (10_000, 30))
    bound = abs(model.decision_function(records)).max()
    series, weights, bias = sigmoid_series(bound), model.coef_[0] / bound, model.intercept_[0] / bound

    def a_vector_for_each_feature(context: Any) -> Any:
        def score(part: Any) -> Any:
            terms = (ts.ckks_vector(context, x).mul_(w) for x, w in zip(part.T, weights, strict=True))
            return reduce(lambda total, term: total.add_(term), terms).add_(bias).polyval_(series).decrypt()

        return np.concatenate([score(part) for part in parts(context, records)])

    def a_batched_tensor(context: Any) -> Any:
        def score(part: Any) -> Any:
            tensor = ts.ckks_tensor(context, part, batch=True).dot_(weights.tolist()).add_(bias)
            return np.ravel(tensor.polyval_(series).decrypt().tolist())

        return np.concatenate([score(part) for part in parts(context, records)])

    def probability(x: Any) -> Any:
        return vulkhe.nn.sigmoid(x @ model.coef_[0] + model.intercept_[0])

    program, depth = vulkhe.compile(probability, records, TOLERANCE), 1 + (len(series) - 1).bit_length()
    ways = [a_vector_for_each_feature, a_batched_tensor]
    expected = model.predict_proba(records)[:, 1]
    return Case("Logistic regression, 10,000 records", program, records, expected, depth, False, ways)


def network() -> Case:
    images, labels = datasets.load_digits(return_X_y=True)
    images, rng = images / 16, np.random.default_rng(0)
    # The first layer has no bias: after a clear sum, TenSEAL's next matrix product is wrong.
    first = rng.normal(0, 1 / 8, (64, 32))
    fitted = linear_model.Ridge().fit((images @ first) ** 2, np.eye(10)[labels])
    second, bias, image = fitted.coef_.T, fitted.intercept_, images[0]

    def scores(x: Any) -> Any:
        return (x @ first) ** 2 @ second + bias

    def a_vector(context: Any) -> Any:
        return ts.ckks_vector(context, image).mm_(first).square_().mm_(second).add_(bias).decrypt()

    program = vulkhe.compile(scores, images, TOLERANCE, records=1)
    return Case("Network 64-32-10, one record", program, image, scores(image), 3, True, [a_vector])


def product(is_inner: bool) -> Case:
    left, right = np.random.default_rng(0).uniform(-1, 1, (2, 32, 4096))

    def two_vectors(context: Any) -> Any:
        xs, ys = ([ts.ckks_vector(context, part) for part in parts(context, own[0])] for own in (left, right))
        products = [x.mul_(y) for x, y in zip(xs, ys, strict=True)]
        if is_inner:
            return reduce(lambda total, term: total.add_(term), products).sum_().decrypt()
        return np.concatenate([own.decrypt() for own in products])

    def model(x: Any, y: Any) -> Any:
        return x @ y if is_inner else x * y

    program = vulkhe.compile(model, (left, right), TOLERANCE, ranges=((-1, 1), (-1, 1)), records=1)
    name = f"{'Inner product' if is_inner else 'Product'} of 4096-vectors"
    return Case(name, program, (left[0], right[0]), model(left[0], right[0]), 1, is_inner, [two_vectors])


def is_right(case: Case, found: Any) -> bool:
    return bool(abs(np.ravel(found) - np.ravel(case.expected)).max() <= TOLERANCE)


def seconds(case: Case, run: Run) -> float:
    start = time.perf_counter()
    found = run()
    elapsed = time.perf_counter() - start
    if not is_right(case, found):
        raise SystemExit(f"{case.name}: a result is out of tolerance")
    return elapsed


def tenseal_runs(case: Case, threads: int) -> Iterator[tuple[str, Run]]:
    """Each way that works, on each ring at the largest scale that fits, which costs nothing more."""
    for degree, modulus_bits in MODULUS_BITS.items():
        bits = min(50, (modulus_bits - 2 * HEADROOM_BITS) // (case.depth + 2))
        if bits < 25:
            continue
        sizes, kind = [bits + HEADROOM_BITS, *[bits] * case.depth, bits + HEADROOM_BITS], ts.ENCRYPTION_TYPE
        context = ts.context(ts.SCHEME_TYPE.CKKS, degree, -1, sizes, kind.SYMMETRIC, threads)
        context.global_scale = 2**bits
        if case.rotates:
            context.generate_galois_keys()
        for way in case.ways:
            try:
                if all(is_right(case, way(context)) for _ in range(2)):
                    yield f"{way.__name__}, N = {degree}, {len(sizes)} primes", partial(way, context)
            except ValueError:
                pass


def compare(case: Case, threads: int, rounds: int) -> None:
    way, theirs = min(
        tenseal_runs(case, threads), key=lambda own: min(seconds(case, own[1]) for _ in range(3))
    )
    client = vulkhe.Client(case.program.interface)
    server = vulkhe.Server(case.program, client.evaluation_keys(), "cpu")
    times: list[tuple[float, float, float]] = []
    for _ in range(rounds):
        reference, before = seconds(case, theirs), _native.busy_seconds()
        ours = seconds(case, lambda: client.decrypt(server.run(client.encrypt(case.records))))
        times.append((reference, ours, ours / (_native.busy_seconds() - before) - 1))
    reference, ours, bindings = map(statistics.median, zip(*times, strict=True))
    plan = case.program.plan
    print(f"{case.name:38}{reference * 1e3:11.2f}{ours * 1e3:12.2f}{reference / ours:7.2f}{bindings:10.1%}")
    print(f"    TenSEAL: {way}; vulkhe: N = {plan.degree}, {len(plan.prime_bits)} primes", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=21)
    arguments = parser.parse_args()
    vulkhe.set_threads(arguments.threads)
    print(f"{'':38}TenSEAL, ms  vulkhe, ms  ratio  bindings")
    for case in [logistic(), network(), product(False), product(True)]:
        compare(case, arguments.threads, arguments.rounds)


if __name__ == "__main__":
    main()
