"""Drop-ins for Sionna's OFDM channel blocks."""

from __future__ import annotations

from typing import Any

from sionna.phy import channel

from .._backends import Size, Tensor
from .._fading.plans import plan_grid
from .._fading.projections import Subcarriers
from .._fading.segments import Segments
from .._fading.transmission import apply_ofdm_channel, with_noise
from .._tensors.arguments import checked_size
from .channel_base import with_labels
from .grid import grid_numbers
from .link_block import LinkBlock
from .versions import installed_sionna
from .versions.contract import OutputSpec

xp = installed_sionna.xp


class GenerateOFDMChannel(LinkBlock):
    """`sionna.phy.channel.GenerateOFDMChannel`, with its arguments and output.

    Called with a batch size, it gives [batch, num_rx, N_r, num_tx, N_t, symbols, fft_size].
    """

    def __init__(
        self,
        channel_model: Any,
        resource_grid: Any,
        normalize_channel: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        return_labels: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(channel_model, return_labels, precision, device, **kwargs)
        if not self._fast:
            self._delegate(
                channel.GenerateOFDMChannel, channel_model, resource_grid, normalize_channel
            )
            return
        self._grid, self._normalize = grid_numbers(resource_grid), bool(normalize_channel)
        self._model._links.unit_check.subcarrier_spacing(self._grid.spacing)

    def call(self, batch_size: Any = None) -> Any:
        if not self._fast:
            return self._sionnas(batch_size)
        return self._model._on_grid(batch_size, self._grid, self._normalize, self._labelled)


class OFDMChannel(LinkBlock):
    """`sionna.phy.channel.OFDMChannel`, with its arguments, inputs and outputs.

    Call it with `x` [batch, num_tx, N_t, symbols, fft_size] and optionally the noise variance
    `no`, whose axes line up with the first of `y` [batch, num_rx, N_r, symbols, fft_size].
    """

    def __init__(
        self,
        channel_model: Any,
        resource_grid: Any,
        normalize_channel: bool = False,
        return_channel: bool = False,
        precision: str | None = None,
        device: str | None = None,
        *,
        return_labels: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(channel_model, return_labels, precision, device, **kwargs)
        options = installed_sionna.options(precision, device)
        self._generate = GenerateOFDMChannel(
            channel_model, resource_grid, normalize_channel, **options
        )
        self._applier = channel.ApplyOFDMChannel(**options)
        self._returned, self._normalize = bool(return_channel), bool(normalize_channel)
        self._segments: Segments | None = None
        if self._fast:
            self._grid = grid = grid_numbers(resource_grid)
            edge = self._model._links.shifted_band_edge / grid.sampling_frequency
            self._segments = (
                None if self._returned else plan_grid(grid.steps, edge, self._real_dtype)
            )
            self._times = grid.steps if self._segments is None else len(self._segments.times)

    @property
    def generate(self) -> GenerateOFDMChannel:
        """The block that draws the channel alone."""
        return self._generate

    @property
    def apply(self) -> Any:
        """Sionna's `ApplyOFDMChannel`."""
        return self._applier

    def call(self, x: Tensor, no: Any = None) -> Any:
        if self._fast:
            y, h, *labels = xp.run(self._send, x, no)
        else:
            h, labels = self._generate(xp.shape(x)[0]), []
            y = self._applier(x, h, no)
        return (y, *[h] * self._returned, *labels) if self._returned or labels else y

    def _send(self, x: Tensor, no: Any) -> list[Any]:
        grid = self._grid
        x = self._streams(x, {"num_ofdm_symbols": grid.steps, "fft_size": grid.size}, True)
        batch, _, *given = xp.shape(x)
        last = [b if a == 1 else a for a, b in zip((grid.steps, grid.size), given, strict=True)]
        shape = [batch, *self._axes[:2], *last]
        variance = None if no is None else self._variance(no, shape, x)
        results = [OutputSpec([batch, *self._axes, self._times, grid.size])]
        results += [OutputSpec(shape)] * (no is not None)
        args = batch, no is not None, *last
        h, *rest = self._model._drawn(self, "_draw", results, self._labelled, *args)
        y = self._linear(shape, x, self._cast(h))
        if no is not None:
            y = with_noise(xp, y, self._cast(rest.pop(0)), variance)
        return [y, h, *rest]

    def _draw(
        self, labelled: Any, batch: Any, noisy: Any, steps: Size, size: Size, *varying: Tensor
    ) -> list[Tensor]:
        grid, random = self._grid, self._model._random()
        realization = self._model._realize(
            random, batch, grid.sampling_frequency, grid.steps, *varying
        )
        columns = Subcarriers(grid.size, grid.spacing)
        h = realization.response(grid.steps, columns, self._segments, self._normalize)
        sizes = checked_size(xp, "x", steps), checked_size(xp, "x", size)
        normals = [self._normals(random, realization.batch_size, *sizes)] if noisy else []
        return with_labels([h, *normals], realization, labelled)

    def _through(self, x: Tensor, h: Tensor) -> Tensor:
        return apply_ofdm_channel(self._context(x), h, self._segments, x)
