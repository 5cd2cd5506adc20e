"""The links of a channel: their taps, spatial factors and Doppler ranges, checked once."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from . import ensemble
from .clusters import Clusters
from .doppler import DEFAULT_TOLERANCE, SPECTRA, DopplerSpectrum, spectrum_within
from .ensemble import ProfileOrEnsemble
from .keywords import DEFAULT_LOS_ANGLE, MATRIX_KEYWORDS, Keywords
from .profile import taps_of
from .profile_table import ProfileTable
from .spatial_keywords import describe_spatial_model
from .spatial_model import SpatialModel
from .train import HighSpeedTrain
from .units import UnitCheck

SPEED_OF_LIGHT = 299_792_458.0
MAX_LINKS = 4096
MIN_CARRIER_FREQUENCY = 1e3
_PER_LINK = (
    *("min_speed", "max_speed", "max_doppler_frequency", "doppler_shift"),
    *("min_delay_spread", "max_delay_spread", "gain_db"),
)


@dataclass(frozen=True, eq=False)
class Links:
    """The P = num_rx × num_tx links of a channel, each with L taps.

    The M profiles that the links draw from stand in one `table`, with the members of an ensemble
    one after another. Plane waves arrive from C different angles, and those from one angle turn
    at the same Doppler frequency. A measured path has a random angle, so if there are any, each
    Rician tap counts as an angle of its own.
    """

    num_rx: int
    num_tx: int
    profiles: tuple[ProfileOrEnsemble, ...]  # [P]
    table: ProfileTable
    first_profiles: Array  # [P], the index in the table of each link's profile or first member
    num_members: Array  # [P], 1 for a link without an ensemble
    weights: Array  # [M], the probability of each profile within its ensemble
    delay_spread_range: tuple[Array, Array] | None  # [P], the least and the most seconds
    gains: Array  # [P], linear
    spatial_model: SpatialModel
    min_doppler: Array  # [P], hertz
    max_doppler: Array  # [P], hertz
    doppler_shifts: Array  # [P], hertz
    train: HighSpeedTrain | None  # In place of those shifts, for all links.
    spectrum: DopplerSpectrum
    ray_cosines: Array  # [C], of the angles of arrival
    tap_has_angle: Array  # [L, C]
    unit_check: UnitCheck
    keywords: Keywords  # As the user gave them.

    @property
    def num_links(self) -> int:
        return self.num_rx * self.num_tx

    @property
    def clusters(self) -> Clusters | None:
        """Those of a clustered delay line, whose taps are sums of rays and not Gaussian."""
        return self.spatial_model.clusters

    @property
    def num_rx_ant(self) -> int:
        return self.spatial_model.antennas[0]

    @property
    def num_tx_ant(self) -> int:
        return self.spatial_model.antennas[1]

    @property
    def antenna_axes(self) -> tuple[int, int, int, int]:
        """The sizes of Sionna's axes after the batch: `(num_rx, N_r, num_tx, N_t)`."""
        return self.num_rx, self.num_rx_ant, self.num_tx, self.num_tx_ant

    @property
    def num_taps(self) -> int:
        return self.table.num_taps

    @property
    def delays(self) -> Array:
        """[P, L], where they do not differ between examples."""
        return self.table["delays"][self.first_profiles]

    @property
    def num_pairs(self) -> int:
        return self.num_rx_ant * self.num_tx_ant

    @property
    def coefficients_per_link(self) -> int:
        """Antenna pairs times taps."""
        return self.num_pairs * self.num_taps

    @property
    def mean_power(self) -> float:
        """Of a pair of antennas, over all links and members."""
        sums = np.r_[0, np.cumsum(self.weights * self.table["powers"].sum(1))]
        by_link = sums[self.first_profiles + self.num_members] - sums[self.first_profiles]
        return float(np.mean(by_link * self.gains))

    @property
    def has_rays(self) -> bool:
        return bool(self.ray_cosines.size)

    @property
    def has_paths(self) -> bool:
        """Whether any ray arrives from a random direction."""
        return self.has_rays and bool(self.table.has_paths.any())

    @property
    def has_only_paths(self) -> bool:
        """Whether nothing is scattered, so that any window is a sum of one wave for each ray."""
        return self.has_paths and not self.table.has_scatter

    @property
    def shares_waves(self) -> bool:
        """Whether all examples and links fade at the same frequencies."""
        return self.has_one_speed and not self.has_paths

    @property
    def has_ensemble(self) -> bool:
        """Whether examples differ in their profile."""
        return bool(self.num_members.max() > 1)

    @property
    def speeds_vary(self) -> bool:
        """Whether examples differ in their speed."""
        return bool((self.min_doppler != self.max_doppler).any())

    @property
    def is_moving(self) -> bool:
        return bool(self.max_doppler.any() or self.doppler_shifts.any() or self.train)

    @property
    def has_one_speed(self) -> bool:
        """Whether all examples and links have the same speed."""
        return bool((self.min_doppler == self.max_doppler.max()).all())

    @property
    def band_edge(self) -> float:
        """The highest frequency in the scattered part of any link, in hertz."""
        return float(self.max_doppler.max()) * self.spectrum.reach

    @property
    def shifted_band_edge(self) -> float:
        """The same with the Doppler shifts."""
        shift = self.train.band_edge if self.train else float(np.abs(self.doppler_shifts).max())
        return self.band_edge + shift

    def in_precision(self, real_dtype: str) -> Links:
        """These links with the tighter Doppler tolerance of double precision, if that applies."""
        if self.keywords.doppler_tolerance is not None or real_dtype != "float64":
            return self
        spectrum = spectrum_within(self.spectrum.name, DEFAULT_TOLERANCE[real_dtype])
        return dataclasses.replace(self, spectrum=spectrum)

    def member_indices(self, link: int) -> Array:
        """The indices in the table of the profiles that a link draws from."""
        return self.first_profiles[link] + np.arange(self.num_members[link])

    def link_index(self, rx: int | None, tx: int | None) -> int:
        """The position of one link. An end may be left out if there is only one."""
        return int(np.ravel_multi_index(*choose_link(rx, tx, self.num_rx, self.num_tx)))


