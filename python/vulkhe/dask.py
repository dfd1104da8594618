"""Runs a program on a `dask.distributed` cluster. It needs the extra: `pip install vulkhe[dask]`."""

from __future__ import annotations

import os
import uuid
import warnings
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import distributed

from . import _dask_remote
from ._arguments import Device, device_choice, expect, number, optional_whole
from ._dask_connection import Connection
from ._errors import DeviceError, InputError, UnsupportedError
from ._program import EvaluationKeys, Program, Reply, Request
from ._progress import Bar

__all__ = ["Server"]

# Parts that wait for each worker, so that none is idle while the next travels.
_PARTS_FOR_A_WORKER = 3
_NEEDS_VULKHE = "check that the scheduler and the workers have this version of vulkhe"


def _discarding(connection: Connection, name: str) -> Any:
    return partial(connection.client.run_on_scheduler, _dask_remote.discard, name)


def _abandon(connection: Connection, name: str) -> None:
    # The garbage collector may call this on any thread, so it must not wait.
    with suppress(DeviceError):
        connection.start(_discarding(connection, name))


class Server:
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
    ) -> None:
        self._program, self._name = expect("program", program, Program), f"vulkhe-{uuid.uuid4().hex}"
        expect("keys", keys, EvaluationKeys)
        workers, threads = optional_whole("workers", workers), optional_whole("threads", threads)
        if number("timeout", timeout) <= 0:
            raise InputError(f"`timeout` cannot be {timeout!r}; give a positive number of seconds")
        if cluster is None:
            cores = os.cpu_count() or 1
            workers = workers or max(
                1, min(cores, distributed.system.MEMORY_LIMIT // (3 * program.plan.memory_bytes) - 1)
            )
            threads = threads or max(1, cores // workers)
        self._recipe = self._name, device_choice(device, None, None, None)[0], threads
        self._connection = Connection(cluster, workers or 0, float(timeout))
        self._finalizer = weakref.finalize(self, _abandon, self._connection, self._name)
        try:
            client = self._connection.client
            self._connection.ask(partial(client.run, _dask_remote.greet), _NEEDS_VULKHE)
            self._on_scheduler(_dask_remote.create_store, client.id)
            self._upload("program", program.to_bytes())
            self._upload("keys", keys.to_bytes())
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

    @property
    def program(self) -> Program:
        """Its program."""
        return self._program

    def _submit(self, request: Request) -> Any:
        part = expect("request", request, Request).to_bytes()
        self._connection.require_open()
        with warnings.catch_warnings():
            # A part stays with the scheduler, so that it outlives any worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                key = f"vulkhe-{uuid.uuid4().hex}"
                return self._connection.client.submit(_dask_remote.run, *self._recipe, part, key=key)
            except Exception as error:
                raise DeviceError(f"the cluster took no part ({error}); make another server") from error

    def _first_reply(self, pending: deque[Any]) -> Reply:
        remedy = f"each worker needs vulkhe and about {max(1, self._program.plan.memory_bytes >> 20)} MiB"
        data = self._connection.result(pending[0], remedy)
        pending.popleft()
        return Reply.from_bytes(self._program.interface, data)

    def map(self, requests: Iterable[Request]) -> Iterator[Reply]:
        """The reply to each request, in order.

        Each goes to one worker, and only a few are under way at a time.
        """
        self._connection.require_open()
        if not isinstance(requests, Iterable):
            raise InputError(f"`requests` is a {type(requests).__name__}; give several, or use `run` for one")
        pending, room = deque[Any](), 0
        try:
            for request in requests:
                pending.append(self._submit(request))
                if len(pending) > room:
                    room = _PARTS_FOR_A_WORKER * len(self._connection.workers())
                while len(pending) > room:
                    yield self._first_reply(pending)
            while pending:
                yield self._first_reply(pending)
        finally:
            # Unlike cancelling, this needs no answer from a scheduler that may be gone.
            for future in pending:
                with suppress(RuntimeError):
                    future.release()

    def run(self, request: Request) -> Reply:
        """Computes the results of a request, with the same bytes as one process gives."""
        parts, replies = expect("request", request, Request).split(), list[Reply]()
        with Bar("Running") as bar:
            for reply in self.map(parts):
                replies.append(reply)
                bar(len(replies), len(parts))
        return Reply.join(replies)

    def close(self) -> None:
        """Takes the program and keys off the cluster, and stops any cluster that it started."""
        try:
            # A scheduler that cannot be reached drops them itself, once it misses the client.
            with suppress(DeviceError):
                if self._finalizer.detach():
                    self._connection.ask(_discarding(self._connection, self._name))
        finally:
            self._connection.close()

    def __enter__(self) -> Server:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise UnsupportedError("a connection to a cluster does not pickle; pickle the program and the keys")

    def __repr__(self) -> str:
        if self._connection.is_closed:
            return "<vulkhe.dask.Server, closed>"
        return f"<vulkhe.dask.Server on {self._connection.client!r}>"
