"""Running the pieces of a sweep: on any executor, in any order, and from a checkpoint."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

from .executors import Submit
from .store import Checkpoint

Outcome = TypeVar("Outcome")

NEARLY_DONE = 0.99


@dataclass
class Series:
    """Pieces of one kind. They are added in their order, so that no result depends on timing."""

    run: Callable[..., Any]
    result_type: Any
    first_key: int  # In the checkpoint, the pieces are numbered from here, away from zero.
    num_pieces: int  # The most that may start.
    started: int = 0
    added: int = 0
    early: dict[int, Any] = field(default_factory=dict)

    def key(self, index: int) -> int:
        return self.first_key + (index if self.first_key >= 0 else -index)


class Work(Protocol):
    """A point of a sweep, or whatever else asks for pieces until its `progress` is 1."""

    @property
    def progress(self) -> float: ...

    @property
    def needs_pieces(self) -> bool: ...

    @property
    def num_under_way(self) -> int: ...

    def start_piece(self) -> tuple[Series, int]: ...
    def arguments(self, index: int) -> tuple[Any, ...]: ...
    def add_piece(self, series: Series, index: int, result: Any) -> None: ...


class _Piece(NamedTuple):
    point: int
    series: Series
    index_in_series: int

    @property
    def key(self) -> tuple[int, int]:
        """Under which the checkpoint holds it."""
        return self.point, self.series.key(self.index_in_series)


class _Queue:
    """Hands out the points that have the fewest pieces under way, without a scan of all."""

    def __init__(self, points: Sequence[Work]) -> None:
        self._points, self._idle, self._busy = points, deque(range(len(points))), set[int]()

    def __bool__(self) -> bool:
        return bool(self._idle or self._busy)

    def start(self, max_under_way: int) -> _Piece | None:
        points = self._points
        if self._idle:
            self._busy.add(number := self._idle.popleft())
        elif ready := [
            n
            for n in self._busy
            if points[n].needs_pieces and points[n].num_under_way < max_under_way
        ]:
            number = min(ready, key=lambda n: points[n].num_under_way)
        else:
            return None
        return _Piece(number, *points[number].start_piece())

    def finish(self, piece: _Piece, result: Any) -> float:
        """Take a piece's result, and return by how much its point has advanced."""
        point = self._points[piece.point]
        before = point.progress
        point.add_piece(piece.series, piece.index_in_series, result)
        if piece.point in self._busy and (point.progress == 1 or not point.num_under_way):
            self._busy.remove(piece.point)
            if point.progress < 1:
                self._idle.appendleft(piece.point)
        return point.progress - before


def run_pieces(
    points: Sequence[Work],
    checkpoint_file: Checkpoint,
    submit: Submit,
    num_slots: Callable[[], int],
    bar: Any,
) -> None:
    """Keep `num_slots()` pieces under way until all points are done. Saved ones are not rerun."""
    running: dict[Future[Any], _Piece] = {}
    queue = _Queue(points)

    def finish(piece: _Piece, result: Any) -> None:
        bar.update(min(queue.finish(piece, result), bar.total - bar.n))

    try:
        while queue:
            limit = num_slots()
            while len(running) < limit and (piece := queue.start(4 * limit)):
                if (saved := checkpoint_file.get(*piece.key, piece.series.result_type)) is not None:
                    finish(piece, saved)
                else:
                    arguments = points[piece.point].arguments(piece.index_in_series)
                    running[submit(piece.series.run, *arguments)] = piece
            for future in wait(running, 1.0, FIRST_COMPLETED).done:
                piece = running.pop(future)
                checkpoint_file.put(*piece.key, future.result())
                finish(piece, future.result())
    finally:
        for future in running:
            future.cancel()


class Task(NamedTuple):
    """`run(*arguments)`, whose result has the type `result_type`."""

    run: Callable[..., Any]
    result_type: Any
    arguments: tuple[Any, ...]
    on_result: Callable[[Any], None] | None = None  # It is called in the order of the tasks.


Stages = Generator[list[Task], list[Any], Outcome]


class PlainResult:
    """A base for dataclasses whose fields are JSON data. Users' checkpoints hold them by name."""

    def document(self) -> dict[str, Any]:
        return vars(self)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Any:
        return cls(**document)


def _run_task(run: Callable[..., Any], *arguments: Any) -> Any:
    return run(*arguments)


class StagedWork:
    """Work that a generator plans in stages. It yields some tasks, and is sent their results.

    A stage is planned from the results of whole stages alone. So neither the tasks nor their
    numbers in a checkpoint depend on how many workers there are, or on which is quickest.
    """

    def __init__(self, stages: Stages[None], estimate_progress: Callable[[], float]) -> None:
        self._stages, self._estimate_progress = stages, estimate_progress
        self._tasks: list[Task] = []
        self._results: list[Any] = []
        self._series = Series(_run_task, None, 0, 0)
        self.progress = 0.0
        self._plan(None)

    @property
    def needs_pieces(self) -> bool:
        return self.progress < 1 and self._series.started < self._series.num_pieces

    @property
    def num_under_way(self) -> int:
        return self._series.started - self._series.added

    def start_piece(self) -> tuple[Series, int]:
        index, self._series.started = self._series.started, self._series.started + 1
        return replace(self._series, result_type=self._tasks[index].result_type), index

    def arguments(self, index: int) -> tuple[Any, ...]:
        return self._tasks[index].run, *self._tasks[index].arguments

    def add_piece(self, series: Series, index: int, result: Any) -> None:
        series = self._series
        series.early[index] = result
        while series.added in series.early:
            self._results.append(series.early.pop(series.added))
            if on_result := self._tasks[series.added].on_result:
                on_result(self._results[-1])
            series.added += 1
        self.progress = max(self.progress, min(self._estimate_progress(), NEARLY_DONE))
        if series.added == series.num_pieces:
            self._plan(self._results)

    def _plan(self, results: Any) -> None:
        first_key = self._series.first_key + self._series.num_pieces
        try:
            self._tasks = self._stages.send(results)
        except StopIteration:
            self._tasks, self.progress = [], 1.0
        self._series, self._results = Series(_run_task, None, first_key, len(self._tasks)), []
