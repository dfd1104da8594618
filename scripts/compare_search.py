"""Times searches, and compares every answer with NumPy's. Run it through scripts/bench-python.

`fetch` is HomomorphicEncryption.org's workload "fetch by similarity", with rows and queries both encrypted.
`scores` gets every score of the server's own rows. Times are a server's, from the query to the answer, with
the index read from its folder each time. They are also given in B, one `fast` bootstrap, which is timed
before and after. Each size is searched in a process of its own, for its peak of memory.
"""

import argparse
import multiprocessing
import statistics
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import vulkhe
from compare_model import MIB, bootstrap_seconds, peak_bytes, timed
from vulkhe import search

THRESHOLD, PAYLOADS, PAYLOAD_LIMIT, MOST_MATCHES = 0.8, 7, 512, 32


def unit(vectors: Any) -> Any:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def workload(rows: int, dimension: int, queries: int) -> tuple[Any, Any, Any]:
    """Half of the rows and queries are random, and the others near one of a 32nd as many centres."""
    random = np.random.default_rng(0)
    centres = unit(random.normal(size=(max(rows // 32, 1), dimension)))

    def vectors(is_near: Any) -> Any:
        found = unit(random.normal(size=(len(is_near), dimension)))
        found[is_near] = unit(
            centres[random.integers(len(centres), size=is_near.sum())] + 0.3 * found[is_near]
        )
        return found

    stored = vectors(random.random(rows) < 0.5)
    return stored, random.integers(PAYLOAD_LIMIT, size=(rows, PAYLOADS)), vectors(np.arange(queries) % 2 == 0)


def serve(folder: Path, queries: list[search.Query]) -> tuple[list[tuple[float, search.Answer]], int]:
    index = search.Index.open(folder / "index")
    searcher = search.Searcher(vulkhe.EvaluationKeys.load(index.interface, folder / "keys"), "cpu")
    return [timed(partial(searcher.search, index, own)) for own in queries], peak_bytes()


def warm_bootstraps() -> list[float]:
    return [bootstrap_seconds() for _ in range(3)]


def is_right(client: vulkhe.Client, answer: search.Answer, scores: Any, payloads: Any) -> bool:
    expected = np.flatnonzero(scores > THRESHOLD)
    if answer.wanted == "scores":
        return bool(abs(client.decrypt(answer).values - scores).max() <= client.interface.tolerance)
    if answer.wanted == "count":
        return bool(client.decrypt(answer) == len(expected))
    found, shortfall = answer.sure_matches(client)
    is_told = bool(shortfall) == (len(expected) > MOST_MATCHES)
    return (
        is_told
        and np.array_equal(found.rows, expected)
        and np.array_equal(found.payloads, payloads[expected])
    )


def measure(
    arguments: argparse.Namespace, rows: int, folder: Path, apart: Callable[..., Any]
) -> dict[str, float]:
    is_fetching = arguments.workload == "fetch"
    options: dict[str, Any] = (
        {"threshold": THRESHOLD, "payloads": PAYLOADS, "payload_limit": PAYLOAD_LIMIT} if is_fetching else {}
    )
    dimension = arguments.dimension or (128 if is_fetching else 384)
    interface = search.plan(dimension, **options)
    client, (vectors, payloads, asked) = (
        vulkhe.Client(interface),
        workload(rows, dimension, arguments.queries),
    )
    party = vulkhe.Encryptor(interface, client.public_key()) if arguments.sender else client
    make = (
        partial(search.Index, party, vectors, payloads)
        if is_fetching
        else partial(search.Index.unencrypted, interface, vectors)
    )
    seconds, index = timed(partial(make, folder=folder / "index"))
    client.evaluation_keys().save(folder / "keys")
    print(f"\n{interface.plan}\n\n{rows:,} rows take {index.bytes:,} bytes, and {seconds:.3g} s to add")
    print(f"The keys' file has {(folder / 'keys').stat().st_size:,} bytes", flush=True)
    kinds: list[Any] = ["count", "matches"] if is_fetching else ["scores"]
    queries = [search.Query(party, own, kind) for own in asked for kind in kinds]
    runs, peak = apart(serve, folder, queries)
    found = {"memory": peak / MIB}
    for number, kind in enumerate(kinds):
        times, answers = zip(*runs[number :: len(kinds)], strict=True)
        right = sum(
            is_right(client, answer, vectors @ own, payloads)
            for answer, own in zip(answers, asked, strict=True)
        )
        sizes = len(queries[number].to_bytes()), len(answers[0].to_bytes())
        print(f"{kind}: {right} of {len(asked)} are right; query {sizes[0]:,} bytes, answer {sizes[1]:,}")
        if right < len(asked):
            raise SystemExit("An answer is wrong")
        found[kind] = statistics.median(times)
    if is_fetching:
        print("The queries' matches:", *((vectors @ own > THRESHOLD).sum() for own in asked), flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("workload", choices=["fetch", "scores"])
    add("--rows", type=int, nargs="+", metavar="N", help="by default 50,000 to fetch, and 100,000 for scores")
    add("--dimension", type=int, help="by default 128 and 384")
    add("--queries", type=int, default=20)
    add("--sender", action="store_true", help="encrypts with the public key")
    add("--threads", type=int, default=2)
    arguments = parser.parse_args()

    def apart(work: Callable[..., Any], *given: Any) -> Any:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, vulkhe.set_threads, (arguments.threads,)) as own:
            return own.submit(work, *given).result()

    before, sizes = apart(warm_bootstraps), {}
    for rows in arguments.rows or [50_000 if arguments.workload == "fetch" else 100_000]:
        with tempfile.TemporaryDirectory() as folder:
            sizes[rows] = measure(arguments, rows, Path(folder), apart)
    b, first = statistics.median(before + apart(warm_bootstraps)), next(iter(sizes.values()))
    print(f"\nB is {b:.3g} s. Medians, and how many times the first size's:")
    for rows, found in sizes.items():
        for name, own in found.items():
            figure = f"{own:.0f} MiB" if name == "memory" else f"{own:.3g} s, {own / b:.3g} B"
            print(f"{rows:>9,} rows, {name}: {figure}; {own / first[name]:.3g} times")


if __name__ == "__main__":
    main()
