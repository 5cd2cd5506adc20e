"""Spatial factors whose coefficients are tensors: they differ by example, or carry a gradient.

The taps of all examples and links lie along one last axis, Z = B P L, so that every step is a long
elementwise operation and no matrix is made.
"""

from __future__ import annotations

import copy
import math

import numpy as np
from einops import rearrange

from .._array import Array
from .._backends import Ops, Random, Size, Tensor
from .._model import panel
from .._model.links import Links
from .._model.spatial_model import SpatialModel
from .._tensors.context import Context
from .._tensors.products import LeftFactor
from .spatial import Rows

_NO_DIRECTION = 1e-18  # Below this `|r|²`, a plane wave is all ones.


def coefficient_axes(space: SpatialModel) -> dict[str, int]:
    """The axes of the antennas' positions in their order, each named for its coefficient."""
    return {
        f"r_{array_side.side}{suffix}": size
        for array_side in (space.rx, space.tx)
        for suffix, size in zip(
            ("", "_vertical"), panel.antenna_axes(array_side.panel)[1:], strict=True
        )
    }


def _lifted(xp: Ops, x: Tensor) -> Tensor:
    """`x` as complex. The gradient of a cast would make TensorFlow log a warning."""
    return xp.complex(x, xp.zeros(xp.shape(x), x))


def _correlated(xp: Ops, white: Tensor, r: Tensor, innovation: Tensor) -> Tensor:
    """The recursion `h[i] = r h[i-1] + innovation g[i]` along the second axis, from `h[0] = g[0]`.

    After the pass with stride `d`, `h[i]` holds the terms `r**k` for all `k < 2 d`. So `n`
    antennas take `log2(n)` passes.
    """
    innovation = _lifted(xp, innovation)
    h, stride = xp.concat([white[:, :1], innovation * white[:, 1:]], 1), 1
    while stride < xp.shape(white)[1]:
        h = xp.concat([h[:, :stride], h[:, stride:] + r * h[:, :-stride]], 1)
        r, stride = r * r, 2 * stride
    return h


def _plane_wave(context: Context, r: Tensor, size: int) -> Tensor:
    """`(r / |r|)**i` for each antenna `i`: [size, Z]."""
    xp = context.xp
    re, im = xp.real_and_imag(r)
    clear = re * re + im * im > _NO_DIRECTION
    step = xp.atan2(xp.where(clear, im, 0.0), xp.where(clear, re, 1.0)) / (2 * math.pi)
    return context.phasor(step * xp.arange(size, context.real_dtype, re)[:, None])


def _as_pairs(values: Array) -> Array:
    return np.stack([values.real, values.imag], -1)


