"""All that a tuning run has seen of a link, and the causes that it has learned from that."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np

from ...._array import Array
from ...._pools.fades import Batch, Fades
from ..link import CHANGING_DRAWS, Errors, Link, Usage, send_all
from . import learning, parts, search
from .causes import ERASED_FLUKE, FLUKE, Cause, Evidence, log_likelihoods, spared_by
from .coupling import COUPLED, are_coupled
from .erasure import Erased, Eraser

_MAX_EXAMPLES, _MAX_ENTRIES = 1024, 2**22  # Of each kind, that are kept to learn from.
_BY_CHANCE, _BY_AGE = 4.0, 2.0  # What these add to the log of an outcome's variance, as its worth.
_FORESEEN = 0.08  # The variance of an outcome that says little.
_SURPRISE = 3.0  # Standard deviations by which new examples must be unlikely, for a new search.
_EXPLAINED, UNFORESEEN = 0.2, 0.05  # The chance that the causes give a failure.
NEGLIGIBLE = 0.1  # Of the whole rate. No check objects to failures that add less.
_LOST_FAILURES = 12  # That a header on a beam explained, and no cause does now. It was tuned.


class Obstacle(Exception):
    """Why the link cannot be steered."""


def new_seeds(link: Link, rng: np.random.Generator, examples: int) -> list[int]:
    return list(rng.integers(2**31, size=math.ceil(examples / link.batch_size)).tolist())


class Study:
    """Its arrays are replaced and never changed, so that a copy goes its own way."""

    def __init__(self, link: Link, usage: Usage, fades: Fades, rng: np.random.Generator) -> None:
        self.link, self.usage, self.fades, self.rng = link, usage, fades, rng
        self.causes: list[Cause] = []
        self.leads: list[parts.Part] = []  # Parts without which the link has failed unforeseen.
        self.fatal_parts: list[parts.Part] = []  # The first leads that could hide a null.
        self.searched_parts: list[parts.Part] = []  # Of causes, within which a search has been.
        self.has_found_a_beam = False  # By the search in `beams.py`.
        self.eraser = Eraser(fades, rng)
        self.batch = Batch(fades, np.empty((0, *fades.shape), np.complex64), np.empty(0))
        self.failed, self.is_erased, self._is_new, self._shows_a_null = np.empty((4, 0), bool)
        self._failed_blocks = 0.0, 0  # Their shares in the examples that failed, and how many did.

    def branch(self, rng: np.random.Generator) -> Study:
        other = copy.copy(self)
        other.rng = rng
        return other

    def batch_of(self, white: Array, snr_db: float) -> Batch:
        return Batch.at(self.fades, self.fades.apply(lambda h: h, white), snr_db)

    def erased(self, part: parts.Part, count: int, known: Sequence[Cause], snr_db: float) -> Erased:
        return self.eraser.erased(part, count, known, snr_db, self.rng)

    @property
    def failing_share(self) -> float:
        """Of its blocks, in an example that fails."""
        return self._failed_blocks[0] / max(self._failed_blocks[1], 1)

    def send(
        self, white: Array, snr_db: float, others: Array | None = None, is_erased: bool = False
    ) -> Array:
        """Their `outcomes`, which are kept to learn from."""
        if len(failed := self.outcomes(white, snr_db, others)):
            self.keep(self.batch_of(white, snr_db), failed, is_erased)
        return failed

    def outcomes(self, white: Array, snr_db: float, others: Array | None = None) -> Array:
        """Whether each example fails. With `others`, it also checks for coupled examples."""
        if not len(white):
            return np.zeros(0, bool)
        link, fades, count = self.link, self.fades, len(white)
        seeds = new_seeds(link, self.rng, count)
        whole = fades.for_link(np.r_[white, fades.plain(self.rng, -count % link.batch_size)])
        errors = send_all(link, snr_db, seeds, whole)
        if errors.usage != self.usage:
            raise Obstacle(errors.usage.obstacle or CHANGING_DRAWS)
        if others is not None:
            size = math.ceil(len(others) / link.batch_size)
            first = slice(size * link.batch_size)
            seen = Errors(errors.blocks[first], errors.bits[first], *errors[2:4])
            mixed_in = fades.for_link(others)
            if are_coupled(link, snr_db, seeds[:size], whole[first], seen, mixed_in, self.rng):
                raise Obstacle(COUPLED)
        shares = errors.blocks[:count] / errors.blocks_per_example
        total, number = self._failed_blocks
        self._failed_blocks = total + shares.sum(), number + int(np.count_nonzero(shares))
        return shares > 0

    def keep(self, new: Batch, failed: Array, is_erased: bool) -> None:
        """Old examples of the same kind make room, and most likely those that were foreseen.

        The erased ones have a room of their own. They alone may show a hidden cause.
        """
        self._note_nulls()
        most = min(_MAX_EXAMPLES, _MAX_ENTRIES // math.prod(self.fades.shape))
        if is_erased and len(failed) > most and not failed.any():  # They teach little.
            spread = np.linspace(0, len(failed) - 1, most).astype(int)
            new, failed = new[spread], failed[spread]
        kept, alike = np.arange(len(self.failed)), np.flatnonzero(self.is_erased == is_erased)
        if (excess := len(alike) + len(failed) - most) > 0 and alike.size:
            # Were the outcome to decide, the examples that are left would show a wider step.
            spared, failed_too = spared_by(self.causes, self.batch[alike]), self.failed[alike]
            worth = np.log(np.maximum(spared * (1 - spared), _FORESEEN))
            worth += _BY_CHANCE * self.rng.random(alike.size) + _BY_AGE * np.linspace(
                0, 1, alike.size
            )
            worth[failed_too & (spared > 1 - FLUKE)] = np.inf  # But these may show a further cause.
            kept = np.delete(kept, alike[np.argsort(worth)[:excess]])
        old = self.batch[kept]
        self.batch = Batch(self.fades, np.r_[old.h, new.h], np.r_[old.snr_db, new.snr_db])
        self.failed = np.r_[self.failed[kept], failed]
        self.is_erased = np.r_[self.is_erased[kept], np.full(len(failed), is_erased)]
        self._is_new = np.r_[self._is_new[kept], np.ones(len(failed), bool)]
        self._shows_a_null = np.r_[self._shows_a_null[kept], np.zeros(len(failed), bool)]

    def other_than(self, cause: Cause) -> list[Cause]:
        return [each for each in self.causes if each is not cause]

    def rests_on_erased(self, cause: Cause) -> bool:
        """Whether most failures that it alone explains are on those."""
        own = self.failed * spared_by(self.other_than(cause), self.batch) * cause.chance(self.batch)
        return bool(own @ self.is_erased > own.sum() / 2)

    @property
    def causes_of_the_data(self) -> list[Cause]:
        """All but those that only erased fades have shown."""
        return [cause for cause in self.causes if not self.rests_on_erased(cause)]

    def _note_nulls(self) -> None:
        """Mark the erased failures that a sharp header on a beam explains."""
        if nulls := [x for x in self.causes if x.has_inner_direction and x.is_sharp]:
            is_explained = spared_by(nulls, self.batch) < 1 - _EXPLAINED
            self._shows_a_null = self._shows_a_null | (self.failed & self.is_erased & is_explained)

    @property
    def has_lost_a_null(self) -> bool:
        """Whether such a cause was dropped, and nothing took its place.

        If its direction is too rough, it does not strike on the fades of its own pool. It then
        seems false, though the link does fail without that part of the channel.
        """
        if self._shows_a_null.sum() < _LOST_FAILURES:
            return False
        spared = spared_by(self.causes, self.batch[np.flatnonzero(self._shows_a_null)])
        return bool(np.sum(spared > 1 - UNFORESEEN) >= _LOST_FAILURES)

    def is_surprised_by(self, count: int) -> bool:
        """Whether the causes foresaw the last examples worse than they would by chance."""
        last = np.arange(len(self.failed))[-count:]
        spared = spared_by(self.causes, self.batch[last])
        if any(cause.ceiling < 1 for cause in self.causes):
            # Where a cause strikes half the time, either outcome is as likely. Their count tells.
            missing = np.sum(1 - spared) - self.failed[last].sum()
            if missing > _SURPRISE * max(math.sqrt(np.sum(spared * (1 - spared))), 2.0):
                return True
        if_failed, if_passed = (log_likelihoods(spared, np.array(x)) for x in (True, False))
        expected = np.sum(spared * if_passed + (1 - spared) * if_failed)
        deviation = math.sqrt(np.sum(spared * (1 - spared) * (if_failed - if_passed) ** 2))
        found = log_likelihoods(spared, self.failed[last]).sum()
        return bool(found < expected - _SURPRISE * max(deviation, 2.0))

    @property
    def _evidence(self) -> Evidence:
        spared = 1 - ERASED_FLUKE * self.is_erased
        columns = self.failed, spared, self.is_erased, self._is_new, np.ones(len(spared))
        return Evidence(self.batch, *columns)

    def learn(self) -> float:
        """Search for better causes. Returns what they gain in log-likelihood."""
        before = self._log_likelihood()
        self.causes = learning.learn(self.causes, self._evidence, self.leads)
        self._is_new = np.zeros_like(self._is_new)
        return self._log_likelihood() - before

    def refit(self) -> None:
        self.causes = learning.refitted(self.causes, self._evidence)

    def refit_directions(self, cause: Cause) -> Cause:
        better = search.with_better_directions(cause, self.other_than(cause), self._evidence)
        self.causes = [better if each is cause else each for each in self.causes]
        return better

    def _log_likelihood(self) -> float:
        spared = (
            self._evidence.beside(self.causes).spared if self.causes else 1 - self.failed.mean()
        )
        return float(log_likelihoods(np.asarray(spared), self.failed).sum())
