"""Compiles a model of the hub, runs it encrypted, and compares it with PyTorch on records that it never saw.

Run it through scripts/bench-python. Texts that are too long are truncated. Times are also given in B, one
`fast` bootstrap, which is timed before the runs and after them. Each stage has a process of its own, for its
peak of memory.
"""

import argparse
import json
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import shipped_records
import vulkhe
from compare_model import MIB, MODEL_BOOTSTRAP_SECONDS, bootstrap_seconds, errors, peak_bytes, summary, timed
from vulkhe.hub._checkpoint import Checkpoint
from vulkhe.hub._libraries import quiet

MOST_REFUSED = 0.05
_OPTIONS = "tolerance max_tokens variants margin promise memory_limit target insecure_degree".split()


def compile_to(path: Path, model: str, samples: list[Any], options: dict[str, Any]) -> tuple[float, int]:
    seconds, program = timed(lambda: vulkhe.hub.compile(model, samples, truncate=True, **options))
    program.save(path)
    return seconds, peak_bytes()


def describe(path: Path, is_whole: bool) -> tuple[float, float]:
    """Prints the plan, and gives its tolerance and its time in B."""
    program = vulkhe.Program.load(path)
    plan, listed = program.plan, ("Function", "Guard", "Output")
    print(*(own for own in repr(plan).splitlines() if is_whole or not own.startswith(listed)), sep="\n")
    sizes = {"program": path.stat().st_size, "interface": len(program.interface.to_bytes())}
    sizes |= {"keys in memory": plan.key_bytes, "request": plan.request_bytes, "reply": plan.reply_bytes}
    print("\nBytes:", ", ".join(f"{name} {size:,}" for name, size in sizes.items()), flush=True)
    return plan.tolerance, plan.server_seconds / MODEL_BOOTSTRAP_SECONDS


def simulate(path: Path, records: list[Any]) -> Any:
    return vulkhe.Program.load(path).simulate(records, on_refusal="nan", return_reasons=True)


def run_encrypted(path: Path, records: list[Any]) -> dict[str, Any]:
    program = vulkhe.Program.load(path)
    # The plan says whether it is secure.
    interface = vulkhe.Interface.from_bytes(program.interface.to_bytes(), allow_insecure=True)
    start, client = time.perf_counter(), vulkhe.Client(interface)
    server = vulkhe.Server(program, client.evaluation_keys(), "cpu")
    setup, runs, results = time.perf_counter() - start, [], []
    for record in records:
        request, start = client.encrypt([record], on_refusal="nan"), time.perf_counter()
        reply = server.run(request)
        runs.append(time.perf_counter() - start)
        results.append(client.decrypt(reply, on_refusal="nan")[0])
    sizes = {"request": len(request.to_bytes()), "reply": len(reply.to_bytes()), "peak": peak_bytes()}
    return {"setup": setup, "runs": runs, "results": np.array(results), **sizes}


def _classify_image(checkpoint: Checkpoint, model: str) -> Callable[[Any], Any]:
    if checkpoint.library == "timm":
        import timm

        source = "local-dir" if Path(model).is_dir() else "hf-hub"
        network = timm.create_model(f"{source}:{model}", pretrained=True).eval()
        transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network))
        return lambda image: network(transform(image)[None])
    import transformers

    network = transformers.AutoModelForImageClassification.from_pretrained(model)
    processor = transformers.AutoImageProcessor.from_pretrained(model, backend="pil")
    return lambda image: network(**processor(image, return_tensors="pt")).logits


def _score_text(checkpoint: Checkpoint, model: str, max_tokens: int) -> Callable[[Any], Any]:
    import torch
    import transformers

    tokenizer = transformers.AutoTokenizer.from_pretrained(model)

    def tokens(record: Any) -> Any:
        texts = [record] if isinstance(record, str) else record
        return tokenizer(*texts, truncation=True, max_length=max_tokens, return_tensors="pt")

    if len(checkpoint.modules) < 2:
        network = transformers.AutoModelForSequenceClassification.from_pretrained(model)
        return lambda record: network(**tokens(record)).logits
    # The usual models are worked out here, with none of vulkhe's code.
    pooling = json.loads((checkpoint.modules[1][1] / "config.json").read_text())
    modes = [name for name, value in pooling.items() if name.startswith("pooling_mode_") and value]
    after = [kind.rpartition(".")[2] for kind, _ in checkpoint.modules[2:]]
    if modes not in (["pooling_mode_mean_tokens"], ["pooling_mode_cls_token"]) or set(after) - {"Normalize"}:
        raise SystemExit("This script knows the right answers only for mean or CLS pooling, and Normalize")
    network = transformers.AutoModel.from_pretrained(model)

    def embed(record: str) -> Any:
        states = network(**tokens(record)).last_hidden_state
        pooled = states.mean(1) if "mean" in modes[0] else states[:, 0]
        return torch.nn.functional.normalize(pooled) if after else pooled

    return embed


