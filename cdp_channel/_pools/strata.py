"""Pools that lose no member of an ensemble.

The bad fades of a weak member may fill the first levels of a pool, while a strong member with
deeper fades decides the rate. That one then has no survivor. So the members are sorted into strata
by their typical score, and each stratum has its own levels. A channel without an ensemble has one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._array import Array
from .fades import Fades
from .pool import Level, Levels, Pool, Scoring, fill_pool, most_fades

_NUM_REFERENCES = 3  # Fades that are the same for all members, whose mean score is the typical one.
_MAX_STRATA = 12
_FADES_TO_SORT, MAX_FIRST_FADES = 1024, 4096
_LEAST_SIZE = 48
_FIRST_OF_EACH_MEMBER = 5 / 8  # A few rounds then hold enough of the rarest to be trusted.
# A level is kept if its probability is above this share of its stratum's rate, and of the whole.
_OF_ITS_OWN, _OF_THE_WHOLE = 0.4, 0.01


class Stratum(NamedTuple):
    """Users' checkpoints hold these fields in this order."""

    limit: float  # It holds the members with a typical score up to this, past the stratum before.
    levels: list[Level]
    share: float = 1.0  # Of a whole pool's fades on each level.


def _typical_scores(scoring: Scoring, fades: Fades, white: Array) -> Array:
    references = fades.plain(np.random.default_rng(0), _NUM_REFERENCES)
    return np.mean([scoring(np.where(fades.is_choice, white, each)) for each in references], 0)


def _limits(scoring: Scoring, fades: Fades, rng: np.random.Generator) -> list[float]:
    """Few members have a stratum each. Many are sorted into steps of a member's own spread."""
    if not fades.is_choice.any():
        return [math.inf]
    white = fades.plain(rng, min(_FADES_TO_SORT, most_fades(fades)))
    typical = _typical_scores(scoring, fades, white)
    spread, ordered = float(np.std(scoring(white) - typical)), np.sort(typical)
    gaps = np.flatnonzero(np.diff(ordered) > 1e-3 * spread)
    if len(gaps) >= _MAX_STRATA:
        step = max(spread, np.ptp(ordered) / _MAX_STRATA * 1.001)
        gaps = np.flatnonzero(np.diff((ordered - ordered[0]) // step))
    return [*((ordered[gaps] + ordered[gaps + 1]) / 2).tolist(), math.inf]


def _pools(
    scoring: Scoring,
    fades: Fades,
    size: int,
    rng: np.random.Generator,
    strata: Sequence[tuple[float, Levels, float]],
    keeps_white: bool,
    least_first: int = 0,
) -> list[Pool | None]:
    """The stratum with the worst typical fades is filled first."""
    size = min(size, most_fades(fades))
    # With many members, more first fades save calls of the link.
    wanted = max(_FIRST_OF_EACH_MEMBER / fades.rarest_member, least_first)
    count = int(np.clip(wanted, size, max(size, min(MAX_FIRST_FADES, most_fades(fades)))))
    white, places = fades.plain(rng, count), np.zeros(count, int)
    if len(strata) > 1:
        places = np.searchsorted([x[0] for x in strata], _typical_scores(scoring, fades, white))
    pools: list[Pool | None] = [None] * len(strata)
    for place, (_, levels, share) in reversed(list(enumerate(strata))):
        if (own := np.flatnonzero(places == place)).size:
            start = white[own], own.size / count, max(round(share * size), min(_LEAST_SIZE, size))
            pool = fill_pool(scoring, fades, *start, rng, levels, keeps_white)
            pools[place] = Pool(*pool[:3], own[pool.ancestors], count, *pool[5:])
    return pools


def _joined(pools: list[Pool | None]) -> Pool:
    filled = [pool for pool in pools if pool is not None]
    scores, weights, ancestors = (np.concatenate([x[i] for x in filled]) for i in (1, 2, 3))
    white = [level for pool in filled for level in pool.white_by_level]
    return Pool(white, scores, weights, ancestors, filled[0].num_ancestors, [], [])


def fill_strata(
    scoring: Scoring,
    fades: Fades,
    size: int,
    rng: np.random.Generator,
    strata: Sequence[Stratum],
    keeps_white: bool = True,
    least_first: int = 0,
) -> Pool:
    """With `size` fades on each level. It may start from more, and from at least `least_first`."""
    return _joined(_pools(scoring, fades, size, rng, strata, keeps_white, least_first))


class Survey:
    """A tuning run's `pool`, which goes on in each stratum until `is_deep_enough`."""

    def __init__(
        self,
        scoring: Scoring,
        fades: Fades,
        size: int,
        rng: np.random.Generator,
        is_deep_enough: Callable[[float, float], bool],
        keeps_white: bool = True,
    ) -> None:
        self._limits = _limits(scoring, fades, rng)
        share = len(self._limits) ** -0.5
        strata = [(limit, is_deep_enough, share) for limit in self._limits]
        self._pools = _pools(scoring, fades, size, rng, strata, keeps_white)
        self.pool = _joined(self._pools)

    def forget_fades(self) -> None:
        """Free their white numbers. Their scores and weights stay."""
        for pool in filter(None, [self.pool, *self._pools]):
            pool.white_by_level.clear()

    def strata(self, chance: Callable[[Array], Array], whole_rate: float = 0.0) -> list[Stratum]:
        """For rounds, if a fade with a given score counts with that `chance`."""
        rates = [_least_rate(pool, chance) for pool in self._pools]
        whole_rate, found = max(whole_rate, sum(rates)), []
        for limit, pool, rate in zip(self._limits, self._pools, rates, strict=True):
            least = max(_OF_ITS_OWN * rate, _OF_THE_WHOLE * whole_rate)
            passed = [] if pool is None else zip(pool.levels, pool.probabilities, strict=True)
            levels = [level for level, probability in passed if probability >= least]
            found.append(
                Stratum(limit, levels, math.sqrt(rate / max(rates)) if any(rates) else 1.0)
            )
        return found


def sturdy_sum(terms: Array) -> float:
    """Without the largest, as one fade that came early by luck may outweigh all the rest."""
    return float(terms.sum() - terms.max())


def _least_rate(pool: Pool | None, chance: Callable[[Array], Array]) -> float:
    return 0.0 if pool is None else sturdy_sum(pool.weights * chance(pool.scores))
