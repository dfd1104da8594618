"""Runs a program or a search on a Dask cluster. It needs the extra: `pip install vulkhe[dask]`."""

from __future__ import annotations

import os
import uuid
import warnings
import weakref
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from typing import Any, NoReturn, TypeVar

import distributed

from . import _dask_remote
from ._arguments import Device, device_choice, expect, number, optional_whole, whole
from ._dask_connection import Connection
from ._errors import DeviceError, InputError, UnsupportedError
from ._program import EvaluationKeys, Program, Reply, Request, StoredInputs
from ._progress import Bar
from .search import Answer, Index, Query

__all__ = ["Searcher", "Server"]
Own = TypeVar("Own", bound="_OnCluster")

# Parts that wait for each worker, so that none is idle while the next travels.
_PARTS_FOR_A_WORKER = 3
_NEEDS_VULKHE = "check that the scheduler and the workers have this version of vulkhe"


def _discarding(connection: Connection, name: str) -> Any:
    return partial(connection.client.run_on_scheduler, _dask_remote.discard, name)


def _abandon(connection: Connection, name: str) -> None:
    # The garbage collector may call this on any thread, so it must not wait.
    with suppress(DeviceError):
        connection.start(_discarding(connection, name))


class _OnCluster:
    """Files on a cluster's scheduler, from which each worker opens a server or a searcher."""

    def _start(
        self,
        files: dict[str, Any],
        memory_bytes: int,
        device: Device,
        cluster: Any,
        counts: tuple[int | None, int | None],
        timeout: float,
    ) -> None:
        self._name, self._memory_bytes = f"vulkhe-{uuid.uuid4().hex}", memory_bytes
        workers, threads = optional_whole("workers", counts[0]), optional_whole("threads", counts[1])
        if number("timeout", timeout) <= 0:
            raise InputError(f"`timeout` cannot be {timeout!r}; give a positive number of seconds")
        if cluster is None:
            cores = os.cpu_count() or 1
            workers = workers or max(1, min(cores, distributed.system.MEMORY_LIMIT // (3 * memory_bytes) - 1))
            threads = threads or max(1, cores // workers)
        self._recipe = self._name, device_choice(device, None, None, None)[0], threads
        self._connection = Connection(cluster, workers or 0, float(timeout))
        self._finalizer = weakref.finalize(self, _abandon, self._connection, self._name)
        try:
            client = self._connection.client
            self._connection.ask(partial(client.run, _dask_remote.greet), _NEEDS_VULKHE)
            self._on_scheduler(_dask_remote.create_store, client.id)
            for name, own in files.items():
                self._upload(name, own.to_bytes())
        except BaseException:
            self.close()
            raise

    def _on_scheduler(self, function: Any, *arguments: Any) -> None:
        call = partial(self._connection.client.run_on_scheduler, function, self._name, *arguments)
        self._connection.ask(call, _NEEDS_VULKHE)

    def _upload(self, file: str, data: bytes) -> None:
        size = _dask_remote.CHUNK_BYTES
        with Bar(f"Sending the {file}") as bar:
            for start in range(0, len(data), size):
                self._on_scheduler(_dask_remote.append_chunk, file, data[start : start + size])
                bar(min(start + size, len(data)), len(data))

    def _submit(self, function: Any, *arguments: Any) -> Any:
        self._connection.require_open()
        with warnings.catch_warnings():
            # A part stays with the scheduler, so that it outlives any worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                key = f"vulkhe-{uuid.uuid4().hex}"
                return self._connection.client.submit(function, *self._recipe, *arguments, key=key)
            except Exception as error:
                raise DeviceError(f"the cluster took no part ({error}); make another server") from error

    def _in_order(self, futures: Iterable[Any]) -> Generator[bytes, None, None]:
        """Their results, with only a few under way at a time."""
        remedy = f"each worker needs vulkhe and about {max(1, self._memory_bytes >> 20)} MiB"

        def first() -> bytes:
            data = self._connection.result(pending[0], remedy)
            pending.popleft()
            return data

        pending, room = deque[Any](), 0
        try:
            for future in futures:
                pending.append(future)
                if len(pending) > room:
                    room = _PARTS_FOR_A_WORKER * len(self._connection.workers())
                while len(pending) > room:
                    yield first()
            while pending:
                yield first()
        finally:
            # Unlike cancelling, this needs no answer from a scheduler that may be gone.
            for future in pending:
                with suppress(RuntimeError):
                    future.release()

    def close(self) -> None:
        """Takes the program and keys off the cluster, and stops any cluster that it started."""
        try:
            # A scheduler that cannot be reached drops them itself, once it misses the client.
            with suppress(DeviceError):
                if self._finalizer.detach():
                    self._connection.ask(_discarding(self._connection, self._name))
        finally:
            self._connection.close()

    def __enter__(self: Own) -> Own:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise UnsupportedError("a connection to a cluster does not pickle; pickle the program and the keys")

    def __repr__(self) -> str:
        if self._connection.is_closed:
            return f"<vulkhe.dask.{type(self).__name__}, closed>"
        return f"<vulkhe.dask.{type(self).__name__} on {self._connection.client!r}>"


class Server(_OnCluster):
    """Like `vulkhe.Server`, with a request's packs spread over workers, each on its own device.

    `cluster` is a `distributed.Client`, a cluster, or a scheduler's address. With none, it starts `workers`
    local processes: by default one for each core that there is memory for. `threads` limits each worker's.
    Workers may join or die. A cluster that does not answer, or has no running worker, for `timeout` seconds
    is a `DeviceError`.

    Only the program, the evaluation keys and ciphertexts are sent. The cluster drops them when the server is
    closed or its client disconnects. Use it in a `with` block, or `close` it.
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
        timeout: float = 30.0,
        stored: StoredInputs | None = None,
    ) -> None:
        self._program = expect("program", program, Program)
        files: dict[str, Any] = {"program": program, "keys": expect("keys", keys, EvaluationKeys)}
        if stored is not None:
            files["stored inputs"] = expect("stored", stored, StoredInputs)
        self._start(files, program.plan.memory_bytes, device, cluster, (workers, threads), timeout)

    @property
    def program(self) -> Program:
        """Its program."""
        return self._program

    def map(self, requests: Iterable[Request]) -> Iterator[Reply]:
        """The reply to each request, in order.

        Each goes to one worker, and only a few are under way at a time.
        """
        self._connection.require_open()
        if not isinstance(requests, Iterable):
            raise InputError(f"`requests` is a {type(requests).__name__}; give several, or use `run` for one")
        parts = (expect("request", own, Request).to_bytes() for own in requests)
        with closing(self._in_order(self._submit(_dask_remote.run, own) for own in parts)) as replies:
            for data in replies:
                yield Reply.from_bytes(self._program.interface, data)

    def run(self, request: Request) -> Reply:
        """Computes the results of a request, with the same bytes as one process gives."""
        parts, replies = expect("request", request, Request).split(), list[Reply]()
        with Bar("Running") as bar:
            for reply in self.map(parts):
                replies.append(reply)
                bar(len(replies), len(parts))
        return Reply.join(replies)


class Searcher(_OnCluster):
    """Like `vulkhe.search.Searcher`, with an index's blocks spread over workers, and `Server`'s options.

    Each worker reads its blocks from the index's folder, so they must all see that at the same path.
    """

    def __init__(
        self,
        keys: EvaluationKeys,
        device: Device = None,
        *,
        cluster: Any = None,
        workers: int | None = None,
        threads: int | None = None,
        timeout: float = 30.0,
    ) -> None:
        interface = expect("keys", keys, EvaluationKeys).interface._require("search")
        files = {"interface": interface, "keys": keys}
        self._start(files, interface.plan.memory_bytes, device, cluster, (workers, threads), timeout)

    def search(self, index: Index, query: Query, *, shards: int | None = None) -> Answer:
        """One answer, from by default a shard for each worker."""
        folder, data = expect("index", index, Index).folder, expect("query", query, Query).to_bytes()
        self._connection.require_open()
        count = max(len(self._connection.workers()), 1) if shards is None else whole("shards", shards, 1)
        futures = (self._submit(_dask_remote.search, folder, data, (own, count)) for own in range(count))
        return Answer.join([Answer.from_bytes(query.interface, own) for own in self._in_order(futures)])
