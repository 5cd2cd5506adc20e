"""One round: a new pool for each cause, the link sent over fades from them, and over plain ones.

One pool for two causes would lose one of them. With a pool for each, a fade could be counted twice.
So a failure counts for a cause only by that cause's part in its chance. The parts add up to 1 on
every fade, and the sum over the causes has no bias, however wrong they are.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from .... import _threads
from ...._array import Array
from ...._pools.fades import Fades
from ...._pools.strata import fill_strata
from ...engine.jobs import Kind, seeds_for
from ...statistics.rounds import RoundTotals
from ...statistics.totals import ErrorTotals, Totals, each_added, joined_by
from ..link import CHANGING_DRAWS, Link, send_all
from .aim import Aim, Target, scoring_of
from .causes import WIDENING, cautious_step, step
from .choice import choose_fades
from .study import new_seeds

_TAIL = -2.0  # The scores below this are the tail of a cause's step.


@dataclass
class OfACause(Totals):
    """Its part of the block error rate, and the failures on its fades and in its step's tail."""

    blocks: RoundTotals = field(default_factory=RoundTotals)
    failures: float = 0.0
    expected: float = 0.0
    tail_failures: float = 0.0
    tail_expected: float = 0.0  # By its cautious step.


@dataclass
class Steered(Totals):
    """Sums over rounds."""

    examples: int = 0
    blocks: RoundTotals = field(default_factory=RoundTotals)
    bits: RoundTotals = field(default_factory=RoundTotals)
    by_cause: list[OfACause] = field(default_factory=list, metadata=joined_by(each_added))
    plain_blocks: ErrorTotals = field(default_factory=ErrorTotals)
    obstacle: str = field(default="", metadata=joined_by(max))


class _Chosen(NamedTuple):
    """Fades from the pool of one cause."""

    white: Array
    scores: Array
    weights: Array
    parts: Array  # The cause's part in the chance of each.
    ancestors: Array
    num_ancestors: int


def _choose(
    target: Target, aim: Aim, fades: Fades, snr_db: float, rng: np.random.Generator
) -> _Chosen:
    scoring = scoring_of(target.cause, fades, snr_db)
    pool = fill_strata(scoring, fades, target.pool_size, rng, target.strata)
    taken, weights = choose_fades(pool.weights, pool.scores, target.examples, rng)
    white, own = pool.white(taken), pool.scores[taken]
    scores = [
        own if x is target else scoring_of(x.cause, fades, snr_db)(white) for x in aim.targets
    ]
    parts = special.softmax(special.log_ndtr(np.array(scores) / WIDENING), 0)
    index = next(i for i, each in enumerate(aim.targets) if each is target)
    return _Chosen(white, own, weights, parts[index], pool.ancestors[taken], pool.num_ancestors)


def _choose_all(
    link: Link, snr_db: float, aim: Aim, rng: np.random.Generator
) -> tuple[Fades, list[_Chosen]]:
    fades = link.fades(aim.usage)
    assert fades is not None
    with _threads.one_blas_thread():
        return fades, [_choose(target, aim, fades, snr_db, rng) for target in aim.targets]


def bad_fades(link: Link, snr_db: float, aim: Aim, rng: np.random.Generator) -> Array:
    """Those of one round, as the link takes them."""
    fades, chosen = _choose_all(link, snr_db, aim, rng)
    return fades.for_link(rng.permutation(np.concatenate([each.white for each in chosen])))


def _totals(chosen: list[_Chosen], shares: list[Array]) -> RoundTotals:
    """The pools are independent, so their variances add up."""
    each = [
        RoundTotals.of(x.weights * x.parts * own, x.ancestors, x.num_ancestors)
        for x, own in zip(chosen, shares, strict=True)
    ]
    total = sum(each, RoundTotals())
    fewest = min(x.ancestors for x in each)
    return RoundTotals([sum(total.estimates)], total.variance, total.largest, fewest)


def run_round(link: Link, snr_db: float, index: int, examples: int, aim: Aim) -> Steered:
    rng = np.random.default_rng(seeds_for(link.seed, ROUND.name, snr_db, index))
    fades, chosen = _choose_all(link, snr_db, aim, rng)
    ends = np.cumsum([len(each.white) for each in chosen])
    white = np.concatenate(
        [*(each.white for each in chosen), fades.plain(rng, examples - ends[-1])]
    )
    errors = send_all(link, snr_db, new_seeds(link, rng, examples), fades.for_link(white))
    blocks = np.split(errors.blocks / errors.blocks_per_example, ends)[:-1]
    bits = np.split(errors.bits / errors.bits_per_example, ends)[:-1]
    by_cause = []
    for target, each, shares in zip(aim.targets, chosen, blocks, strict=True):
        in_tail, ceiling = each.parts * (each.scores < _TAIL), target.cause.ceiling
        by_cause.append(
            OfACause(
                blocks=_totals([each], [shares]),
                failures=float(each.parts @ (shares > 0)),
                expected=float(ceiling * each.parts @ step(each.scores)),
                tail_failures=in_tail @ (shares > 0),
                tail_expected=ceiling * in_tail @ cautious_step(each.scores),
            )
        )
    return Steered(
        examples=examples,
        blocks=_totals(chosen, blocks),
        bits=_totals(chosen, bits),
        by_cause=by_cause,
        plain_blocks=errors.counted(slice(ends[-1], None)).blocks,
        obstacle="" if errors.usage == aim.usage else errors.usage.obstacle or CHANGING_DRAWS,
    )


ROUND = Kind("round of causes", run_round, Steered)
