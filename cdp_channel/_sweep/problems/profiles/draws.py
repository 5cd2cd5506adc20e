"""The seeded pieces of a sweep. A piece's result depends on nothing but its arguments."""

from __future__ import annotations

import contextlib
import multiprocessing
import threading
from collections import Counter
from collections.abc import Iterator

import numpy as np

from .... import _threads
from ...._backends import numpy_ops
from ...._capacity.rates import capacity
from ...._detection import error_rate
from ...._detection.points import Points
from ...._detection.tree import host
from ...._fading.projections import Subcarriers
from ...._fading.realization import realize
from ...._model.constellations import as_alphabet
from ...estimators.tilting.lower_bound import lower_bound
from ...estimators.tilting.sampler import Proposal
from ...estimators.tilting.tuning import run_pilot
from ...statistics.totals import BIN_WIDTH, Totals
from ...statistics.weights import WeightTotals
from . import method
from .prepared import PreparedProfile

_PILOT_STREAM, _WEIGHTED_STREAM = 1, 2  # They keep these seeds apart from those of plain draws.


def _is_alone() -> bool:
    """Whether this piece runs in the user's own thread, with no worker beside it."""
    main = threading.current_thread() is threading.main_thread()
    return main and multiprocessing.parent_process() is None


@contextlib.contextmanager
def _in_a_piece() -> Iterator[host.Tally]:
    """Limit the threads, and count the vectors that exceed the tree search's budget."""
    most = None if _is_alone() else 1
    with _threads.one_blas_thread(), _threads.at_most(most), host.tallied() as tally:
        yield tally


def _generator(profile: PreparedProfile, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(profile.settings.seed, spawn_key=key))


def run_pilot_piece(profile: PreparedProfile, snr_db: float, point: int, index: int) -> method.Plan:
    """The method for a point, from draws that enter no result."""
    settings = profile.settings
    with _in_a_piece() as tally:
        if obstacle := method.find_obstacle(settings, profile.links, snr_db):
            return method.Plan(obstacle=obstacle)
        rng, sampler = _generator(profile, point, index, _PILOT_STREAM), profile.sampler(snr_db)
        pilot = run_pilot(sampler, rng, profile.differences)
        if tally.exceeded:
            return method.Plan(obstacle=method.CUT_SHORT)
        plan = method.choose(settings, profile.name, pilot)
        if plan.proposal is None:
            return plan
        bound = lower_bound(sampler.channel, as_alphabet(settings.modulation), snr_db, rng)
    return method.Plan(plan.proposal, lower_bound=bound)


def run_weighted_piece(
    profile: PreparedProfile, snr_db: float, point: int, index: int, proposal: Proposal
) -> WeightTotals:
    """Draws of importance sampling."""
    size = profile.settings.weighted_piece_size
    draws = min(size, profile.settings.max_draws - index * size)
    rng = _generator(profile, point, index, _WEIGHTED_STREAM)
    with _in_a_piece() as tally:
        sampler = profile.sampler(snr_db)
        errors = sampler.draw(rng, proposal, draws)
    weights = sampler.totals(proposal, errors, draws)
    weights.over_budget = tally.exceeded
    return weights


def run_piece(profile: PreparedProfile, snr_db: float, point: int, index: int) -> Totals:
    """Plain draws, with their capacities and their counted errors."""
    settings = profile.settings
    size = settings.piece_size(profile.name)
    draws = min(size, settings.max_draws - index * size)
    random = numpy_ops.NumpyRandom(_generator(profile, point, index))
    errors = np.zeros(draws, np.int64)
    with _in_a_piece() as tally:
        grid = Subcarriers(settings.num_subcarriers, settings.subcarrier_spacing or 1.0)
        h = realize(profile.generator, random, draws, 1.0).response(1, grid)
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
    bins = np.rint(np.log(np.maximum(rates, 1e-300)) / BIN_WIDTH).astype(int)
    return Totals.of_errors(
        errors,
        capacity=float(rates.sum()),
        capacity_squares=float((rates**2).sum()),
        histogram=Counter(bins.tolist()),
        over_budget=tally.exceeded,
        outages=int(np.count_nonzero(rates < (settings.rate or -np.inf))),
    )
