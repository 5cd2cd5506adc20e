"""The link of a clustered delay line. Its taps are the clusters, with the gain of the antennas."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from .clusters import LINE_OF_SIGHT, Antennas, Clusters, End, standard_clusters
from .keywords import Keywords
from .links import SPEED_OF_LIGHT, Links, describe_links, with_clusters
from .profile import CorrelationDelayProfile, with_nominal_spread


def three_numbers(name: str, value: Any, meaning: str) -> Array:
    vector = _checks.finite(name, value).astype(float)
    if vector.size != 3 or vector.shape[-1] != 3:
        raise ValueError(
            f"{name} must be three numbers, {meaning}, the same for all examples, got the shape "
            f"{vector.shape}."
        )
    return vector.ravel()


def cluster_profile(clusters: Clusters, delay_spread: float) -> CorrelationDelayProfile:
    """The delays, powers and K-factors alone."""
    delays, powers = np.sort(standard_clusters(clusters.model).delays), clusters.ray_powers()
    scatter, direct = powers[:, :LINE_OF_SIGHT].sum(1), powers[:, LINE_OF_SIGHT]
    if not powers.any():
        raise ValueError("The patterns of ut_array and bs_array must let some ray pass, got none.")
    k_factor = np.divide(direct, scatter, np.where(direct > 0, np.inf, 0), where=scatter > 0)
    profile = CorrelationDelayProfile(
        delays * delay_spread, scatter + direct, k_factor=k_factor, normalize=False
    )
    return with_nominal_spread(profile, delay_spread)


def describe_cluster_link(
    *,
    model: str,
    delay_spread: float,
    ut: tuple[Antennas, Array],
    bs: tuple[Antennas, Array],
    is_uplink: bool,
    motion: Keywords,
    ut_velocity: Array | None,
) -> Links:
    """Each array comes with its orientation. `motion` holds the carrier and the speeds."""
    wavelength = SPEED_OF_LIGHT / _checks.positive("carrier_frequency", motion.carrier_frequency)
    standard, heading = standard_clusters(model), None
    if ut_velocity is not None:
        speed = float(np.linalg.norm(ut_velocity))
        motion = dataclasses.replace(motion, min_speed=speed, max_speed=None)
        heading = ut_velocity / speed if speed else None
    order, leak = np.argsort(standard.delays, kind="stable"), standard.xpr**-0.5
    bs_azimuth, ut_azimuth, bs_zenith, ut_zenith = np.moveaxis(standard.angles[order], -1, 0)
    clusters = Clusters(
        model=model,
        ut=End.of(*ut, wavelength, ut_zenith, ut_azimuth),
        bs=End.of(*bs, wavelength, bs_zenith, bs_azimuth),
        is_uplink=is_uplink,
        amplitudes=np.sqrt(standard.scatter_powers[order, None, None]) * [[1, leak], [leak, 1]],
        los_amplitude=standard.los_power**0.5,
        heading=heading,
    )
    rx, tx = clusters.rx_and_tx
    keywords = dataclasses.replace(motion, num_rx_ant=rx.num_ant, num_tx_ant=tx.num_ant)
    links = describe_links(cluster_profile(clusters, delay_spread), keywords, 0)
    return with_clusters(links, clusters)
