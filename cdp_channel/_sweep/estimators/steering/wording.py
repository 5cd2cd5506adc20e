"""What a cause is called, in a radio engineer's words."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...._pools.fades import Batch, Fades
from . import features, parts
from .causes import Cause
from .features import POWER, Feature
from .parts import BAND, RX, TIME, TX, Cut
from .streams import ALONE

_LEAST_SHARE = 0.02  # Of the rate, for a cause to be named.
_NOTICEABLE = 0.25  # An impairment is named from this share of the noise on, which costs 1 dB,
_DOMINANT = 4.0  # and alone from this one.
_ILL_CONDITIONED_DB = 3.0  # What the streams must cost each other for that to be named.
_WEAKER_DB = 2.0  # Than the rest, for a place to be named.
_WORTH_NAMING = 0.3  # A further feature's share in what sets the failures apart from plain fades.
_ORDINALS = "first", "second", "third", "fourth"


def _antennas(cut: Cut, fades: Fades) -> str:
    side, owner = ("receive", "receiver") if cut.axis == RX else ("transmit", "user")
    num_owners = fades.num_receivers if cut.axis == RX else fades.num_users
    if cut.span is None:
        count = 1 if cut.basis is None else cut.basis.shape[1]
        return f"a fixed {side} beam" if count == 1 else f"a fixed precoder of {count} beams"
    each = fades.shape[cut.axis] // num_owners
    index, antenna = divmod(cut.span[0], each)
    if num_owners == 1:
        return f"{side} antenna {antenna}"
    is_whole = cut.span[1] - cut.span[0] == each
    return f"{owner} {index}" if is_whole else f"antenna {antenna} of {owner} {index}"


def _when(span: tuple[int, int], fades: Fades) -> str:
    ends = parts.ends_of_draws(fades)
    draw = int(np.searchsorted(ends, span[0], "right")) - 1
    slot = "the slot"
    if fades.draws:
        slot = f"the {_ORDINALS[draw]} send" if draw < len(_ORDINALS) else f"send {draw + 1}"
    if span[1] - span[0] == ends[draw + 1] - ends[draw]:
        return f"in {slot}"
    third = int(3 * (span[0] - ends[draw] + 0.5) / (ends[draw + 1] - ends[draw]))
    return f"{('at the start', 'in the middle', 'at the end')[third]} of {slot}"


def _where(span: tuple[int, int], fades: Fades) -> str:
    start, stop = span
    if fades.has_subcarriers:
        return (
            f"on subcarrier {start}"
            if stop - start == 1
            else f"on subcarriers {start} to {stop - 1}"
        )
    length = parts.length_of(fades, BAND)
    return f"from {100 * start / length:.0f} to {100 * stop / length:.0f} % of the band"


def _harm(cut: Cut, fades: Fades) -> str:
    """For a cut whose power does harm."""
    if cut.axis == TIME:
        return f"the channel changes {'between the sends' if fades.draws else 'within the slot'}"
    if cut.axis == BAND:
        return "late echoes are strong"
    if cut.axis == TX and cut.span is None and fades.num_users > 1:
        return "another user interferes"
    return f"{_antennas(cut, fades)} is strong"


def _subject(feature: Feature, fades: Fades) -> str:
    rx, tx = (parts.cut_along(feature.part, axis) for axis in (RX, TX))
    sender = None if tx is None else _antennas(tx, fades)
    if feature.aimed_at:
        is_aged = fades.draws or parts.cut_along(feature.part, TIME)
        sender = "a beam from an earlier estimate" if is_aged else "the matched beam"
    elif feature.split == features.BEST_BEAM:
        sender = "even the best beam of the codebook"
    elif feature.split == features.WORST_USER:
        sender = "one of the users"
    receiver = None if rx is None else _antennas(rx, fades)
    if feature.split == features.WORST_RECEIVER:
        receiver = "one of the receivers"
    if sender and receiver:
        return f"the path from {sender} to {receiver}"
    return (
        sender
        or receiver
        or ("the channel" if feature.part or fades.draws else "the whole channel")
    )


def _streams(feature: Feature, failures: Batch) -> str:
    """If they fail for each other's sake."""
    fades, count = failures.fades, features.num_streams(feature, failures)
    if feature.receiver == POWER or count == 1:
        return ""
    loss_db = feature.but(receiver=ALONE, cap=np.inf).of(failures) - feature.but(cap=np.inf).of(
        failures
    )
    are_users = fades.num_users > 1 and not parts.cut_along(feature.part, TX)
    if are_users and feature.which_set is not None and feature.num_sets == fades.num_users:
        how = "hard to tell from the others" if np.median(loss_db) > _ILL_CONDITIONED_DB else "weak"
        return f"user {feature.which_set} is {how}"
    if np.median(loss_db) < _ILL_CONDITIONED_DB:
        return ""
    through = (
        " of a fixed precoder"
        if (tx := parts.cut_along(feature.part, TX)) and tx.span is None
        else ""
    )
    return f"the {'users' if are_users else 'streams'}{through} are hard to tell apart"


