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
from .spatial import ProfileIndices

_NO_DIRECTION = 1e-18  # Below this `|r|²`, a plane wave is all ones.


def coefficient_axes(spatial_model: SpatialModel) -> dict[str, int]:
    """The axes of the antennas' positions in their order, each named for its coefficient."""
    return {
        f"r_{array_side.side}{suffix}": size
        for array_side in (spatial_model.rx, spatial_model.tx)
        for suffix, size in zip(
            ("", "_vertical"), panel.antenna_axes(array_side.panel)[1:], strict=True
        )
    }


def _as_complex(xp: Ops, x: Tensor) -> Tensor:
    """`x` as complex. The gradient of a cast would make TensorFlow log a warning."""
    return xp.complex(x, xp.zeros(xp.shape(x), x))


def _correlated(xp: Ops, white: Tensor, r: Tensor, innovation: Tensor) -> Tensor:
    """The recursion `h[i] = r h[i-1] + innovation g[i]` along the second axis, from `h[0] = g[0]`.

    After the pass with stride `d`, `h[i]` holds the terms `r**k` for all `k < 2 d`. So `n`
    antennas take `log2(n)` passes.
    """
    innovation = _as_complex(xp, innovation)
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
    """Looks up each example's profile in tables [M, L, ...], for M profiles of L taps.

    A correlation coefficient is held as `(Re r, Im r, ±sqrt(1 - |r|²))`, and "xpr" as its
    `panel.leak_angle`. Profiles that carry matrices have tables of their own.
    """

    def __init__(self, context: Context, links: Links) -> None:
        self._context = context
        self._links = links
        table = links.table
        spatial_model = links.spatial_model
        self._gains = context.constant(np.sqrt(links.gains)[:, None])
        scatter, rays = (np.sqrt(powers) for powers in table.powers(slice(None)))
        has_coefficients = ~table.has_matrices[:, None]
        tables = {
            "scatter": scatter * has_coefficients / math.sqrt(2),
            "rays": rays if spatial_model.ray is not None else rays * has_coefficients,
        }
        self._matrix_factors = {
            f"r_{array_side.side}": LeftFactor(
                context, array_side.factor.conj() if conjugate else array_side.factor
            )
            for array_side, conjugate in ((spatial_model.rx, False), (spatial_model.tx, True))
            if array_side.factor is not None
        }
        self._joint_factor = (
            None if spatial_model.joint is None else LeftFactor(context, spatial_model.joint)
        )
        for name, size in coefficient_axes(spatial_model).items():
            if size > 1 and (r := table[name]).any():
                innovation = np.sqrt(np.maximum(1 - np.abs(r) ** 2, 0))
                tables[name] = np.stack([r.real, r.imag, innovation], -1)
        if spatial_model.is_polarised:
            tables["xpr"] = panel.leak_angle(table["xpr"])
        self.tables = {name: context.constant(values) for name, values in tables.items()}
        self._carried: dict[str, Tensor] = {}
        self.scratch = 0
        if table.has_matrices.any():
            with_matrices = np.flatnonzero(table.has_matrices)
            factors, waves = table.matrices(with_matrices)
            factors *= scatter[with_matrices, :, None, None] / math.sqrt(2)
            waves = (waves * rays[with_matrices, :, None, None]).reshape(*factors.shape[:3])
            # The first entry is zero, and serves the members that have coefficients.
            for name, values in (("scatter", factors), ("rays", waves)):
                padded = np.concatenate([np.zeros_like(values[:1]), values])
                self._carried[name] = context.constant(_as_pairs(padded))
            self._carried_indices = context.constant(
                np.cumsum(table.has_matrices) * table.has_matrices, "int32"
            )
            self.scratch = factors[0].size

    def with_coefficients(self, tables: dict[str, Tensor]) -> PerExampleSpatialSampler:
        """A copy with other coefficients."""
        other = copy.copy(self)
        other.tables = {**self.tables, **tables}
        return other

    def _coefficient(self, name: str, indices: Tensor) -> tuple[Tensor, Tensor]:
        """`r` and the innovation, [Z]. As `H = A_rx G A_txᴴ`, a transmitter's `r` is conjugated."""
        xp = self._context.xp
        values = xp.reshape(xp.take(self.tables[name], indices), [-1, 3])
        im = -values[:, 1] if name.startswith("r_tx") else values[:, 1]
        return xp.complex(values[:, 0], im), values[:, 2]

    def _amplitudes(self, name: str, indices: Tensor) -> Tensor:
        """The amplitudes [Z] of the "scatter" or of the "rays", with each link's gain."""
        xp = self._context.xp
        return xp.reshape(xp.take(self.tables[name], indices) * self._gains, [-1])

    def _carried_by(self, name: str, indices: Tensor) -> Tensor:
        """The factors of the "scatter", or the "rays", of profiles that carry matrices."""
        xp = self._context.xp
        return xp.from_pairs(xp.take(self._carried[name], xp.take(self._carried_indices, indices)))

    def _white(self, random: Random, indices: Tensor, count: Size) -> Tensor:
        """[slant pairs, count, Z], with each tap's power and polarisation."""
        context, spatial_model, xp = self._context, self._links.spatial_model, self._context.xp
        scale = self._amplitudes("scatter", indices)[None]
        if spatial_model.is_polarised:
            ends = spatial_model.rx.panel, spatial_model.tx.panel
            angle = xp.reshape(xp.take(self.tables["xpr"], indices), [-1])
            scale = scale * panel.polarisation_amplitudes(xp, *ends, angle)
        parts, length = xp.shape(scale)
        scale = xp.reshape(xp.stack([scale, scale], -1), [parts, 1, 2 * length])
        per_example = 2 * self._links.num_links * self._links.num_taps
        by_example = [parts * count, xp.shape(indices)[0], per_example]
        white = random.normal(by_example, context.real_dtype, example_axis=1)
        white = xp.reshape(white, [parts, count, 2 * length]) * scale
        if spatial_model.is_polarised:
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

    def _on_pairs(self, h: Tensor, batch_size: Size, rank: Size) -> Tensor:
        """[slant pairs, positions of rx and of tx, rank, Z] as [B, P, N, L, rank]."""
        xp, links = self._context.xp, self._links
        slants = [
            len(array_side.panel.slants)
            for array_side in (links.spatial_model.rx, links.spatial_model.tx)
        ]
        positions = [
            n // each for n, each in zip(links.spatial_model.antennas, slants, strict=True)
        ]
        h = xp.reshape(h, [*slants, *positions, rank, batch_size * links.num_links, links.num_taps])
        h = xp.contiguous(rearrange(h, "s t rx tx draw link tap -> link s rx t tx tap draw"))
        return xp.reshape(h, [batch_size, links.num_links, links.num_pairs, links.num_taps, rank])

    def _by_coefficients(
        self, random: Random, indices: Tensor, batch_size: Size, rank: Size
    ) -> Tensor:
        """The scatter of profiles with coefficients: white, then correlated axis by axis."""
        xp, axes = self._context.xp, coefficient_axes(self._links.spatial_model)
        after = math.prod(axes.values())
        h = self._white(random, indices, after * rank)
        before, _, length = xp.shape(h)
        if self._joint_factor is not None:
            h = self._by_matrix(self._joint_factor, xp.reshape(h, [1, after, rank, length]))
            return self._on_pairs(h, batch_size, rank)
        for name, size in axes.items():
            after //= size
            h = xp.reshape(h, [before, size, after * rank, length])
            if name in self._matrix_factors:
                h = self._by_matrix(self._matrix_factors[name], h)
            elif name in self.tables and size > 1:
                h = _correlated(xp, h, *self._coefficient(name, indices))
            before *= size
        return self._on_pairs(h, batch_size, rank)

    def scatter(
        self, random: Random, profile_indices: ProfileIndices, batch_size: Size, rank: Size
    ) -> Tensor:
        xp, indices, parts = self._context.xp, profile_indices(), []
        if not self._links.table.has_matrices.all():
            parts.append(self._by_coefficients(random, indices, batch_size, rank))
        if self._carried:
            factors = self._carried_by("scatter", indices)
            *leading, _, factor_rank = xp.shape(factors)
            shape = [*leading, factor_rank, rank, 2]
            white = random.normal(shape, self._context.real_dtype, example_axis=0)
            h = factors @ xp.from_pairs(white * self._gains[..., None, None, None])
            parts.append(
                xp.contiguous(rearrange(h, "b link tap pair draw -> b link pair tap draw"))
            )
        return sum(parts[1:], parts[0])

    def plane_waves(self, profile_indices: ProfileIndices) -> Tensor:
        context = self._context
        links = self._links
        xp = self._context.xp
        indices = profile_indices()
        spatial_model, (batch_size, _) = links.spatial_model, xp.shape(indices)
        if spatial_model.ray is not None:
            sizes = xp.asarray(
                xp.take(self.tables["rays"], indices) * self._gains, context.complex_dtype
            )
            waves = rearrange(spatial_model.ray, "tap rx tx -> (rx tx) tap")
            return sizes[:, :, None] * context.constant(waves, context.complex_dtype)
        slants = panel.ray_slants(spatial_model.rx.panel, spatial_model.tx.panel).reshape(-1, 1, 1)
        h = xp.asarray(
            context.constant(slants) * self._amplitudes("rays", indices), context.complex_dtype
        )
        h = xp.reshape(h, [len(slants), -1, links.num_taps])
        for name, size in coefficient_axes(spatial_model).items():
            if name in self._matrix_factors:
                given = (
                    spatial_model.rx.wave
                    if name == "r_rx"
                    else np.conj(np.asarray(spatial_model.tx.wave))
                )
                wave = context.constant(np.asarray(given).T[:, None], context.complex_dtype)
            elif name in self.tables:
                wave = _plane_wave(context, self._coefficient(name, indices)[0], size)
                wave = xp.reshape(wave, [size, -1, links.num_taps])
            else:
                wave = context.constant(np.ones((size, 1, 1)), context.complex_dtype)
            h = xp.reshape(h[:, None] * wave, [xp.shape(h)[0] * size, -1, links.num_taps])
        h = self._on_pairs(h, batch_size, 1)[..., 0]
        if not self._carried:
            return h
        gains = xp.asarray(self._gains[..., None], context.complex_dtype)
        return h + gains * rearrange(
            self._carried_by("rays", indices), "b p tap pair -> b p pair tap"
        )
