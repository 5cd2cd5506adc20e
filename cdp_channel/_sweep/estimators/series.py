"""Jobs of one kind at one point, whose results add up. Every estimator samples by one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..engine.jobs import Job, Kind, Plan, Stage, Subject

Sums = TypeVar("Sums")


@dataclass
class Series(Generic[Sums]):
    """Each job is run as `run(subject, snr_db, index, draws, *arguments)`.

    Its draws follow from its index alone, except that a budget may cut the last one short. So a
    later call with a larger budget or a tighter goal asks for the same jobs, and then for more.
    """

    kind: Kind
    subject: Subject
    snr_db: float
    totals: Sums
    draws_in: Callable[[int], int]  # For the job with that index.
    arguments: tuple[Any, ...] = ()
    num_jobs: int = 0

    def extend(self, num_draws: int, is_enough: Callable[[], bool] = lambda: False) -> Plan[None]:
        """Add jobs until `is_enough()`, or until they have that many more draws."""

        def jobs(left: int) -> Iterator[Job]:
            for index in itertools.count(self.num_jobs):
                if left <= 0:
                    return
                draws = min(self.draws_in(index), left)
                yield Job(self.kind, self.subject, self.snr_db, index, (draws, *self.arguments))
                left -= draws

        def take(result: Any) -> bool:
            self.totals, self.num_jobs = self.totals + result, self.num_jobs + 1
            return is_enough()

        if not is_enough():
            yield Stage(jobs(num_draws), take)
