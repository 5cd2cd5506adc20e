"""A track: the channel model whose calls follow on in time."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks, _threads
from .._array import TensorLike
from .._backends import Random, Size, Tensor, native
from .._fading.generator import FadingGenerator
from .._fading.rays import num_numbers
from .._fading.start import continue_track, start_track
from .._fading.track import FEWEST_SINUSOIDS, ContinuedRealization, enough_sinusoids
from .._model.clusters import NUM_RAYS
from .._model.links import Links, reversed_links
from .channel_base import ChannelBase
from .versions import installed_sionna, xp
from .versions.contract import CLOCK_KEY, DrawRequest, OutputSpec

# Users' checkpoints hold these keys.
_COEFFICIENTS_KEY = "_draws"
_FREQUENCIES_KEY = "_frequencies"
_LINK_PARAMETERS_KEY = "_choices"
_STATE_KEYS = _COEFFICIENTS_KEY, _FREQUENCIES_KEY, _LINK_PARAMETERS_KEY

_LONGEST_GAP = 1e9  # Seconds.


class ContinuousChannel(ChannelBase):
    """A track, which is a channel model whose calls follow on in time.

    `CDPChannel.continuous` makes one, and describes the arguments. It is called like a channel.
    Each call starts at the track's `time`, and moves that on by its steps. Calls must have the same
    batch size, and may differ in their sampling frequency. It has its channel's properties,
    covariances and `frequency_response`, but no `continuous` and no `get_config`.
    """

    _LEAST_BATCH_SIZE = 1

    def __init__(
        self,
        links: Links,
        batch_size: int,
        num_sinusoids: int | None,
        seed: int | None,
        precision: str | None,
        device: str | None = None,
        *,
        reverse_of: ContinuousChannel | None = None,
    ) -> None:
        super().__init__(links, seed, precision, device)
        # The state is always in the direction of the track that was made first, with its links.
        self._first_links: Links = links if reverse_of is None else reverse_of._first_links
        self._is_reversed: bool = reverse_of is not None and not reverse_of._is_reversed
        self._batch_size = _checks.whole_number("batch_size", batch_size)
        if links.clusters:
            if num_sinusoids not in (None, NUM_RAYS):
                raise ValueError(
                    f"num_sinusoids must be None for a CDL, which has {NUM_RAYS} rays in each "
                    f"cluster, got {_checks.brief(num_sinusoids)}."
                )
            num_sinusoids = NUM_RAYS
        elif (
            num_sinusoids is None and (num_sinusoids := enough_sinusoids(links)) > FEWEST_SINUSOIDS
        ):
            # State that was saved with another default loads, and keeps its number of waves.
            self._saved_state.store.open_keys = _COEFFICIENTS_KEY, _FREQUENCIES_KEY
        self._first_sinusoids = _checks.whole_number("num_sinusoids", num_sinusoids, 8, 4096)
        if self._first_sinusoids % 2:
            raise ValueError(f"num_sinusoids must be even, got {num_sinusoids}.")
        num_waves = self._first_sinusoids + links.ray_cosines.size
        sizes = (
            (1, 0, self._batch_size * num_numbers(links))
            if links.clusters
            else (2 * num_waves, links.num_taps)
        )
        self._fading_generator().require_memory(self._batch_size, *sizes)
        if reverse_of is None:
            self.reset()
        else:
            self._saved_state = reverse_of._saved_state
            self._random_stream = reverse_of._random_stream
        self._keep_in_checkpoints(self._saved_state)

    @property
    def _num_sinusoids(self) -> int:
        store = self._saved_state.store
        if self._links.clusters or _FREQUENCIES_KEY not in store.tensors:
            return self._first_sinusoids
        return int(xp.shape(store.read(_FREQUENCIES_KEY))[-1] - self._links.ray_cosines.size)

    def __repr__(self) -> str:
        arguments = f"{self._batch_size}, num_sinusoids={self._num_sinusoids}"
        kind = "CDL" if self._links.clusters else "CDPChannel"
        return f"{kind}({self._repr_arguments()}).continuous({arguments})"

    def reset(self) -> None:
        """Start again with new, independent channels, at a time of 0.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> track = cdp.CDPChannel(profile, max_doppler_frequency=50).continuous(batch_size=8)
            >>> a, tau = track(8, 14, 28e3)
            >>> track.reset()
            >>> track.time
            0.0
        """
        self._run_opaque(self._restart, [])

    @property
    def time(self) -> Any:
        """The seconds since the start, at which the next call begins. When traced, a tensor."""
        if xp.static_value(self._saved_state.store.read(CLOCK_KEY)) is not None:
            return float(self._seconds())
        (parts,) = self._run_opaque(self._time_in_two_parts, [OutputSpec([2], is_complex=False)])
        return xp.sum(xp.asarray(parts, "float64"), 0)

    def _seconds(self) -> Tensor:
        with _threads.state_lock():
            self._require_own_state()
            clock = self._saved_state.store.read(CLOCK_KEY)
        return clock[0] / xp.where(clock[1] > 0, clock[1], 1.0)

    def _time_in_two_parts(self) -> list[Tensor]:
        """Their sum keeps its digits, though each has only the track's precision."""
        context, seconds = self._context(), self._seconds()
        coarse = xp.asarray(xp.asarray(seconds, context.real_dtype), "float64")
        return [
            xp.asarray(xp.stack([coarse, seconds - coarse], 0), context.real_dtype, context.like)
        ]

    def advance(self, seconds: float | TensorLike) -> None:
        """Move on in time without drawing. Its cost does not depend on the gap.

        Args:
            seconds: The gap, as a number or a tensor, at most 1e9. It may be negative, to go back.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> track = cdp.CDPChannel(profile, max_doppler_frequency=50).continuous(batch_size=8)
            >>> a, tau = track(8, 14, 28e3)
            >>> track.advance(4.5e-3)  # Nine slots.
            >>> track.time
            0.005
        """
        request = DrawRequest(
            self._view_impulse_response, 1, 1, 1.0, False, seconds=native(seconds)
        )
        self._run_opaque(self._skip, [], request)

    def _skip(self, request: DrawRequest) -> list[Tensor]:
        installed_sionna.require_one_caller()
        store, known = self._saved_state.store, xp.static_value(request.seconds)
        is_traced = known is None and request.seconds is not None
        seconds = request.seconds if is_traced else _checks.real_number("seconds", known)
        if not is_traced and abs(seconds) > _LONGEST_GAP:
            raise ValueError(
                f"seconds must lie within ±{_LONGEST_GAP:g}, as the phases of the fading are lost "
                f"to rounding beyond that, got {seconds:g}."
            )

        def move() -> list[Tensor]:
            clock = store.read(CLOCK_KEY)
            hertz = xp.where(clock[1] > 0, clock[1], 1.0)
            gap = xp.reshape(xp.asarray(seconds, "float64", clock), [])
            store.write(CLOCK_KEY, later := xp.stack([clock[0] + gap * hertz, hertz], 0))
            return [later]

        with _threads.state_lock():
            self._require_own_state()
            xp.exclusively(move)
        return []

    def reversed(self) -> ContinuousChannel:
        """This track in the other direction. At any time its matrices are the transposes.

        The two share their fading and their clock. So a call of either moves both on, and `reset`
        starts both again. To see the same stretch both ways, go back with `advance`.

        Returns:
            A track whose receivers are these transmitters.

        Examples:
            >>> import cdp_channel as cdp
            >>> channel = cdp.TDL("A", 1e-7, 3.5e9, min_speed=3.0, num_rx_ant=2, num_tx_ant=4)
            >>> downlink = channel.continuous(batch_size=8)
            >>> down, _ = downlink(8, 14, 28e3)
            >>> downlink.advance(-14 / 28e3)
            >>> up, _ = downlink.reversed()(8, 14, 28e3)
            >>> bool(abs(up[0, 0, 3, 0, 1, 5, 9] - down[0, 0, 1, 0, 3, 5, 9]) < 1e-6)
            True
        """
        links = self._first_links if self._is_reversed else reversed_links(self._first_links)
        sizes, options = (self._batch_size, self._num_sinusoids), installed_sionna.options_of(self)
        return ContinuousChannel(links, *sizes, None, **options, reverse_of=self)

    def _lost_by_normalizing(self) -> str:
        return (
            "each call of a track by itself, which erases its slow fading and any gain_db. Leave "
            "it off: the mean power of a link is that of its profile"
        )

    def _require_own_state(self) -> None:
        if self._saved_state.is_inherited:  # Each worker process gets its own tracks.
            self._restart()
        self._saved_state.require_known_version("The track's state")

    def _turned(self, state: Tensor, has_pairs: bool) -> Tensor:
        """State [B, P, ...] in this track's direction. Any pairs of antennas are its third axis."""
        if not self._is_reversed or self._links.clusters:  # Rays are the same both ways.
            return state
        links, shape = self._first_links, xp.shape(state)
        antennas = links.spatial_model.antennas if has_pairs else (1, 1)
        by_end = xp.reshape(state, [shape[0], links.num_rx, links.num_tx, *antennas, -1])
        return xp.reshape(xp.contiguous(xp.transpose(by_end, [0, 2, 1, 4, 3, 5])), shape)

    def _restart(self) -> list[Tensor]:
        installed_sionna.require_one_caller()
        generator = self._fading_generator()
        if self._is_reversed:
            generator = FadingGenerator(generator.context, self._first_links)
        random = self._random_stream.for_a_track(
            generator.context.like, self._batch_size, self._num_sinusoids
        )
        drawn = start_track(generator, random, self._batch_size, self._num_sinusoids)
        state = {**dict(zip(_STATE_KEYS, drawn, strict=True)), CLOCK_KEY: xp.constant(np.zeros(2))}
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
            self._require_own_state()
            start, hertz = xp.exclusively(
                lambda: self._advance_clock(batch_size, steps, sampling_frequency)
            )
            kept = tuple(
                self._turned(
                    state.store.read(key, generator.context.like), key == _COEFFICIENTS_KEY
                )
                for key in _STATE_KEYS
            )
        return continue_track(generator, kept, self._batch_size, hertz, start)

    def _advance_clock(
        self, batch_size: Size, steps: Size, sampling_frequency: Any
    ) -> list[Tensor]:
        """Move on by `steps`. Returns the step at which this call starts, and the rate in hertz."""
        clock = self._saved_state.store.read(CLOCK_KEY)
        # The clock counts steps, so that calls at one rate follow on exactly.
        same_rate = xp.abs(clock[1] - sampling_frequency) <= _checks.ROUNDING * clock[1]
        hertz = xp.where(same_rate, clock[1], sampling_frequency)
        start = clock[0] * (hertz / xp.where(clock[1] > 0, clock[1], 1.0))

        same_size = xp.asarray(batch_size == self._batch_size, like=clock)
        self._require_batch_size(same_size, batch_size)
        # Where a check cannot stop the program, the taps are NaN and the track stays where it is.
        is_valid = same_size & (hertz > 0)
        later = xp.stack([start + xp.asarray(steps, "float64", clock), hertz], 0)
        self._saved_state.store.write(CLOCK_KEY, xp.where(is_valid, later, clock))
        return [start, xp.where(is_valid, hertz, math.nan)]

    def _require_batch_size(self, same: Tensor, given: Any) -> None:
        is_same, advice = xp.static_value(same), "Make another with continuous()."
        if is_same is None:
            message = f"batch_size must stay the same within a track. {advice}"
            installed_sionna.assert_in_graph(same, message)
        elif not is_same:
            raise ValueError(
                f"batch_size must stay {self._batch_size} within this track, got {given}. {advice}"
            )
