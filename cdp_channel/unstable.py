"""What seeding needs of the private names of Keras and of `multiprocessing`."""

from __future__ import annotations

import multiprocessing
import os
import sys
from typing import Any

from ._frameworks import is_called_from, private_name


def keras_global_seeds() -> Any:
    """The variable from which `keras.random` draws without a seed. None if Keras is not in use.

    Without it, a link that draws there does not repeat, and so cannot resume a checkpoint.
    """
    if "keras" not in sys.modules:
        return None
    find = private_name("keras.src.random.seed_generator:global_seed_generator")
    return None if find is None else find().state


def is_in_a_spawned_worker() -> bool:
    """Also while it imports the user's script, when `multiprocessing` does not yet say so."""
    return is_called_from("multiprocessing.spawn")


def is_importing() -> bool:
    return is_called_from("importlib")


def worker_numbers() -> tuple[int, ...]:
    """This worker's place among its siblings and ancestors. By default the id of its process."""
    return getattr(multiprocessing.current_process(), "_identity", None) or (os.getpid(),)
