"""Where every draw starts. A link fades as Gaussian taps, or as the rays of its clusters."""

from __future__ import annotations

from typing import Any

from .._backends import Random, Size, Tensor
from .generator import FadingGenerator
from .ray_realization import ContinuedRays, IndependentRays
from .realization import IndependentRealization
from .spatial import SpatialSampler
from .track import ContinuedRealization, first_waves


def realize(
    generator: FadingGenerator,
    random: Random,
    batch_size: Size,
    sampling_frequency: Any,
    spatial: SpatialSampler | None = None,
) -> IndependentRealization | IndependentRays:
    """Start new, independent fading. Only its link parameters are drawn here."""
    if generator.parameter_sampler.varies:
        generator.require_memory(batch_size, 1, 1)
    shared: dict[str, Any] = {
        "generator": generator,
        "random": random,
        "batch_size": batch_size,
        "sampling_frequency": sampling_frequency,
        "link_parameters": generator.parameter_sampler.draw(random, batch_size),
    }
    if generator.links.clusters:
        return IndependentRays(**shared)
    return IndependentRealization(**shared, spatial=spatial)


def start_track(
    generator: FadingGenerator, random: Random, batch_size: int, num_sinusoids: int
) -> tuple[Tensor, Tensor, Tensor]:
    """All that a track keeps: its coefficients, their frequencies and its link parameters."""
    drawn = realize(generator, random, batch_size, 1.0)
    parameters = generator.parameter_sampler.as_tensor(drawn.link_parameters, batch_size)
    if isinstance(drawn, IndependentRays):
        return *generator.rays.draw(random, batch_size, drawn.speeds()), parameters
    return *first_waves(drawn, num_sinusoids), parameters


def continue_track(
    generator: FadingGenerator,
    state: tuple[Tensor, ...],
    batch_size: int,
    sampling_frequency: Any,
    start: Tensor,
) -> ContinuedRealization:
    """The fading of what `start_track` gave, from the time step `start` on."""
    coefficients, frequencies, parameters = state
    return (ContinuedRays if generator.links.clusters else ContinuedRealization)(
        generator=generator,
        batch_size=batch_size,
        sampling_frequency=sampling_frequency,
        link_parameters=parameters,
        coefficients=coefficients,
        frequencies=frequencies,
        start=start,
    )
