"""Generators that start anew for a validation pass, while a data pipeline goes on drawing.

A compiled step holds the generators themselves, so they are restarted in place. But Keras also
fetches training batches during the pass, on threads of its own. Those get copies of the generators
as they stood, and the originals go on from the copies afterwards.
"""

from __future__ import annotations

import contextlib
import copy
import threading
import time
from collections.abc import Iterator
from typing import Any

from sionna.phy import config

from .seeding import RandomStream, sionna_seeded
from .versions import installed_sionna

_UNREACHED = 2**30  # Calls of a seeded channel.
_LONGEST_DRAW = 0.01  # Seconds, from asking for a generator to the end of its use.


class _Diversion:
    """It makes `config` give copies of Sionna's generators to a pipeline."""

    def __init__(self) -> None:
        self._validating, self._gate = threading.get_ident(), threading.Lock()
        self._copies: dict[int, Any] = {}  # By the identity of each original.

    def is_pipeline(self) -> bool:
        """A pipeline waits here while the generators are exchanged."""
        if not installed_sionna.is_eager() or threading.get_ident() == self._validating:
            return False
        with self._gate:
            return bool(self._copies)

    def diverted(self, usual: type) -> type:
        def member(name: str) -> Any:
            original = getattr(usual, name)

            def generator(*args: Any, **kwargs: Any) -> Any:
                own = getattr(original, "fget", original)(*args, **kwargs)
                return self._copies.get(id(own), own) if self.is_pipeline() else own

            return property(generator) if isinstance(original, property) else generator

        names = (x for x in ("py_rng", "np_rng", "tf_rng", "torch_rng") if hasattr(usual, x))
        return type(usual.__name__, (usual,), {name: member(name) for name in names})

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        with self._gate:
            time.sleep(_LONGEST_DRAW)
            yield

    @contextlib.contextmanager
    def copies(self) -> Iterator[None]:
        python, numpy = config.py_rng, config.np_rng
        with installed_sionna.copied_generators() as of_tensors:
            self._copies = {**{id(x): copy.deepcopy(x) for x in (python, numpy)}, **of_tensors}
            yield
        python.setstate(self._copies[id(python)].getstate())
        numpy.bit_generator.state = self._copies[id(numpy)].bit_generator.state
        self._copies = {}


@contextlib.contextmanager
def all_restarted(seed: int) -> Iterator[None]:
    """For this thread and for compiled code. A seeded channel goes where no training reaches."""
    diversion, usual, scopes = _Diversion(), type(config), contextlib.ExitStack()
    config.__class__ = diversion.diverted(usual)
    try:
        with diversion.paused():
            scopes.enter_context(diversion.copies())
            scopes.enter_context(sionna_seeded(seed))
            for stream in RandomStream.all_with_a_seed():
                scopes.enter_context(stream.moved_to(_UNREACHED + seed // 4, diversion.is_pipeline))
        yield
    finally:
        with diversion.paused():
            scopes.close()
        config.__class__ = usual
