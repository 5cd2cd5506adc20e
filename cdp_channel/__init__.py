"""Fast MIMO channels with a Correlation Delay Profile, for Sionna and Keras.

Every name loads on first use, so importing the package loads no framework.

Drawing from a channel leaves your other code as it was. These hooks cannot be avoided:

- Python's hooks around `fork`, from the first use, count the workers and renew our locks in them.
- Keras's custom objects `CDPChannel`, `TDL`, `CDL` and `RareFades` let a saved layer that holds a
  channel load. An entry of yours under these names stays.
- A hook on PyTorch's modules, once a Keras layer takes a channel or block as an attribute, keeps
  Keras from wrapping that object. Other modules are untouched.
- While a pass of `RepeatableValidation` runs, Sionna's `config` is of a subclass, so that other
  threads go on with the training draws.
- Once the tree search is traced, `tf.vectorized_map` runs two operations only once. They only read,
  so no result changes.
- While a fit or a sweep runs, BLAS is held to one thread in the whole process.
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
