"""Whatever the user runs jobs on, as a way to submit one and a number to keep under way."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ... import _checks
from . import unstable

_PATIENCE = 2.0  # Seconds without a worker before that is said.


class Workers(NamedTuple):
    submit: Callable[..., Future[Any]]
    num_slots: Callable[[], int]  # How many jobs keep every worker busy.


class DaskClient(Protocol):
    """A `distributed.Client`, named without importing Dask."""

    def get_executor(self, **options: Any) -> Any: ...


class SchedulerLost(CancelledError, ConnectionError):
    """Dask cancels all jobs when its client loses the scheduler."""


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
def _on_dask(client: Any, checkpoint: Path | None) -> Iterator[Workers]:
    address, last_had_workers = (
        getattr(client.scheduler, "address", "its address"),
        time.monotonic(),
    )
    advice = (
        "Finished pieces are in the checkpoint, from which the same call or command resumes."
        if checkpoint
        else "With a checkpoint, the same call would resume where it was."
    )

    def num_slots() -> int:
        """Taken anew each time, as workers may come and go."""
        nonlocal last_had_workers
        try:
            threads = sum(client.nthreads().values()) if client.status == "running" else None
        except OSError:
            threads = None
        if threads is None:
            raise CancelledError
        if threads:
            last_had_workers = time.monotonic()
        elif time.monotonic() - last_had_workers > _PATIENCE:
            last_had_workers = float("inf")
            _checks.warn(
                f"The Dask scheduler at {address} has no workers, and the sweep waits for one. "
                f"Start one with: dask worker {address}. Or stop it. {advice}"
            )
        return 2 * threads or 2

    try:
        yield Workers(client.get_executor(pure=False).submit, num_slots)
    except Exception as error:
        if not isinstance(error, CancelledError) and client.status == "running":
            raise
        raise SchedulerLost(
            f"The Dask scheduler at {address} was lost or restarted, or the pieces were cancelled. "
            f"{advice}"
        ) from error


@contextlib.contextmanager
def open_executor(executor: Any, checkpoint: Path | None) -> Iterator[Workers]:
    """Only what is opened here is closed."""
    if executor is None:
        yield Workers(_at_once, lambda: 1)
    elif (client := unstable.dask_client_of(executor)) is not None:
        with _on_dask(client, checkpoint) as (_, num_slots):
            # The user's executor may name workers or resources.
            yield Workers(executor.submit, num_slots)
    elif isinstance(executor, Executor):
        yield Workers(executor.submit, lambda: 2 * unstable.num_workers(executor))
    elif isinstance(executor, str):
        with _connect(executor) as client, _on_dask(client, checkpoint) as result:
            yield result
    elif hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        with _on_dask(executor, checkpoint) as result:
            yield result
    else:
        raise ValueError(
            "executor must be a concurrent.futures executor, a Dask client or a scheduler address, "
            f"got {_checks.brief(executor)}."
        )
