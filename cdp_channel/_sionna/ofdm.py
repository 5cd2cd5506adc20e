"""Drop-ins for Sionna's OFDM channel blocks."""

from __future__ import annotations

from typing import Any

from sionna.phy import channel
from sionna.phy.ofdm import ResourceGrid

from .._array import TensorLike
from .._backends import Precision, Tensor
from .._fading.plans import plan_grid
from .._fading.projections import Subcarriers
from .._fading.realization import Realization
from .._fading.segments import Segments
from .._fading.transmission import apply_ofdm_channel
from .._tensors.arguments import broadcast_shape
from .grid import grid_numbers
from .link_block import LinkBlock
from .versions import installed_sionna, xp
from .versions.contract import OutputSpec


class GenerateOFDMChannel(LinkBlock):
    """Draws channels on a resource grid, as `sionna.phy.channel.GenerateOFDMChannel` does.

    Call it with a batch size. It returns the frequency responses `h`
    [batch, num_rx, N_r, num_tx, N_t, symbols, subcarriers].

    Args:
        channel_model: A `CDPChannel`, a `cdp.TDL`, a `cdp.CDL` or a track. Around any other model,
            this block runs Sionna's own code.
        resource_grid: A Sionna `ResourceGrid`. The channel is sampled once for each symbol.
        normalize_channel: Scale each example and link to a mean power of 1 over the grid.
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Where the tensors are, such as "cuda:0". Only Sionna 2 takes it.
        return_labels: Also return what each example and link drew. That is a dict of "member"
            (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
            (hertz), each [batch, num_rx, num_tx].
        **kwargs: Those of Sionna's `Block`.

    Examples:
        >>> from sionna.phy.ofdm import ResourceGrid
        >>> import cdp_channel as cdp
        >>> grid = ResourceGrid(num_ofdm_symbols=14, fft_size=76, subcarrier_spacing=30e3)
        >>> generate = cdp.GenerateOFDMChannel(cdp.TDL("A", 100e-9, 3.5e9, num_rx_ant=2), grid)
        >>> tuple(generate(8).shape)
        (8, 1, 2, 1, 1, 14, 76)
    """

    def __init__(
        self,
        channel_model: channel.ChannelModel,
        resource_grid: ResourceGrid,
        normalize_channel: bool = False,
        precision: Precision | None = None,
        device: str | None = None,
        *,
        return_labels: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(channel_model, return_labels, precision, device, **kwargs)
        if not self._has_our_model:
            arguments = channel_model, resource_grid, normalize_channel
            self._fall_back_on(
                channel.GenerateOFDMChannel, *arguments, normalizes=normalize_channel
            )
            return
        self._grid, self._normalize = grid_numbers(resource_grid), bool(normalize_channel)
        self._channel_interface.links.unit_check.subcarrier_spacing(self._grid.subcarrier_spacing)

    def call(self, batch_size: int | TensorLike | None = None) -> Any:
        """Draw frequency responses. Calling the block runs this.

        Args:
            batch_size: The number of independent examples.

        Returns:
            `h` [batch, num_rx, N_r, num_tx, N_t, symbols, subcarriers], and then any labels.
        """
        if not self._has_our_model:
            return self._fallback_block(batch_size)
        return self._channel_interface.draw_on_grid(
            batch_size, self._grid, self._normalize, self._return_labels
        )


class OFDMChannel(LinkBlock):
    """Sends a resource grid over a fading channel, as `sionna.phy.channel.OFDMChannel` does.

    On each subcarrier of each symbol, `y = H x + n`. Every call draws a new channel. Call it with
    `x` [batch, num_tx, N_t, symbols, subcarriers] and optionally the noise variance `no`. It
    returns `y` [batch, num_rx, N_r, symbols, subcarriers]. Gradients reach `x` and `no`.

    Args:
        channel_model: A `CDPChannel`, a `cdp.TDL`, a `cdp.CDL` or a track. Around any other model,
            this block runs Sionna's own code.
        resource_grid: A Sionna `ResourceGrid`. The channel is sampled once for each symbol.
        normalize_channel: Scale each example and link to a mean power of 1 over the grid.
        return_channel: Also return `h` [batch, num_rx, N_r, num_tx, N_t, symbols, subcarriers].
            The block is faster without.
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Where the tensors are, such as "cuda:0". Only Sionna 2 takes it.
        return_labels: Also return what each example and link drew. That is a dict of "member"
            (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
            (hertz), each [batch, num_rx, num_tx].
        **kwargs: Those of Sionna's `Block`.

    Examples:
        >>> import numpy as np
        >>> from sionna.phy.ofdm import ResourceGrid
        >>> import cdp_channel as cdp
        >>> grid = ResourceGrid(num_ofdm_symbols=14, fft_size=76, subcarrier_spacing=30e3)
        >>> model = cdp.TDL("A", 100e-9, 3.5e9, num_rx_ant=4, num_tx_ant=2, r_rx=0.7)
        >>> x = np.ones((8, 1, 2, 14, 76), np.complex64)
        >>> y, h = cdp.OFDMChannel(model, grid, return_channel=True)(x, 0.1)
        >>> tuple(y.shape), tuple(h.shape)
        ((8, 1, 4, 14, 76), (8, 1, 4, 1, 2, 14, 76))
    """

    def __init__(
        self,
        channel_model: channel.ChannelModel,
        resource_grid: ResourceGrid,
        normalize_channel: bool = False,
        return_channel: bool = False,
        precision: Precision | None = None,
        device: str | None = None,
        *,
        return_labels: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(channel_model, return_labels, precision, device, **kwargs)
        options = installed_sionna.options(precision, device)
        # Users' checkpoints hold this name.
        self._generate = GenerateOFDMChannel(
            channel_model, resource_grid, normalize_channel, **options
        )
        self._apply_block = channel.ApplyOFDMChannel(**options)
        self._return_channel, self._normalize = bool(return_channel), bool(normalize_channel)
        if not self._has_our_model:
            return
        self._grid = grid = grid_numbers(resource_grid)
        self._timing = grid.num_symbols, grid.symbol_rate
        # A channel that is not returned is drawn at a few symbols, and interpolated as it is used.
        self._segments: Segments | None = None
        if not return_channel:
            if self._normalize:
                self._channel_interface.warn_of_normalizing()
            band_edge = self._channel_interface.links.shifted_band_edge / grid.symbol_rate
            self._segments = plan_grid(grid.num_symbols, band_edge, self._real_dtype)
        self._num_times = grid.num_symbols if self._segments is None else len(self._segments.times)

    @property
    def generate(self) -> GenerateOFDMChannel:
        """The `GenerateOFDMChannel` block, which draws the channel and sends nothing."""
        return self._generate

    @property
    def apply(self) -> channel.ApplyOFDMChannel:
        """Sionna's `ApplyOFDMChannel` block, which sends a signal through a given channel."""
        return self._apply_block

    def call(self, x: TensorLike, no: float | TensorLike | None = None) -> Any:
        """Send a resource grid over a new draw of the channel. Calling the block runs this.

        Args:
            x: The transmitted symbols, [batch, num_tx, N_t, symbols, subcarriers].
            no: The variance of the complex noise on each receive antenna, or None for no noise. It
                is one number, or a tensor whose axes line up with the first axes of `y`.

        Returns:
            `y` [batch, num_rx, N_r, symbols, subcarriers]. If they were asked for, `h` and the
            labels follow in a tuple.
        """
        if self._has_our_model:
            y, h, *labels = xp.run(self._send_on_grid, x, no)
        else:
            h, labels = self._generate(xp.shape(x)[0]), []
            y = self._apply_block(x, h, no)
        if self._return_channel:
            return y, h, *labels
        return (y, *labels) if labels else y

    def _send_on_grid(self, x: Tensor, no: Any) -> list[Any]:
        axes = {"num_ofdm_symbols": self._grid.num_symbols, "fft_size": self._grid.fft_size}
        x = self._as_streams(x, axes, may_broadcast=True)
        return self._send(x, no, broadcast_shape(list(axes.values()), xp.shape(x)[2:]))

    def _channel_specs(self, batch_size: Any) -> list[OutputSpec]:
        return [OutputSpec([batch_size, *self._antenna_axes, self._num_times, self._grid.fft_size])]

    def _view_channel(self, realization: Realization) -> list[Tensor]:
        grid = self._grid
        subcarriers = Subcarriers(grid.fft_size, grid.subcarrier_spacing, grid.num_guards)
        h = realization.response(grid.num_symbols, subcarriers, self._segments, self._normalize)
        return [xp.stored(h) if self._return_channel else h]

    def _apply_channel(self, x: Tensor, channel: Tensor) -> Tensor:
        return apply_ofdm_channel(self._context(x), channel, self._segments, x)
