"""The features that differ from a given one in a single aspect, and the price of each.

Each function of `ASPECTS` takes the feature, and a few examples near its cause's step.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...._array import Array
from ...._pools.fades import Batch, Fades
from . import features, parts
from .features import POWER, Feature, at_level, num_streams
from .parts import BAND, RX, TIME, TX, Cut
from .streams import ALONE, JOINT, LMMSE

USUAL_LEVEL_DB = 6.0  # The effective SINR at which a link is first taken to fail.

# In log-likelihood. They were tuned on links with known rates.
_FEATURE_PRICE, _ASPECT_PRICE, _NUMBER_PRICE = 8.0, 3.0, 0.8
_RIPPLE_PRICE = 12.0  # Late echoes are seldom the cause, but they go with any uneven band.
_NUM_ANCHORS = 7  # The steps at which a receiver may have estimated the channel.
_FLOOR_DB, _FLOOR_LEVEL_DB = (
    20.0,
    10.0,
)  # An impairment over the noise, and the SINR that it leaves.
_LEVELS_DB = -8.0, 26.0  # Beyond these, the rate is linear or logarithmic in any case.
_UNCODED_GAINS_DB = -21.0, -15.0, -9.0, -3.0, 3.0
_TOWARDS_ALONE_DB = 0.0, -12.0, -24.0  # As its gain falls, LMMSE takes each stream as if alone.
_LEAST_OF_ITS_OWN = 0.5  # The length of a further layer's beam, apart from those before it.
_MAX_CHOICES = 8  # Of antennas or streams, among which each is tried.


def price(feature: Feature) -> float:
    """What a feature must gain, so that chance alone seldom adds one."""
    flags = feature.cap < math.inf, feature.which_set is not None, feature.aimed_at, feature.split
    cuts = [*feature.part, *[feature.impairment] * (feature.impairment is not None)]
    learned = [cut.basis for cut in cuts if cut and cut.meaning == parts.LEARNED]
    numbers = sum(2 * (len(x) - 1) * x.shape[1] for x in learned if x is not None)
    aspects = (
        sum(map(bool, flags)) + feature.is_uncoded + len(cuts) + (feature.receiver != POWER) / 2
    )
    ripple = _RIPPLE_PRICE if feature.impairment and feature.impairment.axis == BAND else 0.0
    return ripple + _FEATURE_PRICE + _ASPECT_PRICE * aspects + _NUMBER_PRICE * numbers


def whole(fades: Fades) -> Feature:
    return Feature(is_normalized=bool(fades.is_normalized))


def with_part(feature: Feature, part: parts.Part, near: Batch) -> Feature:
    """Its other aspects are kept as far as they still apply."""
    changed = feature.but(part=part)
    groups = {features.WORST_RECEIVER: RX, features.WORST_USER: TX, features.BEST_BEAM: TX}
    axis = groups.get(feature.split, TIME)
    if feature.split and parts.cut_along(part, axis) is not parts.cut_along(feature.part, axis):
        changed = changed.but(split="", num_groups=1)
    if feature.receiver == POWER:
        return changed
    if (count := num_streams(changed, near)) != num_streams(feature, near):
        return with_receiver(changed.but(num_sets=1, which_set=None), JOINT, count, near, feature)
    return changed


def level_of(feature: Feature, near: Batch) -> float:
    if feature.receiver == POWER:
        return USUAL_LEVEL_DB
    return float(np.clip(np.median(feature.of(near)) + feature.gain_db, *_LEVELS_DB))


def with_receiver(
    feature: Feature, receiver: str, num_sets: int, near: Batch, like: Feature | None = None
) -> Feature:
    changed = feature.but(
        receiver=receiver, num_sets=1 if receiver == JOINT else num_sets, which_set=None
    )
    return at_level(changed, level_of(like or feature, near), near)


def receivers(feature: Feature, near: Batch) -> Iterator[Feature]:
    if feature.is_change:
        return
    if feature.receiver != POWER and not feature.split:
        yield Feature(
            feature.part,
            aimed_at=feature.aimed_at,
            aimed_when=feature.aimed_when,
            is_normalized=feature.is_normalized,
        )
    if feature.receiver != JOINT:
        yield with_receiver(feature, JOINT, 1, near)
    if (count := num_streams(feature, near)) == 1:
        return
    ends = near.fades.num_users, near.fades.num_receivers
    for num_sets in sorted({1, count, *(each for each in ends if not count % each)}):
        worst = with_receiver(feature, LMMSE, num_sets, near)
        changes_db = _TOWARDS_ALONE_DB if feature.receiver == ALONE else [0.0]
        yield from (worst.but(gain_db=worst.gain_db + x) for x in changes_db)
        if 1 < num_sets <= _MAX_CHOICES and (num_sets in ends or count == 2):
            yield from (worst.but(which_set=index) for index in range(num_sets))
    yield with_receiver(feature, ALONE, count, near)


def _shapes_of_the_rate(feature: Feature, near: Batch) -> Iterator[Feature]:
    if feature.receiver == POWER:
        return
    level_db = level_of(feature, near)
    rate = math.log1p(10 ** (level_db / 10))
    for change_db in (-10.0, -4.0, 4.0, 10.0):
        if _LEVELS_DB[0] <= level_db + change_db <= _LEVELS_DB[1]:
            other = math.log1p(10 ** ((level_db + change_db) / 10))
            yield feature.but(gain_db=feature.gain_db + change_db, cap=feature.cap * other / rate)
    caps = (
        (feature.cap / 1.2, feature.cap * 1.2, math.inf)
        if feature.cap < math.inf
        else (1.4 * rate, 2 * rate)
    )
    yield from (feature.but(cap=cap) for cap in caps if cap > rate)


def _as_sinr(feature: Feature, near: Batch) -> Feature:
    return with_receiver(feature, JOINT, 1, near) if feature.receiver == POWER else feature


def _splits(feature: Feature, near: Batch) -> Iterator[Feature]:
    fades, options = near.fades, []
    if fades.num_receivers > 1 and not parts.cut_along(feature.part, RX):
        options.append((features.WORST_RECEIVER, fades.num_receivers))
    if fades.num_users > 1 and not (parts.cut_along(feature.part, TX) or feature.aimed_at):
        options.append((features.WORST_USER, fades.num_users))
    has_equal_draws = fades.draws and not fades.shape[TIME] % len(fades.draws)
    if has_equal_draws and not (parts.cut_along(feature.part, TIME) or feature.impairment):
        options += [
            (each, len(fades.draws)) for each in (features.BEST_SEND, features.COMBINED_SENDS)
        ]
    for split, count in [*options, ("", 1)] if not feature.is_change else []:
        if split != feature.split:
            yield with_receiver(feature.but(split=split, num_groups=count), JOINT, 1, near, feature)


def single_beams(feature: Feature, near: Batch) -> Iterator[Feature]:
    """Each beam of a codebook alone, or the strongest direction of a precoder."""
    if (beams := parts.learned_beams(feature.part)) is None or beams.shape[1] == 1:
        return
    is_a_codebook = feature.split == features.BEST_BEAM
    for beam in beams.T if is_a_codebook else np.linalg.svd(beams)[0].T[:1]:
        part = parts.with_cut(feature.part, Cut(TX, None, beam[:, None], parts.LEARNED))
        alone = feature.but(part=part, split="", num_groups=1)
        yield with_receiver(alone, JOINT, 1, near, feature)


def further_layers(feature: Feature, known: list[Array], near: Batch) -> Iterator[Feature]:
    """A layer beside those on each of the `known` beams, which can then hide it.

    It is on the feature's one beam. A feature of several streams on no beams tries each antenna.
    """
    beam, size = parts.learned_beams(feature.part), near.fades.shape[TX]
    if parts.without(feature.part, TX) or feature.aimed_at:
        return
    if not feature.part:
        starts = np.eye(size)[:, : _MAX_CHOICES if feature.num_sets > 1 else 0]
    elif beam is not None and beam.shape[1] == 1:
        starts = beam / np.linalg.norm(beam)
    else:
        return
    for beams, start in itertools.product(known, starts.T):
        own = start - beams @ np.linalg.lstsq(beams, start, rcond=None)[0]
        if np.linalg.norm(own) > _LEAST_OF_ITS_OWN and beams.shape[1] + 1 < size:
            basis = np.c_[beams, own] / np.linalg.norm(np.c_[beams, own], axis=0)
            both = with_part(feature, (Cut(TX, None, basis, parts.LEARNED),), near)
            if (count := num_streams(both, near)) == basis.shape[1]:
                worst = with_receiver(both, LMMSE, count, near, feature)
                yield from (worst.but(gain_db=worst.gain_db + x) for x in _TOWARDS_ALONE_DB)


def _normalization(feature: Feature, near: Batch) -> Iterator[Feature]:
    if near.fades.is_normalized is None and math.prod(near.fades.shape) > 1:
        changed = feature.but(is_normalized=not feature.is_normalized)
        yield (
            changed
            if feature.receiver == POWER
            else at_level(changed, level_of(feature, near), near)
        )


def _other_spans(fades: Fades, axis: int, now: Cut | None) -> Iterator[Cut]:
    """Each end is moved by a large and by a small step, and so is the whole."""
    length = parts.length_of(fades, axis)
    if now is not None and now.span is None:
        return
    start, stop = now.span if now and now.span else (0, length)
    steps = {max((stop - start) // share, 1) for share in ((2, 6) if now else (2,))}
    moves = {(a * x, b * x) for x in steps for a, b in ((1, 0), (0, 1), (1, 1))}
    for first, last in sorted(moves | {(-a, -b) for a, b in moves}):
        if 0 <= start + first < stop + last <= length and stop + last - start - first < length:
            yield parts.span(fades, axis, start + first, stop + last)


def _cuts(feature: Feature, near: Batch, axis: int) -> Iterator[Feature]:
    fades, now = near.fades, parts.cut_along(feature.part, axis)
    if (
        fades.shape[axis] == 1
        or (axis == TX and feature.aimed_at)
        or (now and now.meaning == parts.CHANGE)
    ):
        return
    if feature.impairment is not None and feature.impairment.axis == axis:
        return
    if axis in (RX, TX):
        cuts = parts.antennas(fades, axis)
        if feature.receiver != POWER:  # These cost more, and the power will show one that counts.
            cuts = cuts[:_MAX_CHOICES]
    elif axis == TIME:
        cuts = parts.draws(fades) + parts.moments(fades)
    else:
        cuts = list(_other_spans(fades, axis, now))
        if now is None and feature.part:
            cuts += parts.pieces_of_band(
                fades, parts.MAX_PIECES if feature.receiver == POWER else 3
            )
    for cut in cuts:
        if now is None or cut.span != now.span:
            yield with_part(feature, parts.with_cut(feature.part, cut), near)
    if now is not None:
        yield with_part(feature, parts.without(feature.part, axis), near)


def _impaired(feature: Feature, cut: Cut, fades: Fades) -> Feature:
    """Against a change over time, the signal is the channel as the receiver knows it."""
    if cut.axis == TIME and cut.span:
        feature = feature.but(part=parts.with_cut(feature.part, parts.span(fades, TIME, *cut.span)))
    return feature.but(impairment=cut)


def _impairment_db(feature: Feature, near: Batch) -> float:
    """Over the noise, before `leak_db`."""
    powers = feature.impairment_power(feature.matrices(near)).mean((1, 2))
    return float(np.median(10 * np.log10(powers + 1e-30) + near.snr_db))


def _ways_to_count(feature: Feature, cut: Cut, near: Batch) -> list[str]:
    has_rows = parts.view(feature.part, near.h[:1]).shape[1] > 1
    is_ageing = cut.axis == TIME and cut.span is not None
    matched = [features.MATCHED] if has_rows and (is_ageing or cut.axis == TX) else []
    return [features.WHOLE, *matched, *[features.PHASE] * is_ageing]


def with_impairment(feature: Feature, cut: Cut, near: Batch) -> Iterator[Feature]:
    """Such that it is somewhat below the noise, and somewhat above."""
    feature = _impaired(_as_sinr(feature, near), cut, near.fades)
    for counted in _ways_to_count(feature, cut, near):
        impaired = feature.but(counted=counted)
        equal_db = -_impairment_db(impaired, near)
        for excess_db in (-4.0, 8.0):
            loss_db = 10 * math.log10(1 + 10 ** (excess_db / 10))
            yield impaired.but(leak_db=equal_db + excess_db, gain_db=feature.gain_db + loss_db)


def _users_and_others(fades: Fades, own: Cut | None = None) -> Iterator[tuple[Cut, Cut]]:
    """Each user, or only `own`, with the antennas of the rest."""
    users = parts.equal_spans(fades, TX, fades.num_users)[:_MAX_CHOICES]
    for user in users if own is None or not users else [own]:
        if user.span is not None:
            yield user, Cut(TX, None, np.delete(np.eye(fades.shape[TX]), slice(*user.span), 1))


def floors(feature: Feature, near: Batch) -> Iterator[Feature]:
    """Such that the channel's change over time, or the other users, are all that limits a link."""
    starts = [(feature, cut) for cut in parts.changes_in_time(near.fades, _NUM_ANCHORS)]
    starts += [(feature.but(part=(user,)), rest) for user, rest in _users_and_others(near.fades)]
    for start, cut in starts:
        impaired = _impaired(start.but(receiver=JOINT), cut, near.fades)
        for each in (impaired.but(counted=way) for way in _ways_to_count(feature, cut, near)):
            each = each.but(leak_db=_FLOOR_DB - _impairment_db(each, near))
            yield at_level(each, _FLOOR_LEVEL_DB, near)


