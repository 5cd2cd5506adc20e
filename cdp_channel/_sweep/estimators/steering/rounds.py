"""One round: a new pool, the link sent over fades from it, and over a few plain ones."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...._array import Array
from ...engine.jobs import Kind, seeds_for
from ...statistics.rounds import RoundTotals
from ...statistics.totals import ErrorTotals, Totals, joined_by
from ..link import CHANGING_DRAWS, Link, send_all
from .choice import choose_fades
from .tuning import Aim, new_seeds, pool_for

_PLAIN_SHARE = 1 / 8  # Of a round's examples. They look for failures that steering cannot see.


@dataclass
class Steered(Totals):
    """Sums over rounds."""

    examples: int = 0
    blocks: RoundTotals = field(default_factory=RoundTotals)
    bits: RoundTotals = field(default_factory=RoundTotals)
    plain_blocks: ErrorTotals = field(default_factory=ErrorTotals)
    obstacle: str = field(default="", metadata=joined_by(max))


def bad_fades(link: Link, snr_db: float, aim: Aim, count: int, rng: np.random.Generator) -> Array:
    assert aim.score and aim.step
    pool = pool_for(link.fades(aim.usage), aim.score, aim.levels, rng)
    return pool.white(choose_fades(pool, aim.step, snr_db, count, rng)[0])


def run_round(link: Link, snr_db: float, index: int, examples: int, aim: Aim) -> Steered:
    assert aim.score and aim.step
    rng = np.random.default_rng(seeds_for(link.seed, ROUND.name, snr_db, index))
    probes, count = link.fades(aim.usage), examples - round(_PLAIN_SHARE * examples)
    pool = pool_for(probes, aim.score, aim.levels, rng)
    taken, weights = choose_fades(pool, aim.step, snr_db, count, rng)
    plain = rng.standard_normal((examples - count, probes.width), np.float32)
    errors = send_all(link, snr_db, new_seeds(link, rng), np.r_[pool.white(taken), plain])
    blocks, bits = (
        RoundTotals.of(weights * x[:count] / size, pool.ancestors[taken], pool.num_ancestors)
        for x, size in zip(errors[:2], errors[2:4], strict=True)
    )
    obstacle = "" if errors.usage == aim.usage else errors.usage.obstacle or CHANGING_DRAWS
    return Steered(examples, blocks, bits, errors.counted(slice(count, None)).blocks, obstacle)


ROUND = Kind("round", run_round, Steered)
