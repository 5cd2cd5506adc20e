"""A link as the estimators know it: a function from fades, an SNR and a seed to errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ... import _checks
from ..._array import Array
from ..._fading.white import Extent
from ..._pools.fades import Fades
from ..engine.jobs import seeds_for
from ..statistics.totals import ErrorTotals
from .counting import Counted

EXAMPLES_AT_ONCE = 128  # The least in a trial, in a job of counting, and in a round of steering.
_ROUNDING = 0.02  # The share of a batch's errors that another processor may change.


class Usage(NamedTuple):
    """How one call of a link used its channel."""

    extents: tuple[Extent, ...] = ()
    obstacle: str = ""  # Why its fades cannot be chosen, if they cannot.
    is_normalized: bool | None = None  # None if that is not known.


class Errors(NamedTuple):
    """The failed blocks and the wrong bits of each example, and how many it has of each."""

    blocks: Array
    bits: Array
    blocks_per_example: int
    bits_per_example: int
    usage: Usage = Usage()

    def counted(self, examples: Any = slice(None)) -> Counted:
        return Counted(
            bits=ErrorTotals.of(self.bits[examples], self.bits_per_example),
            blocks=ErrorTotals.of(self.blocks[examples], self.blocks_per_example),
            is_normalized=self.usage.is_normalized,
        )


class Link(Protocol):
    """One link on one channel. `problems/link/runner.py` makes one from Sionna's parts."""

    key: str
    seed: int
    batch_size: int
    gain_db: float  # The mean power of the channel.
    kept: dict[Any, Any]  # What its jobs share within a process. It only saves time.

    def send(
        self, snr_db: float, seed: int, white: Array | None = None, gains: Array | None = None
    ) -> Errors:
        """One batch, over the fades with those `white` numbers, or else over plain ones.

        `white` is what `Fades.for_link` gives. `gains` scale the white numbers of each plain
        fade, if the channel has any.
        """

    def fades(self, usage: Usage) -> Fades | None:
        """The channel as steering knows it, or None if it is too large."""

    def release(self) -> None:
        """Free what it has built. It may still be called."""


CHANGING_DRAWS = "the link's draws from its channel change from call to call"


def batches_at_once(link: Link) -> int:
    return math.ceil(EXAMPLES_AT_ONCE / link.batch_size)


def examples_at_once(link: Link) -> int:
    return batches_at_once(link) * link.batch_size


def batch_seeds(link: Link, purpose: str, snr_db: float, index: int, count: int) -> list[int]:
    """They do not depend on the link, so links that are counted see the same fades."""
    words = seeds_for(link.seed, purpose, snr_db, index).generate_state(count)
    return [int(word) & _checks.MAX_SEED for word in words]


def joined(batches: Sequence[Errors]) -> Errors:
    sum((batch.counted() for batch in batches), Counted())  # It raises if their sizes differ.
    usages = list(dict.fromkeys(batch.usage for batch in batches))
    usage = next((each for each in usages if each.obstacle), usages[0])
    if len(usages) > 1 and not usage.obstacle:
        usage = Usage((), CHANGING_DRAWS, usage.is_normalized)
    blocks, bits = (np.concatenate([batch[i] for batch in batches]) for i in (0, 1))
    return Errors(blocks, bits, *batches[0][2:4], usage)


def send_all(link: Link, snr_db: float, seeds: Sequence[int], white: Array | None = None) -> Errors:
    """A batch for each seed. `white` has a row for each of their examples."""
    parts = [None] * len(seeds) if white is None else np.split(white, len(seeds))
    return joined([link.send(snr_db, *batch) for batch in zip(seeds, parts, strict=True)])


def agree(errors: Any, others: Any) -> bool:
    """Whether two runs made the same errors, but for rounding."""
    return bool(np.abs(np.subtract(errors, others)).sum() <= _ROUNDING * np.sum(errors))
