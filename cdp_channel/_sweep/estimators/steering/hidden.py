"""The search for causes that no example has shown.

A header with 30 dB of margin decides the rate at 1e-6, and nothing at 1e-1. So each slab of the
channel is erased in turn: an antenna, a user, a draw, a moment, a piece of the band, or the beams
that the data does not use. A failure that no cause foresaw is a lead. The link is then sent over a
ladder of depths of that slab, from which a cause is learned. Ladders of that cause's own part
sharpen its step. A beam that lies in no slab is left to `beams.py`.

A cause whose part is too large seems far rarer than it is. So the search goes on within that part.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...._array import Array
from ...._pools.fades import Fades
from . import beams, nulls, parts
from .causes import Cause, known_beams, spared_by
from .features import Feature
from .ladders import Ladder, across_the_step
from .parts import BAND, RX, TX
from .study import Study

_EXAMPLES_EACH = 8  # For a slab. A cause that strikes half the time is missed once in 256 times.
_MAX_EXAMPLES = 640  # Slabs beyond that get fewer each.
_LEADS_PER_AXIS, _MAX_LEADS, _MAX_FATAL_PARTS = 2, 5, 2
_DEEP_DB = -60.0  # A slab that can be erased so far below its usual power could hide a null.
_SURE_SHARE = 0.2  # Of a slab's examples. Fewer failures may be flukes.
_LADDER_EXAMPLES, _MAX_LADDERS = 128, 3
_MAX_NARROWINGS, _INNER_PIECES = 2, 4
_SETTLED = 8.0  # A gain in log-likelihood, below which a ladder taught little.
_WIDE_DB = 3.0  # A wider step may hide a smaller part within its own.
_LEAST_FAILURES = 2.0  # That a new cause explains, and the earlier ones did not.
_WIDEST_PIECE = 1 / 3  # Of the band.
_MAX_POINTS = 48  # Single antennas at single subcarriers, for a channel of rays alone.


def _slabs(fades: Fades, within: parts.Part = ()) -> list[parts.Cut]:
    """Erasing a wide piece of the band mostly shows that a code needs those bits.

    The causes that are learned from that are false, so it is done only for one receive antenna.
    On several, a wide header is seldom weak without the data.
    """
    antennas = parts.cut_along(within, RX)
    first, last = antennas.span if antennas and antennas.span else (0, fades.shape[RX])
    widest = _WIDEST_PIECE * parts.length_of(fades, BAND) if last - first == 1 else 0
    return [
        cut
        for cut in parts.slabs(fades)
        if cut.axis != BAND or parts.is_narrow(cut, fades) or parts.width_in_band(cut) <= widest
    ]


def _suspects(study: Study) -> list[parts.Part]:
    fades = study.fades
    found: list[parts.Part] = list(zip(_slabs(fades)))
    # A header may be sent where the data is not.
    for used in known_beams(study.causes_of_the_data):
        if (unused := linalg.null_space(used.conj().T)).size:
            found.append((parts.Cut(TX, None, unused, parts.LEARNED),))
    if not study.eraser.is_linear:  # Rays cancel only at single places.
        cuts = [parts.equal_spans(fades, axis, fades.shape[axis]) for axis in (RX, TX)]
        cuts.append(parts.pieces_of_band(fades, parts.length_of(fades, BAND)))
        points = list(itertools.product(*filter(None, cuts)))
        found += [points[i] for i in study.rng.permutation(len(points))[:_MAX_POINTS]]
    return found


def _within(part: parts.Part, fades: Fades) -> list[parts.Part]:
    """The smaller parts that it has in common with a slab, and the pieces of its own band.

    A learned direction is left out where it can be, as it is too rough to be erased deeply.
    """
    part = parts.without_learned(part) or part
    cuts = [cut for cut in _slabs(fades, part) if not parts.cut_along(part, cut.axis)]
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


class _Erasure(NamedTuple):
    """Fades without one part, and whether the link failed on each."""

    part: parts.Part
    white: Array
    failed: Array
    is_deep: bool


def _erasures(study: Study, suspects: list[parts.Part], snr_db: float) -> list[_Erasure]:
    """Those that the study keeps.

    A wide piece of the band cannot be erased deeply, and the rest must be made very strong.
    Features misjudge such fades. So their failures are left out if a deep erasure gives a lead.
    """
    fades = study.fades
    for_members = _EXAMPLES_EACH // 2 * study.eraser.num_bases if fades.is_choice.any() else 0
    each = max(min(_MAX_EXAMPLES // max(len(suspects), 1), max(_EXAMPLES_EACH, for_members)), 2)
    erased = ((part, study.erased(part, each, study.causes, snr_db).safe()) for part in suspects)
    whites = [(part, x.white) for part, x in erased if len(x.white)]
    if not whites:
        return []
    outcomes = study.outcomes(np.concatenate([white for _, white in whites]), snr_db)
    ends, found = np.cumsum([len(white) for _, white in whites])[:-1], []
    for (part, white), failed in zip(whites, np.split(outcomes, ends), strict=True):
        is_deep = np.median(Feature(part).of(study.batch_of(white, 0.0))) < _DEEP_DB
        found.append(_Erasure(part, white, failed, bool(is_deep)))
    if any(x.is_deep and x.failed.mean() > _SURE_SHARE for x in found):
        found = [x for x in found if x.is_deep or not x.failed.any()]
    white, failed = (np.concatenate([x[column] for x in found]) for column in (1, 2))
    study.keep(study.batch_of(white, snr_db), failed, is_erased=True)
    return found


def _leads(erasures: list[_Erasure]) -> list[_Erasure]:
    """Those on which the link failed, the surest and narrowest first."""

    def rank(erasure: _Erasure) -> tuple[float, int]:
        start, stop = erasure.part[0].span or (0, 0)
        return -round(3 * erasure.failed.mean()), stop - start

    fatal = sorted((x for x in erasures if x.part and x.failed.any()), key=rank)
    by_axis = [[x for x in fatal if x.part[0].axis == axis] for axis in parts.AXES]
    firsts = sorted((own[0] for own in by_axis if own), key=rank)
    return [*firsts, *(x for own in by_axis for x in own[1:_LEADS_PER_AXIS])][:_MAX_LEADS]


def _overlaps(leads: list[parts.Part]) -> list[parts.Part]:
    """What slabs along different axes have in common, as a header lies within them all."""
    slabs = [part[0] for part in leads if len(part) == 1]
    sets = (each for size in (2, 3, 4) for each in itertools.combinations(slabs, size))
    return [each for each in sets if len({cut.axis for cut in each}) == len(each)]


def _on_known_beams(suspects: list[parts.Part], known: list[Cause]) -> list[parts.Part]:
    return [
        (*part, parts.Cut(TX, None, basis, parts.LEARNED))
        for part in suspects
        for basis in known_beams(known)
        if basis.shape[1] == 1 and not parts.cut_along(part, TX)
    ]


def _holds_up(ladder: Ladder, num_leads: int) -> bool:
    if not (edge := ladder.edge()):
        return True
    return ladder.climb(edge, round(_LADDER_EXAMPLES / min(num_leads, 3) / max(edge.ceiling, 0.5)))


def _follow(leads: list[parts.Part], study: Study, before: list[Cause], snr_db: float) -> None:
    suspects = [*leads, *_overlaps(leads)]
    study.leads = [*suspects, *_on_known_beams(suspects, study.causes)]
    study.learn()
    _sharpen(study, snr_db, before)


def unsearched(study: Study) -> list[parts.Part]:
    """The parts of the causes that rest on erased fades, and within which no search has been."""
    found = []
    for cause in study.causes:
        others, part = study.other_than(cause), cause.features[0].part
        is_searched = any(parts.are_alike(part, each) for each in study.searched_parts)
        if not is_searched and _explains_more(cause, others, study):
            found.append(part)
    return found


def _confirmed(suspects: list[parts.Part], study: Study, snr_db: float) -> list[_Erasure]:
    found = _leads(_erasures(study, suspects, snr_db))
    return [x for x in found if _holds_up(Ladder(x.part, study, snr_db), len(found))]


def _among_slabs(study: Study, snr_db: float) -> list[parts.Part]:
    leads = _confirmed(_suspects(study), study, snr_db)
    for lead in leads:
        if lead.is_deep and not any(parts.overlaps(lead.part, x) for x in study.fatal_parts):
            study.fatal_parts = [*study.fatal_parts, lead.part][:_MAX_FATAL_PARTS]
    return [lead.part for lead in leads]


def _within_causes(study: Study, snr_db: float) -> list[parts.Part]:
    wider = unsearched(study)
    study.searched_parts = [*study.searched_parts, *wider]
    suspects = [inner for part in wider for inner in _within(part, study.fades)]
    return [lead.part for lead in _confirmed(suspects, study, snr_db)]


def search(study: Study, snr_db: float, is_only_within: bool = False) -> bool:
    """Add any hidden causes to the study's. Returns whether there was a lead."""
    has_lead, inner = False, [_within_causes] * _MAX_NARROWINGS
    for steps in [inner] if is_only_within else [[_among_slabs, *inner], [beams.leads, *inner]]:
        before = study.causes
        for find in steps:
            if not (leads := find(study, snr_db)):
                break
            _follow(leads, study, before, snr_db)
            has_lead = True
        nulls.deepen([x for x in study.causes if _is_new(x, before, study)], study, snr_db)
    return has_lead


