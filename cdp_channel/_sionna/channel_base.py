"""The base class of the channel models, and the interface through which blocks draw from one.

Every draw has two halves. The channel makes a `Realization` of its fading. A "view" then takes
from that what the caller wants: impulse responses, frequency responses, or a block's filter.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from sionna.phy.ofdm import ResourceGrid

from .. import _checks
from .._array import TensorLike
from .._backends import Random, Size, Tensor
from .._fading.generator import FadingGenerator
from .._fading.link_parameters import LABELS, as_labels
from .._fading.projections import Subcarriers
from .._fading.realization import Realization
from .._model.links import Links
from .._tensors.arguments import checked_sampling_frequency, checked_size
from .grid import Grid, grid_numbers
from .statistics import ChannelStatistics
from .versions import xp
from .versions.contract import OutputSpec

# A method of a channel or block: `view(realization, random, *view_args)`.
View = Callable[..., list[Tensor]]


class ChannelBase(ChannelStatistics):
    """What `CDPChannel`, `TDL` and a track share. Each adds its own way to `_realize` fading."""

    def __init__(
        self, links: Links, seed: int | None, precision: str | None, device: str | None
    ) -> None:
        super().__init__(links, seed, precision, device)
        self._cached_generator: FadingGenerator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cached_generator": None}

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
        sizes = batch_size, num_time_steps, sampling_frequency
        view = self._view_impulse_response
        return tuple(self._draw(view, outputs, return_labels, *sizes, num_time_steps))

    def _view_impulse_response(
        self, realization: Realization, random: Random, num_time_steps: Any
    ) -> list[Tensor]:
        steps = checked_size(xp, "num_time_steps", num_time_steps)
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
        self, batch_size: Any, grid: Grid, normalize: bool, return_labels: bool
    ) -> Any:
        outputs = [OutputSpec([batch_size, *self._antenna_axes, grid.num_symbols, grid.fft_size])]
        sizes = batch_size, grid.num_symbols, grid.symbol_rate
        view_args = grid.num_symbols, grid.fft_size, grid.subcarrier_spacing, normalize
        drawn = self._draw(self._view_grid, outputs, return_labels, *sizes, *view_args)
        return tuple(drawn) if return_labels else drawn[0]

    def _view_grid(
        self,
        realization: Realization,
        random: Random,
        num_symbols: Any,
        fft_size: Any,
        subcarrier_spacing: Any,
        normalize: Any,
    ) -> list[Tensor]:
        steps = checked_size(xp, "num_ofdm_symbols", num_symbols)
        spacing = _checks.positive("subcarrier_spacing", subcarrier_spacing)
        self._links.unit_check.subcarrier_spacing(spacing)
        subcarriers = Subcarriers(checked_size(xp, "fft_size", fft_size), spacing)
        return [realization.response(steps, subcarriers, normalize=bool(normalize))]

    def _draw(
        self,
        view: View,
        outputs: list[OutputSpec],
        return_labels: bool,
        batch_size: Any,
        num_time_steps: Any,
        sampling_frequency: Any,
        *view_args: Any,
    ) -> list[Any]:
        """The tensors of a view, which `outputs` describes, and then the labels if asked for.

        A compiler traces this method, and sees `_realize_and_view` as one operation.
        """
        if return_labels:
            num_rx, _, num_tx, _ = self._antenna_axes
            outputs = [*outputs, OutputSpec([batch_size, num_rx, num_tx, len(LABELS)], False)]
        sizes = batch_size, num_time_steps, sampling_frequency
        args = return_labels, self._assigned_delay_spread(), *sizes, *view_args
        tensors = self._run_opaque(self._realize_and_view, outputs, view, *args)
        if return_labels:
            return [*tensors[:-1], as_labels(xp, tensors[-1])]
        return tensors

    def _realize_and_view(
        self,
        view: View,
        return_labels: Any,
        delay_spread: Any,
        batch_size: Any,
        num_time_steps: Any,
        sampling_frequency: Any,
        *view_args: Any,
    ) -> list[Tensor]:
        steps = checked_size(xp, "num_time_steps", num_time_steps)
        random = self._random()
        batch_size = checked_size(xp, "batch_size", batch_size)
        sampling_frequency = checked_sampling_frequency(xp, sampling_frequency)
        realization = self._realize(random, batch_size, steps, sampling_frequency, delay_spread)
        tensors = view(realization, random, *view_args)
        if return_labels:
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

    def _assigned_delay_spread(self) -> Any:
        """A delay spread that was assigned after construction, which only a `TDL` allows."""
        return None

    def _fading_generator(self) -> FadingGenerator:
        """The generator for the present precision and device."""
        context, generator = self._context(), self._cached_generator
        if generator is None or generator.context.cache_key != context.cache_key:
            generator = self._cached_generator = FadingGenerator(context, self._links)
        return generator


class ChannelInterface:
    """All that a block may ask of its channel. It keeps these names out of the public API."""

    def __init__(self, channel: ChannelBase) -> None:
        self.links = channel._links
        self.draw = channel._draw
        self.draw_on_grid = channel._draw_on_grid

    @staticmethod
    def serves(model: Any) -> bool:
        """Whether this is one of our models. A subclass with a call of its own must be called."""
        return type(model).__call__ is ChannelBase.__call__
