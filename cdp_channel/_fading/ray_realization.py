"""One realization of a clustered delay line: new rays, or those of a track."""

from __future__ import annotations

from dataclasses import dataclass

from .._backends import Random, Size, Tensor
from .._tensors.arguments import are_static
from .link_parameters import DOPPLER_FREQUENCY
from .rays import RayTimes
from .realization import Project, Realization
from .segments import Segments
from .track import ContinuedRealization

# It is the same for any window, so that taps and responses take the same random numbers.
_EXAMPLES_AT_ONCE = 2048


def sum_of_rays(
    realization: Realization,
    numbers: Tensor,
    velocities: Tensor,
    steps: Size,
    segments: Segments | None,
    project: Project,
    start: Tensor = 0.0,
) -> Tensor:
    """What `project` makes of the examples from `RaySampler.draw`, from the step `start` on."""
    generator, hertz = realization.generator, realization.sampling_frequency
    context, rays = generator.context, generator.rays
    times = generator.cached(RayTimes.of, steps, hertz, segments, keep=are_static(steps, hertz))
    count, num_times = context.xp.shape(numbers)[0], context.xp.shape(times.steps)[0]
    generator.require_memory(count, num_times, generator.links.num_taps, rays.scratch(times))
    seconds = (start + times.steps) / hertz

    def one_block(_: Size, numbers: Tensor, velocities: Tensor) -> Tensor:
        return rays.taps(numbers, velocities, seconds)

    sizes = count, rays.block_size(times)
    taps = context.xp.map_blocks(one_block, *sizes, context.complex_dtype, numbers, velocities)
    return project(taps, times.basis, None)


@dataclass(frozen=True, kw_only=True)
class IndependentRays(Realization):
    random: Random

    def speeds(self) -> Tensor:
        """[B, 1], in wavelengths per second."""
        sampler = self.generator.parameter_sampler
        return sampler.as_tensor(self.link_parameters, self.batch_size)[..., DOPPLER_FREQUENCY]

    def _draw_window(self, steps: Size, segments: Segments | None, project: Project) -> Tensor:
        context = self.generator.context

        def one_block(count: Size, examples: Tensor, speeds: Tensor) -> Tensor:
            drawn = self.generator.rays.draw(self.random.for_block(examples), count, speeds)
            return sum_of_rays(self, *drawn, steps, segments, project)

        examples = context.xp.arange(self.batch_size, "int32", context.like)
        sizes = self.batch_size, _EXAMPLES_AT_ONCE
        return context.xp.map_blocks(
            one_block, *sizes, context.complex_dtype, examples, self.speeds()
        )


@dataclass(frozen=True, kw_only=True)
class ContinuedRays(ContinuedRealization):
    """Its `coefficients` and `frequencies` are the numbers and velocities of its examples."""

    def _draw_window(self, steps: Size, segments: Segments | None, project: Project) -> Tensor:
        context = self.generator.context
        numbers = context.xp.asarray(self.coefficients, context.real_dtype)
        return sum_of_rays(self, numbers, self.frequencies, steps, segments, project, self.start)