def uncoded(feature: Feature, leads: Sequence[parts.Part], near: Batch) -> Iterator[Feature]:
    """Only if pieces of the band that lie apart were each fatal, and no antenna was.

    Such a feature foresees a failure whenever a piece is erased, and would hide a header.
    """
    cuts = [part[0] for part in leads if len(part) == 1]
    spans = [cut.span for cut in cuts if cut.axis == BAND and cut.span]
    are_apart = any(stop <= start for _, stop in spans for start, _ in spans)
    if are_apart and not any(cut.axis in (RX, TX) for cut in cuts):
        for each in receivers(feature, near):
            yield from (each.but(is_uncoded=True, gain_db=gain_db) for gain_db in _UNCODED_GAINS_DB)


def _interferers(feature: Feature, near: Batch) -> Iterator[Feature]:
    if feature.aimed_at:
        return
    for user, others in _users_and_others(near.fades, parts.cut_along(feature.part, TX)):
        alone = with_part(feature, parts.with_cut(feature.part, user), near)
        yield from with_impairment(alone, others, near)


def _impairments(feature: Feature, near: Batch) -> Iterator[Feature]:
    fades, now = near.fades, feature.impairment
    if feature.is_change or feature.split not in ("", features.BEST_BEAM):
        return
    if now is None:
        for cut in parts.changes(fades):
            yield from with_impairment(feature, cut, near)
        yield from _interferers(feature, near)
        return
    cuts = parts.changes_in_time(fades, _NUM_ANCHORS) if now.axis == TIME else parts.changes(fades)
    others = [_impaired(feature, cut, fades) for cut in cuts if cut.axis == now.axis]
    ways = _ways_to_count(feature, now, near)
    others = [each.but(counted=way) for each in others or [feature] for way in ways]
    level_db = feature.leak_db + _impairment_db(feature, near)
    yield from (each.but(leak_db=level_db - _impairment_db(each, near)) for each in others)