def true_results(model: str, records: list[Any], max_tokens: int) -> Any:
    checkpoint = Checkpoint(model, None)
    with quiet(checkpoint.library):
        is_image = checkpoint.takes_images
        answer = (
            _classify_image(checkpoint, model) if is_image else _score_text(checkpoint, model, max_tokens)
        )
        return np.array([answer(own)[0].detach().numpy() for own in records])


def warm_bootstraps() -> list[float]:
    return [bootstrap_seconds() for _ in range(2)]


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("model", help="a name on the hub, or a folder")
    add("--tolerance", type=float, default=0.25)
    add("--max-tokens", type=int, default=32)
    add("--pairs", action="store_true", help="the default for a model with one score")
    add("--samples", type=int, help="by default 64 texts or 32 images")
    add("--variants", type=int)
    add("--margin", type=float)
    add("--promise", choices=["worst_case", "measured"])
    add("--memory-limit", type=lambda text: int(float(text) * 2**30), metavar="GIB")
    add("--target", choices=["cpu", "gpu"], default="cpu")
    add("--insecure-degree", type=int)
    add("--simulated", type=int, default=100, metavar="N", help="records; 0 skips this stage")
    add("--encrypted", type=int, default=2, metavar="N", help="records; 0 skips this stage")
    add("--program", type=Path, metavar="FILE", help="keeps it, as for `vulkhe-bench cost --program`")
    add("--compiled", action="store_true", help="skips compiling, and takes the file of --program")
    add("--whole-plan", action="store_true", help="with each function and guard")
    add("--threads", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.compiled and not arguments.program:
        parser.error("--compiled takes the file that --program names")
    return arguments


def records_for(arguments: argparse.Namespace) -> shipped_records.Split:
    # The unseen records are the same whichever stages run.
    checkpoint, unseen = Checkpoint(arguments.model, None), max(arguments.simulated, arguments.encrypted, 100)
    if checkpoint.takes_images:
        return shipped_records.photographs(arguments.samples or 32, unseen)
    are_pairs = arguments.pairs or len(checkpoint.config.get("id2label", ())) == 1
    return shipped_records.texts(arguments.samples or 64, unseen, are_pairs and len(checkpoint.modules) < 2)


def measure(arguments: argparse.Namespace, path: Path) -> None:
    def process() -> ProcessPoolExecutor:
        context = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(1, context, vulkhe.set_threads, (arguments.threads,))

    def apart(work: Callable[..., Any], *given: Any) -> Any:
        with process() as own:
            return own.submit(work, *given).result()

    samples, unseen, origin = records_for(arguments)
    print(f"{len(samples)} samples, and the unseen records, are {origin}\n", flush=True)
    if not arguments.compiled:
        options = {name: getattr(arguments, name) for name in _OPTIONS}
        seconds, peak = apart(compile_to, path, arguments.model, samples, options)
        print(f"Compiling takes {seconds:.3g} s, and {peak / MIB:.0f} MiB\n", flush=True)
    tolerance, planned = apart(describe, path, arguments.whole_plan)
    print(f"A record is planned to take {planned:.3g} B", flush=True)
    if not (count := max(arguments.simulated, arguments.encrypted)):
        return
    expected, all_errors = apart(true_results, arguments.model, unseen[:count], arguments.max_tokens), []
    if arguments.simulated:
        results, reasons = apart(simulate, path, unseen[: arguments.simulated])
        all_errors.append(errors(results, expected))
        print(f"Simulated: {summary(all_errors[-1])}", *list(reasons.values())[:5], sep="\n  ", flush=True)
    if arguments.encrypted:
        with process() as reference:
            before = reference.submit(warm_bootstraps).result()
            run = apart(run_encrypted, path, unseen[: arguments.encrypted])
            b = statistics.median(before + reference.submit(warm_bootstraps).result())
        all_errors.append(errors(run["results"], expected))
        print(f"Encrypted: {summary(all_errors[-1])}")
        print(f"B is {b:.3g} s, and the set-up takes {run['setup'] / b:.3g} B")
        print("The records take", ", ".join(f"{own / b:.4g} B ({own:.4g} s)" for own in run["runs"]))
        print(f"A request has {run['request']:,} bytes, and a reply {run['reply']:,}")
        print(f"Client and server together peak at {run['peak'] / MIB:.0f} MiB")
    if any((own > tolerance).any() for own in all_errors):
        raise SystemExit("A result is out of tolerance")
    if np.isnan(max(all_errors, key=len)).mean() > MOST_REFUSED:
        raise SystemExit(f"Over {MOST_REFUSED:.0%} of the records are refused")


def main() -> None:
    arguments = parsed()
    with tempfile.TemporaryDirectory() as folder:
        measure(arguments, arguments.program or Path(folder, "model.vkhp"))


if __name__ == "__main__":
    main()
