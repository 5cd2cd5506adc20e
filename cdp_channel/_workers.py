"""Which worker process a random stream has been copied into.

A worker starts with a copy of its parent's random state, and so would repeat its siblings' draws.
Each stream therefore counts the workers that were started since it was seeded, and a worker mixes
its own number into its draws. The same program then gives the same numbers on every run.

A spawned worker also runs the top of the user's script again, and so makes streams that no parent
has counted. Those take the number that `multiprocessing` gave the worker.
"""

from __future__ import annotations

import multiprocessing.context
import os
import sys
import weakref
from typing import Any

from . import unstable

_ALIVE: weakref.WeakSet[WorkerAncestry] = weakref.WeakSet()
_start: Any = None  # In a spawned worker, what runs when its own work starts.


def starting_a_worker() -> bool:
    """Whether what is being pickled goes to a process that is being started, not forked."""
    return multiprocessing.context.get_spawning_popen() is not None


class WorkerAncestry:
    """`path` holds this process's number among its siblings, after those of its ancestors."""

    def __init__(self, path: tuple[int, ...] = ()) -> None:
        self._path, self._children = path, 0
        _ALIVE.add(self)
        if not unstable.is_in_a_spawned_worker():
            return
        if multiprocessing.parent_process() is None:
            _await_the_start()
        elif not path and unstable.is_importing():  # A module that a task needs.
            self._path = _spawned_path()

    @property
    def path(self) -> tuple[int, ...]:
        if _start is not None and multiprocessing.parent_process() is not None:
            _start()  # It runs once at most.
        return self._path

    @path.setter
    def path(self, path: tuple[int, ...]) -> None:
        self._path = path

    def next_child(self) -> tuple[int, ...]:
        self._children += 1
        return (*self.path, self._children)

    def become_child(self) -> None:
        self.path, self._children = (*self.path, self._children), 0

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkerAncestry, (self.next_child() if starting_a_worker() else self.path,)


def _spawned_path() -> tuple[int, ...]:
    """A path for this worker. It starts with 0, which no parent gives to a child."""
    return (0, *unstable.worker_numbers())


def _await_the_start() -> None:
    """A worker learns its number only after its imports, when its process object is replaced."""
    global _start
    if _start is None:
        _start = weakref.finalize(multiprocessing.current_process(), _enter_spawned_worker)
        _start.atexit = False


def _enter_spawned_worker() -> None:
    sionna_ancestry()
    for ancestry in list(_ALIVE):
        ancestry.path = ancestry.path or _spawned_path()


_of_sionna: tuple[Any, WorkerAncestry] = None, WorkerAncestry()


def sionna_ancestry() -> WorkerAncestry:
    """The ancestry of Sionna's own stream. Setting `config.seed` begins a new one."""
    global _of_sionna
    config = getattr(sys.modules.get("sionna.phy"), "config", None)
    seeding = getattr(config, "np_rng", None)  # A new object for each seed that is set.
    if seeding is not _of_sionna[0]:
        _of_sionna = seeding, WorkerAncestry()
    return _of_sionna[1]


def _before_fork() -> None:
    sionna_ancestry()
    for ancestry in list(_ALIVE):
        ancestry.next_child()


def _in_child() -> None:
    for ancestry in list(_ALIVE):
        ancestry.become_child()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
