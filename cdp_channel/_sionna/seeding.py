"""Where a channel model's random numbers come from, and the state that it saves."""

from __future__ import annotations

from typing import Any

import numpy as np
from sionna.phy import config

from .. import _checks
from .._backends import Random, Tensor
from .._files.format_versions import require_version
from .._workers import WorkerLineage, sionna_lineage, starting_a_worker
from .versions import Model, Stateful, installed_sionna
from .versions.contract import STRIDE

xp = installed_sionna.xp

STATE_VERSION = 1


class SeededModel(Model, Stateful):
    """Draws from Sionna's generator, or with a seed from a stream of its own."""

    def __init__(self, seed: int | None, precision: str | None, device: str | None) -> None:
        super().__init__(precision, device)
        self._seed = _checks.seed(seed)
        self._lineage = WorkerLineage()
        self._state_names = ()
        if self._seed is not None:
            self._go_on_after(0)

    def _keep(self, **state: Tensor) -> None:
        """Set pieces of the state that the framework's checkpoints hold."""
        if not self._state_names:
            state = {"_format_version": self._context().constant(STATE_VERSION, "int64"), **state}
        for name, value in state.items():
            self._store(name, value)
        new = [name for name in state if name not in self._state_names]
        self.__dict__["_state_names"] = (*self._state_names, *new)

    def _restore(self, state: dict[str, Tensor]) -> None:
        """Take over saved state, or leave all as it is."""
        require_version("The state", state["_format_version"], STATE_VERSION)
        for name, value in state.items():
            if xp.shape(value) != xp.shape(self._load(name)):
                raise ValueError(
                    f"{name[1:]} must have the shape {xp.shape(self._load(name))}, got "
                    f"{xp.shape(value)}. Make the track with the arguments of the saved one."
                )
        self._keep(**state)

    def _go_on_after(self, calls: int) -> None:
        self._keep(_stream=self._context().constant([STRIDE * calls, 0, self._seed], "int64"))

    def _calls(self) -> int:
        with installed_sionna.outside_graphs():
            return int(xp.static_value(self._load("_stream"))[0]) // STRIDE

    def _own_key(self) -> Tensor:
        state = self._advance("_stream")
        return xp.stack([state[2], state[0] // STRIDE], 0)

    def _child_seed(self) -> int | None:
        """A seed for a model that is made from this one."""
        if self._seed is None:
            return None
        with installed_sionna.outside_graphs():
            key = xp.static_value(self._own_key()).tolist()
        return (
            int(np.random.SeedSequence(key, spawn_key=self._lineage.path).generate_state(1)[0])
            & _checks.MAX_SEED
        )

    def _random(self) -> Random:
        """The stream for one call."""
        like = self._context().like
        if self._seed is None:
            return xp.stream(self._sionna_key, (0, *sionna_lineage().path), like)
        return xp.stream(self._own_key, (0, xp.process_rank(), *self._lineage.path), like)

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
