"""Compiles an ONNX model, runs it encrypted, and sets what it measures beside what the plan said.

Run it through scripts/bench-python. The records are a .npy file with a first axis of records. The first
`--samples` of them calibrate the program. All the others are simulated, and the first few of those really
encrypted; onnxruntime has the right answers. Times are also given in B, one `fast` bootstrap, which is
timed between the runs. Compiling, running and B each have a process of their own, for their peaks of memory.
"""

import argparse
import multiprocessing
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import vulkhe

# What the plan's times take B to be.
MODEL_BOOTSTRAP_SECONDS = 1.6
MIB = 1 << 20
# What a process keeps between its tasks.
kept: dict[str, Any] = {}


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def peak_bytes(process: int | str = "self") -> int:
    # `getrusage` would give a spawned process its parent's peak, if that is higher.
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[0]) << 10


def bootstrap_seconds() -> float:
    if not kept:
        secret = vulkhe.SecretKey(vulkhe.Parameters.for_bootstrapping("fast", 1.0))
        evaluator = vulkhe.Evaluator(secret.parameters, secret.bootstrap_keys(), device="cpu")
        kept["value"] = evaluator.manage(secret.encrypt(np.linspace(-1, 1, secret.parameters.slots)))
        kept["value"].bootstrap()
    return timed(kept["value"].bootstrap)[0]


def compile_to(path: Path, model: Path, samples: Any, options: dict[str, Any]) -> tuple[float, int]:
    seconds, program = timed(lambda: vulkhe.compile(model, samples, **options))
    program.save(path)
    return seconds, peak_bytes()


def set_up(path: Path) -> float:
    program, kept["before"] = vulkhe.Program.load(path), peak_bytes()
    kept["client"] = client = vulkhe.Client(program.interface)
    seconds, kept["server"] = timed(lambda: vulkhe.Server(program, client.evaluation_keys(), "cpu"))
    return seconds


def run(records: Any) -> dict[str, Any]:
    encrypting, request = timed(lambda: kept["client"].encrypt(records, on_refusal="nan"))
    running, reply = timed(lambda: kept["server"].run(request))
    decrypting, results = timed(lambda: kept["client"].decrypt(reply, on_refusal="nan"))
    figures = {"server": running, "client": encrypting + decrypting, "peak": peak_bytes()}
    sizes = {"request": len(request.to_bytes()), "reply": len(reply.to_bytes())}
    return {**figures, **sizes, "results": results, "growth": figures["peak"] - kept["before"]}


def true_results(model: Path, records: Any) -> Any:
    import onnxruntime

    session = onnxruntime.InferenceSession(model)
    (source,) = session.get_inputs()
    kind = np.float64 if "double" in source.type else np.float32
    return np.array([session.run(None, {source.name: own[None].astype(kind)})[0] for own in records])


def errors(found: Any, expected: Any) -> Any:
    """For each record, and NaN if it was refused."""
    return abs(found.reshape(len(found), -1) - expected[: len(found)].reshape(len(found), -1)).max(1)


def summary(all_errors: Any) -> str:
    refused = np.isnan(all_errors)
    largest = max(all_errors[~refused], default=0)
    return f"{len(refused)} records, {refused.sum()} refused, off by up to {largest:.3g}"


def report(plan: vulkhe.Plan, b: float, setup: float, runs: list[dict[str, Any]], error: float) -> None:
    def warm(name: str) -> float:
        return float(statistics.median(own[name] for own in runs[1:]))

    speed = b / MODEL_BOOTSTRAP_SECONDS
    rows = [
        ("Set-up, s", setup, speed * plan.setup_seconds),
        ("A warm run, s", warm("server"), speed * plan.server_seconds),
        ("The client, s", warm("client"), speed * plan.client_seconds),
        ("Memory, MiB", runs[-1]["growth"] / MIB, plan.memory_bytes / MIB),
        ("Request, MiB", warm("request") / MIB, plan.request_bytes / MIB),
        ("Reply, MiB", warm("reply") / MIB, plan.reply_bytes / MIB),
        ("Error", error, plan.likely_error),
    ]
    print(f"\n{'':16}{'measured':>10}{'planned':>10}{'ratio':>7}")
    for name, measured, planned in rows:
        print(f"{name:16}{measured:10.4g}{planned:10.4g}{measured / planned:7.2f}")
    print(f"A warm run is {warm('server') / b:.3g} B; the process peaks at {runs[-1]['peak'] / MIB:.0f} MiB")


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--samples", type=int, default=50)
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--records", type=int, default=1, help="in a request")
    parser.add_argument("--promise", choices=["worst_case", "measured"])
    parser.add_argument("--runs", type=int, default=10, help="the first is not warm")
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.runs < 2 or not 0 < arguments.samples < len(np.load(arguments.data, mmap_mode="r")):
        parser.error("it takes two runs or more, and records beyond the samples")
    return arguments


def main() -> None:
    arguments = parsed()
    samples, others = np.split(np.load(arguments.data), [arguments.samples])
    options = {name: getattr(arguments, name) for name in ["tolerance", "records", "promise"]}

    def process() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), vulkhe.set_threads, (arguments.threads,)
        )

    with tempfile.TemporaryDirectory() as folder, process() as reference, process() as parties:
        path, bootstraps, runs = (
            Path(folder, "model.vkhp"),
            [reference.submit(bootstrap_seconds).result()],
            [],
        )
        with process() as compiler:
            seconds, peak = compiler.submit(compile_to, path, arguments.model, samples, options).result()
        setup = parties.submit(set_up, path).result()
        count = min(arguments.records, vulkhe.Program.load(path).plan.records_per_pack)
        numbers = np.arange(arguments.runs * count).reshape(-1, count) % len(others)
        for own in numbers:
            runs.append(parties.submit(run, others[own]).result())
            bootstraps.append(reference.submit(bootstrap_seconds).result())
        program, size = vulkhe.Program.load(path), path.stat().st_size

    b, expected = statistics.median(bootstraps), true_results(arguments.model, others)
    simulated = errors(program.simulate(others, on_refusal="nan"), expected)
    encrypted = errors(np.concatenate([own["results"] for own in runs]), expected[numbers.ravel()])
    print(repr(program.plan).partition("\nInput")[0], f"\n\nB is {b:.3g} s")
    print(f"Compiling takes {seconds:.3g} s or {seconds / b:.3g} B, and {peak / MIB:.0f} MiB")
    print(f"The file has {size / 1e6:.3g} MB")
    print(f"Simulated: {summary(simulated)}\nEncrypted: {summary(encrypted)}")
    largest = np.nanmax([0, *simulated, *encrypted])
    report(program.plan, b, setup, runs, largest)
    if largest > arguments.tolerance:
        raise SystemExit("A result is out of tolerance")


if __name__ == "__main__":
    main()
