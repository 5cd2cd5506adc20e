"""Finding the causes that explain which examples failed.

Causes and features are added greedily, each at a price in log-likelihood, and are dropped again
once they no longer earn it. A plain link ends with one cause of one feature.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...._array import Array
from ...._pools.fades import Batch
from . import causes, features, parts, variants
from .causes import Cause, Evidence
from .directions import refined, telling_directions
from .features import POWER, Feature
from .parts import BAND, RX, TIME, TX, Cut
from .streams import JOINT, LMMSE

MAX_CAUSES, _MAX_FEATURES = 6, 3

_CAUSE_PRICE, _CEILING_PRICE = 4.0, 3.0
_CEILINGS = 1.0, 0.75, 0.5, 0.25
_WORTH_A_CHANGE = 1.0  # In log-likelihood.
_WORTH_ANOTHER_PASS = 10.0
_EXPLAINED = 0.02  # An example that the other causes spare less often says nothing about this one.
_FAR, _NUM_FAR = 6.0, 160  # Of the examples whose score rightly lies this far out, few are kept.
_NUM_NEAR = 32  # Examples near the step, on which a feature's level is set.
_LEAST_DIFFERENCE_DB = 1.0  # Two features of one cause must differ by this, rms.
_SAMPLE_SIZE, _FINALISTS = 192, 3
_MAX_MOVES, _MAX_PASSES = 6, 3
_FIRST_STEPS, _MORE_STEPS = 5, 15  # In the fit of a direction.
_BLURRED_DB, _FURTHEST_MOVE_DB = 2.5, 6.0  # Of a step, while only its directions are fitted.
_MAX_RANK = 4
_MAX_TELLING = 384  # The most surprising examples, from which directions are guessed.
# Standard deviations by which those must point to some: for a narrow step, and for a wide one.
_SURE, _WIDE_DB = (3.5, 0.5), 1.2
_ENOUGH_FAILURES = 150  # On the channel's own fades, for a cause to be fitted to those alone.
_FLAT_DB = 20.0  # A wider step is none: the fade does not decide those failures.
_WIDEST_DB = 9.0  # A step through erased fades that is wider only blurs several into one.
_LEAST_WIDTH_DB = 0.4  # Of the step from which a fit starts.
_LEAST_FAILURES = 2.5  # That no cause explains, for a new one to be tried.
_SNR_SHARES = -0.2, 1.6  # What a decibel of SNR may be worth, against one of the first feature.


class _Fit(NamedTuple):
    """A cause, its log-likelihood less its price, and its scores."""

    cause: Cause
    merit: float
    z: Array


def _price(cause: Cause) -> float:
    own = _CAUSE_PRICE + _CEILING_PRICE * (cause.ceiling < 1)
    return own + sum(map(variants.price, cause.features))


def _is_simple(cause: Cause) -> bool:
    """Enough so for erased fades to prove it.

    They show where a cause strikes, and hardly where else. With two learned directions for one it
    would strike as it should, and yet seem rarer than it is by orders.
    """
    first = cause.features[0]
    learned = [cut.basis for cut in first.part if cut.meaning == parts.LEARNED]
    return (
        len(cause.features) == 1
        and cause.width_db < _WIDEST_DB
        and all(basis is None or basis.shape[1] == 1 for basis in learned)
        and not first.aimed_at
        and (first.impairment is None or first.impairment.axis != BAND)
    )


class _Contest:
    """Fits candidates for one cause to some evidence, and ranks them."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence

    def ranked(self, options: Sequence[Cause], num_known: int = 0) -> list[tuple[Cause, _Fit]]:
        """The first `num_known` start from their coefficients, and the rest from their ratios."""
        evidence, ones = self._evidence, np.ones(len(self._evidence.failed))
        columns = [[ones, *(x.of(evidence.batch) for x in each.features)] for each in options]
        x = np.array(columns).swapaxes(1, 2)
        slopes = np.array([[0, *cause.coefficients[1:]] for cause in options])
        ceilings = np.array([cause.ceiling for cause in options])
        indices = (x @ slopes[..., None])[..., 0]
        middles, widths = causes.first_guess(evidence, indices, ceilings)
        widths = np.maximum(widths, _LEAST_WIDTH_DB * abs(slopes[:, 1]))
        widths[:num_known] = 1
        middles[:num_known] = [-cause.coefficients[0] for cause in options[:num_known]]
        z = (indices - middles[:, None]) / widths[:, None]
        weights = _nearness(z) / _nearness(z).sum(1, keepdims=True)
        centres = (weights[:, None] @ x)[:, 0] * (np.arange(x.shape[2]) > 0)
        start = slopes / widths[:, None]
        start[:, 0] = np.sum(weights * z, 1)
        b, merits = causes.fit(evidence, x - centres[:, None], start, ceilings)
        b[:, 0] -= np.sum(b * centres, 1)
        fits = []
        for cause, own, merit, rows in zip(options, b, merits, x, strict=True):
            fitted = dataclasses.replace(cause, coefficients=own)
            fit = _Fit(fitted, merit - _price(cause), rows @ own)
            fits.append((cause, fit if self._makes_sense(fit) else fit._replace(merit=-np.inf)))
        return sorted(fits, key=lambda pair: -pair[1].merit)

    def rests_on_erased(self, fit: _Fit) -> bool:
        evidence = self._evidence
        if not evidence.is_erased.any():
            return False
        explained = (evidence.spared * evidence.counts)[evidence.failed]
        explained *= causes.step(fit.z[evidence.failed])
        return bool(explained @ evidence.is_erased[evidence.failed] > explained.sum() / 2)

    def _makes_sense(self, fit: _Fit) -> bool:
        """A fit could also tell failures by the stage that they are from, or by being erased."""
        first, slopes = fit.cause.features[0], fit.cause.coefficients[1:]
        pairs = zip(fit.cause.features, slopes, strict=True)
        of_the_snr = sum(slope for feature, slope in pairs if not feature.is_change)
        rests_on_erased = self.rests_on_erased(fit)
        if fit.cause.width_db > _FLAT_DB:
            return False
        if slopes[0] >= 0:
            return first.receiver == POWER and not rests_on_erased
        if first.is_change or (rests_on_erased and not _is_simple(fit.cause)):
            return False
        return bool(_SNR_SHARES[0] < of_the_snr / slopes[0] < _SNR_SHARES[1])


