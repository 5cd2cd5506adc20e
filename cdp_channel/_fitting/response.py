"""Fitting measured frequency responses."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from .. import _checks
from .._array import Array, Numbers, Reals, TensorLike
from .._model.panel import AntennaLayout
from . import band_checks, inputs, sample_checks
from .band import FLOOR, Band, Covariance
from .comparison import Source, evenly_spaced
from .delays import find_taps
from .quality import assess
from .result import Fit
from .taps import FitMapping, FitTarget, TapSamples, checked_target
from .timing import Aligner

MAX_SUBCARRIERS = 4096
ORDERS = ("given", "fft")
_BLOCK = 2**20  # Complex numbers handled at a time.


def _checked_frequencies(frequencies: Any, order: Any, shape: tuple[int, ...]) -> Array:
    """Hertz for each subcarrier as it is stored."""
    hertz = _checks.finite("frequencies", frequencies).astype(np.float64)
    if hertz.shape != shape[-1:] or not 4 <= hertz.size <= MAX_SUBCARRIERS:
        raise inputs.ShapeError(
            f"h must have 4 to {MAX_SUBCARRIERS} subcarriers on its last axis, and frequencies a "
            f"value for each, got the shapes {shape} and {hertz.shape}."
        )
    gaps = np.diff(np.sort(hertz))
    if not gaps.all():
        raise ValueError(f"frequencies must all differ, got {np.sort(hertz)[gaps.argmin()]} twice.")
    if np.median(gaps) < 10:
        raise ValueError(
            f"frequencies must be in hertz and at least 10 apart, got gaps of {np.median(gaps):g}. "
            "For subcarrier indices, multiply by the spacing."
        )
    as_fft = _checks.choice("subcarrier_order", order, ORDERS) == "fft"
    return np.fft.ifftshift(np.sort(hertz)) if as_fft else hertz


def _skipped(indices: Any, size: int) -> Array:
    given = np.atleast_1d(_checks.numeric("skip_subcarriers", [] if indices is None else indices))
    wrong = (given != np.round(given)) | (given < -size) | (given >= size)
    if given.ndim > 1 or wrong.any():
        raise ValueError(
            f"skip_subcarriers must list indices from 0 to {size - 1}, "
            f"got {_checks.brief(given[wrong] if wrong.any() else given)}."
        )
    return np.isin(np.arange(size), given % size)


def _stream_phasors(delays: Any, num_tx_ant: int, hertz: Array) -> Array:
    """[N_t, subcarriers], which take each stream's delay out."""
    seconds = _checks.finite("stream_delays", np.zeros(num_tx_ant) if delays is None else delays)
    if seconds.shape != (num_tx_ant,) or np.abs(seconds).max() * np.diff(np.sort(hertz)).min() > 1:
        raise ValueError(
            f"stream_delays must be seconds for each of the {num_tx_ant} transmit antennas, within "
            f"the inverse subcarrier spacing, got {_checks.brief(delays)}. For 400 ns, pass 400e-9."
        )
    return np.exp(2j * np.pi * np.outer(seconds, hertz))


