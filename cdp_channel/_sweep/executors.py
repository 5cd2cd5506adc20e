"""Whatever the user runs pieces on, as a way to submit one and a number to keep under way."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from .. import _checks

Submit = Callable[..., "Future[Any]"]


def _at_once(function: Callable[..., Any], *args: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(function(*args))
    return future


def _connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise ImportError(
            "A scheduler address needs Dask: run pip install 'cdp-channel[dask]'."
        ) from None
    try:  # A client that fails on the address itself hangs when it is collected.
        valid = address.startswith("inproc://") or 0 < get_address_host_port(address)[1] < 2**16
    except ValueError:
        valid = False
    if not valid:
        raise ValueError(
            f"A scheduler address must be like tcp://127.0.0.1:8786, got {_checks.brief(address)}."
        )
    return Client(address, timeout=10, set_as_default=False)


@contextlib.contextmanager
def opened(executor: Any) -> Iterator[tuple[Submit, Callable[[], int]]]:
    """`submit`, and how many pieces keep every worker busy. Only what is opened here is closed."""
    if executor is None:
        yield _at_once, lambda: 1
    elif isinstance(executor, Executor):
        workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        yield executor.submit, lambda: 2 * workers
    elif isinstance(executor, str):
        with _connect(executor) as client, opened(client) as result:
            yield result
    elif hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        # The count is taken anew, as workers may come and go.
        yield (
            executor.get_executor(pure=False).submit,
            lambda: 2 * sum(executor.nthreads().values()) or 2,
        )
    else:
        raise ValueError(
            "executor must be a concurrent.futures executor, a Dask client or a scheduler address, "
            f"got {_checks.brief(executor)}."
        )
