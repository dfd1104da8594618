"""Times the service against `Server.run`, loads it with many clients, and kills it.

The server is a real process on loopback, and the model is a logistic regression on the breast-cancer data.
"""

from __future__ import annotations

import argparse
import contextlib
import http.client
import json
import random
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import vulkhe
from compare_model import peak_bytes
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

TOLERANCE, MIB = 0.01, 1 << 20
RECORDS, LABELS = load_breast_cancer(return_X_y=True)
MODEL = make_pipeline(StandardScaler(), LogisticRegression()).fit(RECORDS, LABELS)
EXPECTED = MODEL.predict_proba(RECORDS)
RUN = "/models/cancer/run"


class Service:
    """`vulkhe serve`, which keeps its port when it starts again."""

    def __init__(self, folder: Path, *flags: str) -> None:
        self.words = [sys.executable, "-m", "vulkhe", "serve", str(folder), "--device=cpu", "--json", *flags]
        self.port = 0
        self.start()

    def start(self) -> None:
        words = [*self.words, f"--port={self.port}", "--log=warning"]
        self.process = subprocess.Popen(words, stdout=subprocess.PIPE)
        assert self.process.stdout
        self.url = json.loads(self.process.stdout.readline())["url"]
        self.port = int(self.url.rpartition(":")[2])

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()

    def link(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=600)

    def call(self, method: str, path: str, body: bytes | None = None) -> tuple[int, bytes]:
        with contextlib.closing(self.link()) as link:
            return call(link, method, path, body)

    def metric(self, name: str) -> int:
        return int(re.findall(rf"^vulkhe_{name} (\d+)", self.call("GET", "/metrics")[1].decode(), re.M)[0])

    def peak_bytes(self) -> int:
        return peak_bytes(self.process.pid)

    def connect(self, secret: Path) -> vulkhe.Remote:
        return vulkhe.connect(f"{self.url}/models/cancer", secret=secret, patience=120)

    def keyed_client(self, secret: Path) -> vulkhe.Client:
        remote = self.connect(secret)
        remote.send_keys()
        return vulkhe.Client.load_secret(remote.interface, secret)


def call(link: http.client.HTTPConnection, method: str, path: str, body: bytes | None) -> tuple[int, bytes]:
    link.request(method, path, body)
    answer = link.getresponse()
    return answer.status, answer.read()


def check(found: Any, rows: slice) -> None:
    if not abs(found - EXPECTED[rows]).max() <= TOLERANCE:
        raise SystemExit(f"a result for the records {rows} is wrong")


def check_reply(client: vulkhe.Client, reply: bytes, rows: slice) -> None:
    check(client.decrypt(vulkhe.Reply.from_bytes(client.interface, reply)), rows)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def latency(program: vulkhe.Program, folder: Path, rounds: int) -> None:
    with contextlib.closing(Service(folder)) as service:
        client, remote = service.keyed_client(folder / "secret"), service.connect(folder / "secret")
        server, request = vulkhe.Server(program, client.evaluation_keys(), "cpu"), client.encrypt(RECORDS[:1])
        link, body = service.link(), request.to_bytes()
        check_reply(client, call(link, "POST", RUN, body)[1], slice(1))
        ways: dict[str, Callable[[], object]] = {
            "Server.run": lambda: server.run(request),
            "POST /run": lambda: call(link, "POST", RUN, body),
            "encrypt, run, decrypt": lambda: client.decrypt(server.run(client.encrypt(RECORDS[:1]))),
            "Remote.predict": lambda: remote.predict(RECORDS[:1]),
        }
        # Each leaves the caches to the next, so their order changes.
        orders = (random.Random(number).sample(list(ways), len(ways)) for number in range(rounds))
        timed = [{name: seconds(ways[name]) for name in order} for order in orders]
    times = np.median([[own[name] for name in ways] for own in timed], axis=0)
    for name, own, local in zip(ways, times, np.repeat(times[::2], 2), strict=True):
        added = f", {1000 * (own - local):+.1f} ms or {own / local - 1:+.0%}" * bool(own != local)
        print(f"{name}: {1000 * own:.1f} ms{added}")


def stress(service: Service, clients: list[vulkhe.Client], each: int) -> tuple[float, list[float]]:
    """The requests in a second, and their times, when each client sends one after another."""
    bodies = [
        [own.encrypt(RECORDS[2 * number + turn]).to_bytes() for turn in (0, 1)]
        for number, own in enumerate(clients)
    ]

    def send(number: int) -> tuple[list[float], set[tuple[int, int, bytes]]]:
        times, answers = [], set()
        with contextlib.closing(service.link()) as link:
            for turn in range(each):
                start = time.perf_counter()
                answers.add((turn % 2, *call(link, "POST", RUN, bodies[number][turn % 2])))
                times.append(time.perf_counter() - start)
        return times, answers

    with ThreadPoolExecutor(len(clients)) as pool:
        start = time.perf_counter()
        outcomes = list(pool.map(send, range(len(clients))))
        rate = each * len(clients) / (time.perf_counter() - start)
    for number, (_, answers) in enumerate(outcomes):
        for turn, status, reply in answers:
            if status != 200:
                raise SystemExit(f"a request got {status}: {reply[:200]!r}")
            check_reply(clients[number], reply, slice(2 * number + turn, 2 * number + turn + 1))
    return rate, [own for times, _ in outcomes for own in times]


