"""The fading generator: all that is worked out once for a channel, and is used by each draw."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .._backends import Size
from .._memory import require_memory
from .._model.links import Links
from .._tensors import blocks
from .._tensors.arguments import are_static
from .._tensors.context import Context
from .link_parameters import LinkParameterSampler
from .rays import RaySampler
from .spatial import FixedSpatialSampler, SpatialSampler
from .spatial_per_example import PerExampleSpatialSampler

Cached = TypeVar("Cached")

_CACHE_SIZE = 8


class FadingGenerator:
    """The samplers of a set of links in one library, precision and device.

    It holds no random state. `start.realize` draws from it.
    """

    def __init__(self, context: Context, links: Links) -> None:
        links = links.in_precision(context.real_dtype)
        self.context, self.links = context, links
        self.parameter_sampler = LinkParameterSampler(context, links)
        self._cache: dict[Hashable, Any] = {}

    @functools.cached_property
    def spatial(self) -> SpatialSampler:
        """For Gaussian taps."""
        kind = PerExampleSpatialSampler if self.links.has_ensemble else FixedSpatialSampler
        return kind(self.context, self.links)

    @functools.cached_property
    def rays(self) -> RaySampler:
        """For a clustered delay line."""
        return RaySampler(self.context, self.links)

    def per_example_spatial(self) -> PerExampleSpatialSampler:
        """The spatial sampler in the form whose coefficients can be replaced by trained ones."""
        if isinstance(self.spatial, PerExampleSpatialSampler):
            return self.spatial
        return self.cached(PerExampleSpatialSampler)

    def cached(self, build: Callable[..., Cached], *args: Any, keep: bool = True) -> Cached:
        """`build(context, links, *args)`. What holds a traced tensor must not be kept."""
        if not keep:
            return build(self.context, self.links, *args)
        value = self._cache.get((build, *args))
        if value is None:
            if len(self._cache) >= _CACHE_SIZE:
                self._cache = {}
            value = self._cache[(build, *args)] = build(self.context, self.links, *args)
        return value

    def require_memory(
        self, batch_size: Size, steps: Size, per_step: Size, scratch: int = 0
    ) -> None:
        """Refuse an output that cannot fit. A size that is being traced counts as 1.

        An antenna pair has `per_step` taps, subcarriers or lags at each of the time `steps`.
        `scratch` counts the further complex numbers that each link takes.
        """
        sizes = batch_size, steps, per_step
        batch_size, steps, per_step = (size if are_static(size) else 1 for size in sizes)
        num_links, num_pairs = self.links.num_links, self.links.num_pairs
        numbers = num_links * (2 * batch_size * num_pairs * per_step * steps + scratch)
        require_memory(
            numbers * self.context.itemsize,
            f"Drawing batch_size={batch_size:,} with num_time_steps={steps:,}, "
            f"{num_links * num_pairs:,} antenna pairs and {per_step:,} taps or subcarriers",
            "Draw smaller batches, or shorter windows with continuous().",
        )

    def block_size(self, scratch: int, steps: int) -> int | None:
        """Examples to draw at a time, if each of their links takes `scratch` complex numbers.

        None if that is no more than the output, as blocks would then cost more than they save.
        """
        if scratch <= self.links.coefficients_per_link * steps:
            return None
        xp, like = self.context.xp, self.context.like
        each = scratch * self.links.num_links * self.context.itemsize
        return blocks.block_size(xp, like, bytes_each=each, for_cache=xp.SCRATCH_BYTES // each)
