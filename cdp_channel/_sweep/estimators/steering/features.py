"""Features: numbers in decibels that say how good a fade is for one kind of link.

The simplest is the SNR of a part of the channel. The others are effective SINRs: the steady SINR
that carries the same mean rate as that part does over time and frequency. The link's own scale of
SNR is not known, so each has a `gain_db`. That only says how far the rate is from linear.

The choice of a feature changes what an estimate costs, and not what it is.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._array import Array
from ...._pools.fades import Batch, examples_first, examples_last, power
from . import parts
from .parts import BAND, Cut, Part
from .streams import Streams

# In place of a receiver of `streams.py`. A cause takes the SNR itself if noise is not all that
# limits the link, so that a decibel of SNR is worth less than a decibel of the channel.
POWER, SNR = "power", "snr"
# The matrix may be split into groups that are used apart. The worst or the best of them counts.
WORST_RECEIVER, WORST_USER = "worst receiver", "worst user"
BEST_BEAM, BEST_SEND, COMBINED_SENDS = "best beam", "best send", "combined sends"
FIRST_ANTENNA, ALL_ANTENNAS = "first antenna", "all antennas"  # At which a beam may be aimed.
# All of an impairment, what passes the signal's matched filter, or the turn of the signal's phase.
WHOLE, MATCHED, PHASE = "whole", "matched", "phase"

_QUARTER_TURN = 0.1  # Of the signal. With no more left in its own direction, a turn is complete.
_DECIBELS = 10 / math.log(10)
_PAST_THE_CAP = 0.15  # The slope of a rate there. Were it 0, a pool could not rank good fades.
_MAX_ENTRIES = 2**20  # Of the matrices that are evaluated at once, which takes many times as much.
_TINY, _HIGHEST_RATE = 1e-30, 80.0


@dataclass(frozen=True, eq=False)
class Feature:
    """Users' checkpoints hold these fields by name."""

    part: Part = ()
    receiver: str = POWER
    gain_db: float = 0.0
    cap: float = math.inf  # The rate in nats at which the modulation ends.
    # The streams form this many equal sets, and the worst set counts, or else the one named.
    num_sets: int = 1
    which_set: int | None = None
    split: str = ""
    num_groups: int = 1
    impairment: Cut | None = None  # The power of the part with this cut adds to the noise,
    leak_db: float = 0.0  # at this level.
    counted: str = WHOLE  # What counts of it.
    aimed_at: str = ""  # The columns are first joined by a beam, which is matched to the channel
    aimed_when: int = 0  # at the probe with this index in time.
    is_normalized: bool = False
    is_uncoded: bool = False  # The weakest places decide, as no code makes up for them.

    def but(self, **changes: Any) -> Feature:
        return dataclasses.replace(self, **changes)

    def matrices(self, batch: Batch) -> Array:
        """Of the whole channel, as this feature takes it."""
        h = batch.normalized if self.is_normalized else batch.h
        return _aimed(h, self.aimed_at, self.aimed_when) if self.aimed_at else h

    def of(self, batch: Batch) -> Array:
        """[examples]."""
        if self.receiver == SNR:
            return batch.snr_db
        if self not in batch.values:
            batch.values[self] = self._evaluated(batch)
        return batch.values[self]

    def _evaluated(self, batch: Batch) -> Array:
        if len(batch.h) > 1 and batch.h.size > _MAX_ENTRIES:
            chunks = np.array_split(np.arange(len(batch.h)), math.ceil(batch.h.size / _MAX_ENTRIES))
            return np.concatenate(
                [self.of(batch[examples]) for examples in chunks if examples.size]
            )
        h = self.matrices(batch)
        return Evaluation(self, h, parts.view(self.part, h), batch.snr_db).values

    def impairment_power(self, h: Array) -> Array:
        """[examples, times, frequencies], before `leak_db`."""
        assert self.impairment is not None
        harm = parts.view(parts.with_cut(self.part, self.impairment), h)
        if self.counted == WHOLE:
            return _energy(harm, 2) / math.prod(harm.shape[1:3])
        g = parts.view(self.part, h)
        amplitudes, total = np.sqrt(power(g).sum(1) + _TINY), 0.0
        for k, amplitude in enumerate(amplitudes.swapaxes(0, 1)):
            if self.counted == MATCHED:
                passed = (g[:, :, k, None].conj() * harm).sum(1)
                total += _energy(passed, 2) / (passed.shape[1] * amplitude**2)
            else:
                own = (g[:, :, k].conj() * harm[:, :, k]).sum(1) * (1 / amplitude)
                along = np.maximum(amplitude + own.real, _QUARTER_TURN * amplitude)
                total += (amplitude * own.imag / along) ** 2
        return np.asarray(total / g.shape[2])

    @property
    def is_change(self) -> bool:
        """A change does harm whatever the noise, so it is taken without the SNR."""
        return any(cut.meaning == parts.CHANGE for cut in self.part)


def _energy(g: Array, num_kept: int = 0) -> Array:
    """Summed over the axes after the examples, but for so many last ones."""
    last = np.ascontiguousarray(examples_last(g))
    kept = last.shape[last.ndim - 1 - num_kept :]
    rows = last.reshape(-1, math.prod(kept)).view(g.real.dtype)
    squares = np.einsum("in,in->n", rows, rows)
    return examples_first((squares[::2] + squares[1::2]).reshape(kept))


