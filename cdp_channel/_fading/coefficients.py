"""The random coefficients of one block of examples, which a window then spreads over time."""

from __future__ import annotations

from dataclasses import dataclass

from .._backends import Random, Size, Tensor
from .._model.links import Links
from .._tensors.context import Context
from .link_parameters import DOPPLER_FREQUENCY
from .spatial import ProfileIndices, SpatialSampler


@dataclass(frozen=True, kw_only=True)
class CoefficientSampler:
    """Draws coefficients [B, P, N, L, K], correlated in space and independent along K.

    The axes are B examples, P links, N antenna pairs, L taps and K functions of time.
    """

    context: Context
    links: Links
    random: Random
    batch_size: Size
    spatial: SpatialSampler
    link_parameters: Tensor | None
    profile_indices: ProfileIndices

    def scatter(self, rank: Size) -> Tensor:
        """K = `rank` independent draws of the scattered part."""
        return self.spatial.scatter(self.random, self.profile_indices, self.batch_size, rank)

    def rays(self) -> Tensor:
        """The plane waves as one draw, each with a random phase of its own."""
        shape = [self.batch_size, self.links.num_links, 1, self.links.num_taps]
        cycles = self.random.uniform(shape, self.context.real_dtype, example_axis=0)
        phases = self.context.phasor(cycles)
        return (phases * self.spatial.plane_waves(self.profile_indices))[..., None]

    def scatter_and_rays(self, rank: Size) -> Tensor:
        """`scatter`, followed along K by the plane waves from each angle of arrival."""
        context, links = self.context, self.links
        scatter = self.scatter(rank)
        if not links.has_rays:
            return scatter
        rays = self.rays()
        if links.ray_cosines.size > 1:
            rays = rays * context.constant(links.tap_has_angle, context.complex_dtype)
        return context.xp.concat([scatter, rays], -1)

    def max_doppler(self) -> Tensor:
        """The maximum Doppler frequency in hertz: [B or 1, P or 1, 1]."""
        links = self.links
        if self.link_parameters is not None and links.speeds_vary:
            return self.link_parameters[..., DOPPLER_FREQUENCY:]
        fixed = links.max_doppler[None, :, None]
        return self.context.constant(fixed[:, :1] if links.has_one_speed else fixed, "float64")

    def waves(self, max_doppler: Tensor, nodes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The frequencies and amplitudes [..., K] that go with `scatter_and_rays`.

        `nodes` and `weights` are a quadrature rule of the Doppler spectrum. The frequencies are
        in the unit of `max_doppler`.
        """
        xp, links = self.context.xp, self.links
        frequencies, amplitudes = max_doppler * links.spectrum.reach * nodes, xp.sqrt(weights)
        if links.has_rays:
            cosines = self.context.constant(links.ray_cosines, "float64")
            ray_amplitudes = xp.ones_like(amplitudes[..., :1] * cosines)
            if links.has_paths:
                cosines = self._with_random_directions(cosines)
                frequencies = frequencies * xp.ones_like(cosines[..., :1])
            ray_frequencies = xp.ones_like(frequencies[..., :1]) * max_doppler * cosines
            frequencies = xp.concat([frequencies, ray_frequencies], -1)
            amplitudes = xp.concat([amplitudes, ray_amplitudes], -1)
        return frequencies, amplitudes

    def _with_random_directions(self, cosines: Tensor) -> Tensor:
        """[B, P, C]: for paths, Doppler frequencies that are drawn from the spectrum.

        They are relative to the maximum one. For Jakes' spectrum that is the cosine of a uniform
        angle. The rays of other profiles keep their `cosines`.
        """
        context, links, xp = self.context, self.links, self.context.xp
        shape = [self.batch_size, links.num_links, links.ray_cosines.size]
        shares = 2 * self.random.uniform(shape, "float64", example_axis=0) - 1
        drawn = links.spectrum.reach * links.spectrum.quantile(xp, xp.abs(shares))
        drawn = xp.where(shares < 0, -drawn, drawn)
        if links.table.has_paths.all():
            return drawn
        has_paths = xp.take(
            context.constant(links.table.has_paths, "float64"), self.profile_indices()
        )
        return xp.where(has_paths[..., None] > 0, drawn, cosines)
