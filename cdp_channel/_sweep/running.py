"""What every sweep does around its plans: workers, a checkpoint, a progress bar and the rows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from .._files import access
from .._progress import progress_bar
from . import upgrades
from .columns import Layout, Row
from .engine.executors import Workers, open_executor
from .engine.scheduler import Work, run_plans
from .engine.store import Document, Store
from .result import SweepResult


@dataclass
class Run:
    """One call of a sweep, whose `settings` are as its result holds them."""

    layout: Layout
    settings: Document
    store: Store
    workers: Workers
    _rows: dict[tuple[str, float], Row] = field(default_factory=dict)

    def follow(self, works: Iterable[Work], count: int, shows_progress: bool) -> None:
        with progress_bar(count, shows_progress) as bar:
            run_plans(works, self.store, self.workers, lambda x: bar.update(min(x, count - bar.n)))

    def report(self, name: str, cells: Row, **more: Any) -> None:
        """Take a finished point of the curve with that name, in place of any earlier one."""
        row = self.layout.row(self.settings, {self.layout.curve: name, **cells, **more})
        self._rows[name, row["snr_db"]] = row
        self.store.put_row(name, row["snr_db"], row)

    def result(self) -> SweepResult:
        return SweepResult(self.layout.document(self.settings, self._rows.values()))


@contextlib.contextmanager
def running(layout: Layout, settings: Document, executor: Any, checkpoint: Any) -> Iterator[Run]:
    path = None if checkpoint is None else access.as_path("checkpoint", checkpoint)
    upgrade = upgrades.for_checkpoints(layout, path, settings)
    with (
        open_executor(executor, path) as workers,
        contextlib.closing(Store(path, layout.checkpoint, settings, upgrade)) as store,
    ):
        yield Run(layout, settings, store, workers)
