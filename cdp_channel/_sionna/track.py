"""A track: the channel model whose calls follow on in time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks, _threads
from .._backends import Random, Size, Tensor
from .._fading.realization import realize
from .._fading.track import ContinuedRealization, start_track
from .._model.links import Links
from .channel_base import ChannelBase
from .versions import installed_sionna, xp
from .versions.contract import CLOCK_KEY

# Users' checkpoints hold these keys.
_COEFFICIENTS_KEY = "_draws"
_FREQUENCIES_KEY = "_frequencies"
_LINK_PARAMETERS_KEY = "_choices"


class ContinuousChannel(ChannelBase):
    """A track, which is a channel model whose calls follow on in time.

    `CDPChannel.continuous` makes one, and describes the arguments. It is called like a channel.
    Each call starts one step after the last one ended, and must have the same batch size and
    sampling frequency. It has its channel's properties, covariances and `frequency_response`, but
    no `continuous` and no `get_config`.
    """

    _LEAST_BATCH_SIZE = 1

    def __init__(
        self,
        links: Links,
        batch_size: int,
        num_sinusoids: int,
        seed: int | None,
        precision: str | None,
        device: str | None = None,
    ) -> None:
        super().__init__(links, seed, precision, device)
        self._batch_size = _checks.whole_number("batch_size", batch_size)
        self._num_sinusoids = _checks.whole_number("num_sinusoids", num_sinusoids, 8, 4096)
        if self._num_sinusoids % 2:
            raise ValueError(f"num_sinusoids must be even, got {num_sinusoids}.")
        num_waves = self._num_sinusoids + links.ray_cosines.size
        self._fading_generator().require_memory(self._batch_size, 2 * num_waves, links.num_taps)
        self.reset()
        self._keep_in_checkpoints(self._saved_state)

    def __repr__(self) -> str:
        arguments = f"{self._batch_size}, num_sinusoids={self._num_sinusoids}"
        return f"CDPChannel({self._repr_arguments()}).continuous({arguments})"

    def reset(self) -> None:
        """Start again with new, independent channels. The sampling frequency may then change.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> track = cdp.CDPChannel(profile, max_doppler_frequency=50).continuous(batch_size=8)
            >>> a, tau = track(8, 14, 28e3)
            >>> track.reset()
            >>> a, tau = track(8, 14, 14e3)
        """
        self._run_opaque(self._restart, [])

    def _restart(self) -> list[Tensor]:
        installed_sionna.require_one_caller()
        generator = self._fading_generator()
        random = self._random_stream.for_one_call(generator.context.like, self._batch_size)
        realization = realize(generator, random, self._batch_size, 1.0)
        coefficients, frequencies = start_track(realization, self._num_sinusoids)
        parameters = realization.link_parameters
        state = {
            _COEFFICIENTS_KEY: coefficients,
            _FREQUENCIES_KEY: frequencies,
            _LINK_PARAMETERS_KEY: generator.parameter_sampler.as_tensor(
                parameters, self._batch_size
            ),
            CLOCK_KEY: xp.constant(np.zeros(2)),
        }
        with _threads.state_lock():
            self._saved_state.update(state)
        return []

    def _realize(
        self,
        random: Random,
        batch_size: Size,
        steps: Size,
        sampling_frequency: Any,
        delay_spread: Any,
    ) -> ContinuedRealization:
        installed_sionna.require_one_caller()
        state, generator = self._saved_state, self._fading_generator()
        with _threads.state_lock():  # A reset on another thread comes before all of this, or after.
            if state.is_inherited:  # Each worker process gets its own tracks.
                self._restart()
            state.require_known_version("The track's state")
            start, hertz = xp.exclusively(
                lambda: self._advance_clock(batch_size, steps, sampling_frequency)
            )
            coefficients, frequencies, link_parameters = (
                state.store.read(key, generator.context.like)
                for key in (_COEFFICIENTS_KEY, _FREQUENCIES_KEY, _LINK_PARAMETERS_KEY)
            )
        return ContinuedRealization(
            generator=generator,
            batch_size=self._batch_size,
            sampling_frequency=hertz,
            coefficients=xp.asarray(coefficients, generator.context.complex_dtype),
            frequencies=frequencies,
            link_parameters=link_parameters,
            start=start,
        )

    def _advance_clock(
        self, batch_size: Size, steps: Size, sampling_frequency: Any
    ) -> list[Tensor]:
        """Move on by `steps`. Returns the step at which this call starts, and the rate in hertz."""
        clock = self._saved_state.store.read(CLOCK_KEY)
        start, hertz = clock[0], xp.where(clock[1] > 0, clock[1], sampling_frequency)

        same_size = xp.asarray(batch_size == self._batch_size, like=clock)
        advice = "Make another with continuous()."
        self._require_same(same_size, "batch_size", self._batch_size, batch_size, advice)
        same_frequency = xp.abs(hertz - sampling_frequency) <= _checks.ROUNDING * hertz
        advice = "Call reset() to change it."
        self._require_same(same_frequency, "sampling_frequency", hertz, sampling_frequency, advice)

        # Where a check cannot stop the program, the taps are NaN and the track stays where it is.
        is_valid = same_size & same_frequency
        later = xp.stack([start + xp.asarray(steps, "float64", clock), hertz], 0)
        self._saved_state.store.write(CLOCK_KEY, xp.where(is_valid, later, clock))
        return [start, xp.where(is_valid, hertz, math.nan)]

    def _require_same(self, same: Tensor, name: str, wanted: Any, given: Any, advice: str) -> None:
        is_same = xp.static_value(same)
        if is_same is None:
            message = f"{name} must stay the same within a track. {advice}"
            installed_sionna.assert_in_graph(same, message)
        elif not is_same:
            raise ValueError(
                f"{name} must stay {xp.static_value(wanted)} within this track, got {given}. "
                f"{advice}"
            )
