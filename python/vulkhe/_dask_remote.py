"""What a Dask cluster runs for a server or a searcher of `vulkhe.dask`.

The scheduler keeps the program and the keys in chunks, for as long as their client is connected. A worker
fetches them with its first part. Nothing is registered for workers to load as they join, so a server cannot
keep a worker from starting.
"""

from __future__ import annotations

import io
import pickle
import threading
from collections import defaultdict
from typing import Any

import distributed

from . import _parties, _process
from ._errors import DeviceError
from ._program import EvaluationKeys, Interface, Program, Request, StoredInputs
from .search import Index, Query, Searcher

# Dask cannot send 4 GiB in one message, and its scheduler does nothing else while it copies one.
CHUNK_BYTES = 8 << 20


class _Store(distributed.SchedulerPlugin):
    """One server's files on the scheduler."""

    def __init__(self, name: str, owner: str) -> None:
        self.name, self.owner = name, owner
        self.files: dict[str, list[bytes]] = defaultdict(list)

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.owner:
            scheduler.loop.add_callback(discard, self.name, scheduler)


def _store(name: str, scheduler: Any) -> _Store:
    if name not in scheduler.plugins:
        raise DeviceError(
            "the scheduler no longer has this server's keys, since it lost the connection or was restarted; "
            "make another server"
        )
    return scheduler.plugins[name]


def create_store(name: str, owner: str, dask_scheduler: Any) -> None:
    if owner in dask_scheduler.clients:
        dask_scheduler.add_plugin(_Store(name, owner), name=name)


def append_chunk(name: str, file: str, chunk: bytes, dask_scheduler: Any) -> None:
    _store(name, dask_scheduler).files[file].append(chunk)


def _chunk(name: str, file: str, number: int, dask_scheduler: Any) -> bytes | None:
    chunks = _store(name, dask_scheduler).files[file]
    return chunks[number] if number < len(chunks) else None


async def discard(name: str, dask_scheduler: Any) -> None:
    """Takes a server off the scheduler, and only then off the workers, so that none fetches it again."""
    if name in dask_scheduler.plugins:
        dask_scheduler.remove_plugin(name)
        message = {"op": "run", "function": pickle.dumps(_drop), "args": pickle.dumps((name,))}
        await dask_scheduler.broadcast(msg=message, on_error="ignore")


class _Holder(distributed.WorkerPlugin):
    """One server on a worker."""

    def __init__(self) -> None:
        self.opening = threading.Lock()
        self.server: Any = None


# Coroutines run on the worker's event loop, the only place where its plugins may change.
async def _hold(name: str, worker: Any) -> _Holder:
    if name not in worker.plugins:
        await worker.plugin_add(plugin=_Holder(), name=name)
    return worker.plugins[name]


async def _drop(name: str, dask_worker: Any) -> None:
    if name in dask_worker.plugins:
        await dask_worker.plugin_remove(name=name)


def fetch(client: Any, name: str, file: str) -> bytes:
    whole, number = io.BytesIO(), 0
    while (chunk := client.run_on_scheduler(_chunk, name, file, number)) is not None:
        whole.write(chunk)
        number += 1
    return whole.getvalue()


def _open(worker: Any, name: str, device: str | None) -> Any:
    with distributed.Client(
        worker.scheduler.address, security=worker.security, set_as_default=False
    ) as client:
        try:
            data = fetch(client, name, "program")
            program = Program.from_bytes(data) if data else None
            interface = (
                program.interface if program else Interface.from_bytes(fetch(client, name, "interface"))
            )
            keys = EvaluationKeys.from_bytes(interface, fetch(client, name, "keys"))
            data = fetch(client, name, "stored inputs")
        except DeviceError:
            # The server was discarded, perhaps before this worker had a holder to drop.
            distributed.utils.sync(worker.loop, _drop, name, worker)
            raise
    if program is None:
        return interface, Searcher(keys, device)
    return _parties.Server(
        program, keys, device, stored=StoredInputs.from_bytes(interface, data) if data else None
    )


def greet() -> None:
    """Can be called only on a worker that has vulkhe."""


def _held(name: str, device: str | None, threads: int | None) -> Any:
    worker = distributed.get_worker()
    holder = distributed.utils.sync(worker.loop, _hold, name, worker)
    with holder.opening:
        if holder.server is None:
            if threads:
                _process.set_threads(threads)
            holder.server = _open(worker, name, device)
    return holder.server


def run(name: str, device: str | None, threads: int | None, part: bytes) -> bytes:
    """Parts travel as files, since a scheduler would unpickle and pickle anything else."""
    server = _held(name, device, threads)
    return bytes(server.run(Request.from_bytes(server.program.interface, part)).to_bytes())


def search(
    name: str, device: str | None, threads: int | None, folder: str, query: bytes, shard: tuple[int, int]
) -> bytes:
    interface, searcher = _held(name, device, threads)
    return bytes(
        searcher.search(Index.open(folder), Query.from_bytes(interface, query), shard=shard).to_bytes()
    )
