"""Running the pieces of a sweep: on any executor, in any order, and from a checkpoint."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from .checkpoint import Checkpoint
from .executors import Submit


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
