"""What each example and link draws before it fades: its ensemble member, delay spread and speed.

These "link parameters" travel as one double-precision tensor [B, P, 3], for B examples and P
links, with the last axis in the order of `LABELS`. None stands for parameters that never vary.
"""

from __future__ import annotations

import numpy as np

from .._array import Array
from .._backends import Ops, Random, Size, Tensor
from .._model.links import Links
from .._tensors.context import Context

LABELS = ("member", "delay_spread", "doppler_frequency")
MEMBER, DELAY_SPREAD, DOPPLER_FREQUENCY = range(len(LABELS))
WEIGHT = "weight"  # A further label of rare fades, which all links of an example share.


def alias_table(weights: Array) -> Array:
    """Walker's alias table [M, 2], with which a weighted choice takes the same time for any M.

    Draw an index uniformly. Keep it with the probability in the first column, and otherwise
    take the index in the second.
    """
    shares = (weights * len(weights)).tolist()
    table = [(1.0, index) for index in range(len(shares))]
    small = [index for index, share in enumerate(shares) if share < 1]
    large = [index for index, share in enumerate(shares) if share >= 1]
    while small and large:
        index, donor = small.pop(), large[-1]
        table[index] = shares[index], donor
        shares[donor] -= 1 - shares[index]
        if shares[donor] < 1:
            small.append(large.pop())
    return np.array(table)


def as_labels(xp: Ops, parameters: Tensor) -> dict[str, Tensor]:
    """What `Realization.labels` gives, as the dict of `return_labels=True`."""
    labels = {name: xp.contiguous(parameters[..., index]) for index, name in enumerate(LABELS)}
    if xp.shape(parameters)[-1] > len(LABELS):
        labels[WEIGHT] = xp.contiguous(parameters[:, 0, 0, -1])
    return {**labels, "member": xp.asarray(labels["member"], "int32")}


class LinkParameterSampler:
    """Draws link parameters, and looks up the profiles and delays that they stand for."""

    def __init__(self, context: Context, links: Links) -> None:
        self._context, self._links = context, links
        self._first_profiles = context.constant(links.first_profiles, "int32")
        self._delays = context.constant(links.table["delays"], "float64")
        self._fixed_delays = context.constant(links.delays[None], "float64")
        self._spreads = context.constant(links.table.delay_spreads, "float64")
        if links.has_ensemble:
            ensembles = np.split(links.weights, np.unique(links.first_profiles)[1:])
            aliases = np.vstack([alias_table(weights) for weights in ensembles])
            self._aliases = context.constant(aliases, "float64")

    @property
    def delays_vary(self) -> bool:
        return self._links.has_ensemble or self._links.delay_spread_range is not None

    @property
    def varies(self) -> bool:
        return self.delays_vary or self._links.speeds_vary

    def draw(self, random: Random, batch_size: Size) -> Tensor | None:
        """New link parameters, or None if they never vary."""
        if not self.varies:
            return None
        shape = [4, batch_size, self._links.num_links]
        return self._from_uniform(random.uniform(shape, "float64", example_axis=1))

    def as_tensor(self, parameters: Tensor | None, batch_size: Size) -> Tensor:
        """The parameters, with the fixed ones written out in place of None."""
        if parameters is not None:
            return parameters
        shape = [4, batch_size, self._links.num_links]
        return self._from_uniform(self._context.xp.zeros(shape, self._spreads))

    def _from_uniform(self, uniform: Tensor) -> Tensor:
        """From four uniform numbers [4, B, P]: two for the member, and one for each of the rest."""
        links, xp, constant = self._links, self._context.xp, self._context.constant

        def between(low: Array, high: Array, share: Tensor) -> Tensor:
            return constant(low, "float64") + constant(high - low, "float64") * share

        member = xp.floor(uniform[0] * constant(links.num_members, "float64"))
        if links.has_ensemble:
            entry = xp.take(self._aliases, self._indices_of(member))
            member = xp.where(uniform[1] < entry[..., 0], member, entry[..., 1])
        spread = xp.take(self._spreads, self._indices_of(member))
        if links.delay_spread_range is not None:
            spread = xp.where(spread > 0, between(*links.delay_spread_range, uniform[2]), spread)
        doppler = between(links.min_doppler, links.max_doppler, uniform[3])
        return xp.stack([member, spread, doppler], -1)

    def _indices_of(self, member: Tensor) -> Tensor:
        return self._first_profiles + self._context.xp.asarray(member, "int32")

    def profile_indices(self, parameters: Tensor | None, batch_size: Size) -> Tensor:
        """[B, P]: where the profile of each example and link stands in the links' table."""
        if parameters is None:
            shape = [batch_size, self._links.num_links]
            return self._context.xp.broadcast_to(self._first_profiles, shape)
        return self._indices_of(parameters[..., MEMBER])

    def delays(self, parameters: Tensor | None) -> Tensor:
        """Seconds, [B or 1, P, taps]: each profile's delays, scaled to the drawn delay spread."""
        xp = self._context.xp
        if parameters is None or not self.delays_vary:
            return self._fixed_delays
        indices = self._indices_of(parameters[..., MEMBER])
        drawn, unscaled = parameters[..., DELAY_SPREAD], xp.take(self._spreads, indices)
        scale = xp.where(unscaled > 0, drawn / xp.where(unscaled > 0, unscaled, 1.0), 1.0)
        return xp.take(self._delays, indices) * scale[..., None]