def choose_link(
    rx: int | None, tx: int | None, num_rx: int, num_tx: int
) -> tuple[tuple[int, int], tuple[int, int]]:
    """The checked indices of a link, and the sizes that they index."""
    chosen = []
    for name, index, size in (("rx", rx, num_rx), ("tx", tx, num_tx)):
        if index is None and size > 1:
            raise ValueError(f"{name} must choose a link, from 0 to {size - 1}, got None.")
        chosen.append(0 if index is None else _checks.whole_number(name, index, 0, size - 1))
    return (chosen[0], chosen[1]), (num_rx, num_tx)


def _per_link(name: str, values: Array, shape: tuple[int, int]) -> Array:
    """One value for all links, a table [num_rx, num_tx], or a list if one of those is 1."""
    count = shape[0] * shape[1]
    if values.ndim == 0:
        return np.repeat(values[None], count)
    if values.shape == shape or (values.shape == (count,) and 1 in shape):
        return values.ravel()
    raise ValueError(
        f"{name} must be one value, or one per link in the shape [num_rx, num_tx] = "
        f"{list(shape)}, got shape {list(values.shape)}."
    )


def _doppler_range(
    shape: tuple[int, int],
    keywords: Keywords,
    carrier_frequency: float | None,
    min_carrier_frequency: float,
) -> tuple[Array, Array]:
    """The least and the greatest maximum Doppler frequency of each link, in hertz."""
    min_speed = keywords.min_speed
    max_speed = keywords.max_speed
    fixed = keywords.max_doppler_frequency

    def checked(name: str, value: Any) -> Array:
        values = _per_link(name, _checks.finite(name, value).astype(np.float64), shape)
        if values.min() < 0:
            raise ValueError(f"{name} must not be negative, got {values.min()}.")
        return values

    low = checked("min_speed", min_speed)
    high = low if max_speed is None else checked("max_speed", max_speed)
    speeds = f"min_speed={_checks.brief(min_speed)}, max_speed={_checks.brief(max_speed)}"
    if fixed is not None:
        if low.any() or max_speed is not None:
            raise ValueError(
                f"max_doppler_frequency={_checks.brief(fixed)} conflicts with {speeds}. "
                "Give the Doppler frequency or the speed."
            )
        frequency = checked("max_doppler_frequency", fixed)
        return frequency, frequency
    if (high < low * (1 - _checks.ROUNDING)).any():
        raise ValueError(f"max_speed must be at least min_speed, got {speeds}.")
    high = np.maximum(high, low)
    if not high.any():
        return low, high
    if high.max() >= SPEED_OF_LIGHT:
        raise ValueError(f"Speeds must be in m/s and below that of light, got {speeds}.")
    if carrier_frequency is None or carrier_frequency < min_carrier_frequency:
        raise ValueError(
            f"A speed ({speeds}) needs a carrier_frequency in hertz, of at least 1e3, got "
            f"{carrier_frequency}. For 3.5 GHz, pass 3.5e9."
        )
    return low * carrier_frequency / SPEED_OF_LIGHT, high * carrier_frequency / SPEED_OF_LIGHT


