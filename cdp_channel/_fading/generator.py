"""The fading generator: impulse and frequency responses on Sionna's axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from einops import rearrange

from .. import _checks
from .._backends import Ops, Random, Size, Tensor
from .._memory import require_memory
from .._model.links import Links
from .._tensors.products import Context
from .examples import Examples
from .projections import Projection, Subcarriers
from .spatial import ConstantSpatial, Spatial
from .windows import Basis, choose_window, over_time

Cached = TypeVar("Cached")

_CACHED = 8


def call_size(xp: Ops, name: str, value: Any) -> Any:
    """A checked `int`, or an int32 tensor while it is being traced."""
    known = xp.known(value)
    if known is not None or value is None:
        return _checks.count(name, known)
    return xp.reshape(xp.asarray(value, "int32"), [])


def call_rate(xp: Ops, value: Any) -> Any:
    """A checked `float`, or a tensor while it is being traced, which is NaN if it is not valid."""
    known = xp.known(value)
    if known is not None or value is None:
        return _checks.positive("sampling_frequency", known)
    rate = xp.reshape(xp.asarray(value, "float64"), [])
    return xp.where(rate > 0, rate, math.nan)


def _static(*values: Any) -> bool:
    return all(isinstance(value, int | float) for value in values)


class Fading:
    """The generator for one set of links, in one library, precision and device.

    It draws coefficients in space, picks a basis in time, and projects onto what the caller wants.
    """

    def __init__(self, context: Context, links: Links) -> None:
        self.context, self.links = context, links
        self._spatial = ConstantSpatial(context, links)
        self._delays = context.constant(links.delays.reshape(1, links.num_rx, links.num_tx, -1))
        self._cache: dict[Hashable, Any] = {}

    def _cached(self, build: Callable[..., Cached], *args: Any) -> Cached:
        """`build(context, links, *args)`, kept for later calls unless an argument is traced."""
        if not _static(*args):
            return build(self.context, self.links, *args)
        value = self._cache.get((build, *args))
        if value is None:
            if len(self._cache) >= _CACHED:
                self._cache = {}
            value = self._cache[(build, *args)] = build(self.context, self.links, *args)
        return value

    def examples(self, random: Random, count: Size, spatial: Spatial | None = None) -> Examples:
        spatial = self._spatial if spatial is None else spatial
        return Examples(
            context=self.context, links=self.links, random=random, count=count, spatial=spatial
        )

    def delays(self, batch: Size) -> Tensor:
        """[batch, num_rx, num_tx, taps], in memory of its own."""
        xp = self.context.xp
        return xp.zeros([batch, 1, 1, 1], self._delays) + self._delays

    def impulse_response(self, random: Random, batch: Size, steps: Size, rate: Any) -> Tensor:
        """[batch, num_rx, N_r, num_tx, N_t, taps, steps]."""
        self.require_room(batch, steps, self.links.num_taps)
        return self._draw(random, batch, steps, rate, over_time)

    def frequency_response(
        self,
        random: Random,
        batch: Size,
        steps: Size,
        rate: float,
        size: Size,
        spacing: float,
        spatial: Spatial | None = None,
    ) -> Tensor:
        """[batch, num_rx, N_r, num_tx, N_t, steps, size], from the same draws as the taps.

        `spatial` stands in for the links' own factors.
        """
        xp = self.context.xp
        self.require_room(batch, steps, size)
        onto: Projection = self._cached(Subcarriers, size, spacing)

        def finish(draws: Tensor, basis: Basis | None) -> Tensor:
            # Time comes last if it can, as there are then K rows to transform instead of T.
            if basis is not None and _static(steps) and xp.shape(draws)[-1] >= steps:
                draws, basis = basis.over_columns(draws), None
            count, links, pairs, _, rank = xp.shape(draws)
            rows = onto(rearrange(draws, "batch link pair tap draw -> batch link (pair draw) tap"))
            rows = xp.reshape(rows, [count, links, pairs, rank, onto.size])
            return rows if basis is None else basis.over_rows(rows)

        return self._draw(random, batch, steps, rate, finish, spatial)

    def require_room(self, batch: Any, steps: Any, per_step: int, scratch: int = 0) -> None:
        """Refuse an output that cannot fit. A size that is being traced counts as 1."""
        batch, steps, per_step = (n if _static(n) else 1 for n in (batch, steps, per_step))
        links = self.links
        numbers = links.count * (2 * batch * links.num_pairs * per_step * steps + scratch)
        require_memory(
            numbers * self.context.itemsize,
            f"Drawing batch_size={batch:,} with num_time_steps={steps:,}, "
            f"{links.count * links.num_pairs:,} antenna pairs and {per_step:,} taps or subcarriers",
            "Draw smaller batches, or shorter windows with continuous().",
        )

    def _draw(
        self,
        random: Random,
        batch: Size,
        steps: Size,
        rate: Any,
        finish: Callable[[Tensor, Basis | None], Tensor],
        spatial: Spatial | None = None,
    ) -> Tensor:
        xp, window = self.context.xp, self._cached(choose_window, steps, rate)
        self.require_room(1, steps, 1, window.scratch)

        def block(count: Size, index: Tensor = None) -> Tensor:
            own = random if index is None else random.for_block(index)
            return self.on_sionna_axes(finish(*window.draw(self.examples(own, count, spatial))))

        # A gradient would keep every block.
        if spatial is not None or not _static(steps, rate):
            return block(batch)
        size = self.block_size(window.scratch, steps)
        if size is None:
            return block(batch)
        index = xp.arange(batch, "int32", self.context.like)
        return xp.map_blocks(block, batch, size, self.context.complex, index)

    def block_size(self, scratch: int, steps: int) -> int | None:
        """Examples in a block, or None if blocks would cost more memory than they save."""
        if scratch <= self.links.width * steps:
            return None
        each = scratch * self.links.count * self.context.itemsize
        return max(self.context.xp.SCRATCH_BYTES // each, 1)

    def on_sionna_axes(self, x: Tensor) -> Tensor:
        """[B, P, N, ., .] as [B, num_rx, N_r, num_tx, N_t, ., .]."""
        xp, links = self.context.xp, self.links
        batch, _, _, rows, columns = xp.shape(x)
        rx, tx = [links.num_rx, links.num_rx_ant], [links.num_tx, links.num_tx_ant]
        if links.num_tx > 1:
            x = xp.reshape(x, [batch * rx[0], tx[0], rx[1], tx[1] * rows * columns])
            x = xp.dense(rearrange(x, "receiver tx antenna rest -> receiver antenna tx rest"))
        return xp.reshape(x, [batch, *rx, *tx, rows, columns])


def normalized(xp: Ops, h: Tensor) -> Tensor:
    """Each link of a frequency response at unit mean power, as Sionna's `normalize_channel`."""
    pairs = xp.to_pairs(h)
    batch, num_rx, num_rx_ant, num_tx = xp.shape(h)[:4]
    flat = xp.reshape(pairs, [batch * num_rx, num_rx_ant, num_tx, -1])
    power = 2 * xp.mean(xp.mean(flat * flat, 3), 1)[:, None, :, None]
    scaled = flat / xp.sqrt(xp.where(power > 0, power, 1.0))
    return xp.from_pairs(xp.reshape(scaled, xp.shape(pairs)))
