"""Serves the programs in a folder, until a signal stops it."""

from __future__ import annotations

import argparse
import ctypes
import logging
import os
import platform
import signal
import sys
import time
from pathlib import Path

from .._service import Service
from . import options, reporting

_LEVELS = {"warning": logging.WARNING, "info": logging.INFO, "debug": logging.DEBUG}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="each NAME.vkhp here is served under /models/NAME")
    add("--port", type=int, default=8000, help="(default: 8000; 0 takes a free one)")
    add("--store", metavar="PLACE", help="a folder or s3://BUCKET/PREFIX (default: DIR/.vulkhe)")
    add("--device", help="cpu, vulkan, auto, or indices such as 0,1 (default: the best GPU, or the CPU)")
    add("--log", choices=_LEVELS, default="info", help="how much to write to stderr (default: info)")

    add = parser.add_argument_group(
        "for other machines", "They need tokens, and TLS or a proxy."
    ).add_argument
    add("--host", default="127.0.0.1", metavar="ADDRESS", help="such as 0.0.0.0 (default: 127.0.0.1)")
    add("--tokens", type=Path, metavar="FILE", help="a bearer token on each line")
    add("--tls", type=Path, nargs=2, metavar=("CERTIFICATE", "KEY"), help="PEM files")
    add("--behind-proxy", action="store_true", help="a proxy in front of it has TLS")

    add, size, count = parser.add_argument_group("limits").add_argument, options.byte_count, options.positive
    add("--memory", type=size, metavar="SIZE", help="for weights, keys and work (default: 3/4 of all)")
    add("--quota", type=size, metavar="SIZE", help="what a token's holder may store (default: 64GiB)")
    add("--request-limit", type=size, metavar="SIZE", help="the largest request (default: 4GiB)")
    add("--rate", type=count, metavar="N", help="a token's calls in a second (default: 1000)")
    add("--queue", type=count, metavar="N", help="the short runs, and the jobs, that may wait (default: 256)")
    add("--workers", type=count, metavar="N", help="the short runs at once (default: 2)")
    add("--job-workers", type=count, metavar="N", help="the jobs at once (default: 1)")
    add("--short", type=float, metavar="SECONDS", help="a longer run becomes a job (default: 2)")
    add("--timeout", type=float, metavar="SECONDS", help="how long a peer may stall (default: 30)")
    add("--keep", type=float, metavar="SECONDS", help="how long results stay (default: 86400)")


def _tune_allocator() -> None:
    """glibc would hand each run's memory back and fault it in again, and keep freed keys in many arenas."""
    trim_threshold, mmap_threshold, most_arenas = -1, -3, -8
    if platform.libc_ver()[0] == "glibc":
        for option, value in {trim_threshold: 32 << 20, mmap_threshold: 16 << 20, most_arenas: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)


def run(arguments: argparse.Namespace) -> int:
    settings = {k: v for k, v in vars(arguments).items() if k not in ("subcommand", "json", "log")}
    signals: list[int] = []

    def note(number: int, _: object) -> None:
        signals.append(number)
        # A second one ends the process at once, which loses nothing that was acknowledged.
        signal.signal(number, signal.SIG_DFL)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, note)
    logging.getLogger("vulkhe.vulkhe_service").setLevel(_LEVELS[arguments.log])
    _tune_allocator()
    with Service(**settings) as service:
        fields = {"url": service.url, "process": os.getpid()}
        reporting.done(arguments, f"Serving {arguments.folder} at {service.url}/models", fields)
        if sys.stdout:
            sys.stdout.flush()
        while not signals:
            time.sleep(0.1)
    return reporting.Exit.DONE
