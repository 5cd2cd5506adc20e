"""One block of examples: its random numbers, spatial factors and speeds."""

from __future__ import annotations

from dataclasses import dataclass

from .._backends import Random, Size, Tensor
from .._model.links import Links
from .._tensors.products import Context
from .spatial import Spatial


@dataclass(frozen=True, kw_only=True)
class Examples:
    """Draws coefficients [B, P, N, L, K] for B examples, P links, N antenna pairs and L taps."""

    context: Context
    links: Links
    random: Random
    count: Size
    spatial: Spatial

    def scatter(self, size: Size) -> Tensor:
        """`size` independent draws of the scattered part."""
        return self.spatial.scatter(self.random, self.count, size)

    def rays(self) -> Tensor:
        """The plane waves as one draw, each with its own phase."""
        shape = [self.count, self.links.count, 1, self.links.num_taps]
        phases = self.context.phasor(self.random.uniform(shape, self.context.real))
        return (phases * self.spatial.steering())[..., None]

    def with_rays(self, size: Size) -> Tensor:
        """`scatter`, and then the plane waves if there are any."""
        draws = self.scatter(size)
        return self.context.xp.concat([draws, self.rays()], -1) if self.links.has_rays else draws

    def doppler(self) -> Tensor:
        """The maximum Doppler frequency in hertz: [B or 1, P or 1, 1]."""
        constant, links = self.context.constant, self.links
        low, high = links.min_doppler[None, :, None], links.max_doppler[None, :, None]
        if (low == high).all():
            return constant(low[:, :1] if links.one_speed else low, "float64")
        share = self.random.uniform([self.count, links.count, 1], "float64")
        return constant(low, "float64") + constant(high - low, "float64") * share

    def waves(self, doppler: Tensor, nodes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Frequencies and amplitudes of a quadrature rule, and of the plane waves if any."""
        xp, links = self.context.xp, self.links
        frequencies, amplitudes = doppler * links.spectrum.reach * nodes, xp.sqrt(weights)
        if links.has_rays:
            shift = xp.ones_like(frequencies[..., :1]) * doppler * links.ray_cosine
            frequencies = xp.concat([frequencies, shift], -1)
            amplitudes = xp.concat([amplitudes, xp.ones_like(amplitudes[..., :1])], -1)
        return frequencies, amplitudes