class _Search:
    """For one cause that so far strikes with those `chances`, while the others stay as they are."""

    def __init__(self, evidence: Evidence, chances: Array) -> None:
        self._evidence, self._batch, self._contest = evidence, evidence.batch, _Contest(evidence)
        self.without_it = float(evidence.log_likelihood(evidence.passes(np.zeros(1), 0.0)))
        self._chances = 1 - evidence.spared * (1 - chances)

    @functools.cached_property
    def _heat(self) -> _Contest:
        return _Contest(self._evidence.sample(_SAMPLE_SIZE, self._chances))

    def _best(self, options: list[Cause]) -> _Fit:
        """Of many, only those that do best on a sample are fitted to all examples."""
        if len(options) > 2 * _FINALISTS and len(self._chances) > 2 * _SAMPLE_SIZE:
            options = [cause for cause, _ in self._heat.ranked(options)[:_FINALISTS]]
        return self._contest.ranked(options)[0][1]

    def _best_near(self, now: _Fit, options: list[Cause]) -> _Fit:
        """The best of `now` and of these."""
        best = self._best(options) if options else now
        return best if best.merit > now.merit + _WORTH_A_CHANGE else now

    def has_news_for(self, now: _Fit) -> bool:
        """Whether any example since the last search could tell it from its variants."""
        evidence = self._evidence
        is_telling = (abs(now.z) < _FAR) | (evidence.failed != (now.z > 0))
        return bool(np.sum(evidence.is_new & is_telling) >= _LEAST_FAILURES)

    def fitted(self, cause: Cause) -> _Fit:
        """The same features, with new coefficients and a new ceiling."""
        options = [dataclasses.replace(cause, ceiling=x) for x in _CEILINGS]
        fit = self._contest.ranked([cause, *options], 1)[0][1]
        if fit.merit == -np.inf and len(cause.features) > 1:
            return self.fitted(Cause(cause.features[:1], cause.coefficients[:2], cause.ceiling))
        return fit

    def new(self, leads: Sequence[parts.Part]) -> list[_Fit]:
        """For failures that the others do not explain: the best part, receiver and floor."""
        evidence, batch, fades = self._evidence, self._batch, self._batch.fades
        weights = evidence.failed * evidence.spared**2
        if weights.sum() < _LEAST_FAILURES:
            return []
        near, whole = batch[np.argsort(-weights, kind="stable")[:_NUM_NEAR]], variants.whole(fades)
        cuts = [*parts.slabs(fades), *parts.changes(fades)]
        of_parts = [whole.but(part=part) for part in (*leads, *zip(cuts))]
        found, of_the_whole = [], [whole, *variants.receivers(whole, near)]
        floors, uncoded = variants.floors(whole, near), variants.uncoded(whole, leads, near)
        for starts in filter(None, (of_parts, of_the_whole, list(floors), list(uncoded))):
            options = []
            for feature in starts:
                signs = [1] if feature.is_change else [-1, 1] if feature is whole else [-1]
                for sign, ceiling in itertools.product(signs, (1.0, 0.5)):
                    options.append(Cause((feature,), np.array([0.0, sign]), ceiling))
            found.append(self._best(options))
        return found

    def _near(self, now: _Fit) -> Batch:
        return self._batch[np.argsort(abs(now.z), kind="stable")[:_NUM_NEAR]]

    def _replaced(self, now: _Fit, firsts: Iterable[Feature]) -> _Fit:
        rest = now.cause.features[1:]
        options = [dataclasses.replace(now.cause, features=(x, *rest)) for x in firsts]
        return self._best_near(now, options)

    def _varied(self, now: _Fit) -> _Fit:
        for aspect in variants.ASPECTS:
            for _ in range(_MAX_MOVES):
                before = now
                now = self._replaced(now, aspect(now.cause.features[0], self._near(now)))
                if now is before or aspect not in variants.GRADUAL:
                    break
        return now

    def _extended(self, now: _Fit, others: Iterable[Feature]) -> _Fit:
        weights, options = _nearness(now.z), []
        columns = [feature.of(self._batch) for feature in now.cause.features]
        for other in others:
            values = other.of(self._batch)
            spreads = [np.cov(values - x, aweights=weights, ddof=0) for x in columns]
            if min(spreads) > _LEAST_DIFFERENCE_DB**2:
                coefficients = np.r_[now.cause.coefficients, 0]
                cause = Cause((*now.cause.features, other), coefficients, now.cause.ceiling)
                options.append(cause)
        return self._best_near(now, options)

    def _shortened(self, now: _Fit) -> _Fit:
        """Without a later feature, which may have become the first's impairment."""
        for index in range(len(now.cause.features) - 1, 0, -1):
            first, *rest = now.cause.features
            dropped, firsts = rest.pop(index - 1), [first]
            if (
                len(dropped.part) == 1
                and first.impairment is None
                and not (first.split or first.is_change or first.aimed_at)
            ):
                firsts += variants.with_impairment(first, dropped.part[0], self._near(now))
            coefficients = np.delete(now.cause.coefficients, 1 + index)
            options = [Cause((x, *rest), coefficients, now.cause.ceiling) for x in firsts]
            now = self._best_near(now, options)
        return now

    def _further_features(self, now: _Fit) -> Iterator[Feature]:
        fades = self._batch.fades
        whole = Feature(is_normalized=now.cause.features[0].is_normalized)
        yield from (whole, Feature(receiver=features.SNR))
        cuts = [*parts.changes(fades), *parts.equal_spans(fades, TX, fades.num_users)]
        cuts += [*parts.draws(fades), *parts.moments(fades), *parts.pieces_of_band(fades, 3)]
        yield from (whole.but(part=(cut,)) for cut in cuts)

    def with_directions_fitted(self, cause: Cause, num_steps: int) -> Cause:
        for index, feature in enumerate(cause.features):
            for cut in feature.part:
                if cut.meaning == parts.LEARNED and feature.split in ("", features.BEST_BEAM):
                    cause = refined(cause, index, cut.axis, self._evidence, num_steps)
        return cause

    def _refined(self, now: _Fit, num_steps: int) -> _Fit:
        cause = self.with_directions_fitted(now.cause, num_steps)
        return now if cause is now.cause else max(now, self.fitted(cause), key=lambda x: x.merit)

    def _guesses(self, now: _Fit, axis: int, weakest: Array) -> Iterator[Feature]:
        """The first feature through some of those directions."""
        feature, near = now.cause.features[0], self._near(now)
        known, size = parts.cut_along(feature.part, axis), len(weakest)
        bases = [
            weakest[:, :rank] for rank in range(1, min(size, _MAX_RANK + 1 if axis == TX else 2))
        ]
        if known is not None:
            basis = known.of(
                np.eye(size, dtype=complex).reshape(size, *[1] * axis, size, *[1] * (3 - axis))
            ).reshape(size, -1)
            basis = basis / np.linalg.norm(basis, axis=0)
            bases = [basis, *bases[:1], *([np.c_[basis, weakest[:, 0]]] if axis == TX else [])]
            if basis.shape[1] > 1:
                bases += [np.delete(basis, k, 1) for k in range(min(basis.shape[1], _MAX_RANK))]
        for basis in bases:
            if (rank := basis.shape[1]) > min(size - 1, _MAX_RANK):
                continue
            part = parts.with_cut(feature.part, Cut(axis, None, basis, parts.LEARNED))
            plain = feature.but(part=part, split="", num_groups=1, num_sets=1, which_set=None)
            if feature.receiver == POWER:
                yield plain
                if rank == 1:
                    continue
            streams = features.num_streams(plain, near)
            if feature.receiver != POWER:
                yield variants.with_receiver(plain, JOINT, 1, near, feature)
            if streams == rank > 1:
                yield variants.with_receiver(plain, LMMSE, rank, near, feature)
            if rank > 1:
                beams = plain.but(split=features.BEST_BEAM, num_groups=rank)
                yield variants.with_receiver(beams, JOINT, 1, near, feature)

    def _directed(self, now: _Fit) -> _Fit:
        """With new directions, along each axis on which the examples point to some."""
        for axis in (TX, RX, BAND, TIME):
            feature, fades = now.cause.features[0], self._batch.fades
            if fades.shape[axis] == 1 or feature.is_change or (axis == TX and feature.aimed_at):
                continue
            if axis in (RX, TX) and feature.impairment and feature.impairment.axis == axis:
                continue
            known = parts.cut_along(feature.part, axis)
            if axis in (RX, TX) and known and known.span and self._contest.rests_on_erased(now):
                continue  # Erasing these very antennas has shown that the link needs them.
            passes = self._evidence.passes(now.z, now.cause.ceiling)
            surprises = self._evidence.spared * (self._evidence.failed - (1 - passes))
            telling = np.argsort(-abs(surprises), kind="stable")[:_MAX_TELLING]
            surprises *= self._evidence.counts
            g = parts.view(
                parts.without(feature.part, axis), feature.matrices(self._batch[telling])
            )
            if (
                directions := telling_directions(
                    g, axis, surprises[telling], _SURE[now.cause.width_db > _WIDE_DB]
                )
            ) is None:
                continue
            unfitted = now._replace(merit=-np.inf)
            if axis in (RX, TX):
                tried = [
                    self._replaced(unfitted, [x]) for x in self._guesses(now, axis, directions)
                ]
            elif len(now.cause.features) < _MAX_FEATURES:  # Such as a late tap, which does harm.
                cut = Cut(axis, None, directions[:, -1:], parts.LEARNED)
                tried = [
                    self._extended(unfitted, [Feature((cut,), is_normalized=feature.is_normalized)])
                ]
            else:
                continue
            tried = [self._refined(each, _FIRST_STEPS) for each in tried if each is not unfitted]
            for each in sorted(tried, key=lambda each: -each.merit)[:2]:
                if (each := self._refined(each, _MORE_STEPS)).merit > now.merit + _WORTH_A_CHANGE:
                    now = each
        return now

    def _with_one_beam(self, now: _Fit) -> _Fit:
        """The best of several beams can mimic one fixed beam, and then seems rarer than that is."""
        unfitted = now._replace(merit=-np.inf)
        single = self._replaced(
            unfitted, variants.single_beams(now.cause.features[0], self._near(now))
        )
        if single is unfitted:
            return now
        single = self._refined(self._refined(single, _MORE_STEPS), _MORE_STEPS)
        return max(now, self._varied(single), key=lambda fit: fit.merit)

    def improved(self, now: _Fit) -> _Fit:
        now = self._refined(now, _MORE_STEPS)
        for _ in range(_MAX_PASSES):
            before = now.merit
            now = self._shortened(self._directed(self._varied(now)))
            if len(now.cause.features) < _MAX_FEATURES:
                now = self._extended(now, self._further_features(now))
            if now.merit < before + _WORTH_ANOTHER_PASS:
                break
            now = self._refined(self.fitted(now.cause), _FIRST_STEPS)
        return self._with_one_beam(now)


