"""The base class of the channel models, and the interface through which blocks draw from one.

Every draw has two halves. The channel makes a `Realization` of its fading. A "view" then takes
from that what the caller wants: impulse responses, frequency responses, or a block's filter.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from sionna.phy.ofdm import ResourceGrid

from .. import _checks
from .._array import TensorLike
from .._backends import Random, Size, Tensor
from .._fading.generator import FadingGenerator
from .._fading.link_parameters import LABELS, as_labels
from .._fading.projections import Subcarriers
from .._fading.realization import Realization
from .._model.binding import links_of
from .._model.links import Links
from .._tensors.arguments import checked_sampling_frequency, checked_size
from .grid import Grid, grid_numbers
from .seeding import RandomStream
from .state import SavedState
from .statistics import ChannelWithStatistics
from .versions import installed_sionna, xp
from .versions.contract import DrawRequest, OutputSpec

Stream = TypeVar("Stream", bound=RandomStream)


def drawn_noise(realization: Realization, random: Random, request: DrawRequest) -> list[Tensor]:
    """Complex normals with unit parts, [batch, num_rx, N_r, length], if there is a length."""
    if request.noise_length is None:
        return []
    generator, length = realization.generator, checked_size(xp, "x", request.noise_length)
    shape = [realization.batch_size, *generator.links.antenna_axes[:2], length, 2]
    return [xp.from_pairs(random.normal(shape, generator.context.real_dtype))]


class ChannelBase(ChannelWithStatistics):
    """What the channels and their tracks share. Each adds its own way to `_realize` fading."""

    _LEAST_BATCH_SIZE = 0
    _LABELS: tuple[str, ...] = LABELS
    _only_grid: Grid | None = None  # If it can be drawn on no other.
    _has_warned_of_normalizing = False
    _cached_generator: FadingGenerator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cached_generator": None}

    def __call__(
        self,
        batch_size: int | TensorLike,
        num_time_steps: int | TensorLike,
        sampling_frequency: float | TensorLike,
        *,
        return_labels: bool = False,
    ) -> tuple[Any, ...]:
        """Draw channel impulse responses.

        Args:
            batch_size: The number of independent examples.
            num_time_steps: The number of instants at which each example is sampled.
            sampling_frequency: The time steps per second.
            return_labels: Also return what each example and link drew. That is a dict of "member"
                (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
                (hertz), each [batch, num_rx, num_tx].

        Returns:
            `a`, the complex gain of each tap, [batch, num_rx, N_r, num_tx, N_t, taps, steps], and
            `tau`, its delay in seconds, [batch, num_rx, num_tx, taps]. Any labels come third.
        """
        num_rx, _, num_tx, _ = self._antenna_axes
        outputs = [
            OutputSpec([batch_size, *self._antenna_axes, self._num_taps, num_time_steps]),
            OutputSpec([batch_size, num_rx, num_tx, self._num_taps], is_complex=False),
        ]
        request = DrawRequest(
            self._view_impulse_response,
            batch_size,
            num_time_steps,
            sampling_frequency,
            return_labels,
        )
        return tuple(self._draw(request, outputs))

    def _view_impulse_response(
        self, realization: Realization, random: Random, request: DrawRequest
    ) -> list[Tensor]:
        steps = checked_size(xp, "num_time_steps", request.num_time_steps)
        return [realization.taps(steps), realization.tau()]

    def frequency_response(
        self,
        batch_size: int | TensorLike,
        resource_grid: ResourceGrid,
        normalize_channel: bool = False,
        *,
        return_labels: bool = False,
    ) -> Any:
        """Draw channels on an OFDM resource grid, without making impulse responses first.

        On the subcarrier at the frequency `f`, the response is `Σ a exp(-2πj f tau)` over taps.

        Args:
            batch_size: The number of independent examples.
            resource_grid: A Sionna `ResourceGrid`. The channel is sampled once for each symbol.
            normalize_channel: Scale each example and link to a mean power of 1 over the grid.
            return_labels: Also return what each example and link drew. That is a dict of "member"
                (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
                (hertz), each [batch, num_rx, num_tx].

        Returns:
            The complex responses [batch, num_rx, N_r, num_tx, N_t, symbols, subcarriers], as
            Sionna's `GenerateOFDMChannel` gives them. Any labels come second.

        Examples:
            >>> from sionna.phy.ofdm import ResourceGrid
            >>> import cdp_channel as cdp
            >>> grid = ResourceGrid(num_ofdm_symbols=14, fft_size=76, subcarrier_spacing=30e3)
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
            >>> tuple(cdp.CDPChannel(profile, num_rx_ant=2).frequency_response(8, grid).shape)
            (8, 1, 2, 1, 1, 14, 76)
        """
        grid = grid_numbers(resource_grid)
        return self._draw_on_grid(batch_size, grid, normalize_channel, return_labels)

    def _draw_on_grid(
        self,
        batch_size: Any,
        grid: Grid,
        normalize: bool,
        return_labels: bool,
        noise_length: Size | None = None,
    ) -> Any:
        """The noise if it has a length, `h`, and any labels."""
        outputs = [OutputSpec([batch_size, *self._antenna_axes, grid.num_symbols, grid.fft_size])]
        if noise_length is not None:
            outputs.insert(0, OutputSpec([batch_size, *self._antenna_axes[:2], noise_length]))
        request = DrawRequest(
            view=self._view_grid,
            batch_size=batch_size,
            num_time_steps=grid.num_symbols,
            sampling_frequency=grid.symbol_rate,
            return_labels=return_labels,
            fft_size=grid.fft_size,
            subcarrier_spacing=grid.subcarrier_spacing,
            normalize=normalize,
            noise_length=noise_length,
        )
        drawn = self._draw(request, outputs)
        return tuple(drawn) if len(drawn) > 1 else drawn[0]

    def _view_grid(
        self, realization: Realization, random: Random, request: DrawRequest
    ) -> list[Tensor]:
        steps = checked_size(xp, "num_ofdm_symbols", request.num_time_steps)
        spacing = _checks.positive("subcarrier_spacing", request.subcarrier_spacing)
        self._links.unit_check.subcarrier_spacing(spacing)
        if request.normalize:
            self._warn_of_normalizing()
        subcarriers = Subcarriers(checked_size(xp, "fft_size", request.fft_size), spacing)
        h = realization.response(steps, subcarriers, normalize=bool(request.normalize))
        return [*drawn_noise(realization, random, request), h]

    def _draw(self, request: DrawRequest, outputs: list[OutputSpec]) -> list[Any]:
        """The tensors of a view, which `outputs` describes, and then the labels if asked for.

        A compiler traces this method, and sees `_realize_and_view` as one operation.
        """
        if request.return_labels:
            num_rx, _, num_tx, _ = self._antenna_axes
            shape = [request.batch_size, num_rx, num_tx, len(self._LABELS)]
            outputs = [*outputs, OutputSpec(shape, is_complex=False)]
        request = request.replace(delay_spread=self._assigned_delay_spread())
        tensors = self._run_opaque(self._realize_and_view, outputs, request)
        if request.return_labels:
            return [*tensors[:-1], as_labels(xp, tensors[-1])]
        return tensors

    def _realize_and_view(self, request: DrawRequest) -> list[Tensor]:
        steps = checked_size(xp, "num_time_steps", request.num_time_steps)
        batch_size = checked_size(xp, "batch_size", request.batch_size, self._LEAST_BATCH_SIZE)
        if xp.is_static(batch_size) and batch_size == 0:  # Many operations refuse empty tensors.
            return [x[:0] for x in self._realize_and_view(request.replace(batch_size=1))]
        random = self._random_stream.for_one_call(self._context().like, batch_size)
        hertz = checked_sampling_frequency(xp, request.sampling_frequency)
        realization = self._realize(random, batch_size, steps, hertz, request.delay_spread)
        tensors = request.view(self._random_stream.watched(realization), random, request)
        if request.return_labels:
            tensors.append(realization.labels())
        return tensors

    @abstractmethod
    def _realize(
        self,
        random: Random,
        batch_size: Size,
        steps: Size,
        sampling_frequency: Any,
        delay_spread: Any,
    ) -> Realization:
        """The fading for one call. A track moves on by `steps`.

        `delay_spread` is what `_assigned_delay_spread` gave when the call was traced.
        """

    def _lost_by_normalizing(self) -> str:
        """What scaling each call's links to a power of 1 would undo, with the way round."""
        if (self._links.gains == 1).all():
            return ""
        return "each link to a power of 1, which undoes gain_db. Leave it off, or scale the signal"

    def _warn_of_normalizing(self) -> None:
        if not self._has_warned_of_normalizing and (lost := self._lost_by_normalizing()):
            self._has_warned_of_normalizing = True
            _checks.warn(f"normalize_channel=True scales {lost}.")

    def _assigned_delay_spread(self) -> Any:
        """A delay spread that was assigned after construction, which a `TDL` or `CDL` allows."""
        return None

    def _fading_generator(self) -> FadingGenerator:
        """The generator for the present precision and device."""
        context, generator = self._context(), self._cached_generator
        if generator is None or generator.context.cache_key != context.cache_key:
            generator = self._cached_generator = FadingGenerator(context, self._links)
        return generator

    def _known_links(self, or_as_built: bool = False) -> Links:
        """The present links. `or_as_built` allows for a delay spread that is traced, or is 0."""
        if not or_as_built:
            return self._current_links()
        with installed_sionna.outside_graphs():
            spread = self._assigned_delay_spread()
            is_known = spread is not None and xp.static_value(spread)
            return self._current_links() if is_known else self._links

    def _replace_stream(self, make_stream: Callable[[SavedState], Stream]) -> Stream:
        """Draw from another stream, which keeps its place in the same state."""
        self._random_stream = stream = make_stream(self._saved_state)
        return stream

    def _interface(self) -> ChannelInterface:
        return ChannelInterface(
            links=self._links,
            labels=self._LABELS,
            only_grid=self._only_grid,
            stream=self._random_stream,
            draw=self._draw,
            draw_on_grid=self._draw_on_grid,
            warn_of_normalizing=self._warn_of_normalizing,
            current_links=self._known_links,
            replace_stream=self._replace_stream,
        )


@dataclass
class ChannelInterface:
    """All that a block, a layer or a sweep may ask of a channel. Users do not see these names."""

    links: Links  # As they were built.
    labels: tuple[str, ...]
    only_grid: Grid | None
    stream: RandomStream
    draw: Callable[[DrawRequest, list[OutputSpec]], list[Any]]
    draw_on_grid: Callable[..., Any]
    warn_of_normalizing: Callable[[], None]
    current_links: Callable[..., Links]
    replace_stream: Callable[[Callable[[SavedState], Any]], Any]


def interface_of(channel: ChannelBase) -> ChannelInterface:
    return channel._interface()


def is_our_model(model: Any) -> bool:
    """Whether it may be drawn through its interface. One with a call of its own must be called."""
    return type(model).__call__ is ChannelBase.__call__


links_of.register(ChannelBase, lambda channel: interface_of(channel).current_links())
