"""The search for causes that no example has shown.

A header with 30 dB of margin decides the rate at 1e-6, and nothing at 1e-1. So each slab of the
channel is erased in turn: an antenna, a user, a draw, a moment, or a piece of the band. A failure
that no cause foresaw is a lead. The link is then sent over a ladder of depths of that slab, from
which a cause is learned. Ladders of that cause's own part sharpen its step.

A cause whose part is too large seems far rarer than it is. So the search goes on within that part.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .... import _checks
from ...._array import Array
from . import parts
from .aim import BLUNT_DB
from .causes import Cause, spared_by
from .erasure import Erased, Eraser
from .fades import Fades
from .features import Feature
from .parts import BAND, RX, TX
from .study import Study

_EXAMPLES_EACH = 6  # For a slab. A cause that strikes half the time is missed once in 64 times.
_MAX_EXAMPLES = 640  # Slabs beyond that get fewer each.
_LEADS_PER_AXIS, _MAX_LEADS = 2, 5
_LEAST_RESENDS, _CURE_DB = 12, 8.0  # To tell whether the part of a lead alone decides.
_CURED = 3  # A cure leaves this many times fewer failures.
_LADDER_EXAMPLES, _MAX_LADDERS = 128, 3
_LADDER_DB, _STRONG_DB = (-70.0, 0.0), (0.0, 15.0)
_MAX_NARROWINGS, _INNER_PIECES = 2, 4
_DEPTHS_DB = np.linspace(-90, 10, 26)
_SETTLED = 8.0  # A gain in log-likelihood, below which a ladder taught little.
_WIDE_DB = 3.0  # A wider step may hide a smaller part within its own.
_LEAST_FAILURES = 2.0  # That a new cause explains, and the earlier ones did not.
_MAX_POINTS = 48  # Single antennas at single subcarriers, for a channel of rays alone.


def _suspects(study: Study, eraser: Eraser) -> list[parts.Part]:
    fades = study.fades
    found: list[parts.Part] = list(zip(parts.slabs(fades)))
    if not eraser.is_linear:  # Rays cancel only at single places.
        cuts = [parts.equal_spans(fades, axis, fades.shape[axis]) for axis in (RX, TX)]
        cuts.append(parts.pieces_of_band(fades, parts.length_of(fades, BAND)))
        points = list(itertools.product(*filter(None, cuts)))
        found += [points[i] for i in study.rng.permutation(len(points))[:_MAX_POINTS]]
    return found


def _without_learned(part: parts.Part) -> parts.Part:
    return tuple(cut for cut in part if cut.meaning != parts.LEARNED)


def _within(part: parts.Part, fades: Fades) -> list[parts.Part]:
    """The smaller parts that it has in common with a slab, and the pieces of its own band.

    A learned direction is left out where it can be, as it is too rough to be erased deeply.
    """
    part = _without_learned(part) or part
    cuts = [cut for cut in parts.slabs(fades) if not parts.cut_along(part, cut.axis)]
    for own in (cut for cut in part if cut.span):
        start, stop = own.span or (0, 0)
        if own.axis == BAND:
            ends = np.unique(
                np.rint(np.linspace(start, stop, _INNER_PIECES + 1)).astype(int)
            ).tolist()
            spans = [*itertools.pairwise(ends), *zip(ends, ends[2:], strict=False)]
            cuts += [parts.span(fades, BAND, *each) for each in spans if each != own.span]
        else:
            slabs = (
                cut for cut in parts.slabs(fades) if cut.axis == own.axis and cut.span != own.span
            )
            cuts += [
                cut for cut in slabs if cut.span and start <= cut.span[0] < cut.span[1] <= stop
            ]
    return [(cut, *parts.without(part, cut.axis)) for cut in cuts]


def _are_false_leads(study: Study, seen: _Erasures, snr_db: float) -> Array:
    """Whether the link failed without each part only because the rest had little margin.

    A code may mind a burst of erasures more than a known cause foresees. A higher SNR then cures
    the failure, while the same gain for the part alone does not. If the part alone decided, both
    would cure it or neither. A header beside the part can look the same, so this is no proof.
    """
    suspects, erased, failed = seen
    is_false, aside = np.zeros(len(suspects), bool), study.branch(study.rng.spawn(1)[0])
    leads = [index for index, own in enumerate(failed) if own.any() and suspects[index]]
    each = max(_LEAST_RESENDS, _LADDER_EXAMPLES // max(len(leads), 1))
    again = {
        index: Erased(*(x[np.resize(np.flatnonzero(failed[index]), each)] for x in erased[index]))
        for index in leads
    }

    def failures(fades: list[Array], at_db: float) -> Array:
        sent = aside.send(np.concatenate(fades), at_db, is_erased=True) if fades else np.empty(0)
        return np.asarray(sent.reshape(-1, each).sum(1))

    def with_a_stronger_part(index: int) -> Array:
        part, depths_db = Feature(suspects[index]), np.arange(-120.0, 0.0, 3.0)
        tried = (_at_depths(again[index], np.full(each, x)) for x in depths_db)
        powers_db = np.array([part.of(study.batch_of(white, snr_db)) for white in tried])
        is_enough = powers_db > powers_db[0] + _CURE_DB
        return _at_depths(
            again[index], np.where(is_enough.any(0), depths_db[is_enough.argmax(0)], 0)
        )

    higher_db = min(snr_db + _CURE_DB, _checks.MAX_SNR_DB)
    counts = failures([x.white for x in again.values()], higher_db)
    cured = {index: n for index, n in zip(again, counts, strict=True) if n < each / _CURED}
    left = failures([with_a_stronger_part(index) for index in cured], snr_db)
    is_false[list(cured)] = left > _CURED * (1 + np.array(list(cured.values())))
    return is_false


class _Erasures(NamedTuple):
    """For each suspect part, the fades without it, and whether the link failed on each."""

    suspects: list[parts.Part]
    erased: list[Erased]
    failed: list[Array]


def _erasures(study: Study, eraser: Eraser, suspects: list[parts.Part], snr_db: float) -> _Erasures:
    for_members = _EXAMPLES_EACH // 2 * eraser.num_bases if study.fades.is_choice.any() else 0
    each = max(min(_MAX_EXAMPLES // max(len(suspects), 1), max(_EXAMPLES_EACH, for_members)), 2)
    erased = [eraser.erased(part, each, study.causes, snr_db).safe() for part in suspects]
    if not sum(sizes := [len(x.white) for x in erased]):
        return _Erasures([], [], [])
    failed = study.send(np.concatenate([x.white for x in erased]), snr_db, is_erased=True)
    return _Erasures(suspects, erased, np.split(failed, np.cumsum(sizes)[:-1]))


def _leads(suspects: list[parts.Part], failed: list[Array]) -> list[parts.Part]:
    """The parts without which the link failed, the surest and narrowest first."""

    def rank(pair: tuple[parts.Part, Array]) -> tuple[float, int]:
        start, stop = pair[0][0].span or (0, 0)
        return -round(3 * pair[1].mean()), stop - start

    fatal = sorted((x for x in zip(suspects, failed, strict=True) if x[0] and x[1].any()), key=rank)
    by_axis = [[part for part, _ in fatal if part[0].axis == axis] for axis in parts.AXES]
    allowed = [part for own in by_axis for part in own[:_LEADS_PER_AXIS]]
    firsts = [own[0] for own in by_axis if own]
    return sorted(allowed, key=lambda part: part not in firsts)[:_MAX_LEADS]


def _overlaps(leads: list[parts.Part]) -> list[parts.Part]:
    """What slabs along different axes have in common, as a header lies within them all."""
    slabs = [part[0] for part in leads if len(part) == 1]
    sets = (each for size in (2, 3, 4) for each in itertools.combinations(slabs, size))
    return [each for each in sets if len({cut.axis for cut in each}) == len(each)]


def _at_depths(erased: Erased, depths_db: Array) -> Array:
    return erased.white + (10 ** (depths_db[:, None] / 20)).astype(np.float32) * erased.back


def _ladder_of(cause: Cause, count: int, study: Study, eraser: Eraser, snr_db: float) -> Array:
    """Fades on both sides of its step, which the other causes spare."""
    others = [each for each in study.causes if each is not cause]
    part = cause.features[0].part
    erased = eraser.erased(part, count, others, snr_db)
    around = _without_learned(part)
    if eraser.is_linear and 0 < len(around) < len(part):
        # A direction that is only roughly known cannot be erased while those beside it are strong.
        wider = eraser.erased(around, count, others, snr_db)
        shares = 10 ** (study.rng.uniform(_DEPTHS_DB[0], 0, (count, 1)) / 20).astype(np.float32)
        white = wider.white + shares * (erased.white - wider.white)
        erased = Erased(white, erased.back, erased.is_safe & wider.is_safe)
    erased = erased.safe()
    if not (count := len(erased.white)):
        return erased.white
    tried = (_at_depths(erased, np.full(count, depth_db)) for depth_db in _DEPTHS_DB)
    scores = np.array([cause.score(study.batch_of(white, snr_db)) for white in tried])
    wanted = study.rng.uniform(-3, 2, count)
    falling = np.minimum.accumulate(scores)
    depths_db = [np.interp(-z, -own, _DEPTHS_DB) for z, own in zip(wanted, falling.T, strict=True)]
    return _at_depths(erased, np.array(depths_db))


def _follow(
    leads: list[parts.Part], study: Study, eraser: Eraser, before: list[Cause], snr_db: float
) -> None:
    count = _LADDER_EXAMPLES // len(leads)
    erased = [eraser.erased(part, count, study.causes, snr_db).safe() for part in leads]
    ladders = [_at_depths(x, study.rng.uniform(*_LADDER_DB, len(x.white))) for x in erased]
    if (white := np.concatenate(ladders)).size:
        study.send(white, snr_db, is_erased=True)
    study.leads = [*leads, *_overlaps(leads)]
    study.learn()
    _sharpen(study, eraser, snr_db, lambda cause: _is_new(cause, before, study))


def search(study: Study, snr_db: float) -> bool:
    """Add any hidden causes to the study's. Returns whether there was a lead."""
    eraser, before = Eraser(study.fades, study.rng), study.causes
    suspects = _suspects(study, eraser)
    for depth in range(_MAX_NARROWINGS + 1):
        seen = _erasures(study, eraser, suspects, snr_db)
        if not (leads := _leads(seen.suspects, seen.failed)):
            return depth > 0
        at_first = study.branch(study.rng)
        _follow(leads, study, eraser, before, snr_db)
        is_blunt = any(x.width_db > BLUNT_DB and _is_new(x, before, study) for x in study.causes)
        if is_blunt and (is_false := _are_false_leads(at_first, seen, snr_db)).any():
            study.go_back_to(at_first, np.repeat(is_false, [len(x) for x in seen.failed]))
            failed = [x & ~dropped for x, dropped in zip(seen.failed, is_false, strict=True)]
            if not (leads := _leads(seen.suspects, failed)):
                return depth > 0
            _follow(leads, study, eraser, before, snr_db)
        new = [cause.features[0].part for cause in study.causes if _is_new(cause, before, study)]
        suspects = [inner for part in new for inner in _within(part, study.fades)]
    return True


