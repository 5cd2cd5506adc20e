"""All that differs between Sionna 1.2, on TensorFlow, and Sionna 2, on PyTorch.

`installed_sionna` is the module `sionna1` or `sionna2`, and `contract` says what each provides.
"""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING

from ..._frameworks import sionna_framework
from .contract import SionnaVersion


def _installed_version() -> SionnaVersion:
    if sionna_framework() == "torch":
        from . import sionna2

        return sionna2
    from . import sionna1

    return sionna1


def _default_los_angle() -> float:
    from sionna.phy.channel.tr38901 import TDL

    return float(inspect.signature(TDL.__init__).parameters["los_angle_of_arrival"].default)


installed_sionna = _installed_version()
xp = installed_sionna.xp
DEFAULT_LOS_ANGLE = _default_los_angle()  # π / 4 up to Sionna 2.0, and later arccos 0.7.

if TYPE_CHECKING:  # Subclasses are checked against one version, and `SionnaVersion` holds both.
    from .sionna2 import Block as Block
    from .sionna2 import Model as Model
else:
    Block = installed_sionna.Block
    Model = installed_sionna.Model
