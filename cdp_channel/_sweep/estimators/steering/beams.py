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
from .causes import highest_score, known_beams, spared_by
from .directions import telling_directions
from .erasure import SAFE
from .ladders import at_scores
from .parts import RX, TX
from .singular import with_less_noise
from .study import UNFORESEEN, Study

_FIRST_EXAMPLES, _LATER_EXAMPLES, _GENERATIONS = 256, 128, 3
_WEAKER_IF_JOINT_DB = 0.0, 8.0, 12.0, 16.0, 20.0, 20.0  # The last direction, in each try.
_LEAST_UNFORESEEN = 4  # Failures without a part, for it to be searched for a beam.
# With more streams a fade hardly ever misses a beam, and features misjudge many that are lean.
_MAX_RANK = 2
_TRIALS, _PRICE_OF_A_RANK = 16, 1.25  # That is a factor in power.
_MOVES_DB = -50.0, -3.0  # Of a direction, against its own length.
_LEAST_SHARE = 0.08  # Of a later generation. With fewer failures, its parents were flukes.
_MOST_AT_FIRST = 0.6  # With more failures, the known causes misjudge all lean fades.
_SURE = 5.0  # Standard deviations by which the failures must point to a beam.
_RESENT, _MOST_ON_A_FLOOR = 32, 0.5  # So many failures are sent again.


def _gaussian(rng: np.random.Generator, *shape: int) -> Array:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _used_beams(study: Study) -> Array:
    return np.hstack(known_beams(study.causes_of_the_data) or [np.eye(study.fades.shape[TX])])


def _random_directions(study: Study, count: int, rank: int) -> Array:
    """[examples, rank, transmit antennas], within those beams."""
    beams = _used_beams(study)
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


def _safe_ranks(study: Study, snr_db: float) -> list[int]:
    """Those at which some gain is just safe, from that which takes the least power."""
    costs, most = {}, min(study.fades.shape[RX], *_used_beams(study).shape, _MAX_RANK + 1)
    for rank in range(1, most + 1):
        white, is_safe = _lean(_random_directions(study, _TRIALS, rank), study, snr_db)
        powers = study.fades.apply(lambda h: power(h).mean((1, 2, 3, 4)), white)
        costs[rank] = np.median(np.where(is_safe, powers, np.inf)) * _PRICE_OF_A_RANK**rank
    return sorted((rank for rank in costs if costs[rank] < np.inf), key=costs.__getitem__)


def _on_a_beam(
    part: parts.Part, white: Array, failed: Array, study: Study, snr_db: float
) -> list[parts.Part]:
    """That part on any beam to which the failures point. Only then the study keeps them."""
    batch = study.batch_of(white, snr_db)
    weakest = telling_directions(parts.view(part, batch.h), TX, failed - failed.mean(), _SURE)
    if weakest is None:
        return []
    study.keep(batch, failed, is_erased=True)
    study.has_found_a_beam = True
    return [(*part, parts.Cut(TX, None, weakest[:, :1], parts.LEARNED))]


def _generations(directions: Array, study: Study, snr_db: float) -> tuple[Array, Array] | None:
    """All their lean fades and whether each failed, unless the failures died out."""
    sent = []
    for generation in range(_GENERATIONS + 1):
        white, is_safe = _lean(directions, study, snr_db)
        failed = study.outcomes(white[is_safe], snr_db)
        least, most = (_LEAST_SHARE, 1.0) if generation else (0.0, _MOST_AT_FIRST)
        if not least * len(failed) < failed.sum() <= most * len(failed):
            return None
        sent.append((white[is_safe], failed))
        directions = _moved(directions[is_safe][failed], study.rng)
    white, failed = map(np.concatenate, zip(*sent, strict=True))
    return white, failed


def _is_a_floor(white: Array, failed: Array, study: Study, snr_db: float) -> bool:
    """Whether those failures stay with less noise, as no header's do.

    A trained receiver fails so on lean fades, which are unlike any that it has seen. They point to
    a beam too, but its cause would be false. Such failures are left to `singular.py`.
    """
    apart, higher_db = study.branch(study.rng.spawn(1)[0]), with_less_noise(snr_db)
    return bool(apart.outcomes(white[failed][-_RESENT:], higher_db).mean() > _MOST_ON_A_FLOOR)


def _within_a_lead(study: Study, snr_db: float) -> list[parts.Part]:
    """A part that cannot be erased deeply is fatal only while the header's beam is weak too."""
    is_unforeseen = spared_by(study.causes, study.batch) > 1 - UNFORESEEN
    part = next((x for x in study.leads if not parts.cut_along(x, TX)), None)
    if not part or np.sum(study.failed & study.is_erased & is_unforeseen) < _LEAST_UNFORESEEN:
        return []
    white = study.erased(part, _FIRST_EXAMPLES, study.causes, snr_db).safe().white
    failed = study.outcomes(white, snr_db)
    return _on_a_beam(part, white, failed, study, snr_db) if failed.any() else []


def leads(study: Study, snr_db: float) -> list[parts.Part]:
    """At most one part with a beam, without which the link fails."""
    if study.fades.shape[TX] == study.fades.num_users or not study.eraser.is_linear:
        return []
    found = _within_a_lead(study, snr_db)
    if found or not (ranks := _safe_ranks(study, snr_db)) or ranks[0] > _MAX_RANK:
        return found
    # Maximum-likelihood detection fails without a beam for each difference of two symbol vectors.
    # To learn them all would bury its main causes.
    if study.has_found_a_beam and ranks[0] > 1:
        return []
    # Joint detection of two streams makes up for a weak direction with a strong one, which must
    # then miss the header's beam too. At best one fade in a hundred does.
    for weaker_db in _WEAKER_IF_JOINT_DB if ranks == [2, 1] else [0.0]:
        directions = _random_directions(study, _FIRST_EXAMPLES, ranks[0])
        directions[:, -1] *= 10 ** (-weaker_db / 20)
        if sent := _generations(directions, study, snr_db):
            if _is_a_floor(*sent, study, snr_db):
                break
            if found := _on_a_beam((), *sent, study, snr_db):
                break
    return found
