"""Refusal of requests that cannot fit in memory."""

from __future__ import annotations

import contextlib
import functools
import sys
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than there is."""


@functools.cache
def installed_memory() -> int:
    """Bytes of memory in this machine, or the limit of its container or process if less."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if sys.platform == "linux":
        for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA):
            if (limit := psutil.Process().rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(limit)
    return min(limits)


def require_memory(num_bytes: float, what: str, advice: str) -> None:
    """Raise before anything is allocated if `num_bytes` cannot fit."""
    if num_bytes > installed_memory():
        raise TooLargeError(
            f"{what} needs {num_bytes / 1e9:,.1f} GB of memory, but this process can have "
            f"{installed_memory() / 1e9:,.1f} GB. {advice}"
        )