def _aimed(h: Array, at: str, when: int) -> Array:
    known = h[:, :, :, when]
    beam = known[:, 0].conj()
    if at == ALL_ANTENNAS:  # Two steps of the power method come near the strongest direction.
        for _ in range(2):
            received = (known * beam[:, None]).sum(2, keepdims=True)
            beam = (known.conj() * received).sum(1)
            beam /= np.sqrt(power(beam).sum(1, keepdims=True)) + _TINY
    beam = beam / (np.sqrt(power(beam).sum(1, keepdims=True)) + _TINY)
    return (h * beam[:, None, :, None]).sum(2, keepdims=True)


def _grouped(g: Array, split: str, count: int) -> Array:
    """[examples, groups, rows, columns, probes]."""
    size, rows, columns, times, frequencies = g.shape
    if split == WORST_RECEIVER:
        return g.reshape(size, count, rows // count, columns, -1)
    if split in (WORST_USER, BEST_BEAM):
        return g.reshape(size, rows, count, columns // count, -1).swapaxes(1, 2)
    if split in (BEST_SEND, COMBINED_SENDS):
        by_send = np.moveaxis(g.reshape(size, rows, columns, count, -1), 3, 1)
        return (
            by_send if split == BEST_SEND else by_send.reshape(size, 1, count * rows, columns, -1)
        )
    return g.reshape(size, 1, rows, columns, times * frequencies)


def _uncoded_rate(rates: Array) -> Array:
    """That of the exponential effective SINR, over the last axis."""
    sinrs = np.expm1(np.minimum(rates, _HIGHEST_RATE))
    least = sinrs.min(-1, keepdims=True)
    mean = np.exp(least - sinrs).mean(-1, dtype=float)
    return np.log1p(least[..., 0] - np.log(mean))


class Evaluation:
    """The `values` of a feature, where `g` is its part of the whole channel `h`."""

    def __init__(self, feature: Feature, h: Array, g: Array, snr_db: Array) -> None:
        self._feature, self._g = feature, g
        if feature.receiver == POWER:
            self._energy = _energy(g).astype(float) + _TINY
            self.values = _DECIBELS * np.log(self._energy / g[0].size)
            self.values += 0 if feature.is_change else snr_db
            return
        noise = 10 ** (-snr_db[:, None, None] / 10)
        if feature.impairment is not None:
            noise = noise + 10 ** (feature.leak_db / 10) * self._impairment(h)
            if g.shape[3] > 1:  # Otherwise the one time meets the impairment of each.
                noise = np.broadcast_to(examples_last(noise), (*g.shape[3:], len(g)))
                noise = examples_first(noise.reshape(1, -1, len(g)))
        groups = _grouped(g, feature.split, feature.num_groups)
        self._streams = Streams(groups, noise / 10 ** (feature.gain_db / 10), feature.receiver)
        rates = self._streams.rates
        if feature.cap < math.inf:
            rates = np.minimum(rates, feature.cap + _PAST_THE_CAP * (rates - feature.cap))
        rates = rates.reshape(*rates.shape[:2], feature.num_sets, -1)
        by_set = _uncoded_rate(rates) if feature.is_uncoded else rates.mean(3).astype(float)
        self._sets = (
            by_set.argmin(2)
            if feature.which_set is None
            else np.full(by_set.shape[:2], feature.which_set)
        )
        by_group = np.take_along_axis(by_set, self._sets[..., None], 2)[..., 0]
        is_best = feature.split in (BEST_BEAM, BEST_SEND)
        self._groups = by_group.argmax(1) if is_best else by_group.argmin(1)
        self.rate = np.clip(by_group[np.arange(len(g)), self._groups], 1e-12, 200)
        self.values = _DECIBELS * np.log(np.expm1(self.rate)) - feature.gain_db

    def _impairment(self, h: Array) -> Array:
        """At each probe where that has a meaning, and otherwise its mean."""
        feature, times = self._feature, self._g.shape[3]
        impairment = feature.impairment_power(h)
        if times not in (1, impairment.shape[1]):
            impairment = impairment.mean(1, keepdims=True)
        is_along_band = feature.impairment is not None and feature.impairment.axis == BAND
        return impairment.mean(2, keepdims=True) if is_along_band else impairment

    def gradient(self) -> Array:
        """`D` like `g`, such that each value changes by `2 Re Σ conj(D) dg`.

        It takes any impairment as fixed and all places alike, and serves no split but beams.
        """
        feature, g = self._feature, self._g
        if feature.receiver == POWER:
            return g * (_DECIBELS / self._energy).astype(g.real.dtype)[:, None, None, None, None]
        rates, examples = self._streams.rates, np.arange(len(g))
        weights = np.zeros((*rates.shape[:2], feature.num_sets, 1), rates.dtype)
        slope = _DECIBELS / -np.expm1(-self.rate) * feature.num_sets / rates[0, 0].size
        weights[examples, self._groups, self._sets[examples, self._groups], 0] = slope
        weights = np.repeat(weights, rates.shape[2] // feature.num_sets, 2)
        slopes = self._streams.gradient(weights * np.where(rates < feature.cap, 1, _PAST_THE_CAP))
        return slopes.swapaxes(1, 2).reshape(g.shape)


def num_streams(feature: Feature, batch: Batch) -> int:
    g = parts.view(feature.part, feature.matrices(batch[np.arange(1)]))
    return int(min(_grouped(g, feature.split, feature.num_groups).shape[2:4]))


def at_level(feature: Feature, level_db: float, batch: Batch) -> Feature:
    """With the gain at which its effective SINR on those examples is typically `level_db`."""
    feature = feature.but(
        gain_db=level_db - float(np.median(feature.but(receiver=POWER).of(batch)))
    )
    for _ in range(2):
        feature = feature.but(gain_db=level_db - float(np.median(feature.of(batch))))
    return feature