class PerExampleSpatialSampler:
    """Looks up each example's profile in tables [M, L, ...].

    A coefficient is `(Re r, Im r, ±sqrt(1 - |r|²))`, and "xpr" is held as `panel.leak` of it.
    """

    def __init__(self, context: Context, links: Links) -> None:
        self._context, self._links, table, space = context, links, links.table, links.spatial_model
        self._gains = context.constant(np.sqrt(links.gains)[:, None])
        scatter, rays = (np.sqrt(powers) for powers in table.powers(slice(None)))
        free = ~table.has_matrices[:, None]
        tables = {
            "scatter": scatter * free / math.sqrt(2),
            "rays": rays if space.ray is not None else rays * free,
        }
        self._given = {
            f"r_{array_side.side}": LeftFactor(
                context, array_side.factor.conj() if conjugate else array_side.factor
            )
            for array_side, conjugate in ((space.rx, False), (space.tx, True))
            if array_side.factor is not None
        }
        self._joint = None if space.joint is None else LeftFactor(context, space.joint)
        for name, size in coefficient_axes(space).items():
            if size > 1 and (r := table[name]).any():
                innovation = np.sqrt(np.maximum(1 - np.abs(r) ** 2, 0))
                tables[name] = np.stack([r.real, r.imag, innovation], -1)
        if space.is_polarised:
            tables["xpr"] = panel.leak_angle(table["xpr"])
        self._tables = {name: context.constant(values) for name, values in tables.items()}
        self._carried: list[Tensor] = []
        self.scratch = 0
        if table.has_matrices.any():
            bound = np.flatnonzero(table.has_matrices)
            factors, waves = table.matrices(bound)
            factors *= scatter[bound, :, None, None] / math.sqrt(2)
            waves = (waves * rays[bound, :, None, None]).reshape(*factors.shape[:3])
            # The first entry is zero, and serves the members that have coefficients.
            padded = (np.concatenate([np.zeros_like(x[:1]), x]) for x in (factors, waves))
            self._carried = [context.constant(_as_pairs(x)) for x in padded]
            self._places = context.constant(
                np.cumsum(table.has_matrices) * table.has_matrices, "int32"
            )
            self.scratch = factors[0].size

    def trained(self, tables: dict[str, Tensor]) -> PerExampleSpatialSampler:
        """A copy with other coefficients."""
        other = copy.copy(self)
        other._tables = {**self._tables, **tables}
        return other

    def _coefficient(self, name: str, rows: Tensor) -> tuple[Tensor, Tensor]:
        """`r` and the innovation, [Z]. As `H = A_rx G A_txᴴ`, a transmitter's `r` is conjugated."""
        xp = self._context.xp
        values = xp.reshape(xp.take(self._tables[name], rows), [-1, 3])
        im = -values[:, 1] if name.startswith("r_tx") else values[:, 1]
        return xp.complex(values[:, 0], im), values[:, 2]

    def _amplitudes(self, name: str, rows: Tensor) -> Tensor:
        xp = self._context.xp
        return xp.reshape(xp.take(self._tables[name], rows) * self._gains, [-1])

    def _carried_by(self, which: int, rows: Tensor) -> Tensor:
        xp = self._context.xp
        return xp.from_pairs(xp.take(self._carried[which], xp.take(self._places, rows)))

    def _white(self, random: Random, rows: Tensor, count: Size) -> Tensor:
        """[slant pairs, count, Z], with each tap's power and polarisation."""
        context, space, xp = self._context, self._links.spatial_model, self._context.xp
        scale = self._amplitudes("scatter", rows)[None]
        if space.is_polarised:
            ends = space.rx.panel, space.tx.panel
            angle = xp.reshape(xp.take(self._tables["xpr"], rows), [-1])
            scale = scale * panel.polarisation_amplitudes(xp, *ends, angle)
        parts, length = xp.shape(scale)
        scale = xp.reshape(xp.stack([scale, scale], -1), [parts, 1, 2 * length])
        white = random.normal([parts, count, 2 * length], context.real_dtype) * scale
        if space.is_polarised:
            mixing = np.kron(*map(panel.field_pattern, ends))
            white, parts = context.constant(mixing) @ xp.reshape(white, [4, -1]), len(mixing)
        return xp.from_pairs(xp.reshape(white, [parts, count, length, 2]))

    def _by_matrix(self, factor: LeftFactor, h: Tensor) -> Tensor:
        """One matrix, or one for each tap, on the second axis."""
        xp, taps = self._context.xp, self._links.num_taps
        before, size, after, length = xp.shape(h)
        h = xp.reshape(h, [before, size, -1, taps])
        h = factor(rearrange(h, "before antenna after tap -> tap antenna (before after)"))
        h = rearrange(xp.reshape(h, [taps, size, before, -1]), "tap antenna b a -> b antenna a tap")
        return xp.reshape(h, [before, size, after, length])

    def _on_pairs(self, h: Tensor, batch: Size, size: Size) -> Tensor:
        """[slant pairs, positions of rx and of tx, size, Z] as [B, P, N, L, size]."""
        xp, links = self._context.xp, self._links
        slants = [
            len(array_side.panel.slants)
            for array_side in (links.spatial_model.rx, links.spatial_model.tx)
        ]
        places = [n // each for n, each in zip(links.spatial_model.antennas, slants, strict=True)]
        h = xp.reshape(h, [*slants, *places, size, batch * links.num_links, links.num_taps])
        h = xp.contiguous(rearrange(h, "s t rx tx draw link tap -> link s rx t tx tap draw"))
        return xp.reshape(h, [batch, links.num_links, links.num_pairs, links.num_taps, size])

    def _by_coefficients(self, random: Random, rows: Tensor, batch: Size, size: Size) -> Tensor:
        xp, axes = self._context.xp, coefficient_axes(self._links.spatial_model)
        after = math.prod(axes.values())
        h = self._white(random, rows, after * size)
        before, _, length = xp.shape(h)
        if self._joint is not None:
            h = self._by_matrix(self._joint, xp.reshape(h, [1, after, size, length]))
            return self._on_pairs(h, batch, size)
        for name, count in axes.items():
            after //= count
            h = xp.reshape(h, [before, count, after * size, length])
            if name in self._given:
                h = self._by_matrix(self._given[name], h)
            elif name in self._tables and count > 1:
                h = _correlated(xp, h, *self._coefficient(name, rows))
            before *= count
        return self._on_pairs(h, batch, size)

    def scatter(self, random: Random, rows: Rows, batch: Size, size: Size) -> Tensor:
        xp, chosen, parts = self._context.xp, rows(), []
        if not self._links.table.has_matrices.all():
            parts.append(self._by_coefficients(random, chosen, batch, size))
        if self._carried:
            factors = self._carried_by(0, chosen)
            *lead, _, rank = xp.shape(factors)
            white = random.normal([*lead, rank, size, 2], self._context.real_dtype)
            h = factors @ xp.from_pairs(white * self._gains[..., None, None, None])
            parts.append(
                xp.contiguous(rearrange(h, "b link tap pair draw -> b link pair tap draw"))
            )
        return sum(parts[1:], parts[0])

    def steering(self, rows: Rows) -> Tensor:
        context, links, xp, chosen = self._context, self._links, self._context.xp, rows()
        space, (batch, _) = links.spatial_model, xp.shape(chosen)
        if space.ray is not None:
            sizes = xp.asarray(
                xp.take(self._tables["rays"], chosen) * self._gains, context.complex_dtype
            )
            waves = rearrange(space.ray, "tap rx tx -> (rx tx) tap")
            return sizes[:, :, None] * context.constant(waves, context.complex_dtype)
        slants = panel.ray_slants(space.rx.panel, space.tx.panel).reshape(-1, 1, 1)
        h = xp.asarray(
            context.constant(slants) * self._amplitudes("rays", chosen), context.complex_dtype
        )
        h = xp.reshape(h, [len(slants), -1, links.num_taps])
        for name, count in coefficient_axes(space).items():
            if name in self._given:
                given = space.rx.wave if name == "r_rx" else np.conj(np.asarray(space.tx.wave))
                wave = context.constant(np.asarray(given).T[:, None], context.complex_dtype)
            elif name in self._tables:
                wave = _plane_wave(context, self._coefficient(name, chosen)[0], count)
                wave = xp.reshape(wave, [count, -1, links.num_taps])
            else:
                wave = context.constant(np.ones((count, 1, 1)), context.complex_dtype)
            h = xp.reshape(h[:, None] * wave, [xp.shape(h)[0] * count, -1, links.num_taps])
        h = self._on_pairs(h, batch, 1)[..., 0]
        if not self._carried:
            return h
        gains = xp.asarray(self._gains[..., None], context.complex_dtype)
        return h + gains * rearrange(self._carried_by(1, chosen), "b p tap pair -> b p pair tap")