def _sharpen(study: Study, snr_db: float, before: list[Cause]) -> None:
    def new_causes() -> list[Cause]:
        return [cause for cause in study.causes if _is_new(cause, before, study)]

    for _ in range(_MAX_LADDERS):
        new = new_causes()
        counts = [round(_LADDER_EXAMPLES / len(new) / max(x.ceiling, 0.5)) for x in new]
        ladders = [across_the_step(*each, study, snr_db) for each in zip(new, counts, strict=True)]
        if not sum(map(len, ladders)):
            return
        study.send(np.concatenate(ladders), snr_db, is_erased=True)
        is_settled = study.learn() < _SETTLED
        if is_settled and all(x.width_db < _WIDE_DB for x in new_causes()):
            return


def _explains_more(cause: Cause, others: list[Cause], study: Study) -> bool:
    """Whether it is the weakness of a part, and explains erased failures that those do not."""
    unforeseen = study.failed * study.is_erased * spared_by(others, study.batch)
    is_weakness = cause.features[0].part and cause.coefficients[1] < 0
    return bool(is_weakness and unforeseen @ cause.chance(study.batch) > _LEAST_FAILURES)


def _is_new(cause: Cause, before: list[Cause], study: Study) -> bool:
    is_known = any(parts.are_alike(cause.features[0].part, x.features[0].part) for x in before)
    return not is_known and _explains_more(cause, before, study)
