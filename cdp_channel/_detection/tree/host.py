"""The compiled tree search on NumPy arrays: its inputs, its threads and its budget."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import importlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ... import _checks, _threads
from ..._array import Array
from ..._model.constellations import as_alphabet
from ..._model.lattice import Lattice
from ..detector import MAX_EXACT_NODES

_QUICK = 2**18  # Candidates in all, for which it does not pay to start a thread.


@dataclass
class Tally:
    """Counts the vectors that exceed their budget, in place of the warning."""

    exceeded: int = 0


_tally: contextvars.ContextVar[Tally | None] = contextvars.ContextVar("tally", default=None)


@contextlib.contextmanager
def tallied() -> Iterator[Tally]:
    tally = Tally()
    token = _tally.set(tally)
    try:
        yield tally
    finally:
        _tally.reset(token)


def load_failure() -> str | None:
    """Compile or load the search, and say what went wrong if that cannot be done."""
    return _first_load()  # PyTorch's compiler cannot read the name of a cached function.


@functools.cache
def _first_load() -> str | None:
    try:
        if importlib.import_module("numba").config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT has switched Numba's compiler off"
        importlib.import_module(".kernel", __package__)
    except Exception as error:  # Numba may not fit the installed NumPy, or may have changed.
        return f"Numba could not load it ({_checks.printable(repr(error))[:200]})"
    return None


def _splits_bits(grid: Array) -> bool:
    """Whether each bit of the labels depends on the real value alone, or on the imaginary."""
    by_real = np.bitwise_or.reduce(grid ^ grid[:, :1], None)
    by_imaginary = np.bitwise_or.reduce(grid ^ grid[:1], None)
    return not by_real & by_imaginary


def _systems(
    lattice: Lattice, y: Array, h: Array, noise: Array, is_nearest_vector: bool
) -> tuple[Array, Array]:
    """The columns of `[A z]` [n, N_t + 1, N_r], and the covariances by which to whiten them.

    The nearest vector does not depend on the noise level, so a noiseless link has one too.
    """
    systems = np.empty((len(h), h.shape[2] + 1, h.shape[1]), np.complex128)
    systems[:, :-1], systems[:, -1] = h.swapaxes(1, 2), y
    covariances = np.empty((0, 0, 0), np.complex128)
    # Dividing `y` and its noise by the step between points leaves coordinates that are 1 apart.
    # The search scales the covariances as it reads them.
    with np.errstate(all="ignore"):  # The search skips what is not finite.
        if lattice.centre:
            systems[:, -1] -= lattice.centre * systems[:, :-1].sum(1)
        systems[:, -1] *= 1 / lattice.step
        if noise.ndim == 3:
            covariances = np.array(noise, np.complex128, order="C")
        else:
            if is_nearest_vector:
                noise = np.where(noise > 0, noise, 1) + noise * 0  # What is not finite stays so.
            gains = abs(lattice.step) / np.sqrt(noise, dtype=float)
            systems.view(float)[...] *= gains[:, None, None]
    if is_nearest_vector and len(covariances) and not covariances[:, 0, 0].all():
        covariances[~covariances.real.any((1, 2))] = np.eye(h.shape[1])
    return systems, covariances


def search_vectors(numbers: Sequence[float], arrays: Sequence[Array]) -> tuple[Array, Array]:
    """LLRs [n, bits or 1] and winners [n, 1 + bits or 1, N_t]; NaN and -1 if not finite.

    `arrays` are the real and the imaginary parts of the points, `y`, `h`, the variances [n] or
    covariances [n, N_r, N_r] of the noise, and any priors. `numbers` say whether LLRs are wanted,
    whether priors are LLRs, whether the noise is more than a placeholder, any budget and the clip.
    They are plain, so that a compiler can carry them.
    """
    from .kernel import Options, search
    from .lanes import WIDTH
    from .state import new_state
    from .walk import Tables

    is_soft, priors_are_llrs, knows_noise, budget, clip = numbers
    re, im, y, h, noise, *priors = arrays
    alphabet = as_alphabet(re + 1j * im)
    if (lattice := alphabet.lattice) is None:
        raise ValueError(
            "The points were a square QAM or PAM when the detector was compiled, and must stay "
            f"one, got {_checks.brief(re + 1j * im)}. For points that move, pass search='tensor'."
        )
    total, rows, streams = h.shape
    side, size = lattice.num_amplitudes, lattice.real_dimensions * streams
    grid = np.array(lattice.grid, np.int32).reshape(-1, side)
    num_bits = alphabet.num_bits if is_soft else 0
    options = Options(
        num_bits=num_bits,
        clip=float(clip),
        noise=1.0 if knows_noise else math.inf,
        covariance_scale=abs(lattice.step) ** -2,
        budget=int(budget) or MAX_EXACT_NODES,
        priors_are_llrs=bool(priors_are_llrs),
        splits_bits=_splits_bits(grid),
    )
    llrs = np.empty((total, max(streams * num_bits, 1)))
    winners = np.empty((total, 1 + streams * num_bits, streams), np.int32)
    stop, padded_rows = np.zeros(1, np.uint8), math.ceil((rows + streams) / WIDTH) * WIDTH

    def search_slices(slices: Iterable[slice]) -> int:
        tables = Tables(
            grid=grid,
            floors=np.full((size, side), -np.inf),
            costs=np.empty((size if priors else 0, side)),
            pair_costs=np.empty((streams if priors and len(grid) > 1 else 0, side, side)),
            stop=stop,
        )
        scratch = np.empty((streams + 1, 2, padded_rows)), np.empty(alphabet.size)
        state, exceeded = new_state(), 0
        for part in slices:
            inputs = _systems(lattice, y[part], h[part], noise[part], not (is_soft or priors))
            prior = np.array(priors[0][part], float, order="C") if priors else np.empty((0, 0, 0))
            llrs[part], winners[part] = np.nan, -1
            results = llrs[part], winners[part]
            exceeded += search(state, tables, options, *inputs, prior, *scratch, *results)
            if exceeded and not budget:
                stop[0] = 1
                break
        return exceeded

    if total * alphabet.size**streams <= _QUICK:
        exceeded = search_slices([slice(total)])
    else:
        is_brief = alphabet.size**streams <= _QUICK
        exceeded = _threads.sum_in_threads(search_slices, total, stop, is_brief)
    if exceeded and not budget:
        raise ValueError(
            f"Exact detection may take at most {MAX_EXACT_NODES:,} nodes for a vector, got one "
            f"of {streams} streams of {alphabet.size} points on {rows} antennas that needs more. "
            "Pass max_nodes to accept the best result that is found within a budget."
        )
    if (tally := _tally.get()) is not None:
        tally.exceeded += exceeded
    elif exceeded:
        warn_of_excess(exceeded, total, int(budget), "lower or set llr_clip, " if is_soft else "")
    return llrs, winners


def warn_of_excess(exceeded: int, total: int, budget: int, advice: str = "") -> None:
    _checks.warn(
        f"{exceeded:,} of {total:,} vectors exceeded the budget of {budget:,} nodes, so their "
        f"results are the best found and may not be exact. To mend that, {advice}raise "
        "max_nodes, or use fewer streams.",
        RuntimeWarning,
    )
