"""Rare fades for training: a pool that is filled once, and draws that mix it with plain fades.

A fade's score is its lack of capacity over a grid. Let `P` be the probability of a worse one. The
rare draws have the channel's density times the "boost"

    b = 1 / (Z max(P, down_to)),

where `Z` makes the mean of `b` 1. So they are spread evenly over the decades of `P`. If they are
the share `s` of all draws, a fade has the weight `1 / (1 - s + s b)`, whichever way it came. A
plain draw that happens to be deep must not weigh 1, so each draw is scored as it is made.

That score also serves to vary the pool's fades. Each takes one step as in `pool.py`, which is kept
with the chance `b' / b` (Metropolis). This leaves their distribution as it is.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .. import _threads
from .._array import Array
from .._backends import Ops, Random, Size, Tensor, numpy_ops
from .._capacity.rates import matrix_capacity
from .._fading.generator import FadingGenerator
from .._fading.link_parameters import alias_table
from .._fading.start import realize
from .._fading.white import Extent, WhiteNumbers
from .._model.links import Links
from .fades import Fades
from .pool import NUM_MOVES, Pool, Scoring, most_fades
from .probes import over_extents, probes_of
from .strata import MAX_FIRST_FADES, Stratum, Survey, fill_strata

LEAST_DOWN_TO = 1e-9

_SNR = 100.0  # Linear, at the channel's mean power, for the capacity.
_KEPT_BYTES, _ROUND_BYTES = 10**8, 2**25  # Of white numbers. A framework may copy the first.
_LEAST_KEPT, _MAX_KEPT = 1000, 2**17
_SURVEY_SIZE, _LEAST_SIZE, _MAX_SIZE = 256, 64, 2048  # Fades on each level, in one round.
# The same over all rounds. Between these, they are as many as `_WORK` allows. That counts the white
# numbers and the matrices' entries of every fade that is scored, and takes some five seconds.
_LEAST_TOTAL, _MAX_TOTAL = 2**11, 2**15
_WORK, _WORK_OF_AN_ENTRY = 1.0e9, 2.0
_DRAWS_OF_EACH_MEMBER, _MAX_ROUNDS = 20, 128
_NUM_BINS, _LEAST_BIN = 4096, 1e-4  # Of the score. Libraries round it differently within that.
_LEAST_STEP, _MAX_STEP = 0.02, 0.8


def _lack_of_capacity(xp: Ops, h: Tensor, snr: float) -> Tensor:
    """[examples], for `h` [examples, rows, columns, times, frequencies]."""
    count, rows, columns, times, frequencies = xp.shape(h)
    real_dtype = "float32" if xp.dtype(h) == "complex64" else "float64"
    h = xp.transpose(xp.reshape(h, [count, rows, columns, times * frequencies]), [0, 3, 1, 2])
    rates = matrix_capacity(xp, h, xp.constant(snr, real_dtype, h), real_dtype, False)
    return -xp.log(xp.asarray(xp.mean(rates, 1), "float64") + 1e-30)


def _bins(xp: Ops, scores: Tensor, lowest: float, width: float) -> Tensor:
    return xp.asarray(xp.clip((scores - lowest) / width, 0.0, _NUM_BINS - 1.0), "int32")


@dataclass(frozen=True, eq=False)
class RarePool:
    """The fades of one extent. Scores from `lowest` on fall into bins of `bin_width`."""

    extent: Extent
    white: Array  # [fades, width]
    is_movable: Array  # [width]
    aliases: Array  # [fades, 2], by which they are chosen.
    own_boosts: Array  # [fades]
    boosts: Array  # [bins]
    lowest: float
    bin_width: float


def _strata(
    scoring: Scoring, fades: Fades, down_to: float, rng: np.random.Generator
) -> list[Stratum]:
    survey = Survey(scoring, fades, _SURVEY_SIZE, rng, lambda _, p: p < down_to / 4, False)
    order = np.argsort(-survey.pool.scores)
    worst = np.interp(down_to, np.cumsum(survey.pool.weights[order]), survey.pool.scores[order])
    strata = survey.strata(lambda scores: scores >= worst)
    # A member that has none of the rarest fades may still have most of those a few decades up.
    return [Stratum(each.limit, each.levels, len(strata) ** -0.5) for each in strata]


def _first_fades(fades: Fades) -> tuple[int, int]:
    """The rounds, and the fades that each starts from, in which every member is met often."""
    needed, most = (
        _DRAWS_OF_EACH_MEMBER / fades.rarest_member,
        min(MAX_FIRST_FADES, most_fades(fades)),
    )
    if needed > most * _MAX_ROUNDS:
        raise ValueError(
            "with_rare_fades needs each member of this ensemble to have a probability of at least "
            f"{_DRAWS_OF_EACH_MEMBER / (most * _MAX_ROUNDS):.1e}, got {fades.rarest_member:.1e}. "
            "Use fewer members, or more even weights."
        )
    return math.ceil(needed / most), most if fades.is_choice.any() else 0


def _rounds_and_size(fades: Fades, strata: list[Stratum], least_rounds: int) -> tuple[int, int]:
    levels = sum(each.share * (len(each.levels) + 1) for each in strata)
    work = fades.cost * fades.width + _WORK_OF_AN_ENTRY * math.prod(fades.shape)
    total = np.clip(_WORK / (NUM_MOVES * levels * work), _LEAST_TOTAL, _MAX_TOTAL)
    most = min(_ROUND_BYTES / (4 * fades.width * levels), total / least_rounds)
    size = int(np.clip(most, _LEAST_SIZE, _MAX_SIZE))
    return max(round(total / size), least_rounds), size


def _thinned(pool: Pool, most: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Indices and weights. Each fade that is kept stands for a group with like scores."""
    order = np.argsort(-pool.scores)
    sums = np.r_[0, np.cumsum(pool.weights[order])]
    ends = sums[np.rint(np.linspace(0, len(order), min(most, len(order)) + 1)).astype(int)]
    places = np.searchsorted(sums, ends[:-1] + rng.random(len(ends) - 1) * np.diff(ends), "right")
    return order[(places - 1).clip(max=len(order) - 1)], np.diff(ends)