def is_overloaded(study: Study, snr_db: float) -> bool:
    """Whether the link fails unforeseen on strong fades, which the study then keeps."""
    fades, rng = study.fades, study.rng
    gains = 10 ** (rng.uniform(*_STRONG_DB, (_LADDER_EXAMPLES, 1)) / 20)
    white = fades.plain(rng, len(gains)) * np.where(fades.is_gaussian, gains, 1).astype(np.float32)
    spared = spared_by(study.causes, study.batch_of(white, snr_db))
    return bool(study.send(white, snr_db) @ spared > _LEAST_FAILURES)


def _has_inner_direction(cause: Cause) -> bool:
    part = cause.features[0].part
    return 0 < len(_without_learned(part)) < len(part) and cause.coefficients[1] < 0


def sharpen_directions(study: Study, snr_db: float) -> None:
    """Of causes such as a header on a beam. At a higher SNR its null is deeper, and narrower."""
    if any(map(_has_inner_direction, study.causes)):
        _sharpen(study, Eraser(study.fades, study.rng), snr_db, _has_inner_direction)


def _sharpen(
    study: Study, eraser: Eraser, snr_db: float, is_wanted: Callable[[Cause], bool]
) -> None:
    for _ in range(_MAX_LADDERS):
        new = list(filter(is_wanted, study.causes))
        count = _LADDER_EXAMPLES // max(len(new), 1)
        ladders = [_ladder_of(cause, count, study, eraser, snr_db) for cause in new]
        if not sum(map(len, ladders)):
            return
        study.send(np.concatenate(ladders), snr_db, is_erased=True)
        is_settled = study.learn() < _SETTLED
        if is_settled and all(x.width_db < _WIDE_DB for x in filter(is_wanted, study.causes)):
            return


def _is_new(cause: Cause, before: list[Cause], study: Study) -> bool:
    """Whether it is the weakness of a part, and explains what the earlier causes did not."""
    unforeseen = study.failed * study.is_erased * spared_by(before, study.batch)
    is_weakness = cause.features[0].part and cause.coefficients[1] < 0
    is_known = any(_cuts_of(cause) == _cuts_of(each) for each in before)
    return bool(
        is_weakness and not is_known and unforeseen @ cause.chance(study.batch) > _LEAST_FAILURES
    )


def _cuts_of(cause: Cause) -> set[tuple[int, tuple[int, int] | None]]:
    return {(cut.axis, cut.span) for cut in cause.features[0].part}
