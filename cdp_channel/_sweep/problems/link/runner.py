"""A user's link on one channel: built once in each process, and called with a seed."""

from __future__ import annotations

import functools
import pickle
import threading
import uuid
from typing import Any

import cloudpickle
import numpy as np

from .... import _checks
from ...._array import Array
from ...._model import binding
from ...._pools.fades import Fades
from ...._pools.probes import delay_span, over_extents
from ...estimators.link import Errors, Usage
from .calling import NamedCall, built_link
from .outputs import count_errors
from .settings import LinkSettings

# Why a link cannot be steered. Results hold these.
NEEDS_BANDWIDTH = "Sionna's blocks hide the grid, so steering needs the argument bandwidth"
_OTHER_CHANNEL = "only the channels of this package can be steered"
_MANY_DRAWS = "the link draws from its channel too often in one call"
_UNKNOWN_DRAW = (
    "the link does not draw batch_size examples from its channel, or the length of its draw is "
    "not known when it is traced"
)

_KEPT = 16  # The links that a worker keeps built.
# Sionna has one generator for a whole process, so the calls of its threads take turns.
_one_at_a_time = threading.RLock()


class Runner:
    """The `Link` of the estimators. A worker that it is sent to builds the link for itself."""

    def __init__(self, make_link: Any, channel: Any, settings: LinkSettings, key: str) -> None:
        self._make_link, self._channel, self._settings = make_link, channel, settings
        self.key, self.seed, self.batch_size = key, settings.seed, settings.batch_size
        links = binding.links_of(channel)
        self.gain_db = 0.0 if links is None else float(10 * np.log10(links.mean_power))
        self._link: NamedCall | None = None
        self._given: Any = None
        self.kept: dict[Any, Any] = {}

    def _built(self) -> NamedCall:
        from ...._sionna.steered import GivenChannel

        if self._link is None:
            given = GivenChannel(self._channel, self.batch_size)
            # A random interleaver is then the same in every process, and in every release.
            seed = np.random.SeedSequence(self.seed, spawn_key=(0, 0, 0)).generate_state(1)[0]
            with given.seeded(int(seed) & _checks.MAX_SEED):
                link = built_link(self._make_link, given.model)
            given.note_that_the_link_is_built()
            self._given, self._link = given, link
        return self._link

    def release(self) -> None:
        """Free the link. It is built again if it is needed."""
        with _one_at_a_time:
            self._link, self._given, self.kept = None, None, {}

    def send(
        self, snr_db: float, seed: int, white: Array | None = None, gains: Array | None = None
    ) -> Errors:
        from ...._sionna.steered import snr_tensor

        with _one_at_a_time:
            link = self._built()
            with self._given.one_call(seed, white, gains):
                outputs = link(self.batch_size, snr_tensor(snr_db))
            if not self._given.has_drawn():
                raise ValueError(
                    "The link must draw from the channel that make_link was given, each time that "
                    "it is called, but it drew nothing from it. Build the link on that channel, "
                    "and not on another or on a copy."
                )
            usage = self._usage()
        errors = count_errors(outputs, self.batch_size, snr_db, self._settings.soft_estimates)
        return Errors(*errors[:4], usage)

    def _usage(self) -> Usage:
        given = self._given
        if given.links is None:
            return Usage((), _OTHER_CHANNEL, given.other_model.is_normalized)
        extents, is_whole = given.extents()
        shown = [each.is_normalized for each in extents if each and each.is_normalized is not None]
        is_normalized = any(shown) if shown else None
        if not is_whole or None in extents:
            return Usage((), _UNKNOWN_DRAW if is_whole else _MANY_DRAWS, is_normalized)
        extents = [each.over(self._settings.bandwidth or each.bandwidth) for each in extents]
        if not all(each.bandwidth for each in extents) and delay_span(given.links):
            return Usage((), NEEDS_BANDWIDTH, is_normalized)
        return Usage(tuple(extents), "", is_normalized)

    def fades(self, usage: Usage) -> Fades | None:
        with _one_at_a_time:
            self._built()
            if usage not in self.kept:
                self.kept[usage] = over_extents(
                    self._given.links, usage.extents, usage.is_normalized
                )
            fades: Fades | None = self.kept[usage]
            return fades

    @functools.cached_property
    def _packed(self) -> bytes:
        """Unlike pickle, cloudpickle takes lambdas and a notebook's functions."""
        try:
            return cloudpickle.dumps(
                (uuid.uuid4(), self._make_link, self._channel, self._settings, self.key)
            )
        except Exception as error:
            raise ValueError(
                "make_link and channel must be sent to the executor's workers, but they cannot be "
                f"pickled ({error}). Define make_link at the top of a module, and let it build or "
                "load all that the link needs."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as the same bytes with every job, by which a worker knows it again."""
        return _unpacked, (self._packed,)


@functools.lru_cache(maxsize=_KEPT)
def _unpacked(packed: bytes) -> Runner:
    return Runner(*pickle.loads(packed)[1:])