class _Responses:
    """The snapshots and subcarriers that carry signal, read in blocks and scaled to about 1."""

    def __init__(self, h: Array, hertz: Array, skipped: Array, phasors: Array) -> None:
        """`h` is [examples, symbols, N_r, N_t, subcarriers]."""
        self._h, self._phasors, self.notes = h, phasors, list[str]()
        self.size = max(_BLOCK // h[0, 0].size, 1)
        wanted = np.flatnonzero(~skipped)
        self._require_subcarriers(wanted)
        examples, used = inputs.with_data("h", h[..., wanted] if skipped.any() else h, self.notes)
        self._snapshots = np.flatnonzero(np.repeat(examples, h.shape[1]))
        self.count, self.used = self._snapshots.size, wanted[used]
        self.used = self.used[np.argsort(hertz[self.used])]
        self._require_subcarriers(self.used)
        self.unit = float(np.abs(self._stored(self.spread_over_blocks(2))).max())
        if not 0 < self.unit**2 < math.inf:
            raise ValueError(f"h must have a power that double precision holds, got {self.unit}.")
        self.used = self.used[band_checks.carrying_subcarriers(self[self.spread_over_blocks(2)])]
        if (dead := np.setdiff1d(wanted, self.used)).size:
            self.notes.append(
                f"Left out subcarriers that carry no signal: {inputs.as_ranges(dead)}"
            )

    @staticmethod
    def _require_subcarriers(used: Array) -> None:
        _checks.whole_number(
            "The number of subcarriers of h that are not zero or skipped", used.size, 4
        )

    def spread_over_blocks(self, blocks: int) -> Array:
        return evenly_spaced(self.count, max(blocks * self.size, 16))

    def _stored(self, which: Array | slice) -> Array:
        return self._h[np.divmod(self._snapshots[which], self._h.shape[1])][..., self.used]

    def real_values(self) -> str | None:
        return sample_checks.real_values(self._stored(self.spread_over_blocks(0)) / self.unit)

    def __getitem__(self, which: Array | slice) -> Array:
        """[snapshots, antenna pairs, subcarriers], by rising frequency."""
        block = (self._stored(which) / self.unit).astype(np.complex64, order="C")
        block *= self._phasors[:, self.used].astype(np.complex64)
        return block.reshape(len(block), -1, self.used.size)


def _unshared_delays(sample: Array, band: Band, target: FitTarget) -> str | None:
    sizes = target.rx.num_ant, target.tx.num_ant
    sample = sample[evenly_spaced(len(sample), max(2**22 // (math.prod(sizes) * band.size), 16))]
    h = sample.reshape(len(sample), *sizes, -1)
    remedies = (
        "Pass their exact values as stream_delays (--stream-delays).",
        "Take these delays out of the data.",
    )
    powers = map(band.delay_power, (h.swapaxes(1, 2), h))
    return sample_checks.unshared_delays(target, powers, band.step / band.bandwidth, remedies)


def fit_frequency_response(
    h: Numbers,
    frequencies: Reals,
    *,
    rx: int | None = None,
    tx: int | None = None,
    rx_array: AntennaLayout | None = None,
    tx_array: AntennaLayout | None = None,
    subcarrier_order: Literal["given", "fft"] = "given",
    skip_subcarriers: int | Sequence[int] | TensorLike | None = None,
    stream_delays: Reals | None = None,
    align: bool | None = None,
    mapping: FitMapping = "complex",
    refine: bool = True,
) -> Fit:
    """Fit a profile to measured frequency responses.

    It estimates the delays and the noise floor. Each tap then gets its power, the mean correlation
    of neighbouring antennas at each end, and a K-factor if the data clearly shows one. Subcarriers
    that carry no signal count as gaps.

    Args:
        h: The complex responses: [snapshots, N_r, N_t, subcarriers], or Sionna's seven axes.
            There are 4 to 4096 subcarriers.
        frequencies: The frequency of each subcarrier in hertz, in any order and with any gaps.
        rx: The index of the receiver to fit, if there are several.
        tx: The index of the transmitter to fit, if there are several.
        rx_array: The receiver's layout: a `Panel` or a Sionna `AntennaArray`. The taps then
            also get vertical coefficients and `xpr`. Give a channel the same array.
        tx_array: The same for the transmitter.
        subcarrier_order: "given" if `h` is in the order of `frequencies`. "fft" if `h` has DC
            first, as an FFT leaves it, while `frequencies` rise.
        skip_subcarriers: Indices along the last axis of `h` to leave out.
        stream_delays: A delay in seconds to take out of each transmit antenna, such as the
            cyclic shifts of 802.11n. A stream that is early has a negative one.
        align: Remove a timing offset from each snapshot, and start the delays at 0. By default
            that is done if the data shows such offsets.
        mapping: What each tap holds. "complex" gives two coefficients and a K-factor.
            "covariance" gives its own matrices, which suit any array. "paper" gives real
            coefficients that match its determinants.
        refine: If the capacity is clearly off, scale the coefficients until it matches.

    Returns:
        A `Fit`, which holds the profile and a verdict on it. A poor fit also raises a `FitWarning`.

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> truth = cdp.CorrelationDelayProfile([0, 150e-9], [3, 1], r_rx=[0.8, 0.2])
        >>> a, tau = cdp.sample_cir(truth, 4000, num_rx_ant=4, num_tx_ant=2, seed=0)
        >>> frequencies = np.arange(-28, 28) * 312.5e3
        >>> h = a[:, 0, :, 0, :, :, 0] @ np.exp(-2j * np.pi * np.outer(truth.delays, frequencies))
        >>> fit = cdp.fit_frequency_response(h, frequencies)
        >>> fit.ok, round(fit.profile.delays[-1] * 1e9)
        (True, 150)
    """
    h = _checks.numeric("h", h, allow_complex=True)
    link = np.moveaxis(inputs.one_link("h", h, "subcarrier", rx, tx), 3, 1)
    examples, symbols, num_rx_ant, num_tx_ant, num_subcarriers = link.shape
    hertz = _checked_frequencies(frequencies, subcarrier_order, h.shape)
    target = checked_target(mapping, rx_array, tx_array, (num_rx_ant, num_tx_ant))
    data = _Responses(
        link,
        hertz,
        _skipped(skip_subcarriers, num_subcarriers),
        _stream_phasors(stream_delays, num_tx_ant, hertz),
    )
    band, count, size = Band(hertz[data.used]), data.count, data.size

    sample = data[data.spread_over_blocks(2)]
    aligner = (
        None if align is False else Aligner(band, sample[evenly_spaced(len(sample), max(size, 16))])
    )
    if aligner is not None and not (align or aligner.is_needed):
        aligner = None
    if aligner is not None:
        data.notes.append("Took a timing offset out of each snapshot")
    covariance = Covariance.of(aligner(sample) if aligner else sample)
    with threadpool_limits(1):  # The matrices are small, and threads would only wait on each other.
        found = find_taps(band, covariance, len(sample))

    level = covariance.trace / covariance.size
    estimator = dataclasses.replace(found, noise=max(found.noise, FLOOR * level)).estimator(band)
    estimator = estimator / np.linalg.norm(
        estimator, axis=0
    )  # So that each tap carries the noise once.
    columns = evenly_spaced(data.used.size, 16)
    kept = np.zeros(count, bool)
    kept[evenly_spaced(count, min(2**21 // (num_rx_ant * num_tx_ant * columns.size), 5000))] = True
    taps, responses, energy = [], [], 0.0
    for start in range(0, count, size):
        block = data[start : start + size]
        block = aligner(block) if aligner else block
        energy += float(np.sum(np.abs(block) ** 2, dtype=float))
        taps.append(block.reshape(-1, data.used.size) @ estimator.conj().astype(np.complex64))
        responses.append(block[kept[start : start + size]][..., columns])

    delays = found.delays / band.bandwidth
    offset = float(delays[0] if aligner else min(delays[0], 0.0))
    values = np.concatenate(taps).reshape(count, num_rx_ant, num_tx_ant, -1)
    total = energy / (count * num_rx_ant * num_tx_ant * data.used.size)
    noise, scale = min(found.noise, total * (1 - 1e-6)), data.unit**2
    matrices = np.concatenate(responses).reshape(-1, num_rx_ant, num_tx_ant, columns.size)
    source = Source(
        np.moveaxis(matrices, -1, 1).astype(np.complex128) * data.unit,
        band.frequencies[columns] * band.bandwidth,
        count,
        (total - noise) * scale,
        noise * scale,
    )
    return assess(
        TapSamples(values, np.arange(delays.size), delays - offset, found.powers, found.noise),
        target,
        source,
        refine=refine,
        known_fault=data.real_values()
        or band_checks.phases_alone(sample, found)
        or band_checks.spacing_in_kilohertz(np.sort(hertz))
        or sample_checks.implausible_delays(delays, "frequencies are in hertz."),
        checks=[
            lambda num_effective: band_checks.jump_in_band(
                sample, band, data.used, num_subcarriers, num_effective
            ),
            lambda _: _unshared_delays(sample, band, target),
        ],
        symptoms=[
            lambda num_effective: band_checks.ripple(sample, num_effective),
            lambda _: band_checks.surplus_taps(
                band, covariance, found, len(sample) * num_rx_ant * num_tx_ant
            ),
        ],
        shape={
            "snapshot": examples * symbols,
            "rx": num_rx_ant,
            "tx": num_tx_ant,
            "subcarrier": num_subcarriers,
        },
        notes=data.notes + band_checks.reversed_delays(band, found),
        offset=offset,
    )
