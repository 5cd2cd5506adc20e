"""What the seeding of links and of validation needs of Keras's private names."""

from __future__ import annotations

import sys
from typing import Any

from ._frameworks import private_name


def keras_global_seeds() -> Any:
    """The variable from which `keras.random` draws without a seed. None if Keras is not in use.

    Without it, a link that draws there does not repeat, and so cannot resume a checkpoint.
    """
    if "keras" not in sys.modules:
        return None
    find = private_name("keras.src.random.seed_generator:global_seed_generator")
    return None if find is None else find().state
