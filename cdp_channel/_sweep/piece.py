"""One seeded piece of a sweep, and the totals that pieces add up to."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import multiprocessing
import threading
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from .. import _threads
from .._backends import numpy_ops
from .._capacity.rates import capacity
from .._detection import error_rate
from .._detection.tree import host
from .._fading.generator import FadingGenerator
from .._fading.projections import Subcarriers
from .._fading.realization import realize
from .._model.constellations import NAMED
from .._model.links import describe_links
from .._tensors.context import Context
from . import narrowband
from .settings import Settings

BIN_WIDTH = 5e-4  # Of the histogram, in the natural log of capacity.


@dataclass
class Totals:
    """Sums over channel draws. Their size does not grow with the number of draws.

    Users' checkpoints hold these fields by name.
    """

    draws: int = 0
    capacity: float = 0.0
    capacity_squares: float = 0.0
    errors: int = 0
    error_squares: int = 0
    most_errors: int = 0  # In any one draw.
    histogram: Counter[int] = field(default_factory=Counter)
    over_budget: int = 0  # Vectors.
    bursts: int = 0  # Draws with any error.

    def add(self, other: Totals) -> None:
        self.draws += other.draws
        self.capacity += other.capacity
        self.capacity_squares += other.capacity_squares
        self.errors += other.errors
        self.error_squares += other.error_squares
        self.most_errors = max(self.most_errors, other.most_errors)
        self.histogram.update(other.histogram)
        self.over_budget += other.over_budget
        self.bursts += other.bursts

    def document(self) -> dict[str, Any]:
        return {**vars(self), "histogram": sorted(self.histogram.items())}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Totals:
        # Version 1 did not count bursts. There were at least this many.
        least = math.ceil(document["errors"] ** 2 / max(document["error_squares"], 1))
        return cls(
            **{"bursts": least, **document, "histogram": Counter(dict(document["histogram"]))}
        )


_libraries = functools.cache(ThreadpoolController)


def _one_thread() -> Any:
    """Keeps worker processes from fighting for cores. Threads share one limit, and leave it be."""
    if threading.current_thread() is not threading.main_thread():
        return contextlib.nullcontext()
    return _libraries().limit(limits=1, user_api="blas")


def _is_alone() -> bool:
    """Whether this piece runs in the user's own thread, with no worker beside it."""
    main = threading.current_thread() is threading.main_thread()
    return main and multiprocessing.parent_process() is None


def for_point(settings: Settings, name: str, snr_db: float) -> Settings:
    """The settings of one point alone, which is all that a worker needs."""
    return dataclasses.replace(settings, profiles={name: settings.profiles[name]}, snr_db=(snr_db,))


def run_piece(settings: Settings, point: int, index: int) -> Totals:
    """Piece `index` of a point. The result depends on nothing but the arguments."""
    ((name, snr_db),) = settings.points
    size = settings.piece_size(name)
    draws = min(size, settings.max_draws - index * size)
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(point, index)))
    random = numpy_ops.NumpyRandom(rng)
    with _one_thread():
        links = describe_links(settings.profiles[name], settings.keywords, quiet=True)
        links = narrowband.sum_over_taps(links) if settings.num_subcarriers == 1 else links
        grid = Subcarriers(settings.num_subcarriers, settings.subcarrier_spacing or 1.0)
        # The last bit of a matrix product depends on how many threads share it. Drawing in double
        # precision and rounding to single takes that out.
        generator = FadingGenerator(Context(numpy_ops, "float64"), links)
        h = realize(generator, random, draws, 1.0).response(1, grid)
        h = np.ascontiguousarray(np.moveaxis(h[:, 0, :, 0, :, 0], -1, 1), np.complex64)
        rates = capacity(h, snr_db).mean(1, dtype=np.float64)
        errors, exceeded = np.zeros(draws, np.int64), 0
        if settings.modulation:
            traffic = error_rate.draw_traffic(random, list(h.shape), 1, "float32")
            snr, alphabet = np.asarray(10 ** (snr_db / 10), np.float32), NAMED[settings.modulation]
            with host.tallied() as tally, _threads.at_most(None if _is_alone() else 1):
                detector = settings.detector
                shares = error_rate.simulated_error_rate(
                    numpy_ops, h, snr, alphabet, detector, *traffic
                )
            exceeded = tally.exceeded
            errors = np.rint(shares.mean(1, dtype=np.float64) * settings.bits_per_draw).astype(
                np.int64
            )
    bins = np.rint(np.log(np.maximum(rates, 1e-300)) / BIN_WIDTH).astype(int)
    return Totals(
        draws=draws,
        capacity=float(rates.sum()),
        capacity_squares=float((rates**2).sum()),
        errors=int(errors.sum()),
        error_squares=int((errors**2).sum()),
        most_errors=int(errors.max()),
        histogram=Counter(bins.tolist()),
        over_budget=exceeded,
        bursts=int(np.count_nonzero(errors)),
    )
