"""The HTTP server, inside this process."""

from __future__ import annotations

import os
import weakref

from . import _native
from ._arguments import Device, Path, device_choice, expect, number, optional_whole, path_of, several, whole


def _stop(handle: _native.Handle, process: int) -> None:
    # A forked child has none of its threads.
    if process == os.getpid():
        _native.service_stop(handle)


class Service:
    """Serves each `NAME.vkhp` of a folder under `/models/NAME`, on threads of its own, until it is stopped.

    `vulkhe serve` runs one, and has a flag for each argument. Sizes are in bytes, and times in seconds.

    Args:
        folder: Its programs are read again when they change.
        host: Any but loopback needs `tokens`, and `tls` or `behind_proxy`.
        port: With 0 it takes a free one.
        store: Where keys and jobs are kept: a folder, or "s3://BUCKET/PREFIX". `.vulkhe` in `folder` by
            default.
        tokens: A file with a bearer token on each line. Each token has data of its own.
        tls: The PEM files of a certificate chain, and of its private key.
        behind_proxy: Says that a proxy in front of it has TLS.
        memory: For weights, keys and work together; three quarters of the machine's by default.
        quota: What one token's holder may store; 64 GiB by default.
        request_limit: The size of one request; 4 GiB by default.
        rate: The calls that one token's holder may make in a second; 1,000 by default.
        queue: The short runs, and the jobs, that may wait; 256 of each by default.
        workers: The short runs at once; 2 by default.
        job_workers: The jobs at once; 1 by default.
        short: A request whose plan expects it to take longer becomes a job; 2 by default.
        timeout: How long a peer may stall, and a stop waits for calls in progress; 30 by default.
        keep: How long results, unfinished uploads and temporary keys stay; a day by default.
        device: As for `Server`.
    """

    def __init__(
        self,
        folder: Path,
        *,
        host: str = "127.0.0.1",
        port: int = 8000,
        store: Path | None = None,
        tokens: Path | None = None,
        tls: tuple[Path, Path] | None = None,
        behind_proxy: bool = False,
        memory: int | None = None,
        quota: int | None = None,
        request_limit: int | None = None,
        rate: int | None = None,
        queue: int | None = None,
        workers: int | None = None,
        job_workers: int | None = None,
        short: float | None = None,
        timeout: float | None = None,
        keep: float | None = None,
        device: Device = None,
    ) -> None:
        sizes = {"memory": memory, "quota": quota, "request_limit": request_limit}
        counts = {"rate": rate, "queue": queue, "workers": workers, "job_workers": job_workers}
        times = {"short": short, "timeout": timeout, "keep": keep}
        settings = {
            "folder": path_of(folder),
            "host": expect("host", host, str),
            "port": whole("port", port, 0, 65536),
            "store": None if store is None else str(path_of(store)),
            "tokens": None if tokens is None else path_of(tokens),
            "tls": None if tls is None else tuple(map(path_of, several("tls", tls, 2))),
            "behind_proxy": bool(behind_proxy),
            "device": device_choice(device, None, None, None),
            **{name: optional_whole(name, own) for name, own in sizes.items()},
            **{name: None if own is None else whole(name, own, 1, 1 << 30) for name, own in counts.items()},
            **{name: None if own is None else number(name, own) for name, own in times.items()},
        }
        handle, self._url = _native.service_start(settings)
        self._stop = weakref.finalize(self, _stop, handle, os.getpid())

    @property
    def url(self) -> str:
        """Where it listens, with no slash at the end."""
        return self._url

    def stop(self) -> None:
        """Answers the calls that are under way, and leaves its jobs for the next start or another replica."""
        self._stop()

    def __enter__(self) -> Service:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<vulkhe.Service at {self.url}>"
