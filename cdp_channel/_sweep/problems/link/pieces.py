"""The seeded pieces of a link's sweep. Users' checkpoints hold their results' fields by name."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .... import _threads
from ...._array import Array
from ...._fading.white import Extent
from ...engine.scheduler import PlainResult
from ...estimators.steering.choice import Step, choose_fades
from ...estimators.steering.pool import Level, Pool, fill_pool
from ...estimators.steering.thresholds import Grams, Score, thresholds
from ...statistics.rounds import RoundTotals, pool_size
from ...statistics.totals import Totals
from ..probes import Probes
from .outputs import Errors
from .runner import Runner

_PLAIN_SHARE = 1 / 8  # Of a round's examples. They look for failures that the score cannot see.
_FADES_PER_EXAMPLE, _LEAST_POOL_SIZE, _MAX_POOL_SIZE = 6, 192, 4096  # On each level of a pool.
_VARIANCE_OF_A_LEVEL = 4.0  # What one level adds to a pool's relative variance, times its size.


class Stream(enum.IntEnum):
    """They keep the seeds of each kind of piece apart."""

    COUNTING = 1
    LOOK = 2
    PILOT = 3
    POOL = 4
    ROUND = 5
    FINGERPRINT = 6


def joined(batches: Iterable[Errors]) -> Errors:
    blocks, bits, *sizes = zip(*batches, strict=True)
    if len(shapes := set(zip(*sizes, strict=True))) > 1:
        raise differing_sizes(*shapes)
    return Errors(np.concatenate(blocks), np.concatenate(bits), *shapes.pop())


def differing_sizes(*shapes: Any) -> ValueError:
    return ValueError(
        "The link must return the same number of blocks and bits for an example in each call at "
        f"one SNR, got {' and '.join(str(tuple(shape)) for shape in shapes[:2])}."
    )


@dataclass
class Look(PlainResult):
    """A few plain examples at one SNR. They decide on the method, and so enter no estimate."""

    snr_db: float
    seeds: list[int]  # Of its batches, from which their fades can be had again.
    shares: list[float]  # Of each example's blocks that failed.
    obstacle: str
    extent: list[Any] | None

    @property
    def failed(self) -> Array:
        return np.array(self.shares) > 0


def run_look(runner: Runner, snr_db: float, number: int, enough_failures: float) -> Look:
    seeds, batches = [], []
    for index in range(runner.settings.batches_at_once):
        seeds.append(runner.seed_for(Stream.LOOK, snr_db, number, index))
        batches.append(runner.call(snr_db, seeds[-1]))
        if sum(np.count_nonzero(batch.blocks) for batch in batches) >= enough_failures:
            break
    errors = joined(batches)
    shares, extent = errors.blocks / errors.blocks_per_example, runner.extent
    plain_extent = extent and [x if x is None else np.asarray(x).item() for x in extent]
    return Look(snr_db, seeds, shares.tolist(), runner.obstacle, plain_extent)


@dataclass
class Counted:
    """Sums over plain examples. `sizes` are the blocks and the bits of one."""

    blocks: Totals = field(default_factory=Totals)
    bits: Totals = field(default_factory=Totals)
    sizes: list[int] = field(default_factory=list)

    def add(self, other: Counted) -> None:
        if self.sizes not in ([], other.sizes):
            raise differing_sizes(self.sizes, other.sizes)
        self.blocks.add(other.blocks)
        self.bits.add(other.bits)
        self.sizes = other.sizes

    def document(self) -> dict[str, Any]:
        return {"blocks": self.blocks.document(), "bits": self.bits.document(), "sizes": self.sizes}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Counted:
        totals = (Totals.from_document(document[name]) for name in ("blocks", "bits"))
        return cls(next(totals), next(totals), document["sizes"])


def run_counting(runner: Runner, snr_db: float, batches: range, num_examples: int) -> Counted:
    """The first `num_examples` of those batches."""
    seeds = (runner.seed_for(Stream.COUNTING, snr_db, batch) for batch in batches)
    blocks, bits, *sizes = joined(runner.call(snr_db, seed) for seed in seeds)
    wanted = slice(num_examples)
    return Counted(Totals.of_errors(blocks[wanted]), Totals.of_errors(bits[wanted]), sizes)


@dataclass
class Steered:
    """Sums over the rounds of one SNR."""

    blocks: RoundTotals = field(default_factory=RoundTotals)
    bits: RoundTotals = field(default_factory=RoundTotals)
    blocks_per_example: int = 1
    squares: float = 0.0  # The sum of the squares of what each example added to a round's rate.
    examples: int = 0
    plain_examples: int = 0
    plain_failures: int = 0  # Examples with any failed block.
    thresholds: list[float] = field(default_factory=list)  # Of the steered examples, in decibels.
    failed: list[bool] = field(default_factory=list)

    def add(self, other: Steered) -> None:
        self.blocks.add(other.blocks)
        self.bits.add(other.bits)
        self.blocks_per_example = other.blocks_per_example
        self.squares += other.squares
        self.examples += other.examples
        self.plain_examples += other.plain_examples
        self.plain_failures += other.plain_failures
        self.thresholds += other.thresholds
        self.failed += other.failed

    @property
    def variance_of_examples(self) -> float:
        """The relative variance that a round would have if its pool had none."""
        rounds = self.blocks
        return self.squares / rounds.num_rounds / rounds.rate**2 if rounds.rate else 0.0


@dataclass
class Round:
    """One pool, and what it gave at each SNR."""

    points: list[Steered]
    obstacle: str

    def document(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Round:
        points = [
            Steered(**point | {name: RoundTotals(**point[name]) for name in ("blocks", "bits")})
            for point in document["points"]
        ]
        return cls(points, document["obstacle"])


class Steering(NamedTuple):
    """What the pilot has fixed for all rounds of a curve."""

    extent: Extent
    score: Score
    levels: list[Level]


def pool_for(
    runner: Runner,
    probes: Probes,
    score: Score,
    levels: Any,
    rng: np.random.Generator,
    variance: float = 0.0,
) -> Pool:
    """Where the link's own noise gives a round much `variance`, a large pool would be wasted."""

    def scoring(white: Array) -> Array:
        return probes.apply(
            lambda h: thresholds(score, Grams.of(h, probes.links, *score.view)), white
        )

    usual = min(_FADES_PER_EXAMPLE * runner.settings.examples_at_once, _MAX_POOL_SIZE)
    if variance:
        balanced = _VARIANCE_OF_A_LEVEL * len(levels) / variance
        usual = int(np.clip(balanced, _LEAST_POOL_SIZE, usual))
    with _threads.one_blas_thread():
        return fill_pool(scoring, probes.width or 0, pool_size(probes.links, usual), rng, levels)


