"""Threads: how many this package may start, work on them, and a lock against the user's own."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator

from threadpoolctl import ThreadpoolController

from ._array import Array

_MAX_SLICE = 1024
_MIN_BRIEF_SLICE = 32  # Fewer brief items take no longer than handing them over.

_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)
_state_lock = threading.RLock()
_blas_lock, _blas_limit = threading.Lock(), contextlib.ExitStack()
_blas_users: set[object] = set()


def state_lock() -> threading.RLock:
    """The lock under which a call reads and advances state, such as the clock of a track."""
    return _state_lock


def _renew_lock() -> None:
    """A child process has none of the threads that may have held the lock."""
    global _state_lock, _blas_lock
    _state_lock, _blas_lock = threading.RLock(), threading.Lock()
    if _blas_users:
        _blas_users.clear()
        _blas_limit.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextlib.contextmanager
def at_most(num_threads: int | None) -> Iterator[None]:
    """Lower the limit for the code within. None leaves it as it is."""
    token = _limit.set(num_threads or _limit.get())
    try:
        yield
    finally:
        _limit.reset(token)


@functools.lru_cache(1)
def _loaded_libraries(num_modules: int) -> ThreadpoolController:
    """The search takes milliseconds, so it is repeated only when something has been imported."""
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep the matrix libraries to one thread.

    Their limit holds for the whole process. So where several threads overlap here, the first to
    enter sets it, and the last to leave restores what the user had.
    """
    user = object()
    with _blas_lock:
        if not _blas_users:
            libraries = _loaded_libraries(len(sys.modules)).select(user_api="blas")
            _blas_limit.enter_context(libraries.limit(limits=1))
        _blas_users.add(user)
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.discard(user)
            if not _blas_users:
                _blas_limit.close()


def limit_of_this_thread() -> int | None:
    """What `numba.set_num_threads` has set, which holds for the thread that called it."""
    numba = sys.modules.get("numba")
    if numba is None:
        return None
    try:
        numba.threading_layer()
    except ValueError:  # Nothing has been set, and asking would start Numba's own threads.
        return None
    return int(numba.get_num_threads())


def num_allowed() -> int:
    """The processor cores of this process, or the lowest limit that the user has set."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        # OpenMP takes a list, whose first entry is for the outermost threads.
        if number := re.fullmatch(r"\s*(\d{1,9})\s*(,.*)?", os.environ.get(name, "")):
            limits.append(int(number[1]))
    return min(filter(None, [*limits, limit_of_this_thread(), _limit.get()]))


def sum_in_threads(
    work: Callable[[Iterator[slice]], int], total: int, stop: Array, is_brief: bool
) -> int:
    """Share `total` items among threads, and return the sum of what `work` gives on each.

    `work` gets the slices that fall to its thread. They shrink towards the end, so that the threads
    finish together. `stop[0]` is set when they should end.

    The caller works too, which saves starting one thread and waking up again. But Ctrl-C must reach
    the main thread, so that only waits unless every slice `is_brief`. The threads end with the
    call, as a pool would not survive a fork. A `ThreadPoolExecutor` for each call takes a third
    longer to start and end them.
    """
    least = _MIN_BRIEF_SLICE if is_brief else 1
    num_threads, lock = min(num_allowed(), -(-total // least)), threading.Lock()
    smallest = min(max(total // (16 * num_threads), least), _MAX_SLICE)
    taken, results, errors = 0, [], []

    def take() -> slice | None:
        nonlocal taken
        with lock:
            if stop[0] or taken >= total:
                return None
            start = taken
            taken += min(max((total - taken) // (2 * num_threads), smallest), _MAX_SLICE)
            return slice(start, taken)

    def serve() -> None:
        try:
            results.append(work(iter(take, None)))
        except BaseException as error:
            errors.append(error)
            stop[0] = 1

    caller_works = is_brief or threading.current_thread() is not threading.main_thread()
    num_started = num_threads - 1 if caller_works else num_threads
    threads = [threading.Thread(target=serve, daemon=True) for _ in range(num_started)]
    try:
        for thread in threads:
            thread.start()
        if caller_works:
            serve()
        for thread in threads:
            while thread.is_alive():
                thread.join(0.1)
    finally:
        stop[0] = 1
    if errors:
        raise errors[0]
    return sum(results)
