"""A user's link on one channel: built once in each process, and called with a seed."""

from __future__ import annotations

import functools
import inspect
import pickle
import threading
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from .... import _checks
from ...._array import Array
from ...._fading.white import Extent
from ...._model.links import Links
from ..probes import Probes, delay_span, probes_over
from .outputs import Errors, count_errors
from .settings import LinkSettings

# Why a link cannot be steered. Results hold these.
NEEDS_BANDWIDTH = "Sionna's blocks hide the grid, so steering needs the argument bandwidth"
_OTHER_CHANNEL = "only the channels of this package can be steered"
_TRACK = "a track goes on in time, so its fades cannot be chosen"
_SEVERAL_DRAWS = "the link draws from its channel more than once in a call"
_UNKNOWN_DRAW = (
    "the link does not draw batch_size examples from its channel, or the length of its draw is "
    "not known when it is traced"
)

_KEPT = 16  # The links that a worker keeps built.
# Sionna has one generator for a whole process, so the calls of its threads take turns.
_one_at_a_time = threading.RLock()


def _call_by_name(link: Any) -> Callable[[int, Any], Any]:
    """`sim_ber` names the arguments, so a link may take them in any order."""
    methods = (getattr(link, name, None) for name in ("call", "forward"))
    try:
        names = inspect.signature(next(filter(callable, methods), link)).parameters
    except (TypeError, ValueError):
        return link
    snr_name = next((name for name in ("ebno_db", "snr_db") if name in names), None)
    if snr_name is None or "batch_size" not in names:
        return link
    if names[snr_name].kind == inspect.Parameter.POSITIONAL_ONLY:
        return link
    return lambda batch_size, snr_db: link(batch_size=batch_size, **{snr_name: snr_db})


class Runner:
    """It can be sent to a worker, which then builds the link for itself."""

    def __init__(self, make_link: Any, channel: Any, settings: LinkSettings) -> None:
        self._make_link, self._channel, self.settings = make_link, channel, settings
        self._link: Any = None
        self._given: Any = None
        self._probes: dict[Extent, Probes] = {}
        self._obstacle = ""

    def _build(self) -> None:
        from ...._sionna.steered import GivenChannel

        given = GivenChannel(self._channel, self.settings.batch_size)
        with given.seeded(self.seed_for()):  # So that a random interleaver is the same everywhere.
            link = self._make_link(given.model)
        if not callable(link):
            raise ValueError(
                "make_link must return a link, which is called as link(batch_size, snr_db), got "
                f"{_checks.brief(link)}."
            )
        given.note_that_the_link_is_built()
        self._given, self._link = given, _call_by_name(link)

    def release(self) -> None:
        """Free the link. It is built again if it is needed."""
        self._link, self._given, self._probes = None, None, {}

    def seed_for(self, stream: int = 0, snr_db: float = 0.0, *indices: int) -> int:
        """It does not depend on the link, so links that are counted see the same channels."""
        snr_bits = int(np.float64(snr_db + 0.0).view(np.uint64))
        key = stream, *divmod(snr_bits, 2**32), *indices
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=key)
        return int(sequence.generate_state(1)[0]) & _checks.MAX_SEED

    def call(self, snr_db: float, seed: int, white: Array | None = None) -> Errors:
        """One batch, over the fades that `white` gives, or else over plain ones."""
        from ...._sionna.steered import snr_tensor

        settings = self.settings
        with _one_at_a_time:
            if self._link is None:
                self._build()
            with self._given.one_call(seed, white):
                outputs = self._link(settings.batch_size, snr_tensor(snr_db))
            if not (num_draws := self._given.num_draws()):
                raise ValueError(
                    "The link must draw from the channel that make_link was given, each time that "
                    "it is called, but it drew nothing from it. Build the link on that channel, "
                    "and not on another or on a copy."
                )
            self._obstacle = self._obstacle or self._find_obstacle(num_draws)
        return count_errors(outputs, settings.batch_size, snr_db, settings.soft_estimates)

    def _find_obstacle(self, num_draws: int) -> str:
        given = self._given
        if given.links is None:
            return _OTHER_CHANNEL
        if given.has_track:
            return _TRACK
        if num_draws > 1:
            return _SEVERAL_DRAWS
        if given.extent is None:
            return _UNKNOWN_DRAW
        if not (given.extent.bandwidth or self.settings.bandwidth) and delay_span(given.links):
            return NEEDS_BANDWIDTH
        return ""

    @property
    def obstacle(self) -> str:
        """Why the calls so far show that the link cannot be steered, or ""."""
        return self._obstacle

    @property
    def extent(self) -> Extent | None:
        """Of the channel that the calls so far have used."""
        return self._given.extent

    def probes(self, extent: Extent) -> Probes:
        with _one_at_a_time:
            if self._link is None:
                self._build()
            if extent not in self._probes:
                links: Links = self._given.links
                bandwidth = self.settings.bandwidth or extent.bandwidth
                self._probes[extent] = probes_over(links, Extent(*extent[:2], bandwidth, extent[3]))
            return self._probes[extent]

    @functools.cached_property
    def _packed(self) -> bytes:
        try:  # Dask brings it along. Unlike pickle, it takes lambdas and a notebook's functions.
            from cloudpickle import dumps
        except ImportError:
            dumps = pickle.dumps
        try:
            return dumps((uuid.uuid4(), self._make_link, self._channel, self.settings))
        except Exception as error:
            raise ValueError(
                "make_link and channel must be sent to the executor's workers, but they cannot be "
                f"pickled ({error}). Define make_link at the top of a module, and let it build or "
                "load all that the link needs."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as the same bytes with every piece, by which a worker knows it again."""
        return _unpacked, (self._packed,)


@functools.lru_cache(maxsize=_KEPT)
def _unpacked(packed: bytes) -> Runner:
    return Runner(*pickle.loads(packed)[1:])
