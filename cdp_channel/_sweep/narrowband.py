"""What a profile comes to on one subcarrier."""

from __future__ import annotations

import numpy as np

from .._array import Array
from .._model.correlation import adjoint, eigen_factor
from .._model.keywords import Keywords
from .._model.links import Links, describe_links
from .._model.profile import CorrelationDelayProfile, with_matrices
from .._model.tap_matrices import TapMatrices

_MAX_PAIRS = 64  # Beyond this, a factor for all antenna pairs costs more than it saves.


def _unit_power(values: Array, num_pairs: int) -> tuple[Array, float]:
    power = float(np.sum(np.abs(values) ** 2)) / num_pairs
    return values / np.sqrt(power or 1), power


def sum_over_taps(links: Links) -> Links:
    """One link at rest with the same sum over its taps, in fewer taps where that is possible.

    The scattered parts add up to one Gaussian tap. Each ray keeps its own phase, and so its tap.
    """
    table, spatial_model, num_pairs = links.table, links.spatial_model, links.num_pairs
    if links.has_ensemble or num_pairs > _MAX_PAIRS or 1 + table.is_rician.sum() >= links.num_taps:
        return links
    scatter, rays = (powers[0] for powers in table.powers(links.first_profiles))
    factors = (
        np.sqrt(scatter)[:, None, None]
        * spatial_model.factors(table, links.first_profiles).joint()[0]
    )
    columns = np.moveaxis(factors, 1, 0).reshape(num_pairs, -1)
    factor, power = _unit_power(eigen_factor(columns @ adjoint(columns)), num_pairs)
    waves = [
        _unit_power(wave, num_pairs)
        for wave in spatial_model.plane_waves(table, links.first_profiles)[0, rays > 0]
    ]
    gains = np.array([power, *(gain for _, gain in waves)])
    if not gains.all():
        return links
    profile = CorrelationDelayProfile(
        np.zeros_like(gains),
        gains * [1, *rays[rays > 0]],
        k_factor=[0, *[np.inf] * len(waves)],
        normalize=False,
    )
    shapes = np.array([np.ones(spatial_model.antennas), *(wave for wave, _ in waves)])
    matrices = TapMatrices([factor] * len(gains), shapes)
    return describe_links(with_matrices(profile, matrices), Keywords(), quiet=True)
