"""Servers for tests, plain calls to them, and a proxy that can misbehave."""

import contextlib
import http.client
import json
import re
import socket
import subprocess
import sys
import threading
import time
from functools import cache
from urllib.parse import urlsplit

import numpy as np
import vulkhe
from conftest import toy, uniform

SAMPLES = uniform(40, 4)
WEIGHTS = np.array([0.5, -1.0, 0.25, 0.75])
TOKENS = ["alice-" + "a" * 16, "bob-" + "b" * 16]


def score(x, weights=WEIGHTS):
    return np.tanh(x @ weights)


@cache
def program(degree=128):
    return toy(score, SAMPLES, records=1, insecure_degree=degree)


def serve(folder, model=None, **options):
    (model or program()).save(folder / "score.vkhp")
    return vulkhe.Service(folder, **{"port": 0, "device": "cpu", **options})


def connect(service, **options):
    return vulkhe.connect(
        f"{service.url}/models/score", **{"allow_insecure": True, "patience": 20, **options}
    )


def token_file(folder):
    (folder / "tokens").write_text("\n".join(TOKENS))
    return folder / "tokens"


def call(service, method, path, body=None, token=None, **headers):
    """The status, the body as JSON or bytes, and the headers."""
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    with contextlib.closing(http.client.HTTPConnection(urlsplit(service.url).netloc, timeout=30)) as link:
        # A server that refuses a body need not read it.
        with contextlib.suppress(BrokenPipeError, ConnectionResetError):
            link.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers)
        answer = link.getresponse()
        data = answer.read()
    is_json = answer.getheader("Content-Type") == "application/json"
    return answer.status, json.loads(data) if is_json else data, answer.headers


def metric(service, name, *labels, token=None):
    lines = call(service, "GET", "/metrics", token=token)[1].decode().splitlines()
    own = [line for line in lines if re.match(rf"vulkhe_{name}[ {{]", line)]
    return sum(float(line.split()[-1]) for line in own if all(label in line for label in labels))


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.02)
    return found


def keyed_client(service, secret, **options):
    """One whose keys the service has."""
    remote = connect(service, secret=secret, **options)
    remote.send_keys()
    return vulkhe.Client.load_secret(remote.interface, secret)


def submit(service, client, records, token=None):
    status, job, _ = call(service, "POST", "/models/score/run", client.encrypt(records).to_bytes(), token)
    assert status == 202, job
    return f"/jobs/{job['job']}"


def results_of(service, client, job, token=None):
    eventually(lambda: call(service, "GET", job, token=token)[1]["state"] in ("done", "failed"))
    status, reply, _ = call(service, "GET", f"{job}/reply", token=token)
    assert status == 200, reply
    return client.decrypt(vulkhe.Reply.from_bytes(client.interface, reply))


class Process:
    """`vulkhe serve`, which keeps its port when it starts again."""

    def __init__(self, folder, *flags, **options):
        self.words = [sys.executable, "-B", "-m", "vulkhe", "serve", folder, "--device=cpu", "--json", *flags]
        self.options, self.port = options, 0
        self.start()

    def start(self):
        words = [*map(str, self.words), f"--port={self.port}", "--log=warning"]
        self.process = subprocess.Popen(words, stdout=subprocess.PIPE, **self.options)
        self.url = json.loads(self.process.stdout.readline())["url"]
        self.port = urlsplit(self.url).port

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.returncode is None:
            self.kill()


class Proxy:
    """Gives each connection to the next of some services. It cuts one when an allowance of bytes runs out."""

    def __init__(self, *services):
        self.targets = [urlsplit(own.url).port for own in services]
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        # Towards the service, and back.
        self.passed, self.cuts, self.is_down = [0, 0], [[], []], False
        self.closes_each_call = False
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self.listener.accept()[0]
                self.targets.append(self.targets.pop(0))
                try:
                    far = socket.create_connection(("127.0.0.1", self.targets[0]))
                except OSError:
                    near.close()
                    continue
                for way, ends in enumerate([(near, far), (far, near)]):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass, args=(way, *ends), daemon=True).start()

    def _pass(self, way, source, target):
        with contextlib.suppress(OSError), source:
            while (data := source.recv(1 << 16)) and not self.is_down:
                self.passed[way] += len(data)
                if self.cuts[way] and self.passed[way] > self.cuts[way][0][0]:
                    self.is_down = self.cuts[way].pop(0)[1]
                    break
                if self.closes_each_call and way == 0:
                    data = data.replace(b" HTTP/1.1\r\n", b" HTTP/1.1\r\nConnection: close\r\n", 1)
                target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def cut(self, way, after, stays_down=False):
        self.cuts[way].append((self.passed[way] + after, stays_down))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
