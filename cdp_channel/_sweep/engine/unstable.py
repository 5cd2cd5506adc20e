"""What a sweep needs of the private names of executors. Without them it may leave workers idle."""

from __future__ import annotations

import os
from typing import Any


def dask_client_of(executor: Any) -> Any:
    """The client behind `client.get_executor()`, or None for any other executor."""
    is_dask = type(executor).__module__.startswith("distributed.")
    return getattr(executor, "_client", None) if is_dask else None


def num_workers(executor: Any) -> int:
    """The size of a pool of threads or processes. By default, this machine's cores."""
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
