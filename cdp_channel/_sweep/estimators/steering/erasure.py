"""Fades in which one part of the channel is all but erased, and which no known cause minds.

Such a fade enters no estimate, so it need not be one that the channel is likely to draw.

Once a fade's other numbers are fixed, such as its member, its speed and the phases of its rays, it
is linear in its Gaussian ones. So for a few such bases, the least change that erases a part is
found by ridge regression. That weakens the rest of the channel too, which is then scaled until the
known causes spare the fade. If the link fails even so, it is for want of that part.

Some parts cannot be erased without all the rest, such as one subcarrier of a nearly flat channel.
They are left alone if the channel is hardly ever that weak. But a narrow piece of the band, or one
of several draws, may hold a header on one pair of antennas, so it is enough there that one pair is
that weak. If the link can do without any one receive antenna, erasing those finds that header. What
is left to find then uses all of them, and they must be that weak together. Beams are always erased,
however much power goes with them, as the link may need just one of them.

A channel of rays alone has no Gaussian numbers. Its phases are turned by a random search.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ...._array import Array
from ...._pools.fades import Batch, Fades, examples_last, power
from . import parts
from .causes import Cause, highest_score
from .features import Feature

SAFE = -3.5  # A known cause whose score is below this does not foresee a failure.

_DEPTHS_DB = -25.0, -50.0, -85.0  # A deeper erasure takes more of the rest with it.
_GAINS_DB, _GAINS_IF_NARROW_DB = np.arange(-50.0, 21.0, 5.0), np.arange(-50.0, 41.0, 5.0)
# Past the least gain that is safe. With little margin, a code fails for any burst of erasures. But
# the part must stay well below what the rest needs.
_MARGINS_DB, _BELOW_THE_REST_DB = (3.0, 12.0), 30.0
_DEEP_ENOUGH_DB = -100.0  # Past that, the rest is weakened no more than it has to be.
_NUM_BASES, _MAX_MEMBERS, _DRAWS_FOR_MEMBERS = 3, 6, 256
_MAX_DIRECTIONS, _MAX_ENTRIES = 2048, 2**24  # In which the fade is changed, and their matrices.
_HARDLY_EVER, _DRAWS_FOR_POWER = 1e-6, 512
_RANDOM_STEPS, _MAX_ANTENNAS = 160, 16


class Erased(NamedTuple):
    """Adding `a × back` to `white` brings the part back to about `a` times a usual strength."""

    white: Array
    back: Array
    rest: Array  # The Gaussian numbers of `white` that carry the rest of the channel.
    is_safe: Array  # Whether the known causes spare it.

    def safe(self) -> Erased:
        return Erased(*(column[self.is_safe] for column in self))


class _Base(NamedTuple):
    white: Array  # Its Gaussian numbers are 0.
    directions: Array | None  # [directions, Gaussian numbers]. None stands for each number alone.
    jacobian: Array  # [directions, rows, columns, times, frequencies]
    least_power: float  # Of its scatter. That is weaker with a probability of under `_HARDLY_EVER`.
    least_of_a_column: float  # The same for one transmit antenna,
    least_of_a_pair: float  # and for one pair of antennas.


def _least_power(powers: Array) -> float:
    """From a gamma distribution, for `powers` [draws] or [draws, rows, columns]."""
    powers = powers.astype(float) + 1e-30
    diversity = np.median(powers.mean(0) ** 2 / (powers.var(0) + 1e-90))
    return float(powers.mean() * special.gammaincinv(diversity, _HARDLY_EVER) / diversity)


def _real_rows(h: Array) -> Array:
    columns = examples_last(h).reshape(-1, len(h))
    return np.concatenate([columns.real, columns.imag], dtype=float).T


class Eraser:
    def __init__(self, fades: Fades, rng: np.random.Generator) -> None:
        self._fades = fades
        self._gaussian = np.flatnonzero(fades.is_gaussian)
        entries = max(math.prod(fades.shape), fades.width // 2)
        most = min(_MAX_DIRECTIONS, _MAX_ENTRIES // entries)
        affordable = _MAX_ENTRIES // (entries * max(min(most, len(self._gaussian)), 1))
        whites = self._other_numbers(max(affordable, 1), rng)
        bases = [self._base(white[None], most, rng) for white in whites if self._gaussian.size]
        self._bases = [base for base in bases if base.jacobian.any()]
        rows = np.arange(fades.shape[parts.RX])[:_MAX_ANTENNAS]
        self._without_an_antenna = fades.matrices(fades.plain(rng, len(rows))).copy()
        self._without_an_antenna[rows, rows] = 0

    def _other_numbers(self, most: int, rng: np.random.Generator) -> Array:
        """For each base. The members of an ensemble are different ones, from weak to strong."""
        fades = self._fades
        white = fades.plain(rng, _DRAWS_FOR_MEMBERS if fades.is_choice.any() else _NUM_BASES)
        chosen = np.arange(1 if fades.is_gaussian.all() else min(_NUM_BASES, most))
        if fades.is_choice.any():
            alike = np.where(fades.is_choice, white, white[0])
            powers = fades.apply(lambda h: power(h).mean((1, 2, 3, 4)), alike)
            members = np.unique(np.log(powers + 1e-35).round(4), return_index=True)[1]
            places = np.linspace(0, len(members) - 1, min(len(members), _MAX_MEMBERS, most))
            chosen = members[np.rint(places).astype(int)]
        return np.where(fades.is_gaussian, 0, fades.linear(white[chosen]))

    @property
    def num_bases(self) -> int:
        return len(self._bases)

    @property
    def is_linear(self) -> bool:
        return bool(self._bases)

    def _base(self, white: Array, most: int, rng: np.random.Generator) -> _Base:
        fades, size = self._fades, len(self._gaussian)
        directions = None
        if size > most:
            directions = rng.standard_normal((most, size), np.float32) / np.float32(most**0.5)
        moved = np.repeat(white, min(size, most), 0)
        moved[:, self._gaussian] = np.eye(size) if directions is None else directions
        jacobian = fades.apply(lambda h: h, moved)
        jacobian -= fades.matrices(white)
        jacobian = Batch.at(fades, jacobian, 0.0).h  # In the order in which parts are cut fast.
        rays, plain = fades.matrices(white), fades.plain(rng, _DRAWS_FOR_POWER) * fades.is_gaussian
        powers = fades.apply(lambda h: power(h - rays).mean((3, 4)), white + plain)
        least = map(_least_power, (powers.mean((1, 2)), powers.mean(1), powers))
        return _Base(white, directions, jacobian, *least)

    def _reach(
        self, base: _Base, part: parts.Part, known: Sequence[Cause], snr_db: float
    ) -> tuple[float, Array]:
        """How weak the rest may become as that part is erased, and the gains to make up for it."""
        if part and not parts.without_learned(part):
            return 0.0, _GAINS_DB
        time, band = (parts.cut_along(part, axis) for axis in (parts.TIME, parts.BAND))
        is_a_draw = time and time.span in [cut.span for cut in parts.draws(self._fades)]
        if not (is_a_draw or parts.is_narrow(band, self._fades)):
            return base.least_power, _GAINS_DB
        if self._fades.shape[parts.RX] > 1 and not parts.cut_along(part, parts.RX):
            batch = Batch.at(self._fades, self._without_an_antenna, snr_db + _GAINS_DB[-1])
            if (highest_score(known, batch) < SAFE).all():
                return base.least_of_a_column, _GAINS_IF_NARROW_DB
        return base.least_of_a_pair, _GAINS_IF_NARROW_DB

    def _candidates(self, base: _Base, part: parts.Part, plain: Array) -> list[tuple[Array, Array]]:
        """For each depth: what cancels the rays in the part, and the scatter that is left."""
        fades, rows = self._fades, _real_rows(parts.view(part, base.jacobian))
        h = fades.matrices(np.r_[base.white, base.white + plain])
        h[1:] -= h[:1]
        wanted, is_wide = _real_rows(parts.view(part, h)), rows.shape[1] > len(rows)
        gram = rows @ rows.T if is_wide else rows.T @ rows
        right_side = rows @ wanted.T if is_wide else wanted.T
        norm, identity = np.linalg.norm(gram), np.eye(len(gram))
        damped = (gram + (norm * 10 ** (x / 10) + 1e-30) * identity for x in _DEPTHS_DB)
        solved = np.hstack([linalg.cho_solve(linalg.cho_factor(x), right_side) for x in damped])
        changes = self._as_white(base, (solved if is_wide else rows @ solved).T)
        return [(base.white - x[:1], plain - x[1:]) for x in np.split(changes, len(_DEPTHS_DB))]

    def _as_white(self, base: _Base, steps: Array) -> Array:
        """From steps along the directions of that base."""
        steps = steps.astype(np.float32)
        changes = np.zeros((len(steps), self._fades.width), np.float32)
        changes[:, self._gaussian] = steps if base.directions is None else steps @ base.directions
        return changes

    def _by_regression(
        self, base: _Base, part: parts.Part, plain: Array, known: Sequence[Cause], snr_db: float
    ) -> Erased:
        fades, (least_power, tried_db) = self._fades, self._reach(base, part, known, snr_db)
        gains = (10 ** (tried_db / 20)).astype(np.float32)
        count, plain = len(plain), plain * fades.is_gaussian
        white, back, rest = np.zeros((3, *plain.shape), np.float32)
        erased = Erased(white, back, rest, np.zeros(count, bool))
        least_db, examples = np.full(count, np.inf), np.arange(count)
        feature = Feature(part, is_normalized=any(x.features[0].is_normalized for x in known))
        is_rough = parts.has_learned(part)  # The rest leaks into the true direction.
        for fixed, free in self._candidates(base, part, plain):
            h = fades.matrices(np.r_[fixed, fixed + free])
            if power(h[1:] - h[0]).mean() < least_power:
                continue
            scaled = h[0] + gains[:, None, None, None, None, None] * (h[1:] - h[0])
            batch = Batch.at(fades, scaled.reshape(-1, *fades.shape), snr_db)
            is_safe = (highest_score(known, batch) < SAFE).reshape(len(gains), count)
            powers_db = np.where(is_safe, feature.of(batch).reshape(is_safe.shape), np.inf)
            best = powers_db.argmin(0)
            is_better = powers_db[best, examples] < least_db
            part_db = powers_db[best, examples]
            rest_db = feature.but(part=()).of(batch[best * count + examples])
            margins_db = np.clip(rest_db - part_db - _BELOW_THE_REST_DB, *_MARGINS_DB)
            to_usual_db = np.minimum(-tried_db[best], _DEEP_ENOUGH_DB + snr_db - part_db)
            more_db = _MARGINS_DB[0] if is_rough else np.maximum(margins_db, to_usual_db)
            gains_db = tried_db[best] + more_db
            gain = (10 ** (gains_db / 20)).astype(np.float32)[:, None]
            erased.white[is_better] = (fixed + gain * free)[is_better]
            erased.rest[is_better] = (gain * free)[is_better]
            erased.back[is_better] = (plain - free)[is_better]
            least_db = np.minimum(least_db, part_db)
        erased.is_safe[:] = np.isfinite(least_db)
        return erased

    def _by_search(
        self, part: parts.Part, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Each fade keeps the steps that weaken the part, and adapts their size."""
        fades, feature = self._fades, Feature(part)
        white, steps = fades.plain(rng, count), np.full((count, 1), 0.3, np.float32)
        powers = np.full(count, np.inf)
        for _ in range(_RANDOM_STEPS):
            moved = white + steps * fades.plain(rng, count) * ~fades.is_choice
            new = feature.of(Batch.at(fades, fades.matrices(moved), 0.0))
            is_better = new < powers
            white[is_better], powers = moved[is_better], np.minimum(new, powers)
            steps = np.minimum(steps * np.where(is_better, 1.5, 0.85)[:, None], 1).astype(
                np.float32
            )
        return white, fades.plain(rng, count) * ~fades.is_choice / np.float32(4)

    def erased(
        self,
        part: parts.Part,
        count: int,
        known: Sequence[Cause],
        snr_db: float,
        rng: np.random.Generator,
    ) -> Erased:
        if not self._bases:
            white, back = self._by_search(part, count, rng)
            batch = Batch.at(self._fades, self._fades.matrices(white), snr_db)
            return Erased(white, back, np.zeros_like(back), highest_score(known, batch) < SAFE)
        each = math.ceil(count / len(self._bases))
        pieces = [
            self._by_regression(base, part, self._fades.plain(rng, each), known, snr_db)
            for base in self._bases
        ]
        return Erased(*(np.concatenate(column)[:count] for column in zip(*pieces, strict=True)))

    def scalable(self, h: Array) -> Erased:
        """The whole channel erased, such that `back` comes as near to those matrices as it can."""
        fades, base = self._fades, self._bases[len(self._bases) // 2]
        columns, wanted = (
            examples_last(x).reshape(-1, len(x))
            for x in (base.jacobian, np.r_[fades.matrices(base.white), h])
        )
        gram = np.add(*(x.T @ x for x in map(np.copy, (columns.real, columns.imag))))
        gram += np.linalg.norm(gram) * 10 ** (_DEPTHS_DB[1] / 10) * np.eye(len(gram))
        steps = linalg.cho_solve(linalg.cho_factor(gram), (wanted.conj().T @ columns).real.T)
        changes = self._as_white(base, steps.T)
        white = np.repeat(base.white - changes[:1], len(h), 0)
        return Erased(white, changes[1:], np.zeros_like(white), np.zeros(len(h), bool))
