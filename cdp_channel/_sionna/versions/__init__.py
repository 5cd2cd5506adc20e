"""All that differs between Sionna 1.2, on TensorFlow, and Sionna 2, on PyTorch."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..._frameworks import sionna_framework
from .contract import SionnaVersion


def _installed_version() -> SionnaVersion:
    if sionna_framework() == "torch":
        from . import sionna2

        return sionna2
    from . import sionna1

    return sionna1


installed_sionna = _installed_version()

if (
    TYPE_CHECKING
):  # Subclasses are checked against one host, and `SionnaVersion` holds both to the contract.
    from .sionna2 import Block as Block
    from .sionna2 import Model as Model
    from .sionna2 import Stateful as Stateful
else:
    Block, Model, Stateful = (
        installed_sionna.Block,
        installed_sionna.Model,
        installed_sionna.Stateful,
    )
