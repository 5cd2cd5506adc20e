"""The state of a channel model that checkpoints hold: its place in time and in its stream."""

from __future__ import annotations

import numpy as np

from .._backends import Tensor
from .._files.format_versions import require_version
from .._workers import WorkerAncestry
from .versions import installed_sionna, xp
from .versions.contract import VERSION_KEY

_STATE_VERSION = 1


class SavedState:
    """Tensors by name, with the version of their format. It is empty until its first `update`."""

    def __init__(self) -> None:
        self.store, self.ancestry = installed_sionna.Store(), WorkerAncestry()
        self._written_in = self.ancestry.path

    @property
    def is_inherited(self) -> bool:
        """Whether this is a worker process that has not yet replaced the state of its parent."""
        return self._written_in != self.ancestry.path

    def update(self, tensors: dict[str, Tensor]) -> None:
        if not self.store.tensors:
            self.store.write(VERSION_KEY, xp.constant(np.array([_STATE_VERSION], np.int64)))
        for key, value in tensors.items():
            self.store.write(key, value)
        self._written_in = self.ancestry.path

    def restore(self, saved: dict[str, Tensor]) -> None:
        """Take over saved state, or raise and leave all as it is. PyTorch loads through this."""
        require_version("The state", saved[VERSION_KEY], _STATE_VERSION)
        for key, value in saved.items():
            shape, fixed = (
                xp.shape(self.store.read(key)),
                slice(-1 if key in self.store.open_keys else None),
            )
            if xp.shape(value)[fixed] != shape[fixed]:
                raise ValueError(
                    f"{key[1:]} must have the shape {shape}, got {xp.shape(value)}. Make the track "
                    "with the arguments of the saved one."
                )
        self.update(saved)

    def require_known_version(self, what: str) -> None:
        """TensorFlow loads straight into the variables, so their version is checked on use."""
        version = xp.static_value(self.store.read(VERSION_KEY))
        if version is not None:
            require_version(what, version.item(), _STATE_VERSION)
