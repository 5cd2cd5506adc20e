"""The jobs of a point's capacity and error rate."""

from __future__ import annotations

import contextlib
import multiprocessing
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .... import _threads
from ...._backends import numpy_ops
from ...._capacity.rates import capacity
from ...._detection import error_rate
from ...._detection.points import Points
from ...._detection.tree import host
from ...._fading.start import realize
from ...._model.constellations import as_alphabet
from ...engine.jobs import Kind
from ...estimators.counting import Counted
from ...estimators.tilting.lower_bound import lower_bound
from ...estimators.tilting.sampler import Proposal
from ...estimators.tilting.tuning import Tuning, tune
from ...statistics.totals import ErrorTotals, ValueTotals
from ...statistics.weights import WeightTotals
from . import method
from .prepared import PreparedProfile


@dataclass
class Prepared:
    """Without a tuning, the point is counted. `obstacle` then says why."""

    tuning: Tuning | None = None
    obstacle: str = ""


def _is_alone() -> bool:
    """Whether this job runs in the user's own thread, with no worker beside it."""
    main = threading.current_thread() is threading.main_thread()
    return main and multiprocessing.parent_process() is None


@contextlib.contextmanager
def _in_a_job() -> Iterator[host.Tally]:
    """Limit the threads, and count the vectors that exceed the tree search's budget."""
    most = None if _is_alone() else 1
    with _threads.one_blas_thread(), _threads.at_most(most), host.tallied() as tally:
        yield tally


def run_tuning(profile: PreparedProfile, snr_db: float, index: int) -> Prepared:
    with _in_a_job() as tally:
        if obstacle := method.find_obstacle(profile.settings, profile.links, snr_db):
            return Prepared(obstacle=obstacle)
        rng = profile.random(TUNING.name, snr_db, index)
        tuning = tune(profile.sampler(snr_db), rng, profile.differences)
    return Prepared(obstacle=method.CUT_SHORT) if tally.exceeded else Prepared(tuning)


def run_lower_bound(profile: PreparedProfile, snr_db: float, index: int) -> float:
    alphabet = as_alphabet(profile.settings.modulation)
    rng = profile.random(LOWER_BOUND.name, snr_db, index)
    with _in_a_job():
        return lower_bound(profile.sampler(snr_db).channel, alphabet, snr_db, rng)


def run_tilting(
    profile: PreparedProfile, snr_db: float, index: int, draws: int, proposal: Proposal
) -> WeightTotals:
    with _in_a_job() as tally:
        sampler = profile.sampler(snr_db)
        errors = sampler.draw(profile.random(TILTING.name, snr_db, index), proposal, draws)
    weights = sampler.totals(proposal, errors, draws)
    weights.over_budget = tally.exceeded
    return weights


def run_counting(profile: PreparedProfile, snr_db: float, index: int, draws: int) -> Counted:
    """Plain draws, with their capacities and their counted errors."""
    settings = profile.settings
    random = numpy_ops.NumpyRandom(profile.random(COUNTING.name, snr_db, index))
    errors = np.zeros(draws, np.int64)
    with _in_a_job() as tally:
        h = realize(profile.generator, random, draws, 1.0).response(1, settings.grid)
        h = np.ascontiguousarray(
            settings.precoded(np.moveaxis(h[:, 0, :, 0, :, 0], -1, 1)), np.complex64
        )
        rates = capacity(h, snr_db).mean(1, dtype=np.float64)
        if alphabet := settings.alphabet:
            traffic = error_rate.draw_traffic(random, list(h.shape), 1, "float32")
            snr = np.asarray(10 ** (snr_db / 10), np.float32)
            shares = error_rate.simulated_error_rate(
                numpy_ops, h, snr, Points(alphabet), settings.detector, *traffic
            )
            errors[:] = np.rint(shares.mean(1, dtype=np.float64) * settings.bits_per_draw)
    return Counted(
        bits=ErrorTotals.of(errors, settings.bits_per_draw),
        capacity=ValueTotals.of(rates, settings.rate or -np.inf),
        over_budget=tally.exceeded,
    )


COUNTING = Kind("counting", run_counting, Counted)
TUNING = Kind("tuning of the tilts", run_tuning, Prepared)
LOWER_BOUND = Kind("lower bound", run_lower_bound, float)
TILTING = Kind("tilting", run_tilting, WeightTotals)
