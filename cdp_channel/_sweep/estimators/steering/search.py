"""The search for a better form of one cause, one aspect at a time, while the others stay."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...._array import Array
from ...._pools.fades import Batch
from . import causes, features, parts, variants
from .causes import Cause, Evidence
from .contest import Contest, Fit, nearness
from .directions import refined, telling_directions
from .features import POWER, Feature
from .parts import BAND, RX, TIME, TX, Cut
from .streams import JOINT, LMMSE

_MAX_FEATURES = 3
_CEILINGS = 1.0, 0.75, 0.5, 0.25
_WORTH_A_CHANGE = 1.0  # In log-likelihood.
WORTH_ANOTHER_PASS = 10.0
_EXPLAINED = 0.02  # An example that the other causes spare less often says nothing about this one.
_FAR, _NUM_FAR = 6.0, 160  # Of the examples whose score rightly lies this far out, few are kept.
_NUM_NEAR = 32  # Examples near the step, on which a feature's level is set.
_LEAST_DIFFERENCE_DB = 1.0  # Two features of one cause must differ by this, rms.
_SAMPLE_SIZE, _FINALISTS = 192, 3  # The examples of a first round, and the variants that pass it.
_MAX_MOVES, _MAX_PASSES = 6, 3
_FIRST_STEPS, _MORE_STEPS = 5, 15  # In the fit of a direction.
_BLURRED_DB, _FURTHEST_MOVE_DB = 2.5, 6.0  # Of a step, while only its directions are fitted.
_MAX_RANK = 4
_MAX_TELLING = 384  # The most surprising examples, from which directions are guessed.
# Standard deviations by which those must point to some: for a narrow step, and for a wide one.
_SURE, WIDE_DB = (3.5, 0.5), 1.2
_ENOUGH_FAILURES = 150  # On the channel's own fades, for a cause to be fitted to those alone.
_LEAST_FAILURES = 2.5  # That no cause explains, for a new one to be tried.


class Search:
    """For one cause that so far strikes with those `chances`, while the others stay as they are."""

    def __init__(self, evidence: Evidence, chances: Array, others: Sequence[Cause]) -> None:
        self._evidence, self._batch, self._contest = evidence, evidence.batch, Contest(evidence)
        self._known_beams = causes.known_beams(others)
        self.without_it = float(evidence.log_likelihood(evidence.passes(np.zeros(1), 0.0)))
        self._chances = 1 - evidence.spared * (1 - chances)

    @functools.cached_property
    def _first_round(self) -> Contest:
        return Contest(self._evidence.sample(_SAMPLE_SIZE, self._chances))

    def _best(self, options: list[Cause]) -> Fit:
        """Of many, only those that do best on a sample are fitted to all examples."""
        if len(options) > 2 * _FINALISTS and len(self._chances) > 2 * _SAMPLE_SIZE:
            options = [cause for cause, _ in self._first_round.ranked(options)[:_FINALISTS]]
        return self._contest.ranked(options)[0][1]

    def _best_near(self, now: Fit, options: list[Cause]) -> Fit:
        """The best of `now` and of these."""
        best = self._best(options) if options else now
        return best if best.merit > now.merit + _WORTH_A_CHANGE else now

    def has_news_for(self, now: Fit) -> bool:
        """Whether any example since the last search could tell it from its variants."""
        evidence = self._evidence
        is_telling = (abs(now.z) < _FAR) | (evidence.failed != (now.z > 0))
        return bool(np.sum(evidence.is_new & is_telling) >= _LEAST_FAILURES)

    def fitted(self, cause: Cause) -> Fit:
        """The same features, with new coefficients and a new ceiling."""
        options = [dataclasses.replace(cause, ceiling=x) for x in _CEILINGS]
        fit = self._contest.ranked([cause, *options], 1)[0][1]
        if fit.merit == -np.inf and len(cause.features) > 1:
            return self.fitted(Cause(cause.features[:1], cause.coefficients[:2], cause.ceiling))
        return fit

    def new(self, leads: Sequence[parts.Part]) -> list[Fit]:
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

    def _near(self, now: Fit) -> Batch:
        return self._batch[np.argsort(abs(now.z), kind="stable")[:_NUM_NEAR]]

    def _replaced(self, now: Fit, firsts: Iterable[Feature]) -> Fit:
        rest = now.cause.features[1:]
        options = [dataclasses.replace(now.cause, features=(x, *rest)) for x in firsts]
        return self._best_near(now, options)

    def _varied(self, now: Fit) -> Fit:
        for aspect in variants.ASPECTS:
            for _ in range(_MAX_MOVES):
                before = now
                now = self._replaced(now, aspect(now.cause.features[0], self._near(now)))
                if now is before or aspect not in variants.GRADUAL:
                    break
        return now

    def _extended(self, now: Fit, others: Iterable[Feature]) -> Fit:
        weights, options = nearness(now.z), []
        columns = [feature.of(self._batch) for feature in now.cause.features]
        for other in others:
            values = other.of(self._batch)
            spreads = [np.cov(values - x, aweights=weights, ddof=0) for x in columns]
            if min(spreads) > _LEAST_DIFFERENCE_DB**2:
                coefficients = np.r_[now.cause.coefficients, 0]
                cause = Cause((*now.cause.features, other), coefficients, now.cause.ceiling)
                options.append(cause)
        return self._best_near(now, options)

    def _shortened(self, now: Fit) -> Fit:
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

    def _further_features(self, now: Fit) -> Iterator[Feature]:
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

    def _refined(self, now: Fit, num_steps: int) -> Fit:
        cause = self.with_directions_fitted(now.cause, num_steps)
        return now if cause is now.cause else max(now, self.fitted(cause), key=lambda x: x.merit)

    def _guesses(self, now: Fit, axis: int, weakest: Array) -> Iterator[Feature]:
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

    def _directed(self, now: Fit) -> Fit:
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
                    g, axis, surprises[telling], _SURE[now.cause.width_db > WIDE_DB]
                )
            ) is None:
                continue
            unfitted = Fit(now.cause, -np.inf, now.z)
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

    def _with_other_beams(self, now: Fit) -> Fit:
        """Some beams mimic others, and then seem rarer. The true ones win only once fitted."""
        feature, near = now.cause.features[0], self._near(now)
        firsts = [
            *variants.single_beams(feature, near),
            *variants.further_layers(feature, self._known_beams, near),
        ]
        unfitted = Fit(now.cause, -np.inf, now.z)
        if (other := self._replaced(unfitted, firsts)) is unfitted:
            return now
        other = self._refined(self._refined(other, _MORE_STEPS), _MORE_STEPS)
        return max(now, self._varied(other), key=lambda fit: fit.merit)

    def improved(self, now: Fit) -> Fit:
        now = self._refined(now, _MORE_STEPS)
        for _ in range(_MAX_PASSES):
            before = now.merit
            now = self._shortened(self._directed(self._varied(now)))
            if len(now.cause.features) < _MAX_FEATURES:
                now = self._extended(now, self._further_features(now))
            if now.merit < before + WORTH_ANOTHER_PASS:
                break
            now = self._refined(self.fitted(now.cause), _FIRST_STEPS)
        return self._with_other_beams(now)


def search_for(cause: Cause | None, others: Sequence[Cause], seen: Evidence) -> Search:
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
    return Search(evidence[kept], chances[kept], others)


def with_better_directions(cause: Cause, others: Sequence[Cause], seen: Evidence) -> Cause:
    """A sharp step cannot tell which way to move, so one fit starts from a blurred one."""
    search = search_for(cause, others, seen)
    blurred = cause.coefficients * min(cause.width_db / _BLURRED_DB, 1)
    starts = cause, dataclasses.replace(cause, coefficients=blurred)
    fits = [search.fitted(search.with_directions_fitted(x, 2 * _MORE_STEPS)) for x in starts]
    near = [x for x in fits if abs(x.cause.step_db - cause.step_db) < _FURTHEST_MOVE_DB]
    best = max(near, key=lambda fit: fit.merit, default=None)
    return best.cause if best and best.merit > -np.inf else cause