def load(folder: Path, count: int, held: int, each: int) -> None:
    with contextlib.closing(Service(folder)) as service:
        clients = [service.keyed_client(folder / f"secret{number}") for number in range(count)]
        stress(service, clients[:held], 2)
        budget = service.metric("memory_bytes")
    for some, requests in [(held, 10 * each), (count, each), (count, 10 * each)]:
        with contextlib.closing(Service(folder, f"--memory={budget}")) as service:
            rate, times = stress(service, clients[:some], requests)
            print(
                f"{some} clients, {len(times)} requests, all right: {rate:.1f} a second, median "
                f"{statistics.median(times):.2f} s, 99th percentile {np.quantile(times, 0.99):.2f} s; "
                f"{service.metric('key_sets')} key sets held, {service.metric('key_loads_total')} loaded; "
                f"peak {service.peak_bytes() / MIB:.0f} MiB, {service.peak_bytes() / budget:.2f} budgets"
            )


def kills(folder: Path, count: int) -> None:
    """Every job and key that was acknowledged must be there at the end, with no second try."""
    service, is_over, chance = Service(folder, "--short=0"), threading.Event(), random.Random(0)
    client, rows = service.keyed_client(folder / "submitter"), slice(200)

    def until_over() -> Iterator[int]:
        return (number for number, _ in enumerate(iter(is_over.is_set, True)))

    def submit() -> list[str]:
        jobs = []
        for _ in until_over():
            with contextlib.suppress(OSError, http.client.HTTPException):
                status, answer = service.call("POST", RUN, client.encrypt(RECORDS[rows]).to_bytes())
                jobs += [json.loads(answer)["job"]] if status == 202 else []
            is_over.wait(1.5)
        return jobs

    def newcomers() -> list[Path]:
        secrets = []
        for number in until_over():
            service.keyed_client(folder / f"newcomer{number}")
            secrets.append(folder / f"newcomer{number}")
        return secrets

    def predict() -> int:
        done = 0
        for _ in until_over():
            check(remote.predict(RECORDS[:40]), slice(40))
            done += 1
        return done

    remote = service.connect(folder / "predictor")
    with contextlib.closing(service), ThreadPoolExecutor() as pool:
        submitted, keyed, predicted = pool.submit(submit), pool.submit(newcomers), pool.submit(predict)
        try:
            for _ in range(count):
                time.sleep(chance.uniform(0.1, 4))
                service.close()
                service.start()
        finally:
            is_over.set()
        for job in submitted.result():
            while (answer := service.call("GET", f"/jobs/{job}/reply"))[0] == 409:
                time.sleep(0.2)
            check_reply(client, answer[1], rows)
        for secret in keyed.result():
            own = vulkhe.Client.load_secret(client.interface, secret)
            job = json.loads(service.call("POST", RUN, own.encrypt(RECORDS[:1]).to_bytes())[1])["job"]
            while b"not_finished" in (answer := service.call("GET", f"/jobs/{job}/reply"))[1][:40]:
                time.sleep(0.02)
            check_reply(own, answer[1], slice(1))
        again = len(list(folder.glob(".vulkhe/tenants/*/jobs/*/claims/00000001")))
        print(
            f"{count} kills lost nothing: {len(submitted.result())} jobs, of which {again} were cut off; "
            f"{len(keyed.result())} key sets; {predicted.result()} predictions that saw no error"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["latency", "load", "kills"], help="latency, load or kills"
    )
    parser.add_argument("--rounds", type=int, default=101)
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--held", type=int, default=10, help="the key sets that the budget holds")
    parser.add_argument("--requests", type=int, default=1, help="of each client, and then ten times as many")
    parser.add_argument("--kills", type=int, default=20)
    options = parser.parse_args()
    program = vulkhe.compile(MODEL, RECORDS, TOLERANCE, records=1)
    print(
        f"Keys {program.plan.key_bytes / MIB:.0f} MiB, a request {program.plan.request_bytes / MIB:.1f} MiB"
    )
    parts: dict[str, Callable[[Path], None]] = {
        "latency": lambda folder: latency(program, folder, options.rounds),
        "load": lambda folder: load(folder, options.clients, options.held, options.requests),
        "kills": lambda folder: kills(folder, options.kills),
    }
    for part in options.parts:
        with tempfile.TemporaryDirectory() as name:
            program.save(Path(name, "cancer.vkhp"))
            parts[part](Path(name))


if __name__ == "__main__":
    main()