def _ages(feature: Feature, axis: int) -> bool:
    """Whether its cut along that axis only says when the receiver estimates the channel."""
    return feature.impairment is not None and feature.impairment.axis == axis == TIME


def _span(feature: Feature, axis: int) -> tuple[int, int] | None:
    """Its place in time or in the band, if that is where it is weak."""
    cut = parts.cut_along(feature.part, axis)
    return cut.span if cut and not (feature.aimed_at or _ages(feature, axis)) else None


def _without_idle_places(feature: Feature, failures: Batch) -> Feature:
    """A place is not named if the failing fades are as weak elsewhere."""
    for axis in (BAND, TIME):
        if _span(feature, axis):
            wider = parts.without(feature.part, axis)
            loss_db = Feature(wider).of(failures) - Feature(feature.part).of(failures)
            feature = feature if np.median(loss_db) > _WEAKER_DB else feature.but(part=wider)
    return feature


def _weakness(feature: Feature, failures: Batch) -> str:
    fades, feature = failures.fades, _without_idle_places(feature, failures)
    words = [_streams(feature, failures) or f"{_subject(feature, fades)} is weak"]
    for axis, place in ((BAND, _where), (TIME, _when)):
        if span := _span(feature, axis):
            words.append(place(span, fades))
    if feature.is_uncoded and not parts.cut_along(feature.part, BAND):
        words.append("on some subcarriers")
    if fades.draws and not (feature.aimed_at or parts.cut_along(feature.part, TIME)):
        words.append("in every send")
    return " ".join(words)


def _strength(feature: Feature, fades: Fades) -> str:
    return _harm(feature.part[0], fades) if feature.part else "the channel is too strong"


def described(cause: Cause, failures: Batch) -> str:
    """`failures` are typical of the fades on which it strikes."""
    fades, (first, *rest), slopes = failures.fades, cause.features, cause.coefficients[1:]
    found = [_weakness(first, failures) if slopes[0] < 0 else _strength(first, fades)]
    if first.impairment is not None:
        powers = first.impairment_power(first.matrices(failures)).mean((1, 2))
        over_noise = np.median(powers * 10 ** ((failures.snr_db + first.leak_db) / 10))
        if over_noise > _NOTICEABLE:
            found = [*found[: int(over_noise < _DOMINANT)], _harm(first.impairment, fades)]
    plain = Batch(
        fades,
        fades.matrices(fades.plain(np.random.default_rng(0), len(failures.h))),
        failures.snr_db,
    )
    rises = slopes * [np.median(x.of(failures)) - np.median(x.of(plain)) for x in cause.features]
    for feature, slope, rise in zip(rest, slopes[1:], rises[1:], strict=True):
        if (
            feature.receiver != features.SNR
            and rise > _WORTH_NAMING * abs(rises).sum()
            and (slope > 0 or not feature.is_change)
        ):
            found.append(_weakness(feature, failures) if slope < 0 else _strength(feature, fades))
    return " and ".join(dict.fromkeys(found))


def listed(words: Sequence[str], rates: Sequence[float]) -> str:
    """The causes with their shares, from the largest down."""
    by_words: dict[str, float] = defaultdict(float)
    for each, rate in zip(words, rates, strict=True):
        by_words[each] += rate
    if not (total := sum(rates)):
        return ""
    ordered = sorted(by_words.items(), key=lambda pair: -pair[1])
    named = ((each, rate / total) for each, rate in ordered if rate >= _LEAST_SHARE * total)
    return "; ".join(f"{each} ({100 * share:.0f} %)" for each, share in named)
