import gc
import os
import signal
import subprocess
import sys
import threading
import time

import distributed
import numpy as np
import pytest
import vulkhe
from conftest import assert_within, refusal, toy, uniform
from vulkhe import _dask_remote

X = uniform(64 * 24, 3)
OPTIONS = {
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@pytest.fixture(scope="module")
def work():
    program = toy(lambda x: np.tanh(x.sum()), X)
    client = vulkhe.Client(program.interface)
    keys, request = client.evaluation_keys(), client.encrypt(X)
    reply = vulkhe.Server(program, keys, "cpu").run(request)
    assert_within(client.decrypt(reply), np.tanh(X.sum(1)))
    return program, keys, request, reply.to_bytes()


def servers_opened(dask_worker):
    return [
        plugin.server is not None for name, plugin in dask_worker.plugins.items() if name.startswith("vulkhe")
    ]


def stores(dask_scheduler):
    return [name for name in [*dask_scheduler.plugins, *dask_scheduler.worker_plugins] if "vulkhe" in name]


def is_clean(client):
    return not client.run_on_scheduler(stores) and not any(client.run(servers_opened).values())


def eventually(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.1)
    pytest.fail("the cluster never reached the state expected")


@pytest.fixture(scope="module")
def client():
    with distributed.LocalCluster(n_workers=2, **OPTIONS) as cluster:
        with distributed.Client(cluster, set_as_default=False) as client:
            yield client


@pytest.fixture
def empty_cluster():
    """Its workers, once it is scaled up, are threads of this process."""
    with distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp://", **OPTIONS) as cluster:
        yield cluster


def test_two_workers_give_one_process_its_bytes_though_one_is_killed(work, client):
    program, keys, request, expected = work
    with vulkhe.dask.Server(program, keys, "cpu", cluster=client.scheduler.address) as server:
        assert server.run(request).to_bytes() == expected
        assert list(client.run(servers_opened).values()) == [[True], [True]]

        victim, replies = min(client.run(os.getpid).values()), []
        for reply in server.map(request.split()):
            replies.append(reply)
            if len(replies) == 3:
                os.kill(victim, signal.SIGKILL)
        assert len(replies) > 20 and vulkhe.Reply.join(replies).to_bytes() == expected

        # Its nanny starts another, which joins and gets the program.
        client.wait_for_workers(2, timeout=120)
        assert server.run(request).to_bytes() == expected and victim not in client.run(os.getpid).values()
        assert list(client.run(servers_opened).values()) == [[True], [True]]
        refusal(vulkhe.MismatchError, lambda: server.run(vulkhe.Client(program.interface).encrypt(X[:2])))
    assert is_clean(client)
    refusal(vulkhe.DeviceError, lambda: server.run(request), "closed")


def test_with_no_cluster_it_starts_one(work):
    program, keys, request, expected = work
    with vulkhe.dask.Server(program, keys, "cpu", workers=1) as server:
        assert server.run(request).to_bytes() == expected


def test_keys_travel_in_chunks(work, client, monkeypatch):
    program, keys, request, expected = work
    size = len(keys.to_bytes()) // 5 - 1
    monkeypatch.setattr(_dask_remote, "CHUNK_BYTES", size)

    def chunk_sizes(dask_scheduler):
        return list(map(len, dask_scheduler.plugins[stores(dask_scheduler)[0]].files["keys"]))

    with vulkhe.dask.Server(program, keys, "cpu", cluster=client) as server:
        assert client.run_on_scheduler(chunk_sizes)[:-1] == [size] * 5
        assert server.run(request).to_bytes() == expected


def test_a_server_that_fails_leaves_the_cluster_as_it_was(work, client, monkeypatch):
    program, keys, request, expected = work

    def hide_vulkhe():
        import sys

        sys.hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith("vulkhe")}
        sys.modules["vulkhe"] = None

    def restore_vulkhe():
        import sys

        del sys.modules["vulkhe"]
        sys.modules.update(sys.hidden)

    def start(keys=keys, device="cpu"):
        with vulkhe.dask.Server(program, keys, device, cluster=client) as server:
            return server.run(request)

    client.run(hide_vulkhe)
    try:
        refusal(vulkhe.DeviceError, start, "workers have this version of vulkhe")
    finally:
        client.run(restore_vulkhe)
    assert is_clean(client)

    def out_of_memory(_):
        raise MemoryError

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(vulkhe.EvaluationKeys, "to_bytes", out_of_memory)
        start()
    assert is_clean(client)

    other_keys = vulkhe.Client(toy(np.sum, X).interface).evaluation_keys()
    refusal(vulkhe.MismatchError, lambda: start(keys=other_keys))
    refusal(vulkhe.Error, lambda: start(device="abacus"), "abacus")
    # A part that was under way may reach its worker after the server has closed, and then clears up itself.
    eventually(lambda: is_clean(client))
    assert start().to_bytes() == expected