def _spectrum(keywords: Keywords) -> DopplerSpectrum:
    name = _checks.choice("doppler", keywords.doppler, SPECTRA)
    if keywords.doppler_tolerance is None:
        return SPECTRA[name]
    tolerance = _checks.real_number("doppler_tolerance", keywords.doppler_tolerance)
    if not 1e-16 <= tolerance <= 1e-2:
        raise ValueError(f"doppler_tolerance must lie from 1e-16 to 1e-2, got {tolerance}.")
    return spectrum_within(name, tolerance)


def _delay_spread_range(shape: tuple[int, int], keywords: Keywords) -> tuple[Array, Array] | None:
    """The least and the greatest delay spread of each link, or None if no spread is drawn."""
    least, most = keywords.min_delay_spread, keywords.max_delay_spread
    if least is None and most is None:
        return None

    def checked(name: str, value: Any) -> Array:
        return _per_link(name, _checks.seconds(name, value), shape)

    low = checked("min_delay_spread", 0.0 if least is None else least)
    high = low if most is None else checked("max_delay_spread", most)
    if (high < low * (1 - _checks.ROUNDING)).any():
        raise ValueError(
            f"max_delay_spread must be at least min_delay_spread, got {_checks.brief(most)} and "
            f"{_checks.brief(least)}."
        )
    return low, np.maximum(high, low)


def _ray_angles(table: ProfileTable, keywords: Keywords) -> tuple[Array, Array]:
    """The distinct cosines of the Rician taps' angles, and which taps have each."""
    name, value = "los_angle_of_arrival", keywords.los_angle_of_arrival
    angles = _checks.finite(name, DEFAULT_LOS_ANGLE if value is None else value).astype(float)
    if angles.shape not in ((), (1,)) and (
        angles.ndim > 1 or (table.tap_counts != angles.size).any()
    ):
        raise ValueError(
            f"{name} must be one angle, or one for each tap, got the shape {angles.shape} for "
            f"{_checks.brief(np.unique(table.tap_counts))} taps."
        )
    if np.abs(angles).max() > 2 * math.pi + _checks.ROUNDING:
        raise ValueError(f"{name} must be in radians, within ±2π, got {_checks.brief(angles)}.")
    cosines = np.broadcast_to(np.cos(angles), table.num_taps)
    if table.has_paths.any():
        taps = np.flatnonzero(table.is_rician)
        return cosines[taps], np.arange(table.num_taps)[:, None] == taps
    distinct = np.unique(cosines[table.is_rician])
    return distinct, cosines[:, None] == distinct


def _warn_of_lists_of_matrices(
    shape: tuple[int, int], table: ProfileTable, keywords: Keywords
) -> None:
    """Other arguments take one value for each link, so a list of as many may be meant that way."""
    for name in MATRIX_KEYWORDS:
        value = getattr(keywords, name)
        sizes = () if value is None else _checks.numeric(name, value, allow_complex=True).shape
        if len(sizes) == 3 and sizes[0] > 1 and sizes[0] in (*shape, math.prod(shape)):
            _checks.warn(
                f"{name} is read as one matrix for each of the {table.num_taps} taps, and not for "
                "each user. For the second, pass a list of profiles from profile.with_matrices. "
                "One such profile gives the first without this warning."
            )
            return


