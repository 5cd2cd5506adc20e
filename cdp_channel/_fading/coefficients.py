"""One block of examples: its random numbers, spatial factors and speeds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._backends import Random, Size, Tensor
from .._model.links import Links
from .._tensors.context import Context
from .spatial import SpatialSampler


@dataclass(frozen=True, kw_only=True)
class CoefficientSampler:
    """Draws coefficients [B, P, N, L, K] for B examples, P links, N antenna pairs and L taps."""

    context: Context
    links: Links
    random: Random
    count: Size
    spatial: SpatialSampler
    link_parameters: Tensor | None
    rows: Callable[[], Tensor]

    def scatter(self, size: Size) -> Tensor:
        """`size` independent draws of the scattered part."""
        return self.spatial.scatter(self.random, self.rows, self.count, size)

    def rays(self) -> Tensor:
        """The plane waves as one draw, each with its own phase."""
        shape = [self.count, self.links.num_links, 1, self.links.num_taps]
        phases = self.context.phasor(self.random.uniform(shape, self.context.real_dtype))
        return (phases * self.spatial.steering(self.rows))[..., None]

    def with_rays(self, size: Size) -> Tensor:
        """`scatter`, and then the plane waves from each angle of arrival."""
        context, links, draws = self.context, self.links, self.scatter(size)
        if not links.has_rays:
            return draws
        rays = self.rays()
        if links.ray_cosines.size > 1:
            rays = rays * context.constant(links.tap_has_angle, context.complex_dtype)
        return context.xp.concat([draws, rays], -1)

    def doppler(self) -> Tensor:
        """The maximum Doppler frequency in hertz: [B or 1, P or 1, 1]."""
        links = self.links
        if self.link_parameters is not None and links.speeds_vary:
            return self.link_parameters[..., 2:]
        fixed = links.max_doppler[None, :, None]
        return self.context.constant(fixed[:, :1] if links.has_one_speed else fixed, "float64")

    def waves(self, doppler: Tensor, nodes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Frequencies and amplitudes of a quadrature rule, and of the plane waves if any."""
        xp, links = self.context.xp, self.links
        frequencies, amplitudes = doppler * links.spectrum.reach * nodes, xp.sqrt(weights)
        if links.has_rays:
            cosines = self.context.constant(links.ray_cosines, "float64")
            shifts = xp.ones_like(frequencies[..., :1]) * doppler * cosines
            ones = xp.ones_like(amplitudes[..., :1] * cosines)
            frequencies = xp.concat([frequencies, shifts], -1)
            amplitudes = xp.concat([amplitudes, ones], -1)
        return frequencies, amplitudes
