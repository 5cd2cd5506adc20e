"""Sionna classes: thin shells that add arguments, precision and seeding to the kernels."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._frameworks import sionna_framework
from .contract import Host


def _installed_host() -> Host:
    if sionna_framework() == "torch":
        from . import on_torch

        return on_torch
    from . import on_tensorflow

    return on_tensorflow


host = _installed_host()

if TYPE_CHECKING:  # Subclasses are checked against one host, and `Host` holds both to the contract.
    from .on_torch import Block as Block
    from .on_torch import Model as Model
    from .on_torch import Stateful as Stateful
else:
    Block, Model, Stateful = host.Block, host.Model, host.Stateful
