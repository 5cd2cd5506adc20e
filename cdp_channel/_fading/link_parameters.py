"""What each example and link draws before it fades: its member, delay spread and speed."""

from __future__ import annotations

import numpy as np

from .._array import Array
from .._backends import Ops, Random, Size, Tensor
from .._model.links import Links
from .._tensors.context import Context

LABELS = ("member", "delay_spread", "doppler_frequency")


def alias_table(weights: Array) -> Array:
    """Walker's table [M, 2]: a uniform index stays with this probability, or else becomes that."""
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


def as_labels(xp: Ops, link_parameters: Tensor) -> dict[str, Tensor]:
    """Choices [..., 3] under their names."""
    labels = {name: xp.contiguous(link_parameters[..., index]) for index, name in enumerate(LABELS)}
    return {**labels, "member": xp.asarray(labels["member"], "int32")}


class LinkParameterSampler:
    """Choices are [B, P, 3] in double precision, as in `LABELS`. None stands for fixed ones."""

    def __init__(self, context: Context, links: Links) -> None:
        self._context, self._links, table = context, links, links.table
        self._first = context.constant(links.first_profiles, "int32")
        self._delays = context.constant(table["delays"], "float64")
        self._fixed_delays = context.constant(links.delays[None], "float64")
        self._spreads = context.constant(table.delay_spreads, "float64")
        if links.has_ensemble:
            groups = np.split(links.weights, np.unique(links.first_profiles)[1:])
            self._aliases = context.constant(np.vstack(list(map(alias_table, groups))), "float64")

    @property
    def shapes_delays(self) -> bool:
        return self._links.has_ensemble or self._links.delay_spread_range is not None

    @property
    def varies(self) -> bool:
        return self.shapes_delays or self._links.speeds_vary

    def draw(self, random: Random, batch: Size) -> Tensor | None:
        if not self.varies:
            return None
        return self._choices(random.uniform([4, batch, self._links.num_links], "float64"))

    def filled(self, link_parameters: Tensor | None, batch: Size) -> Tensor:
        """The choices, also where they are fixed."""
        if link_parameters is not None:
            return link_parameters
        return self._choices(
            self._context.xp.zeros([4, batch, self._links.num_links], self._spreads)
        )

    def _choices(self, uniform: Tensor) -> Tensor:
        context, links, xp = self._context, self._links, self._context.xp

        def between(low: Array, high: Array, share: Tensor) -> Tensor:
            return (
                context.constant(low, "float64") + context.constant(high - low, "float64") * share
            )

        member = xp.floor(uniform[0] * context.constant(links.num_members, "float64"))
        if links.has_ensemble:
            entry = xp.take(self._aliases, self._rows(member))
            member = xp.where(uniform[1] < entry[..., 0], member, entry[..., 1])
        spread = xp.take(self._spreads, self._rows(member))
        if links.delay_spread_range is not None:
            spread = xp.where(spread > 0, between(*links.delay_spread_range, uniform[2]), spread)
        doppler = between(links.min_doppler, links.max_doppler, uniform[3])
        return xp.stack([member, spread, doppler], -1)

    def _rows(self, member: Tensor) -> Tensor:
        return self._first + self._context.xp.asarray(member, "int32")

    def rows(self, link_parameters: Tensor | None, batch: Size) -> Tensor:
        """[B, P]: where each profile stands in the table."""
        if link_parameters is None:
            return self._context.xp.broadcast_to(self._first, [batch, self._links.num_links])
        return self._rows(link_parameters[..., 0])

    def delays(self, link_parameters: Tensor | None) -> Tensor:
        """[B or 1, P, L], in seconds."""
        xp = self._context.xp
        if link_parameters is None or not self.shapes_delays:
            return self._fixed_delays
        rows = self._rows(link_parameters[..., 0])
        own = xp.take(self._spreads, rows)
        scale = xp.where(own > 0, link_parameters[..., 1] / xp.where(own > 0, own, 1.0), 1.0)
        return xp.take(self._delays, rows) * scale[..., None]