def _leaks(feature: Feature, near: Batch) -> Iterator[Feature]:
    if feature.impairment is not None:
        level_db = level_of(feature, near)
        others = [feature.but(leak_db=feature.leak_db + change) for change in (-6, -2, 2, 6)]
        yield from (
            at_level(each, level_db, near)
            for each in (*others, feature.but(impairment=None, leak_db=0.0, counted=features.WHOLE))
        )


def _aims(feature: Feature, near: Batch) -> Iterator[Feature]:
    """A beam that is matched to the start of the slot, or to the first of several draws."""
    fades = near.fades
    if feature.is_change or fades.shape[TX] == 1 or fades.num_users > 1:
        return
    later = (parts.draws(fades) or parts.moments(fades))[-1:]
    last_known = fades.shape[TIME] // len(fades.draws) - 1 if fades.draws else 0
    for target in (features.FIRST_ANTENNA, features.ALL_ANTENNAS)[: fades.shape[RX]]:
        for cuts in ([], later) if later else ([],):
            part = (*parts.without(parts.without(feature.part, TX), TIME), *cuts)
            aimed = Feature(
                part,
                JOINT,
                aimed_at=target,
                aimed_when=max(last_known, 0),
                is_normalized=feature.is_normalized,
            )
            yield at_level(aimed, level_of(feature, near), near)


ASPECTS = (
    _normalization,
    receivers,
    _splits,
    _aims,
    *(lambda feature, near, axis=axis: _cuts(feature, near, axis) for axis in (RX, TX, TIME, BAND)),
    _shapes_of_the_rate,
    _impairments,
    _leaks,
)
GRADUAL = ASPECTS[7], _impairments, _leaks, _shapes_of_the_rate  # Their variants are small steps.
