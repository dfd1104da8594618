"""A connection to a Dask cluster, on which every wait ends and every failure is one of ours."""

from __future__ import annotations

import asyncio
import concurrent.futures
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import dask
import distributed

from ._errors import DeviceError, Error

# How often a wait looks at the state of the cluster.
POLL_SECONDS = 0.5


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


class Connection:
    """To `cluster`, or else to a new one of `workers` local processes."""

    def __init__(self, cluster: Any, workers: int, timeout: float) -> None:
        self._timeout, self._owned, self.is_closed = timeout, list[Any](), False
        try:
            if cluster is None:
                cluster = _local_cluster(workers)
                self._owned.append(cluster)
            if not isinstance(cluster, distributed.Client):
                cluster = distributed.Client(cluster, set_as_default=False)
                self._owned.append(cluster)
        except Exception as error:
            self.close()
            raise DeviceError(
                f"the cluster cannot be started or reached ({error}); check its address, or for a local one "
                'that the script has `if __name__ == "__main__":`'
            ) from error
        self.client: Any = cluster

    def require_open(self) -> None:
        if self.is_closed:
            raise DeviceError("this server is closed; make another")
        if self.client.status != "running":
            raise DeviceError(
                f"the connection to the scheduler is lost (its client is {self.client.status}); "
                "make another server"
            )

    def start(self, call: Callable[[], Awaitable[Any]]) -> concurrent.futures.Future[Any]:
        """Makes a call on the client's event loop, where its methods give coroutines and do not block."""

        async def awaited() -> Any:
            return await call()

        self.require_open()
        try:
            return asyncio.run_coroutine_threadsafe(awaited(), self.client.loop.asyncio_loop)
        except RuntimeError as error:
            raise DeviceError(
                f"the connection to the scheduler has ended ({error}); make another server"
            ) from error

    def _outcome(self, call: Callable[[], Awaitable[Any]], check: Callable[[], None], remedy: str) -> Any:
        pending = self.start(call)
        try:
            while concurrent.futures.wait([pending], POLL_SECONDS).not_done:
                self.require_open()
                check()
            return pending.result()
        except Error:
            raise
        except (Exception, asyncio.CancelledError) as error:
            self.require_open()
            raise DeviceError(f"the cluster failed ({type(error).__name__}: {error}); {remedy}") from error
        finally:
            # Its loop may be closed by now.
            with suppress(RuntimeError):
                pending.cancel()

    def ask(
        self, call: Callable[[], Awaitable[Any]], remedy: str = "check that its scheduler is running"
    ) -> Any:
        """The answer to a call that a healthy cluster answers at once."""
        deadline = time.monotonic() + self._timeout

        def check() -> None:
            if time.monotonic() > deadline:
                raise DeviceError(
                    f"the cluster has not answered for {self._timeout:g} s; {remedy}, or raise `timeout`"
                )

        return self._outcome(call, check, remedy)

    def workers(self) -> list[str]:
        """The status of each, such as "running" or "paused"."""
        found = self.ask(lambda: self.client.scheduler.identity())["workers"]
        return [own["status"] for own in found.values()]

    def result(self, future: Any, remedy: str) -> Any:
        """A task's result, however long it takes while the cluster can work."""
        deadline = time.monotonic() + self._timeout

        def check() -> None:
            nonlocal deadline
            workers = self.workers()
            # A worker that is short of memory pauses, but finishes what it has begun.
            if "running" in workers or workers and self.ask(self.client.call_stack):
                deadline = time.monotonic() + self._timeout
            elif time.monotonic() > deadline:
                cause = (
                    f"the {len(workers)} it has are paused or closing, and {remedy}"
                    if workers
                    else "start one"
                )
                raise DeviceError(
                    f"the cluster has had no running worker for {self._timeout:g} s; {cause}, "
                    "or raise `timeout`"
                )

        return self._outcome(future.result, check, remedy)

    def close(self) -> None:
        """Stops what it started, as far as that is still there."""
        self.is_closed = True
        while self._owned:
            try:
                self._owned.pop().close()
            except Exception as error:
                logging.getLogger("vulkhe").warning("a part of the cluster did not close: %r", error)
