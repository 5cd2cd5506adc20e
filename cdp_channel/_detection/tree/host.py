"""The compiled tree search on NumPy arrays: its threads, its budget and its warning."""

from __future__ import annotations

import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ... import _checks
from ..._array import Array
from ..._model.constellations import regular

_CHUNK = 1024  # The most vectors that a thread takes at a time.
_CHUNKS_PER_THREAD = 8  # So that slow vectors even out.
_QUICK = 2**18  # Candidates in all, for which it does not pay to start a thread.


@dataclass
class Tally:
    """Counts the vectors that exceed their budget, in place of the warning."""

    threads: int
    exceeded: int = 0


_tally: contextvars.ContextVar[Tally | None] = contextvars.ContextVar("tally", default=None)


@contextlib.contextmanager
def tallied(threads: int) -> Iterator[Tally]:
    tally = Tally(threads)
    token = _tally.set(tally)
    try:
        yield tally
    finally:
        _tally.reset(token)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_threads(work: Callable[[int], int], starts: range, count: int, stop: Array) -> int:
    """The sum of `work` over `starts`. The caller only waits, so that Ctrl-C reaches it.

    The threads end with the call, as a pool would not survive a fork.
    """
    queue, lock, results, errors = iter(starts), threading.Lock(), [], []

    def take() -> int | None:
        with lock:
            return None if stop[0] else next(queue, None)

    def serve() -> None:
        try:
            results.extend([work(start) for start in iter(take, None)])
        except BaseException as error:
            errors.append(error)
            stop[0] = 1

    threads = [threading.Thread(target=serve, daemon=True) for _ in range(min(count, len(starts)))]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                thread.join(0.1)
    finally:
        stop[0] = 1
    if errors:
        raise errors[0]
    return sum(results)


def search_vectors(numbers: Sequence[float], arrays: Sequence[Array]) -> tuple[Array, Array]:
    """LLRs [n, bits or 1] and winners [n, 1 + bits or 1, N_t]; NaN and -1 if not finite.

    `arrays` are `y` and `h`, the variances [n] or covariances [n, N_r, N_r] of the noise, and any
    priors. `numbers` are plain, so that a compiler can carry them.
    """
    from .kernel import search

    bits, parts, soft, per_bit, budget = (int(number) for number in numbers[:5])
    clip, points = float(numbers[5]), regular(bits, parts)
    y, h, noise, *priors = arrays
    total, rows, streams = h.shape
    grid = np.array(points.grid, np.int32).reshape(-1, points.num_amplitudes)
    labels = np.array([int(f"{point:0{bits}b}"[::parts], 2) for point in grid[0]], np.int64)
    llrs = np.full((total, streams * bits if soft else 1), np.nan)
    winners = np.full((total, 1 + streams * bits if soft else 1, streams), -1, np.int32)
    stop, tally, hard = np.zeros(1, np.uint8), _tally.get(), not (soft or priors)
    threads = cores() if tally is None else tally.threads
    size = min(max(total // (_CHUNKS_PER_THREAD * threads), 1), _CHUNK)

    def work(start: int) -> int:
        part = slice(start, start + size)
        systems = np.empty((len(h[part]), streams + 1, rows), np.complex128)
        systems[:, :-1], systems[:, -1] = h[part].swapaxes(1, 2), y[part]
        covariances = np.empty((0, 0, 0), np.complex128)
        if noise.ndim == 3:
            covariances = np.array(noise[part], np.complex128, order="C")
        elif not (noise[part] == 1).all():
            with np.errstate(all="ignore"):
                systems *= (noise[part].astype(float) ** -0.5)[:, None, None]
        prior = np.array(priors[0][part], float, order="C") if priors else np.empty((0, 0, 0))
        settings = labels, grid, points.spacing, clip, budget, bool(per_bit), hard, stop
        return int(search(systems, covariances, prior, *settings, llrs[part], winners[part]))

    if total * points.size**streams <= _QUICK:
        size = max(total, 1)
        exceeded = work(0)
    else:
        exceeded = _in_threads(work, range(0, total, size), threads, stop)
    if tally is not None:
        tally.exceeded += exceeded
    elif exceeded:
        warn_of_excess(exceeded, total, budget, "lower or set llr_clip, " if soft else "")
    return llrs, winners


def warn_of_excess(exceeded: int, total: int, budget: int, advice: str = "") -> None:
    _checks.warn(
        f"{exceeded:,} of {total:,} vectors exceeded the budget of {budget:,} nodes, so their "
        f"results are the best found and may not be exact. To mend that, {advice}raise "
        "max_nodes, or use fewer streams.",
        RuntimeWarning,
    )
