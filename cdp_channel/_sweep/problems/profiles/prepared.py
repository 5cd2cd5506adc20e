"""A profile with the tables that its jobs share, built once in each process."""

from __future__ import annotations

import dataclasses
import functools
import pickle
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...._array import Array
from ...._backends import numpy_ops
from ...._fading.generator import FadingGenerator
from ...._files.document import to_document
from ...._model import narrowband
from ...._model.constellations import as_alphabet
from ...._model.links import Links, describe_links
from ...._tensors.context import Context
from ...engine.jobs import digest, seeds_for
from ...estimators.tilting.differences import MAX_PLACES, Levels, Steps
from ...estimators.tilting.sampler import ImportanceSampler
from ...estimators.tilting.search import find_differences
from .settings import Settings

_KEPT = 4  # Points run in their order, so a process sees few profiles and SNRs at a time.


def curve_key(document: Any, copy_number: int) -> str:
    """A profile's name and place do not decide its draws, so a later call may change them."""
    return digest((document, copy_number))


def copy_numbers(profiles: Iterable[Any]) -> list[int]:
    """For each of these, how many equal ones stand before it."""
    seen, numbers = Counter[Any](), []
    for profile in profiles:
        numbers.append(seen[profile])
        seen[profile] += 1
    return numbers


class PreparedProfile:
    """One profile of a sweep. Its `settings` hold no other, so a worker gets only what it needs."""

    def __init__(self, settings: Settings, name: str, copy_number: int = 0) -> None:
        self.settings = dataclasses.replace(settings, profiles={name: settings.profiles[name]})
        self.name = name
        self._copy_number = copy_number  # Equal profiles in one sweep get independent draws.
        self._samplers: dict[float, ImportanceSampler] = {}

    @functools.cached_property
    def key(self) -> str:
        return curve_key(to_document(self.settings.profiles[self.name]), self._copy_number)

    def random(self, purpose: str, snr_db: float, index: int) -> np.random.Generator:
        seeds = seeds_for(self.settings.seed, purpose, snr_db, self._copy_number, index)
        return np.random.default_rng(seeds)

    @functools.cached_property
    def links(self) -> Links:
        return describe_links(self.settings.profiles[self.name], self.settings.keywords, quiet=True)

    @functools.cached_property
    def generator(self) -> FadingGenerator:
        is_narrowband = self.settings.num_subcarriers == 1
        links = narrowband.sum_over_taps(self.links) if is_narrowband else self.links
        # The last bit of a matrix product depends on how many threads share it. Drawing in double
        # precision and rounding to single takes that out.
        return FadingGenerator(Context(numpy_ops, "float64"), links)

    @functools.cached_property
    def _subcarrier_channel(self) -> narrowband.SubcarrierChannel:
        channel, precoder = narrowband.on_one_subcarrier(self.links), self.settings.precoder
        return channel if precoder is None else channel.precoded(precoder)

    @functools.cached_property
    def differences(self) -> tuple[Array, Array] | None:
        """The members and the steps of the errors that may dominate, at any SNR."""
        channel = self._subcarrier_channel
        levels = Levels(as_alphabet(self.settings.modulation), channel.num_tx_ant)
        return find_differences(channel, Steps(levels)) if levels.num_places <= MAX_PLACES else None

    def sampler(self, snr_db: float) -> ImportanceSampler:
        sampler = self._samplers.get(snr_db)
        if sampler is None:
            alphabet, detector = as_alphabet(self.settings.modulation), self.settings.detector
            sampler = ImportanceSampler(self._subcarrier_channel, alphabet, detector, snr_db)
            kept = list(self._samplers.items())[1 - _KEPT :]
            self._samplers = dict([*kept, (snr_db, sampler)])
        return sampler

    @functools.cached_property
    def _packed(self) -> bytes:
        return pickle.dumps((self.settings, self.name, self._copy_number))

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels as the same bytes with every job, by which a worker knows it again."""
        return _unpacked, (self._packed,)


@functools.lru_cache(maxsize=_KEPT)
def _unpacked(packed: bytes) -> PreparedProfile:
    return PreparedProfile(*pickle.loads(packed))
