import os
import signal

import distributed
import numpy as np
import pytest
import vulkhe
from conftest import assert_within, refusal, toy, uniform

X = uniform(64 * 24, 3)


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


def test_two_workers_give_one_process_its_bytes_though_one_is_killed(work):
    program, keys, request, expected = work
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster) as client:
        with vulkhe.dask.Server(program, keys, "cpu", cluster=cluster.scheduler_address) as server:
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
            assert [len(opened) for opened in client.run(servers_opened).values()] == [1, 1]
            refusal(vulkhe.MismatchError, lambda: server.run(vulkhe.Client(program.interface).encrypt(X[:2])))
        assert list(client.run(servers_opened).values()) == [[], []]
        refusal(vulkhe.DeviceError, lambda: server.run(request), "closed")


def test_with_no_cluster_it_starts_one(work):
    program, keys, request, expected = work
    with vulkhe.dask.Server(program, keys, "cpu", workers=1) as server:
        assert server.run(request).to_bytes() == expected