def fill_rare_pool(links: Links, extent: Extent, down_to: float, seed: int) -> RarePool:
    fades = over_extents(links, [extent], False)
    if fades is None or (most := min(_KEPT_BYTES // (4 * fades.width), _MAX_KEPT)) < _LEAST_KEPT:
        raise ValueError(
            f"with_rare_fades takes fades of at most {_KEPT_BYTES // (4 * _LEAST_KEPT):,} random "
            f"numbers, got {'more' if fades is None else format(fades.width, ',')}. They grow with "
            "the antennas, the taps and the motion. Use a smaller grid or a smaller channel."
        )
    least_rounds, num_first = _first_fades(fades)
    rng = np.random.default_rng(seed)
    scoring = functools.partial(fades.apply, lambda h: _lack_of_capacity(numpy_ops, h, _SNR))
    with _threads.one_blas_thread():
        strata = _strata(scoring, fades, down_to, rng)
        rounds, size = _rounds_and_size(fades, strata, least_rounds)
        white, (scores, weights) = np.empty((most, fades.width), np.float32), np.empty((2, most))
        count = 0
        for _ in range(rounds):
            pool = fill_strata(scoring, fades, size, rng, strata, least_first=num_first)
            kept, shares = _thinned(pool, most // rounds, rng)
            own, count = slice(count, count + len(kept)), count + len(kept)
            white[own], scores[own], weights[own] = pool.white(kept), pool.scores[kept], shares
    white, scores, weights = white[:count], scores[:count], weights[:count] / weights[:count].sum()
    lowest, width = float(scores.min()), max(float(np.ptp(scores)) / _NUM_BINS, _LEAST_BIN)
    bins = _bins(numpy_ops, scores, lowest, width)
    shares = np.bincount(bins, weights, _NUM_BINS)
    boosts = 1 / np.maximum(np.cumsum(shares[::-1])[::-1], down_to)
    boosts /= shares @ boosts
    aliases = alias_table(weights * boosts[bins])
    return RarePool(extent, white, fades.is_gaussian, aliases, boosts[bins], boosts, lowest, width)


class RareSampler:
    """Draws from a pool in one library, precision and device."""

    def __init__(self, generator: FadingGenerator, pool: RarePool) -> None:
        constant = generator.context.constant
        self.generator, self._pool = generator, pool
        self._probes = probes_of(generator.links, pool.extent)
        self._white = constant(pool.white, "float32")
        self._is_movable = constant(pool.is_movable, "float32")
        self._aliases = constant(pool.aliases, "float64")
        self._own_boosts = constant(pool.own_boosts, "float64")
        self._boosts = constant(pool.boosts, "float64")

    def _reading(self, white: Tensor, plain: Random) -> Random:
        xp = self.generator.context.xp
        return WhiteNumbers(xp, lambda start, stop: white[:, start:stop], plain)

    def _boosts_of(self, white: Tensor, plain: Random, batch_size: Size) -> Tensor:
        generator, xp, pool = self.generator, self.generator.context.xp, self._pool
        random, hertz = self._reading(white, plain), pool.extent.sampling_frequency
        h = realize(generator, random, batch_size, hertz).response(pool.extent.steps, *self._probes)
        num_rx, num_rx_ant, num_tx, num_tx_ant = generator.links.antenna_axes
        h = xp.reshape(h, [batch_size, num_rx * num_rx_ant, num_tx * num_tx_ant, *xp.shape(h)[5:]])
        scores = _lack_of_capacity(xp, h, _SNR / generator.links.mean_power)
        return xp.take(self._boosts, _bins(xp, scores, pool.lowest, pool.bin_width))

    def draw(self, plain: Random, batch_size: Size, rare_share: float) -> tuple[Random, Tensor]:
        """The random numbers of that many fades, and the weight of each."""
        xp, (count, width) = self.generator.context.xp, self._pool.white.shape
        uniform = plain.uniform([5, batch_size], "float64")
        for_kind, for_index, for_alias, for_step, for_keeping = (uniform[i] for i in range(5))
        is_rare, index = for_kind < rare_share, xp.floor(for_index * count)
        entry = xp.take(self._aliases, xp.asarray(index, "int32"))
        index = xp.asarray(xp.where(for_alias < entry[:, 0], index, entry[:, 1]), "int32")
        old, old_boosts = xp.take(self._white, index), xp.take(self._own_boosts, index)

        # A step must not depend on the fade that takes it. One of size 1 gives a plain fade.
        steps = _LEAST_STEP * xp.exp(for_step * math.log(_MAX_STEP / _LEAST_STEP))
        steps = xp.asarray(steps, "float32")[:, None] * self._is_movable
        steps = xp.where(is_rare[:, None], steps, 1.0)
        new = xp.sqrt(1 - steps * steps) * old + steps * plain.normal(
            [batch_size, width], "float32"
        )
        new_boosts = self._boosts_of(new, plain, batch_size)
        is_undone = is_rare & (for_keeping * old_boosts > new_boosts)
        white, boosts = (
            xp.where(is_undone[:, None], old, new),
            xp.where(is_undone, old_boosts, new_boosts),
        )
        return self._reading(white, plain), 1 / (1 - rare_share + rare_share * boosts)
