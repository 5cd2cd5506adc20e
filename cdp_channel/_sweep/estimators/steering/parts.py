"""Parts of a channel: some antennas, a stretch of time, a piece of the band, or a direction."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...._array import Array
from ...._pools.fades import Fades, examples_first, examples_last

RX, TX, TIME, BAND = AXES = range(4)
# What a cut stands for, if it is no plain span.
LEARNED, CHANGE = "learned", "change"

MAX_PIECES = 16  # Of the band.
_NARROW, _FEW_SUBCARRIERS = 1 / 8, 4  # A piece with that share of the band, or so few, is narrow.
_MAX_MOMENTS = 3  # In one draw.
_PLACES_OF_A_CHANGE = 6


@dataclass(frozen=True, eq=False)
class Cut:
    """Along one axis: a `span` of its antennas, steps or subcarriers, or some directions."""

    axis: int
    span: tuple[int, int] | None = None
    basis: Array | None = None  # [size of the axis, directions]. Antennas are cut without one.
    meaning: str = ""

    def of(self, h: Array) -> Array:
        if self.basis is None:
            return h[(slice(None),) * (self.axis + 1) + (slice(*self.span or ()),)]
        last, is_real = examples_last(h), np.isrealobj(self.basis)
        before, after = last.shape[: self.axis], last.shape[self.axis + 1 :]
        rows = np.ascontiguousarray(last).reshape(math.prod(before), len(self.basis), -1)
        rows = rows.view(h.real.dtype) if is_real else rows  # That takes half the products.
        cut = (self.basis.T.astype(rows.dtype) @ rows).view(h.dtype)
        return examples_first(cut.reshape(*before, -1, *after))


Part = tuple[Cut, ...]  # At most one cut for each axis. Without any it is the whole channel.


def view(part: Part, h: Array) -> Array:
    """The cuts that cost nothing come first."""
    for cut in sorted(part, key=lambda cut: (cut.basis is not None, -cut.axis)):
        h = cut.of(h)
    return h


def cut_along(part: Part, axis: int) -> Cut | None:
    return next((cut for cut in part if cut.axis == axis), None)


def without(part: Part, axis: int) -> Part:
    return tuple(cut for cut in part if cut.axis != axis)


def has_learned(part: Part) -> bool:
    return any(cut.meaning == LEARNED for cut in part)


def learned_beams(part: Part) -> Array | None:
    """[transmit antennas, beams], if it has any."""
    cut = cut_along(part, TX)
    return cut.basis if cut and cut.meaning == LEARNED else None


def without_learned(part: Part) -> Part:
    return tuple(cut for cut in part if cut.meaning != LEARNED)


def overlaps(part: Part, other: Part) -> bool:
    """Whether they have spans along one axis that overlap."""
    spans = ((a.span, b.span) for a in part for b in other if a.axis == b.axis)
    return any(a and b and a[0] < b[1] and b[0] < a[1] for a, b in spans)


def are_alike(part: Part, other: Part) -> bool:
    """Whether they have the same spans, and the first's learned directions lie near the other's."""
    if {(cut.axis, cut.span) for cut in part} != {(cut.axis, cut.span) for cut in other}:
        return False
    pairs = ((a, b) for a in part for b in other if a.axis == b.axis and a.meaning == LEARNED)
    return all(linalg.subspace_angles(a.basis, b.basis).min() < math.pi / 4 for a, b in pairs)


def with_cut(part: Part, cut: Cut) -> Part:
    return (*without(part, cut.axis), cut)


def length_of(fades: Fades, axis: int) -> int:
    """The antennas, steps or subcarriers along an axis."""
    return (*fades.shape[:2], fades.times.shape[1], fades.band.shape[1])[axis]


def span(fades: Fades, axis: int, start: int, stop: int) -> Cut:
    """A stretch of time or band is seen at about as many places as the probes have in it."""
    if axis in (RX, TX):
        return Cut(axis, (start, stop))
    weights = fades.times if axis == TIME else fades.band
    count = min(stop - start, math.ceil(len(weights) * (stop - start) / weights.shape[1]) + 2)
    places = np.rint(np.linspace(start, stop - 1, count)).astype(int)
    return Cut(axis, (start, stop), weights[:, places])


def equal_spans(fades: Fades, axis: int, count: int) -> list[Cut]:
    """Such as those of the users, or of the single antennas. One alone would be no cut."""
    size = length_of(fades, axis) // count
    return [span(fades, axis, i * size, (i + 1) * size) for i in range(count if count > 1 else 0)]


def antennas(fades: Fades, axis: int) -> list[Cut]:
    """Each receiver or user, and each single antenna."""
    counts = {fades.num_receivers if axis == RX else fades.num_users, fades.shape[axis]}
    return [cut for count in sorted(counts) for cut in equal_spans(fades, axis, count)]


def ends_of_draws(fades: Fades) -> Array:
    """The step at which each draw starts, and that after the last."""
    return np.cumsum([0, *(fades.draws or [length_of(fades, TIME)])])


def draws(fades: Fades) -> list[Cut]:
    ends = np.cumsum([0, *fades.draws]).tolist()
    return [span(fades, TIME, *pair) for pair in itertools.pairwise(ends)]


def moments(fades: Fades) -> list[Cut]:
    """Single steps of each draw, if the channel moves within them."""
    if fades.shape[TIME] <= max(len(fades.draws), 1):
        return []
    ends = ends_of_draws(fades)
    steps = np.unique(np.rint(np.linspace(ends[:-1], ends[1:] - 1, _MAX_MOMENTS))).astype(int)
    return [span(fades, TIME, step, step + 1) for step in steps.tolist()]


def pieces_of_band(fades: Fades, count: int) -> list[Cut]:
    """They cover the band, and overlap a little."""
    length = length_of(fades, BAND)
    count = min(count, length) if fades.shape[BAND] > 1 else 0
    reach = round(length / (3 * count)) if count else 0
    ends = np.rint(np.linspace(0, length, count + 1)).astype(int).tolist() if count > 1 else []
    return [
        span(fades, BAND, max(start - reach, 0), min(stop + reach, length))
        for start, stop in itertools.pairwise(ends)
    ]


def width_in_band(cut: Cut | None) -> float:
    """The subcarriers of a piece of the band. Any other cut has all."""
    return cut.span[1] - cut.span[0] if cut and cut.axis == BAND and cut.span else math.inf


def is_narrow(cut: Cut | None, fades: Fades) -> bool:
    """Whether it is a piece of the band that a code can do without."""
    return width_in_band(cut) <= max(_NARROW * length_of(fades, BAND), _FEW_SUBCARRIERS)


def slabs(fades: Fades) -> list[Cut]:
    """Cuts along one axis, such that any small part of the channel lies within some of them."""
    counts = {min(count, length_of(fades, BAND)) for count in (3, 7, MAX_PIECES)}
    band = [piece for count in sorted(counts) for piece in pieces_of_band(fades, count)]
    narrowest = pieces_of_band(fades, MAX_PIECES)
    for first, second in itertools.pairwise(each.span or (0, 0) for each in narrowest):
        if first[1] == second[0]:  # They do not overlap, and a header may lie on both.
            band.append(span(fades, BAND, first[0], second[1]))
    return [*antennas(fades, RX), *antennas(fades, TX), *draws(fades), *moments(fades), *band]


def changes_in_time(fades: Fades, num_anchors: int = _MAX_MOMENTS) -> Iterator[Cut]:
    """What a receiver misses that holds its estimate from one step, or interpolates between two.

    The `span` of each is the step at which the receiver knows the channel.
    """
    if fades.shape[TIME] == 1:
        return
    length, weights = length_of(fades, TIME), fades.times

    def steps(count: int) -> Array:
        return np.unique(np.rint(np.linspace(0, length - 1, count)).astype(int))

    places = steps(_PLACES_OF_A_CHANGE)
    for anchor in steps(num_anchors).tolist():
        yield Cut(TIME, (anchor, anchor + 1), weights[:, places] - weights[:, [anchor]], CHANGE)
    if fades.shape[TIME] > 2:
        first, last = length // 6, length - 1 - length // 6
        shares = (places - first) / (last - first)
        line = weights[:, [first]] * (1 - shares) + weights[:, [last]] * shares
        yield Cut(TIME, (length // 2, length // 2 + 1), weights[:, places] - line, CHANGE)


def changes(fades: Fades) -> list[Cut]:
    """Over time, and the slope and the curvature over the band, which late echoes cause."""
    size = fades.shape[BAND]
    ripples = [Cut(BAND, None, np.diff(np.eye(size), n), CHANGE) for n in range(1, min(size, 3))]
    return [*changes_in_time(fades), *ripples]
