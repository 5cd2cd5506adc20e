"""The channel model whose calls follow on in time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._backends import Random, Size, Tensor
from .._fading.realization import Realization, realize
from .._fading.track import ContinuedRealization, start_track
from .._files.format_versions import require_version
from .._model.links import Links
from .._tensors.arguments import checked_sampling_frequency, checked_size
from .channel_base import ChannelBase
from .seeding import STATE_VERSION
from .versions import installed_sionna

xp = installed_sionna.xp


class ContinuousChannel(ChannelBase):
    """What `CDPChannel.continuous` returns. Each call starts one step after the last one ended."""

    def __init__(
        self,
        links: Links,
        batch_size: int,
        size: int,
        seed: int | None,
        precision: str | None,
        device: str | None,
    ) -> None:
        super().__init__(links, seed, precision, device)
        self._batch = _checks.whole_number("batch_size", batch_size)
        self._size = _checks.whole_number("num_sinusoids", size, 8, 4096)
        if self._size % 2:
            raise ValueError(f"num_sinusoids must be even, got {size}.")
        self._fading().require_memory(
            self._batch, 2 * (self._size + links.ray_cosines.size), links.num_taps
        )
        self.reset()

    def __repr__(self) -> str:
        own = f"{self._batch}, num_sinusoids={self._size}"
        return f"CDPChannel({', '.join(self._arguments())}).continuous({own})"

    def reset(self) -> None:
        """Start new, independent tracks, at any sampling frequency."""
        self._run(self, "_restart", [])

    def _restart(self) -> list[Tensor]:
        self._require_one_caller()
        self._home = self._lineage.path
        realization = realize(self._fading(), self._random(), self._batch, 1.0)
        draws, frequencies = start_track(realization, self._size)
        self._keep(
            _draws=draws,
            _frequencies=frequencies,
            _choices=realization.generator.parameter_sampler.as_tensor(
                realization.link_parameters, self._batch
            ),
            # Steps taken and the sampling frequency, which is 0 before the first call.
            _clock=self._context().constant(np.zeros(2), "float64"),
        )
        return []

    def _restore(self, state: dict[str, Tensor]) -> None:
        super()._restore(state)
        self._home = self._lineage.path

    def _realize(
        self, random: Random, batch: Any, sampling_frequency: Any, advance: Size, *varying: Tensor
    ) -> Realization:
        batch, sampling_frequency = (
            checked_size(xp, "batch_size", batch),
            checked_sampling_frequency(xp, sampling_frequency),
        )
        self._require_one_caller()
        if self._home != self._lineage.path:  # Each worker process gets tracks of its own.
            self._restart()
        if (version := xp.static_value(self._load("_format_version"))) is not None:
            require_version("The track's state", version.item(), STATE_VERSION)
        clock = self._load("_clock")
        start, held = clock[0], xp.where(clock[1] > 0, clock[1], sampling_frequency)
        same_batch = xp.asarray(batch == self._batch, like=clock)
        same_rate = xp.abs(held - sampling_frequency) <= _checks.ROUNDING * held
        self._check(same_batch, "batch_size", self._batch, batch, "Make another with continuous().")
        self._check(
            same_rate, "sampling_frequency", held, sampling_frequency, "Call reset() to change it."
        )

        # Where a check cannot stop the program, the taps are NaN and the track stays where it is.
        valid, generator = same_batch & same_rate, self._fading()
        later = xp.stack([start + xp.asarray(advance, "float64", clock), held], 0)
        self._store("_clock", xp.where(valid, later, clock))
        return ContinuedRealization(
            generator=generator,
            batch_size=self._batch,
            sampling_frequency=xp.where(valid, held, math.nan),
            coefficients=xp.asarray(self._load("_draws"), generator.context.complex_dtype),
            frequencies=self._load("_frequencies"),
            link_parameters=self._load("_choices"),
            start=start,
        )

    def _check(self, holds: Tensor, name: str, wanted: Any, given: Any, advice: str) -> None:
        known = xp.static_value(holds)
        if known is None:
            self._require(holds, f"{name} must stay the same within a track. {advice}")
        elif not known:
            raise ValueError(
                f"{name} must stay {xp.static_value(wanted)} within this track, got {given}. {advice}"
            )
