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
    """`sionna.phy.channel.GenerateOFDMChannel`, with its arguments and output."""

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
            self._fall_back_on(channel.GenerateOFDMChannel, *arguments)
            return
        self._grid, self._normalize = grid_numbers(resource_grid), bool(normalize_channel)
        self._channel_interface.links.unit_check.subcarrier_spacing(self._grid.subcarrier_spacing)

    def call(self, batch_size: int | TensorLike | None = None) -> Any:
        if not self._has_our_model:
            return self._fallback_block(batch_size)
        return self._channel_interface.draw_on_grid(
            batch_size, self._grid, self._normalize, self._return_labels
        )


class OFDMChannel(LinkBlock):
    """`sionna.phy.channel.OFDMChannel`, with its arguments, inputs and outputs."""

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
        steps = self._grid.num_symbols
        subcarriers = Subcarriers(self._grid.fft_size, self._grid.subcarrier_spacing)
        return [realization.response(steps, subcarriers, self._segments, self._normalize)]

    def _apply_channel(self, x: Tensor, channel: Tensor) -> Tensor:
        return apply_ofdm_channel(self._context(x), channel, self._segments, x)