def implied_transmitters(profile: Any, keywords: Keywords) -> Keywords:
    """The keywords with the counts of transmitters and their antennas that their shapes imply.

    `CDPFading` learns these counts from its first input, and checks its arguments before that.
    """

    def shape(name: str) -> tuple[int, ...]:
        value = getattr(keywords, name)
        if value is None or isinstance(value, str | HighSpeedTrain):
            return ()
        return _checks.numeric(name, value, allow_complex=True).shape

    sizes = [np.array(profile, dtype=object).size, *(math.prod(shape(n)) for n in _PER_LINK)]
    num_rx = _checks.whole_number("num_rx", keywords.num_rx)
    num_rx_ant = 1 if keywords.num_rx_ant is None else keywords.num_rx_ant
    num_rx_ant = _checks.whole_number("num_rx_ant", num_rx_ant)
    joint = [size // num_rx_ant for size in shape("spatial_corr_mat")]
    last_axes = [*joint, *shape("los_matrix"), *shape("tx_corr_mat")]
    if _checks.whole_number("num_tx", keywords.num_tx) == 1:
        keywords = dataclasses.replace(keywords, num_tx=max(max(sizes) // num_rx, 1))
    if keywords.num_tx_ant is None and last_axes:
        keywords = dataclasses.replace(keywords, num_tx_ant=last_axes[-1])
    return keywords


def describe_links(
    profile: Any,
    keywords: Keywords,
    min_carrier_frequency: float = MIN_CARRIER_FREQUENCY,
    quiet: bool = False,
) -> Links:
    """Check the arguments of a channel and work out what drawing needs.

    `quiet` is for arguments that have had their warnings.
    """
    shape = (
        _checks.whole_number("num_rx", keywords.num_rx),
        _checks.whole_number("num_tx", keywords.num_tx),
    )
    num_links = _checks.whole_number("num_rx × num_tx", math.prod(shape), maximum=MAX_LINKS)
    listed = _per_link("profile", np.array(profile, dtype=object), shape)
    profiles = tuple(ensemble.require_profile_or_ensemble("profile", item) for item in listed)
    distinct = {id(item): item for item in profiles}
    groups = [ensemble.members(item) for item in distinct.values()]
    first_indices = dict(zip(distinct, np.cumsum([0, *map(len, groups)]), strict=False))
    table = ProfileTable([taps_of(member) for group in groups for member in group])
    spatial_model = describe_spatial_model(table, keywords, quiet)
    spatial_model.require_memory(table, num_links)
    if not quiet:
        _warn_of_lists_of_matrices(shape, table, keywords)
    delay_spread_range = _delay_spread_range(shape, keywords)
    cosines, tap_has_angle = _ray_angles(table, keywords)
    train = keywords.doppler_shift if isinstance(keywords.doppler_shift, HighSpeedTrain) else None
    shifts = _checks.finite("doppler_shift", 0 if train else keywords.doppler_shift).astype(float)
    gains = 10 ** (_per_link("gain_db", _checks.decibels("gain_db", keywords.gain_db), shape) / 10)
    carrier = keywords.carrier_frequency
    carrier = None if carrier is None else _checks.positive("carrier_frequency", carrier)
    low, high = _doppler_range(shape, keywords, carrier, min_carrier_frequency)
    return Links(
        num_rx=shape[0],
        num_tx=shape[1],
        profiles=profiles,
        table=table,
        first_profiles=np.array([first_indices[id(item)] for item in profiles]),
        num_members=np.array([len(ensemble.members(item)) for item in profiles]),
        weights=np.concatenate([ensemble.weights(item) for item in distinct.values()]),
        delay_spread_range=delay_spread_range,
        gains=gains,
        spatial_model=spatial_model,
        min_doppler=low,
        max_doppler=high,
        spectrum=_spectrum(keywords),
        doppler_shifts=_per_link("doppler_shift", shifts, shape),
        train=train,
        ray_cosines=cosines,
        tap_has_angle=tap_has_angle,
        unit_check=UnitCheck(
            table["delays"] if delay_spread_range is None else delay_spread_range[1],
            float(high.max()),
            carrier,
        ),
        keywords=keywords.snapshot(),
    )


def reversed_arguments(links: Links) -> tuple[Any, Keywords]:
    """The profiles and the keywords of these links in the other direction."""
    given, shape = vars(links.keywords), (links.num_rx, links.num_tx)
    distinct = {id(profile): profile for profile in links.profiles}
    turned = {key: profile.reversed() for key, profile in distinct.items()}
    profiles = np.array([turned[id(profile)] for profile in links.profiles], object).reshape(shape)
    values = dict(given)
    for name in ("num_{}", "num_{}_ant", "{}_array", "{}_corr_mat"):
        values[name.format("rx")], values[name.format("tx")] = (
            given[name.format(side)] for side in ("tx", "rx")
        )
    order = np.arange(links.num_pairs).reshape(links.spatial_model.antennas).T.ravel()
    changes: dict[str, Any] = {
        **dict.fromkeys(_PER_LINK, np.transpose),
        **dict.fromkeys(("rx_corr_mat", "tx_corr_mat"), np.conj),
        "spatial_corr_mat": lambda matrix: matrix[..., order[:, None], order],
        "los_matrix": lambda matrix: matrix.swapaxes(-1, -2),
    }
    for name, change in changes.items():
        if isinstance(values[name], np.ndarray):
            values[name] = change(values[name])
    return profiles[0, 0] if len(turned) == 1 else profiles.T.tolist(), Keywords(**values)


def with_clusters(links: Links, clusters: Clusters | None) -> Links:
    spatial_model = dataclasses.replace(links.spatial_model, clusters=clusters)
    return dataclasses.replace(links, spatial_model=spatial_model)


def reversed_links(links: Links) -> Links:
    turned = describe_links(*reversed_arguments(links), min_carrier_frequency=0, quiet=True)
    return with_clusters(turned, links.clusters and links.clusters.reversed())
