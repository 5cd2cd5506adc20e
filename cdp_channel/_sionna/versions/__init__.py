"""All that differs between Sionna 1.2, on TensorFlow, and Sionna 2, on PyTorch."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._frameworks import sionna_framework
from .contract import Host


def _installed_host() -> Host:
    if sionna_framework() == "torch":
        from . import sionna2

        return sionna2
    from . import sionna1

    return sionna1


host = _installed_host()

if TYPE_CHECKING:  # Subclasses are checked against one host, and `Host` holds both to the contract.
    from .sionna2 import Block as Block
    from .sionna2 import Model as Model
    from .sionna2 import Stateful as Stateful
else:
    Block, Model, Stateful = host.Block, host.Model, host.Stateful
