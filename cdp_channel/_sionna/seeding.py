"""Where a channel model's random numbers come from, and the state that it saves."""

from __future__ import annotations

from typing import Any

import numpy as np
from sionna.phy import config

from .. import _checks
from .._backends import Random, Tensor
from .._files.format_versions import require_version
from .._workers import WorkerLineage, sionna_lineage, starting_a_worker
from .versions import Model, Stateful, installed_sionna, xp
from .versions.contract import POSITIONS_PER_CALL, STREAM_KEY, VERSION_KEY

_STATE_VERSION = 1


class SeededModel(Model, Stateful):
    """Draws from Sionna's generator, or with a seed from a random stream of its own."""

    def __init__(self, seed: int | None, precision: str | None, device: str | None) -> None:
        super().__init__(precision, device)
        self._seed = _checks.seed(seed)
        self._lineage = WorkerLineage()
        self._state_keys = ()
        if self._seed is not None:
            self._set_num_calls(0)

    def _random(self) -> Random:
        """The random numbers for one call."""
        like = self._context().like
        if self._seed is None:
            return xp.stream(self._sionna_key, (0, *sionna_lineage().path), like)
        return xp.stream(self._seeded_key, (0, xp.process_rank(), *self._lineage.path), like)

    def _seeded_key(self) -> Tensor:
        """The seed and the number of this call."""
        stream = self._advance(STREAM_KEY)
        return xp.stack([stream[2], stream[0] // POSITIONS_PER_CALL], 0)

    def _num_calls(self) -> int:
        with installed_sionna.outside_graphs():
            return int(xp.static_value(self._load(STREAM_KEY))[0]) // POSITIONS_PER_CALL

    def _set_num_calls(self, num_calls: int) -> None:
        """Let a seeded model go on as if it had been called that often."""
        stream = [POSITIONS_PER_CALL * num_calls, 0, self._seed]
        self._update_state({STREAM_KEY: xp.constant(np.array(stream, np.int64))})

    def _child_seed(self) -> int | None:
        """A seed for a model that is made from this one."""
        if self._seed is None:
            return None
        with installed_sionna.outside_graphs():
            key = xp.static_value(self._seeded_key()).tolist()
        sequence = np.random.SeedSequence(key, spawn_key=self._lineage.path)
        return int(sequence.generate_state(1)[0]) & _checks.MAX_SEED

    def _update_state(self, state: dict[str, Tensor]) -> None:
        """Set pieces of the state that the framework's checkpoints hold."""
        if not self._state_keys:
            state = {VERSION_KEY: xp.constant(np.array([_STATE_VERSION], np.int64)), **state}
        for key, value in state.items():
            self._store(key, value)
        new_keys = [key for key in state if key not in self._state_keys]
        self.__dict__["_state_keys"] = (*self._state_keys, *new_keys)

    def _restore(self, state: dict[str, Tensor]) -> None:
        """Take over saved state, or raise and leave all as it is. PyTorch loads through this."""
        require_version("The state", state[VERSION_KEY], _STATE_VERSION)
        for key, value in state.items():
            if xp.shape(value) != xp.shape(self._load(key)):
                raise ValueError(
                    f"{key[1:]} must have the shape {xp.shape(self._load(key))}, got "
                    f"{xp.shape(value)}. Make the track with the arguments of the saved one."
                )
        self._update_state(state)

    def _require_loaded_version(self, what: str) -> None:
        """TensorFlow loads straight into the variables, so their version is checked on use."""
        version = xp.static_value(self._load(VERSION_KEY))
        if version is not None:
            require_version(what, version.item(), _STATE_VERSION)

    def __getstate__(self) -> dict[str, Any]:
        worker = (config.seed, sionna_lineage().next_child()) if starting_a_worker() else None
        return {**self.__dict__, "_worker": worker}

    def __setstate__(self, state: dict[str, Any]) -> None:
        worker = state.pop("_worker")
        super().__setstate__(state)
        if worker is not None and not sionna_lineage().path:
            seed, path = worker  # A process that is not forked starts without its parent's seed.
            if config.seed is None and seed is not None:
                config.seed = int(np.random.SeedSequence(seed, spawn_key=path).generate_state(1)[0])
            sionna_lineage().path = path