def _nearness(z: Array) -> Array:
    return 1 / (1 + z**2) ** 2


def _search_for(cause: Cause | None, others: Sequence[Cause], seen: Evidence) -> _Search:
    evidence = seen.beside(others)
    is_kept, chances = evidence.spared > _EXPLAINED, np.zeros(len(seen.failed))
    if cause is not None:
        z, chances = cause.score(seen.batch), cause.chance(seen.batch)
        explained = seen.failed * evidence.spared * causes.step(z)
        if explained @ ~seen.is_erased > _ENOUGH_FAILURES and len(cause.features[0].part) < 2:
            is_kept &= ~seen.is_erased  # They would bend it to fades that the channel never draws.
        far = np.flatnonzero(is_kept & (np.where(seen.failed, z, -z) > _FAR))
        stride, counts = max(len(far) // _NUM_FAR, 1), evidence.counts.copy()
        is_kept[far] = False
        is_kept[far[::stride]], counts[far] = True, stride * counts[far]
        evidence = dataclasses.replace(evidence, counts=counts)
    kept = np.flatnonzero(is_kept | (is_kept.sum() < _NUM_NEAR))
    return _Search(evidence[kept], chances[kept])


def _merit(known: Sequence[Cause], seen: Evidence) -> float:
    likelihood = causes.log_likelihoods(seen.beside(known).spared, seen.failed).sum()
    return float(likelihood) - sum(map(_price, known))


def _best_of(seen: Evidence, *options: list[Cause]) -> list[Cause]:
    """A search leaves out some examples, so its result is judged on all."""
    return max(filter(None, options), key=lambda each: _merit(each, seen), default=[])


def refitted(known: Sequence[Cause], seen: Evidence, searches: bool = False) -> list[Cause]:
    """Each in turn, beside the others. One that no longer earns its price is dropped."""
    found = list(known)
    for cause in sorted(known, key=lambda cause: -cause.width_db):
        others = [each for each in found if each is not cause]
        search = _search_for(cause, others, seen)
        fits = [search.fitted(cause)]
        if searches and search.has_news_for(fits[0]):
            fits.insert(0, search.improved(fits[0]))
        better = (fit.cause for fit in fits if fit.merit > -np.inf)
        options = [[each if x is cause else x for x in found] for each in better]
        found = _best_of(seen, *options, found, others)
    return found


def with_better_directions(cause: Cause, others: Sequence[Cause], seen: Evidence) -> Cause:
    """A sharp step cannot tell which way to move, so one fit starts from a blurred one."""
    search = _search_for(cause, others, seen)
    blurred = cause.coefficients * min(cause.width_db / _BLURRED_DB, 1)
    starts = cause, dataclasses.replace(cause, coefficients=blurred)
    fits = [search.fitted(search.with_directions_fitted(x, 2 * _MORE_STEPS)) for x in starts]
    near = [x for x in fits if abs(x.cause.step_db - cause.step_db) < _FURTHEST_MOVE_DB]
    best = max(near, key=lambda fit: fit.merit, default=None)
    return best.cause if best and best.merit > -np.inf else cause


def _with_another(known: list[Cause], seen: Evidence, leads: Sequence[parts.Part]) -> list[Cause]:
    """The same list, unless a further cause earns its price."""
    if len(known) >= MAX_CAUSES:
        return known
    search, options = _search_for(None, known, seen), [known]
    for fit in sorted(search.new(leads), key=lambda fit: -fit.merit):
        if fit.merit > search.without_it - _CAUSE_PRICE:
            own = _search_for(fit.cause, known, seen)
            better = own.improved(own.fitted(fit.cause))
            options += [[*known, each.cause] for each in (better, fit) if each.merit > -np.inf]
            if (
                better.merit > own.without_it + _WORTH_ANOTHER_PASS
                and better.cause.width_db < _WIDE_DB
            ):
                break  # The other starts would find the same.
    return _best_of(seen, *options)


def _with_more(known: list[Cause], seen: Evidence, leads: Sequence[parts.Part]) -> list[Cause]:
    if (found := _with_another(known, seen, leads)) is known or len(found) == len(known):
        return known
    return _with_another(refitted(found, seen, searches=len(found) > 1), seen, leads)


def _without_replaced(known: list[Cause], seen: Evidence) -> list[Cause]:
    """Two causes may share the failures that one would explain, once it is fitted alone."""
    for index in reversed(range(len(known))):
        if index < len(known):
            known = _best_of(seen, known, refitted(known[:index] + known[index + 1 :], seen))
    return known


def _with_wide_ones_anew(
    known: list[Cause], seen: Evidence, leads: Sequence[parts.Part]
) -> list[Cause]:
    """A greedy search may have taken a wrong turn early on."""
    for cause in [each for each in known if each.width_db > _WIDE_DB]:
        others = [each for each in known if each is not cause]
        if (search := _search_for(cause, others, seen)).has_news_for(search.fitted(cause)):
            known = _best_of(seen, known, _with_another(others, seen, leads))
    return known


def learn(known: Sequence[Cause], seen: Evidence, leads: Sequence[parts.Part] = ()) -> list[Cause]:
    """The causes of those failures. `leads` are parts of the channel that are under suspicion."""
    found = refitted(known, seen, searches=True)
    found = _with_more(_with_wide_ones_anew(found, seen, leads), seen, leads)
    if seen.is_erased[-1]:  # An old cause may have bent to take the failures of a new one.
        found = _best_of(seen, found, _with_more(list(known), seen, leads))
    return _without_replaced(found, seen)