def test_keys_leave_the_cluster_when_their_client_is_killed(client):
    script = """
import sys, vulkhe
program = vulkhe.compile(lambda x: x * x, [0, 1], insecure_degree=128)
client = vulkhe.Client(program.interface)
server = vulkhe.dask.Server(program, client.evaluation_keys(), "cpu", cluster=sys.argv[1])
print(len(server.run(client.encrypt([1]))), flush=True)
input()
"""
    command = [sys.executable, "-c", script, client.scheduler.address]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert child.stdout.readline() == b"1\n"
        assert [True] in client.run(servers_opened).values() and client.run_on_scheduler(stores)
        child.kill()
    eventually(lambda: is_clean(client))


def test_keys_leave_the_cluster_when_their_server_is_forgotten(work, client):
    program, keys, request, expected = work
    server = vulkhe.dask.Server(program, keys, "cpu", cluster=client)
    assert server.run(request).to_bytes() == expected and not is_clean(client)
    del server
    gc.collect()
    eventually(lambda: is_clean(client))


def test_closing_ends_a_stream_and_leaves_nothing(work, client):
    program, keys, request, _ = work
    for cluster in [client, client.scheduler.address]:
        server = vulkhe.dask.Server(program, keys, "cpu", cluster=cluster)
        replies = server.map(request.split())
        next(replies)
        server.close()
        server.close()
        refusal(vulkhe.DeviceError, lambda own=replies: next(own), "closed")
        eventually(lambda: is_clean(client) and not client.cluster.scheduler.tasks)


def test_it_waits_for_a_running_worker_only_so_long(work, empty_cluster):
    program, keys, request, expected = work
    with vulkhe.dask.Server(program, keys, "cpu", cluster=empty_cluster, timeout=2) as server:
        refusal(vulkhe.DeviceError, lambda: server.run(request), "no running worker for 2 s", "start one")
    with vulkhe.dask.Server(program, keys, "cpu", cluster=empty_cluster) as server:
        threading.Timer(1, empty_cluster.scale, [1]).start()
        assert server.run(request).to_bytes() == expected

    def pause(dask_worker):
        dask_worker.periodic_callbacks["memory_monitor"].stop()
        dask_worker.status = distributed.Status.paused

    with distributed.Client(empty_cluster, set_as_default=False) as client:
        client.run(pause)
        eventually(lambda: not empty_cluster.scheduler.running)
        with vulkhe.dask.Server(program, keys, "cpu", cluster=client, timeout=2) as server:
            refusal(vulkhe.DeviceError, lambda: server.run(request), "paused", "MiB")


def test_closing_from_another_thread_ends_a_wait(work, empty_cluster):
    program, keys, request, _ = work
    server = vulkhe.dask.Server(program, keys, "cpu", cluster=empty_cluster, timeout=1000)
    closer = threading.Thread(
        target=lambda: (eventually(lambda: empty_cluster.scheduler.tasks), server.close())
    )
    closer.start()
    refusal(vulkhe.DeviceError, lambda: server.run(request), "closed")
    closer.join()


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP])
def test_a_lost_scheduler_is_a_typed_error(work, fate):
    program, keys, request, _ = work
    script = f"""
import distributed, vulkhe.dask
cluster = distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp://", **{OPTIONS})
print(cluster.scheduler_address, flush=True)
input()
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        try:
            address = child.stdout.readline().decode().strip()
            with vulkhe.dask.Server(program, keys, "cpu", cluster=address, timeout=3) as server:
                replies = server.map(request.split())
                next(replies)
                child.send_signal(fate)
                refusal(vulkhe.DeviceError, lambda: list(replies), "scheduler")
            refusal(vulkhe.DeviceError, lambda: server.run(request), "closed")
        finally:
            child.kill()


def test_bad_arguments_are_typed_errors(work, empty_cluster):
    program, keys, request, _ = work
    refusal(vulkhe.InputError, lambda: vulkhe.dask.Server(program, keys, timeout=0), "timeout")
    refusal(vulkhe.DeviceError, lambda: vulkhe.dask.Server(program, keys, cluster=7), "cannot be started")
    with distributed.Client(empty_cluster, set_as_default=False) as client:
        server = vulkhe.dask.Server(program, keys, cluster=client)
        refusal(vulkhe.InputError, lambda: next(server.map(request)), "`run`")
    refusal(vulkhe.DeviceError, lambda: server.run(request), "connection")
    server.close()
    refusal(vulkhe.DeviceError, lambda: vulkhe.dask.Server(program, keys, cluster=client), "connection")
