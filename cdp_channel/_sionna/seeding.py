"""Where a channel model's random numbers come from."""

from __future__ import annotations

import contextlib
import itertools
import random
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sionna.phy import config

from .. import _checks
from .._backends import Random, Size, Tensor, native
from .._fading.realization import Realization
from .._workers import sionna_ancestry, starting_a_worker
from ..unstable import keras_global_seeds
from .state import SavedState
from .versions import installed_sionna, xp
from .versions.contract import POSITIONS_PER_CALL, STREAM_KEY

_seeded_streams: weakref.WeakSet[RandomStream] = weakref.WeakSet()


@contextlib.contextmanager
def sionna_seeded(seed: int) -> Iterator[None]:
    """A scope in which all of Sionna's generators follow `seed`. They then go on as before."""
    python_state, numpy_state = config.py_rng.getstate(), config.np_rng.bit_generator.state
    config.py_rng.seed(seed)
    config.np_rng.bit_generator.state = type(config.np_rng.bit_generator)(seed).state
    try:
        with installed_sionna.seeded(seed):
            yield
    finally:
        config.py_rng.setstate(python_state)
        config.np_rng.bit_generator.state = numpy_state


@contextlib.contextmanager
def others_seeded(seed: int) -> Iterator[None]:
    """The same for the global generators of Python, NumPy, Keras and the framework."""
    with contextlib.ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state(legacy=False))
        seeds = np.random.SeedSequence(seed, spawn_key=(1,)).generate_state(4) & _checks.MAX_SEED
        if (variable := keras_global_seeds()) is not None:
            before = np.array(xp.static_value(native(variable)))
            restore.callback(variable.assign, before)
            variable.assign(np.array([seeds[0], 0], before.dtype))
        random.seed(int(seeds[1]))
        np.random.seed(seeds[2])
        with installed_sionna.framework_seeded(int(seeds[3])):
            yield


def key_at(position: Tensor) -> Tensor:
    """The seed and the number of the call, at a position of a seeded stream."""
    return xp.stack([position[2], position[0] // POSITIONS_PER_CALL], 0)


class RandomStream:
    """Draws from Sionna's generator, or with a seed from a counter of its own in `state`."""

    _key_aside: Callable[[], Tensor | None] | None = None

    def __init__(self, seed: int | None, state: SavedState) -> None:
        self.seed, self._state = _checks.seed(seed), state
        if self.seed is not None:
            self.go_on_after(0)
            _seeded_streams.add(self)

    def for_one_call(self, like: Tensor, batch_size: Size) -> Random:
        """New random numbers for that many examples, on the device of `like`."""
        if self.seed is None:
            return xp.stream(installed_sionna.sionna_key, (0, *sionna_ancestry().path), like)
        return xp.stream(self._next_key, (0, xp.process_rank(), *self._state.ancestry.path), like)

    def for_a_track(self, like: Tensor, batch_size: int, num_sinusoids: int) -> Random:
        """The same for the start of a track. A stream that chooses fades tells the two apart."""
        return self.for_one_call(like, batch_size)

    def watched(self, realization: Realization) -> Realization:
        """A stream that chooses the fades must see how they are used. This one need not."""
        return realization

    def note_track(self, track: Any) -> None:
        """Nor need it know of a track that is made from its channel."""

    def _next_key(self) -> Tensor:
        if self._key_aside is not None and (key := self._key_aside()) is not None:
            return key
        return key_at(self._state.store.advance(STREAM_KEY))

    @staticmethod
    def all_with_a_seed() -> list[RandomStream]:
        return list(_seeded_streams)

    @contextlib.contextmanager
    def moved_to(self, num_calls: int, stays: Callable[[], bool]) -> Iterator[None]:
        """For a while, but not for callers for which `stays()`. It goes on after their draws."""
        calls = itertools.count(self.num_calls())

        def key_aside() -> Tensor | None:
            return xp.constant(np.array([self.seed, next(calls)], np.int64)) if stays() else None

        self._key_aside = key_aside
        self.go_on_after(num_calls)
        try:
            yield
        finally:
            self.go_on_after(next(calls))
            self._key_aside = None

    def num_calls(self) -> int:
        with installed_sionna.outside_graphs():
            position = xp.static_value(self._state.store.read(STREAM_KEY))
        return int(position[0]) // POSITIONS_PER_CALL

    def go_on_after(self, num_calls: int) -> None:
        """Let a seeded stream go on as if it had served that many calls."""
        position = [POSITIONS_PER_CALL * num_calls, 0, self.seed]
        self._state.update({STREAM_KEY: xp.constant(np.array(position, np.int64))})

    def child_seed(self) -> int | None:
        """A seed for a model that is made from the one that holds this stream."""
        if self.seed is None:
            return None
        with installed_sionna.outside_graphs():
            key = xp.static_value(self._next_key()).tolist()
        sequence = np.random.SeedSequence(key, spawn_key=self._state.ancestry.path)
        return int(sequence.generate_state(1)[0]) & _checks.MAX_SEED

    def related_seed(self, purpose: int = 0) -> int | None:
        """The same, without taking a draw from this stream. Each `purpose` has its own."""
        if self.seed is None:
            return None
        return int(
            np.random.default_rng(self.seed).integers(_checks.MAX_SEED, size=purpose + 1)[-1]
        )

    def for_a_worker(self) -> list[int]:
        """What a process that is being started needs: Sionna's seed or -1, and its ancestry."""
        return [-1 if config.seed is None else config.seed, *sionna_ancestry().next_child()]

    def enter_worker(self, numbers: list[int], own_path: tuple[int, ...] | None = None) -> None:
        """A process that is not forked starts without its parent's seed."""
        if own_path is not None:
            self._state.ancestry.path = own_path
        if not sionna_ancestry().path:
            seed, *path = numbers
            if config.seed is None and seed >= 0:
                config.seed = int(np.random.SeedSequence(seed, spawn_key=path).generate_state(1)[0])
            sionna_ancestry().path = tuple(path)

    def __getstate__(self) -> dict[str, Any]:
        worker = self.for_a_worker() if starting_a_worker() else None
        return {**self.__dict__, "worker": worker, "_key_aside": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        worker = state.pop("worker")
        self.__dict__.update(state)
        if self.seed is not None:
            _seeded_streams.add(self)
        if worker is not None:
            self.enter_worker(worker)
