"""Taps that carry, as matrices of their own, the correlation that they have on given antennas."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from . import correlation
from .keywords import Keywords
from .profile_table import ProfileTable
from .spatial_keywords import describe_spatial_model, matrix_argument
from .spatial_model import SpatialModel
from .tap_matrices import TapMatrices
from .taps import Taps, checked_fields

MAX_PAIRS = 1024


def _neighbour_coefficients(factors: Array) -> Array:
    """For factors [taps, antennas of one end, ...], the correlation of neighbouring antennas."""
    flat = factors.reshape(*factors.shape[:2], -1)
    matrices = flat @ correlation.adjoint(flat)
    powers = correlation.diagonal(matrices)
    scale = np.sqrt(powers[:, 1:].sum(1) * powers[:, :-1].sum(1))
    r = correlation.neighbour_correlation(matrices) / np.where(scale > 0, scale, 1)
    return np.round(r / np.maximum(np.abs(r), 1), 12)


def _unit_power(matrices: Array, num_pairs: int) -> tuple[Array, Array]:
    """Each of `matrices` with a mean power of 1 for a pair of antennas, and the power it had."""
    powers = np.sum(np.abs(matrices) ** 2, (1, 2)) / num_pairs
    filled = np.where(powers[:, None, None] > 0, matrices, 1)
    return filled / np.sqrt(np.sum(np.abs(filled) ** 2, (1, 2), keepdims=True) / num_pairs), powers


def from_model(table: ProfileTable, model: SpatialModel, index: int) -> Taps:
    """The taps at `index` in the table, with the matrices that they have in this model."""
    own, chosen, num_pairs = table.taps[index], np.array([index]), math.prod(model.antennas)
    taps = slice(own.count)
    factors = model.factors(table, chosen).joint()[0, taps].astype(complex)
    if factors.shape[2] > num_pairs:
        factors = correlation.eigen_factor(factors @ correlation.adjoint(factors))
    factors, scatter_gains = _unit_power(factors, num_pairs)
    rays, ray_gains = _unit_power(model.plane_waves(table, chosen)[0, taps] + 0j, num_pairs)
    powers, k_factor = own.fields["powers"], own.fields["k_factor"]
    if not np.allclose([scatter_gains, ray_gains], 1, rtol=0, atol=1e-12):
        scatter, direct = (x[0, taps] for x in table.powers(chosen))
        scatter, direct = scatter * scatter_gains, direct * ray_gains
        powers = scatter + direct
        k_factor = np.divide(direct, scatter, np.where(direct > 0, np.inf, 0), where=scatter > 0)
    by_antenna = factors.reshape(len(factors), *model.antennas, -1)
    r_tx = _neighbour_coefficients(by_antenna.swapaxes(1, 2).conj())
    r_rx = _neighbour_coefficients(by_antenna)
    fields = checked_fields(own.fields["delays"], powers, r_tx, r_rx, k_factor, normalize=False)
    return Taps(fields, TapMatrices(list(factors), rays), own.nominal_spread)


def from_arguments(taps: Taps, matrices: dict[str, Any], sizes: dict[str, Any]) -> Taps:
    """`matrices` are by "rx", "tx" and "spatial", and `sizes` by the first two. Any may be None."""
    given = {f"{key}_corr_mat": x for key, x in matrices.items() if x is not None}
    if not given:
        raise TypeError("with_matrices needs rx_corr_mat, tx_corr_mat or spatial_corr_mat.")
    shapes = {name: matrix_argument(name, x).shape[-1:] or (1,) for name, x in given.items()}
    for side, size in sizes.items():
        size = shapes.get(f"{side}_corr_mat", [None])[0] if size is None else size
        sizes = {**sizes, side: size and _checks.whole_number(f"num_{side}_ant", size)}
    for side, other in (("rx", "tx"), ("tx", "rx")):
        if sizes[side] is None and sizes[other] and "spatial_corr_mat" in given:
            sizes[side] = max(shapes["spatial_corr_mat"][0] // sizes[other], 1)
    for side, size in sizes.items():
        if size is None:
            raise TypeError(f"with_matrices needs num_{side}_ant, as no matrix gives it.")
    _checks.whole_number("num_rx_ant × num_tx_ant", sizes["rx"] * sizes["tx"], 1, MAX_PAIRS)
    keywords = Keywords(num_rx_ant=sizes["rx"], num_tx_ant=sizes["tx"], **given)
    table = ProfileTable([taps])
    model = describe_spatial_model(table, keywords)
    model.require_memory(table, num_links=1)
    return from_model(table, model, 0)
