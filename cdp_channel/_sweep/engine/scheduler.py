"""Running plans: on any executor, side by side, and from a checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple, Protocol

from .executors import Workers
from .jobs import Job, Plan, Stage, decoded, encoded
from .store import Store

_NEARLY_DONE = 0.99
_LEAD = 4  # A stage may start this many jobs for each slot before their results are taken.


class Work(Protocol):
    """A point or a curve of a sweep."""

    def plan(self) -> Plan[None]: ...

    @property
    def progress(self) -> float:
        """A guess from 0 to 1, for the progress bar alone."""


class _Running:
    """One plan, and how far its present stage has come."""

    def __init__(self, work: Work) -> None:
        self._work, self._plan = work, work.plan()
        self.progress = 0.0
        self._begin_stage()

    def _begin_stage(self) -> None:
        self.upcoming: Job | None = None
        self.stage: Stage | None = None
        self._early: dict[int, Any] = {}
        self._num_started = self._num_taken = 0
        while self.upcoming is None:
            self.stage = next(self._plan, None)
            if self.stage is None:
                self.progress = 1.0
                return
            self._jobs = iter(self.stage.jobs)
            self.upcoming = next(self._jobs, None)

    @property
    def num_under_way(self) -> int:
        return self._num_started - self._num_taken

    def start(self) -> _Started:
        assert self.upcoming is not None and self.stage is not None
        started = _Started(self, self.stage, self._num_started, self.upcoming)
        self.upcoming, self._num_started = next(self._jobs, None), self._num_started + 1
        return started

    def finish(self, started: _Started, result: Any) -> None:
        if started.stage is not self.stage:  # It ended without this job.
            return
        self._early[started.place] = result
        while self._num_taken in self._early:
            is_over = started.stage.take(self._early.pop(self._num_taken))
            self._num_taken += 1
            if is_over or (self.upcoming is None and not self.num_under_way):
                self._begin_stage()
        self.progress = max(self.progress, min(self._work.progress, _NEARLY_DONE))


class _Started(NamedTuple):
    plan: _Running
    stage: Stage
    place: int
    job: Job


def run_plans(
    works: Iterable[Work], store: Store, workers: Workers, advance: Callable[[float], Any]
) -> None:
    """Keep the workers busy until all plans have ended. A job that is saved is not run again.

    `advance` is told each gain in progress. The gains add up to the number of plans.
    """
    waiting = iter(works)
    active: list[_Running] = []
    running: dict[Future[Any], _Started] = {}

    def next_plan(num_slots: int) -> _Running | None:
        """A plan that is idle, then a new one, and only then one that may not need the job."""
        while True:
            ready = (plan for plan in active if plan.upcoming)
            plan = min(ready, key=lambda plan: plan.num_under_way, default=None)
            if (plan and not plan.num_under_way) or (work := next(waiting, None)) is None:
                return plan if plan and plan.num_under_way < _LEAD * num_slots else None
            active.append(_Running(work))
            review(active[-1], 0.0)

    def review(plan: _Running, progress_before: float) -> None:
        advance(plan.progress - progress_before)
        if plan.stage is None and plan in active:
            active.remove(plan)

    def finish(started: _Started, result: Any) -> None:
        before = started.plan.progress
        started.plan.finish(started, result)
        review(started.plan, before)

    try:
        while True:
            num_slots = workers.num_slots()
            while len(running) < num_slots and (plan := next_plan(num_slots)):
                started = plan.start()
                job = started.job
                if (saved := store.get(job)) is not None:
                    finish(started, saved)
                else:
                    arguments = job.subject, job.snr_db, job.index, *job.arguments
                    running[workers.submit(job.kind.run, *arguments)] = started
            if not active and len(running) < num_slots:  # No plan was left to fill a slot.
                return
            for future in wait(running, 1.0, FIRST_COMPLETED).done:
                started = running.pop(future)
                # A plan gets each result as a checkpoint would give it, to the last type.
                data = encoded(future.result())
                store.put(started.job, data)
                finish(started, decoded(data, started.job.kind.result_type))
    finally:
        for future in running:
            future.cancel()
