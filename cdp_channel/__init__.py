"""Fast MIMO channels with a Correlation Delay Profile, for Sionna and Keras.

Every name loads on first use, so importing the package loads no framework.
"""

import pathlib as _pathlib
import re as _re

import lazy_loader as _lazy_loader

from . import _workers as _workers  # It must see a fork that comes before the first use.
from ._frameworks import register_channels as _register_channels

_register_channels()

__getattr__, __dir__, _ = _lazy_loader.attach_stub(__name__, __file__)

# `from cdp_channel import *` leaves out the submodules, and the names that need Sionna.
__all__ = _re.findall(
    r"^from \._(?!sionna|version).* as (\w+)$",
    _pathlib.Path(__file__).with_suffix(".pyi").read_text("utf-8"),
    _re.MULTILINE,
)
