"""Runs a program on a `dask.distributed` cluster. It needs the extra: `pip install vulkhe[dask]`."""

from __future__ import annotations

import os
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import dask
import distributed

from . import _parties, _process
from ._arguments import Device, device_choice, expect, optional_whole
from ._errors import DeviceError, UnsupportedError
from ._program import EvaluationKeys, Program, Reply, Request
from ._progress import Bar

__all__ = ["Server"]

# Parts that wait for each worker, so that none is idle while the next travels.
_PARTS_FOR_A_WORKER = 3
_opening = threading.Lock()


class _Holder(distributed.WorkerPlugin):
    """Takes the program and keys to each worker once, also to one that joins later."""

    def __init__(self, program: Program, keys: EvaluationKeys, device: Device, threads: int | None) -> None:
        self.recipe, self.threads = (program, keys, device), threads
        self.server: _parties.Server | None = None

    def opened(self) -> _parties.Server:
        # Opened by the first task, so that a failure reaches the caller.
        with _opening:
            if self.server is None:
                if self.threads:
                    _process.set_threads(self.threads)
                self.server = _parties.Server(*self.recipe)
            return self.server


def _run(name: str, part: bytes) -> bytes:
    """Parts travel as files, since a scheduler would unpickle and pickle anything else."""
    holder: Any = distributed.get_worker().plugins[name]
    server = holder.opened()
    return bytes(server.run(Request.from_bytes(server.program.interface, part)).to_bytes())


def _local_cluster(workers: int) -> Any:
    # Dask has the allocator hand back large blocks at once, which costs a fifth more in page faults.
    settings = {
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        "distributed.worker.profile.enabled": False,
    }
    with dask.config.set(settings):
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
        )


class Server:
    """Like `vulkhe.Server`, with a request's packs spread over workers, each on its own device.

    `cluster` is a `distributed.Client`, a cluster, or a scheduler's address. With none, it starts `workers`
    local processes: by default one for each core that there is memory for. `threads` limits each worker's.
    Workers may join or die. Only the program, the evaluation keys and ciphertexts are sent. Use it in a
    `with` block, or `close` it.
    """

    def __init__(
        self,
        program: Program,
        keys: EvaluationKeys,
        device: Device = None,
        *,
        cluster: Any = None,
        workers: int | None = None,
        threads: int | None = None,
    ) -> None:
        self._program, self._name, self._owned = (
            expect("program", program, Program),
            f"vulkhe-{uuid.uuid4().hex}",
            list[Any](),
        )
        workers, threads, name = (
            optional_whole("workers", workers),
            optional_whole("threads", threads),
            device_choice(device, None, None, None)[0],
        )
        expect("keys", keys, EvaluationKeys)
        if cluster is None:
            cores = os.cpu_count() or 1
            workers = workers or max(
                1, min(cores, distributed.system.MEMORY_LIMIT // (3 * program.plan.memory_bytes) - 1)
            )
            threads = threads or max(1, cores // workers)
            cluster = _local_cluster(workers)
            self._owned.append(cluster)
        try:
            self._client = (
                cluster
                if isinstance(cluster, distributed.Client)
                else distributed.Client(cluster, set_as_default=False)
            )
            if self._client is not cluster:
                self._owned.append(self._client)
            self._client.register_plugin(_Holder(program, keys, name, threads), name=self._name)
        except Exception as error:
            self._close_owned()
            raise DeviceError(
                f"the cluster cannot be used ({error}); check its address, and that its workers have vulkhe"
            ) from error

    @property
    def program(self) -> Program:
        """Its program."""
        return self._program

    def _result(self, future: Any) -> Reply:
        try:
            return Reply.from_bytes(self._program.interface, future.result())
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise DeviceError(
                f"the cluster lost a part ({error}); a worker needs about "
                f"{self._program.plan.memory_bytes >> 20} MiB"
            ) from error

    def map(self, requests: Iterable[Request]) -> Iterator[Reply]:
        """The reply to each request, in order.

        Each goes to one worker, and only a few are under way at a time.
        """
        if self._name == "":
            raise DeviceError("this server is closed; make another")
        pending, room = deque[Any](), 0
        try:
            for request in requests:
                with warnings.catch_warnings():
                    # A part stays with the scheduler, so that it outlives any worker.
                    warnings.filterwarnings("ignore", "Sending large graph")
                    pending.append(
                        self._client.submit(
                            _run,
                            self._name,
                            expect("request", request, Request).to_bytes(),
                            key=f"vulkhe-{uuid.uuid4().hex}",
                        )
                    )
                if len(pending) > room:
                    room = _PARTS_FOR_A_WORKER * len(self._client.nthreads())
                while len(pending) > room:
                    yield self._result(pending.popleft())
            while pending:
                yield self._result(pending.popleft())
        finally:
            if pending:
                self._client.cancel(list(pending))

    def run(self, request: Request) -> Reply:
        """Computes the results of a request, with the same bytes as one process gives."""
        parts, replies = expect("request", request, Request).split(), list[Reply]()
        with Bar("Running") as bar:
            for reply in self.map(parts):
                replies.append(reply)
                bar(len(replies), len(parts))
        return Reply.join(replies)

    def _close_owned(self) -> None:
        while self._owned:
            self._owned.pop().close()

    def close(self) -> None:
        """Takes the program and keys off the workers, and stops any cluster that it started."""
        name, self._name = self._name, ""
        try:
            if name and self._client.status == "running":
                self._client.unregister_worker_plugin(name)
        finally:
            self._close_owned()

    def __enter__(self) -> Server:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise UnsupportedError("a connection to a cluster does not pickle; pickle the program and the keys")

    def __repr__(self) -> str:
        return f"<vulkhe.dask.Server on {self._client!r}>" if self._name else "<vulkhe.dask.Server, closed>"
