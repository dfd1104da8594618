"""This process's threads and devices."""

from __future__ import annotations

import atexit
import os
from dataclasses import dataclass

from . import _native
from ._arguments import whole

atexit.register(_native.wait_for_jobs)
atexit.register(_native.wait_for_calls)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_native.wait_for_jobs)


@dataclass(frozen=True)
class DeviceInfo:
    """A Vulkan device. Its `index` is what `device=` takes."""

    index: int
    name: str
    driver: str
    memory_bytes: int


def devices() -> list[DeviceInfo]:
    """The Vulkan devices here, if any. The CPU is always there."""
    return [DeviceInfo(*own) for own in _native.devices()]


def set_threads(count: int) -> None:
    """Sets the CPU threads that this process computes on.

    The default is `RAYON_NUM_THREADS`, or else all cores.
    """
    _native.set_threads(whole("count", count, 1, 4096))
