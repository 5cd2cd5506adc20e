"""The search for a header on a beam that is not known.

No slab holds such a beam alone, and in a flat channel the data needs all slabs that hold it. So the
link is sent over lean fades. They have as few transmit directions as the data needs, and only as
much power. A header then fails whenever its beam is far enough from those directions.

The directions of the fades that failed are moved at random, for a few generations. If the failures
then point to some beam, that is a lead. Otherwise the known causes only misjudged such fades.
"""

from __future__ import annotations

import numpy as np

from ...._array import Array
from ...._pools.fades import power
from . import parts
from .causes import Cause, highest_score
from .directions import telling_directions
from .erasure import SAFE
from .ladders import at_scores
from .parts import RX, TX
from .study import Study

_FIRST_EXAMPLES, _LATER_EXAMPLES, _GENERATIONS = 256, 128, 3
_MAX_RANK, _TRIALS, _PRICE_OF_A_RANK = 4, 16, 1.25  # That is a factor in power.
_MOVES_DB = -40.0, -3.0  # Of a direction, against its own length.
_LEAST_SHARE = 0.08  # Of a later generation. With fewer failures, its parents were flukes.
_SURE = 5.0  # Standard deviations by which the failures must point to a beam.


def known_beams(known: list[Cause]) -> list[Array]:
    """[transmit antennas, beams], for each cause that has learned any."""
    cuts = (cut for cause in known for cut in cause.features[0].part if cut.axis == TX)
    return [cut.basis for cut in cuts if cut.meaning == parts.LEARNED and cut.basis is not None]


def _gaussian(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _random_directions(study: Study, count: int, rank: int) -> Array:
    """[examples, rank, transmit antennas], within the known beams if there are any."""
    beams = np.hstack(known_beams(study.causes) or [np.eye(study.fades.shape[TX])])
    return _gaussian(study.rng, count, rank, beams.shape[1]) @ beams.conj().T


def _moved(parents: Array, rng: np.random.Generator) -> Array:
    directions = parents[np.arange(_LATER_EXAMPLES) % len(parents)]
    sizes = 10 ** (rng.uniform(*_MOVES_DB, (len(directions), 1, 1)) / 20)
    sizes *= np.sqrt(power(directions).mean((1, 2), keepdims=True) / 2)
    return directions + sizes * _gaussian(rng, *directions.shape)


def _lean(directions: Array, study: Study, snr_db: float) -> tuple[Array, Array]:
    """Fades along those, at the least gain that is safe, and whether any gain is.

    The rest of each fade is new, and favours none of its directions.
    """
    fades, (count, rank, size) = study.fades, directions.shape
    rest = fades.apply(lambda h: np.moveaxis(h[:, :, :rank], 2, -1), fades.plain(study.rng, count))
    h = np.linalg.qr(rest.reshape(count, -1, rank))[0] @ directions.astype(np.complex64)
    h /= np.sqrt(power(h).mean((1, 2), keepdims=True))
    scalable = study.eraser.scalable(np.moveaxis(h.reshape(*rest.shape[:-1], size), -1, 2))
    white = at_scores(scalable, np.full(count, SAFE), study.causes, study, snr_db)
    return white, abs(highest_score(study.causes, study.batch_of(white, snr_db)) - SAFE) < 1


def _needed_rank(study: Study, snr_db: float) -> int:
    """That which takes the least power, or 0 if no gain makes a difference."""
    costs = {0: np.inf}
    for rank in range(1, min(study.fades.shape[RX], study.fades.shape[TX], _MAX_RANK) + 1):
        white, is_safe = _lean(_random_directions(study, _TRIALS, rank), study, snr_db)
        powers = study.fades.apply(lambda h: power(h).mean((1, 2, 3, 4)), white)
        costs[rank] = np.median(np.where(is_safe, powers, np.inf)) * _PRICE_OF_A_RANK**rank
    return min(costs, key=costs.__getitem__)


def leads(study: Study, snr_db: float) -> list[parts.Part]:
    """A beam without which the link fails. The study keeps the examples only if there is one."""
    fades = study.fades
    if fades.shape[TX] == fades.num_users or not study.eraser.is_linear:
        return []
    if not (rank := _needed_rank(study, snr_db)):
        return []
    directions, sent = _random_directions(study, _FIRST_EXAMPLES, rank), []
    for generation in range(_GENERATIONS + 1):
        white, is_safe = _lean(directions, study, snr_db)
        failed = study.outcomes(white[is_safe], snr_db)
        if failed.sum() <= (_LEAST_SHARE * len(failed) if generation else 0):
            return []
        sent.append((white[is_safe], failed))
        directions = _moved(directions[is_safe][failed], study.rng)
    white, failed = map(np.concatenate, zip(*sent, strict=True))
    batch = study.batch_of(white, snr_db)
    weakest = telling_directions(batch.h, TX, failed - failed.mean(), _SURE)
    if weakest is None:
        return []
    study.keep(batch, failed, is_erased=True)
    return [(parts.Cut(TX, None, weakest[:, :1], parts.LEARNED),)]