def send_over(
    runner: Runner, pool: Pool, taken: Array, snr_db: float, rng: np.random.Generator
) -> Errors:
    """Send the link over those fades of the pool, and then over plain ones to fill its batches."""
    settings = runner.settings

    def batches() -> Iterator[Errors]:
        for start in range(0, settings.examples_at_once, settings.batch_size):
            chosen = pool.white(taken[start : start + settings.batch_size])
            shape = settings.batch_size - len(chosen), chosen.shape[1]
            white = np.concatenate([chosen, rng.standard_normal(shape, np.float32)])
            yield runner.call(snr_db, int(rng.integers(2**31)), white)

    return joined(batches())


def run_round(
    runner: Runner, steering: Steering, steps: dict[float, Step], variance: float, number: int
) -> Round:
    """One pool, deep enough for all the SNRs in `steps`."""
    # Most failures are on fades a little better than those on which half fail, as there are more.
    deepest = max(step.middle(snr) - step.width_db / 2 for snr, step in steps.items())
    levels = [level for level in steering.levels if level.score <= deepest]
    rng = np.random.default_rng(runner.seed_for(Stream.POOL, 0.0, number))
    pool = pool_for(runner, runner.probes(steering.extent), steering.score, levels, rng, variance)
    total = runner.settings.examples_at_once
    count, points = total - round(_PLAIN_SHARE * total), []
    for snr_db, step in steps.items():
        rng = np.random.default_rng(runner.seed_for(Stream.ROUND, snr_db, number))
        taken, weights = choose_fades(pool, step, snr_db, count, rng)
        blocks, bits, *sizes = send_over(runner, pool, taken, snr_db, rng)
        rates = [
            RoundTotals.of(weights * x[:count] / size, pool.ancestors[taken], pool.num_ancestors)
            for x, size in zip((blocks, bits), sizes, strict=True)
        ]
        point = Steered(
            rates[0],
            rates[1],
            blocks_per_example=sizes[0],
            squares=float(np.sum((weights * blocks[:count] / sizes[0]) ** 2)),
            examples=total,
            plain_examples=total - count,
            plain_failures=int(np.count_nonzero(blocks[count:])),
            thresholds=pool.scores[taken].round(2).tolist(),
            failed=(blocks[:count] > 0).tolist(),
        )
        points.append(point)
    return Round(points, runner.obstacle)
