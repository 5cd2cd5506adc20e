"""The fading of a clustered delay line: a sum over the rays of each cluster (TR 38.901, 7.7.1).

An example is a row of normal numbers and a velocity. The first numbers are "keys", whose ranks
pair the offsets of the rays' four angles. Each two of the rest give a phase, as their angle. A ray
has four phases, from either polarisation to either.

A sweep may make up a fade, and marks it by keys that are too strong or too weak to be normal. Its
rays then keep the size of their numbers, so that it is linear in them. That lets the sweep erase or
weaken a part of the channel, which phases alone can hardly do.

The axes are B examples, L clusters, M rays in each, and K times.

A ray pairs one of 20 offsets in each of its four angles, so a cluster has 400 directions at each
end. The arrays do not turn, so their fields and phases in these directions are a table, made once
from Sionna's own patterns. As in Sionna, the direction of travel is uniform in its azimuth and in
its zenith. A cluster's rays are summed in one matrix product, at a few nodes in time.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._array import Array
from .._backends import Random, Size, Tensor
from .._model.clusters import LINE_OF_SIGHT, LOS_POLARISATION, NUM_RAYS, End
from .._model.links import Links
from .._tensors import blocks
from .._tensors.arguments import are_static, is_one
from .._tensors.context import Context
from .plans import plan_grid
from .segments import Segments
from .time_bases import ConstantBasis, MatrixBasis, TimeBasis, step_times

MADE_UP = 2.0  # The mean square of the keys is further than this factor from 1.

_NUM_PAIRINGS = 3  # The terminal's zenith offsets stay in order, and the other three are shuffled.
_KEY_STEPS = 2**15  # Rounded to so many in a unit, a key leaves digits by which no two are equal.
_LONG_ROW = 16  # From so many places on, all phases of a direction are looked up at once.
_USUAL_TIMES = 14  # For the size of a block, where the number of steps is not known.
_FUSED_SAVING = 4
_PLANES = 30  # About so many more complex numbers are held for each ray while it is worked on.


def num_keys(links: Links) -> int:
    return _NUM_PAIRINGS * links.num_taps * NUM_RAYS


def num_numbers(links: Links) -> int:
    """Of one example."""
    return num_keys(links) + 8 * links.num_taps * NUM_RAYS


@dataclass(frozen=True)
class RayTimes:
    """The steps [K] at which the rays are summed, and any basis that leads from those to all."""

    steps: Tensor
    basis: TimeBasis | None

    @classmethod
    def of(
        cls, context: Context, links: Links, steps: Size, hertz: Any, segments: Segments | None
    ) -> RayTimes:
        """With `segments`, only their nodes are wanted."""
        xp = context.xp
        if not links.band_edge:
            count = steps if segments is None else len(segments.times)
            return cls(context.constant([0], "float64"), ConstantBasis(xp, count))
        if segments is None and are_static(steps, hertz) and not is_one(steps):
            nodes = plan_grid(steps, links.band_edge / hertz, context.real_dtype)
            if nodes is not None and nodes.count == 1:
                return cls(step_times(context, steps, nodes), MatrixBasis(context, nodes.weights))
        return cls(step_times(context, steps, segments), None)


def _by_direction(context: Context, values: Array, dtype: str) -> Tensor:
    """[L, 401, ...] as a table with a column for each direction of each cluster."""
    return context.constant(values.reshape(math.prod(values.shape[:2]), -1).T, dtype)


class _EndTables:
    def __init__(self, context: Context, end: End) -> None:
        dtype, clusters = context.complex_dtype, range(len(end.fields))
        self.fields = _by_direction(context, end.fields, dtype)
        phases = np.array([end.phases(cluster).astype(dtype) for cluster in clusters])
        self._xp, self._has_rows = context.xp, len(end.places) >= _LONG_ROW
        if self._has_rows:
            self._phases = context.constant(phases.reshape(-1, len(end.places)), dtype)
        else:
            self._phases = _by_direction(context, phases, dtype)

    def phases(self, directions: Tensor, shape: list[int]) -> Tensor:
        """[Q, *shape], for the directions [R]."""
        xp = self._xp
        if self._has_rows:
            return xp.transpose(xp.take(self._phases, xp.reshape(directions, shape)), [2, 0, 1])
        return xp.reshape(
            xp.take_columns(self._phases, directions), [xp.shape(self._phases)[0], *shape]
        )


def _split(sizes: dict[str, Size]) -> tuple[list[str], list[str]]:
    """Two groups of factors, such that their products have the fewest entries."""
    known = {name: size if are_static(size) else _USUAL_TIMES for name, size in sizes.items()}
    smaller = (list(x) for count in (1, 2) for x in itertools.combinations(sizes, count))
    splits = [([name for name in sizes if name not in second], second) for second in smaller]
    return min(splits, key=lambda split: sum(math.prod(known[x] for x in group) for group in split))


class RaySampler:
    """Draws the numbers of a link's examples, and turns those into its taps.

    Whatever belongs to a ray has all R = B L M rays on its last axis.
    """

    def __init__(self, context: Context, links: Links) -> None:
        assert links.clusters is not None
        self._context, self._links, self._clusters = context, links, links.clusters
        clusters, constant, count = links.clusters, context.constant, links.num_taps
        self._ut, self._bs = _EndTables(context, clusters.ut), _EndTables(context, clusters.bs)
        self._directions = _by_direction(context, clusters.ut.directions, context.real_dtype)
        self._first_columns = constant((LINE_OF_SIGHT + 1) * np.arange(count)[:, None], "int32")
        amplitudes = clusters.amplitudes.reshape(count, 4).T / NUM_RAYS**0.5
        self._amplitudes = constant(np.repeat(amplitudes, NUM_RAYS, 1)[:, None])
        self._has_los = bool(clusters.los_amplitude)
        los = clusters.los_amplitude * LOS_POLARISATION.reshape(4, 1, 1, 1) * np.eye(count, 1)
        self._los = constant(los, context.complex_dtype)
        self._num_rays = NUM_RAYS + self._has_los  # The line of sight is one more in each cluster.

    def draw(self, random: Random, count: Size, max_doppler: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers [B, .] and the velocities [B, 3] in wavelengths per second.

        `max_doppler` [B or 1, 1] is the speed in that unit.
        """
        context, xp, heading = self._context, self._context.xp, self._clusters.heading
        numbers = xp.stored(random.normal([count, num_numbers(self._links)], context.real_dtype, 0))
        if heading is not None or not self._links.band_edge:
            fixed = context.constant(np.zeros(3) if heading is None else heading, "float64")
            return numbers, xp.broadcast_to(max_doppler * fixed, [count, 3])
        shares = random.uniform([count, 2], "float64", example_axis=0)
        azimuth, zenith = 2 * math.pi * shares[:, 0], math.pi * shares[:, 1]
        flat = [xp.sin(zenith) * xp.cos(azimuth), xp.sin(zenith) * xp.sin(azimuth)]
        return numbers, max_doppler * xp.stack([*flat, xp.cos(zenith)], -1)

    def _sizes(self, num_times: Size) -> dict[str, Size]:
        """Of the four factors of a ray."""
        ut, bs = self._clusters.ut, self._clusters.bs
        fields = bs.num_fields * ut.num_fields
        return {
            "fields": fields,
            "bs_place": len(bs.places),
            "ut_place": len(ut.places),
            "time": num_times,
        }

    def scratch(self, times: RayTimes) -> int:
        """The complex numbers that `taps` holds for each example."""
        (count,) = self._context.xp.shape(times.steps)
        sizes = self._sizes(count if are_static(count) else _USUAL_TIMES)
        products = sum(math.prod(sizes[name] for name in group) for group in _split(sizes))
        return self._links.num_taps * self._num_rays * (_PLANES + 2 * products + 3 * sizes["time"])

    def block_size(self, times: RayTimes) -> int:
        xp, each = self._context.xp, self.scratch(times) * self._context.itemsize
        # XLA holds few of those at once, and its loops are dear.
        for_cache = xp.SCRATCH_BYTES * (_FUSED_SAVING if xp.is_fusing() else 1) // each
        return blocks.block_size(xp, self._context.like, bytes_each=each, for_cache=for_cache)

    def _columns(self, keys: Tensor) -> list[Tensor]:
        """The direction [R] of each ray at the terminal and at the base station."""
        context, xp, count = self._context, self._context.xp, self._links.num_taps
        keys = xp.transpose(xp.reshape(keys, [-1, NUM_RAYS, _NUM_PAIRINGS * count]), [1, 0, 2])
        in_order = xp.arange(NUM_RAYS, context.real_dtype, context.like)
        distinct = xp.floor(keys * _KEY_STEPS) * NUM_RAYS + in_order[:, None, None]
        ranks = xp.ranks(xp.reshape(distinct, [NUM_RAYS, -1]))
        ranks = xp.transpose(xp.reshape(ranks, [NUM_RAYS, -1, _NUM_PAIRINGS, count]), [2, 1, 3, 0])
        ranks = xp.contiguous(ranks)
        found = [
            NUM_RAYS * xp.asarray(in_order, "int32") + ranks[0],
            NUM_RAYS * ranks[1] + ranks[2],
        ]
        if self._has_los:
            found = [xp.concat([x, 0 * x[..., :1] + LINE_OF_SIGHT], -1) for x in found]
        return [xp.stored(xp.reshape(self._first_columns + x, [-1])) for x in found]

    def _polarisation(self, keys: Tensor, numbers: Tensor) -> Tensor:
        """Each ray's matrix [at the bs, at the ut, R], with its power."""
        xp, count = self._context.xp, self._links.num_taps
        strength = xp.mean(keys * keys, 1)[:, None]
        is_drawn = xp.asarray((strength < MADE_UP) & (strength > 1 / MADE_UP), xp.dtype(keys))
        re, im = (
            xp.contiguous(xp.transpose(xp.reshape(x, [-1, 4, count * NUM_RAYS]), [1, 0, 2]))
            for x in (numbers[:, : 4 * count * NUM_RAYS], numbers[:, 4 * count * NUM_RAYS :])
        )
        powers = (re * re + im * im) * is_drawn + (2 * (1 - is_drawn) + 1e-30)
        scale = self._amplitudes / xp.sqrt(powers)
        matrices = xp.reshape(xp.complex(re * scale, im * scale), [4, -1, count, NUM_RAYS])
        if self._has_los:
            matrices = xp.concat([matrices, 0 * matrices[..., :1] + self._los], -1)
        return xp.reshape(matrices, [2, 2, -1])

    def _outer(self, first: Tensor, second: Tensor) -> Tensor:
        """[a, ...] and [b, ...] give [a b, ...]."""
        xp = self._context.xp
        (a, _, *last), b = xp.shape(first), xp.shape(second)[0]
        return xp.reshape(first[:, None] * second, [a * b, -1, *last])

    def _factors(self, numbers: Tensor, velocities: Tensor, seconds: Tensor) -> dict[str, Tensor]:
        """Each is [its size, B L, M]."""
        context, xp, clusters = self._context, self._context.xp, self._clusters
        keys = numbers[:, : num_keys(self._links)]
        matrices = self._polarisation(keys, numbers[:, num_keys(self._links) :])
        at_ut, at_bs = self._columns(keys)
        ut = xp.reshape(xp.take_columns(self._ut.fields, at_ut), [clusters.ut.num_fields, 2, -1])
        bs = xp.reshape(xp.take_columns(self._bs.fields, at_bs), [clusters.bs.num_fields, 2, -1])
        waves = matrices[:, :1] * ut[:, 0] + matrices[:, 1:] * ut[:, 1]
        shape = [3, -1, self._links.num_taps * self._num_rays]
        directions = xp.reshape(xp.take_columns(self._directions, at_ut), shape)
        along = xp.asarray(xp.transpose(velocities, [1, 0]), context.real_dtype)[..., None]
        hertz = sum(directions[axis] * along[axis] for axis in range(3))
        fields = self._outer(bs[:, 0], waves[0]) + self._outer(bs[:, 1], waves[1])
        by_cluster = [-1, self._num_rays]
        hertz = xp.asarray(xp.reshape(hertz, by_cluster), "float64")
        return {
            "fields": xp.reshape(fields, [xp.shape(fields)[0], *by_cluster]),
            "bs_place": self._bs.phases(at_bs, by_cluster),
            "ut_place": self._ut.phases(at_ut, by_cluster),
            "time": context.phasor(seconds[:, None, None] * hertz),
        }

    def taps(self, numbers: Tensor, velocities: Tensor, seconds: Tensor) -> Tensor:
        """[B, 1, N_r N_t, L, K], at the times `seconds` [K].

        A ray is a product of four factors. So the sum over the rays of a cluster is a matrix
        product, between two groups of those.
        """
        xp, factors = self._context.xp, self._factors(numbers, velocities, seconds)
        factors = {name: xp.stored(factor) for name, factor in factors.items()}
        sizes = self._sizes(xp.shape(seconds)[0])
        groups = _split(sizes)
        first, second = (
            functools.reduce(self._outer, (factors[name] for name in group)) for group in groups
        )
        sums = xp.transpose(first, [1, 0, 2]) @ xp.transpose(second, [1, 2, 0])
        return self._in_sionnas_order(sums, [*groups[0], *groups[1]], sizes)

    def _in_sionnas_order(self, sums: Tensor, factors: list[str], sizes: dict[str, Size]) -> Tensor:
        xp, clusters, count = self._context.xp, self._clusters, self._links.num_taps
        fields = {"bs_field": clusters.bs.num_fields, "ut_field": clusters.ut.num_fields}
        place, sizes = factors.index("fields"), {**sizes, **fields, "batch": -1, "cluster": count}
        axes = ["batch", "cluster", *factors[:place], *fields, *factors[place + 1 :]]
        ends = ("bs", "ut") if clusters.is_uplink else ("ut", "bs")
        wanted = [
            "batch",
            *(f"{end}_{x}" for end in ends for x in ("field", "place")),
            "cluster",
            "time",
        ]
        sums = xp.reshape(sums, [sizes[name] for name in axes])
        taps = xp.contiguous(xp.transpose(sums, [axes.index(name) for name in wanted]))
        taps = xp.reshape(taps, [-1, 1, self._links.num_pairs, count, sizes["time"]])
        rx, tx = clusters.rx_and_tx
        order = np.add.outer(rx.order * tx.num_ant, tx.order).ravel()
        if (np.diff(order) == 1).all():
            return taps
        # In an array of several panels, the slants take turns.
        by_pair = xp.transpose(taps, [2, 1, 0, 3, 4])
        by_pair = xp.take(by_pair, self._context.constant(order, "int32"))
        return xp.contiguous(xp.transpose(by_pair, [2, 1, 0, 3, 4]))
