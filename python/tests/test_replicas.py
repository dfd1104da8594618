"""Two servers on one bucket of a real S3 server: SeaweedFS, whose program is `weed` on the PATH."""

import contextlib
import json
import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import assert_within, toy
from serving import (
    SAMPLES,
    TOKENS,
    Process,
    Proxy,
    call,
    connect,
    eventually,
    keyed_client,
    metric,
    program,
    results_of,
    score,
    submit,
    token_file,
)

pytestmark = pytest.mark.slow
ALICE, BOB = TOKENS


def free_ports(count):
    with contextlib.ExitStack() as stack:
        return [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)
        ]


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    """The variables that lead to it."""
    folder, kinds = tmp_path_factory.mktemp("s3"), ["master", "volume", "filer", "s3"]
    ports = dict(
        zip([f"{kind}.port{more}" for kind in kinds for more in ("", ".grpc")], free_ports(8), strict=True)
    )
    user = {
        "name": "test",
        "credentials": [{"accessKey": "test", "secretKey": "testing"}],
        "actions": ["Admin"],
    }
    (folder / "users.json").write_text(json.dumps({"identities": [user]}))
    flags = f"""-s3 -s3.config={folder}/users.json -dir={folder} -ip=127.0.0.1 -ip.bind=127.0.0.1
        -s3.port.iceberg=0 -master.telemetry=false -master.volumeSizeLimitMB=64 -volume.max=32
        -volume.minFreeSpace=0""".split()
    words = ["weed", "server", *flags, *(f"-{name}={port}" for name, port in ports.items())]
    filer, front = (
        SimpleNamespace(url=f"http://127.0.0.1:{ports[own]}") for own in ("filer.port", "s3.port")
    )

    def is_ready():
        with contextlib.suppress(OSError):
            is_stored = call(filer, "PUT", "/buckets/models/ready", b"x" * 4096)[0] == 201
            return is_stored and call(front, "GET", "/models")[0] == 403

    with subprocess.Popen(words, stderr=(folder / "log").open("w"), cwd=folder) as weed:
        try:
            eventually(is_ready, 120)
            variables = {
                "ENDPOINT": front.url,
                "ALLOW_HTTP": "true",
                "ACCESS_KEY_ID": "test",
                "SECRET_ACCESS_KEY": "testing",
            }
            others = {name: own for name, own in os.environ.items() if not name.startswith("AWS_")}
            yield others | {f"AWS_{name}": own for name, own in variables.items()} | {"NO_PROXY": "127.0.0.1"}
        finally:
            weed.kill()


@contextlib.contextmanager
def replicas(folder, bucket, model, *flags):
    model.save(folder / "score.vkhp")
    flags = [f"--store=s3://models/{folder.name}", f"--tokens={token_file(folder)}", *flags]
    with Process(folder, *flags, env=bucket) as first, Process(folder, *flags, env=bucket) as second:
        yield first, second
    assert not (folder / ".vulkhe").exists()


@pytest.mark.parametrize("flags", [[], ["--short=0"]])
def test_any_replica_takes_any_call(tmp_path, bucket, flags):
    # Its keys have parts of several blocks.
    model = toy(lambda x: x**512, ranges=(-1, 1), records=1, insecure_degree=131072)
    with replicas(tmp_path, bucket, model, *flags) as both, Proxy(*both) as balancer:
        balancer.closes_each_call = True
        remote = connect(balancer, token=ALICE)
        for record in (0.999, -0.998, 1):
            assert_within(remote.predict([record]), [record**512])
        assert all(metric(own, "calls_total", "PUT", token=ALICE) > 0 for own in both)
        assert [call(own, "GET", "/keys", token=BOB)[1] for own in both] == [[], []]
        (key,) = call(both[0], "GET", "/keys", token=ALICE)[1]
        assert call(both[1], "DELETE", f"/keys/{key}", token=ALICE)[0] == 204
        assert remote.missing_key_bytes() == model.interface.key_bytes
        assert_within(remote.predict([0.999]), [0.999**512])


def test_replicas_share_the_jobs_and_one_finishes_those_of_another_that_dies(tmp_path, bucket):
    records = np.resize(SAMPLES, (40 * program(4096).interface.records_per_pack, 4))
    with (
        replicas(tmp_path, bucket, program(4096), "--short=0") as (first, second),
        ThreadPoolExecutor(8) as pool,
    ):
        client = keyed_client(first, tmp_path / "key", token=ALICE)
        for job in pool.map(lambda own: submit(own, client, records, ALICE), [first, second] * 4):
            assert_within(results_of(second, client, job, ALICE), score(records))
        ended = [metric(own, "jobs_total", token=ALICE) for own in (first, second)]
        assert sum(ended) == 8 and min(ended) > 0

        second.kill()
        job = submit(first, client, np.tile(records, (4, 1)), ALICE)
        eventually(lambda: call(first, "GET", job, token=ALICE)[1]["state"] == "running")
        first.kill()
        second.start()
        assert_within(results_of(second, client, job, ALICE), np.tile(score(records), 4))
        assert metric(second, "jobs_total", token=ALICE) == 1
