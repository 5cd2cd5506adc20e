"""From a channel's keywords for antennas, arrays and matrices to its `SpatialModel`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from . import correlation, panel
from .keywords import Keywords
from .panel import Panel
from .profile_table import ProfileTable
from .spatial_model import SIDES, ArraySide, SpatialModel


def matrix_argument(name: str, value: Any) -> Array:
    if isinstance(value, str):
        raise ValueError(
            f"{name} must be a matrix, got {_checks.brief(value)}. A correlation level of 3GPP "
            "belongs in the name, as in CDPChannel.standard('EVA70 Medium', ...). Or get its "
            "matrix from spatial_corr_mat_3gpp."
        )
    return _checks.numeric(name, value, allow_complex=True)


def _per_tap(name: str, value: Any, shape: tuple[int, int], table: ProfileTable) -> Array:
    """Matrices [1, ...] for all taps, or [L, ...]."""
    matrices = matrix_argument(name, value)
    if matrices.ndim == 3 and np.ptp(table.tap_counts):
        raise ValueError(
            f"{name} with one matrix per tap conflicts with profiles whose tap counts differ, "
            f"got {_checks.brief(np.unique(table.tap_counts))} taps."
        )
    if matrices.shape not in (shape, (table.num_taps, *shape)):
        raise ValueError(
            f"{name} must have the shape {shape}, or {(table.num_taps, *shape)} for one matrix per "
            f"tap, got {matrices.shape}."
        )
    return matrices.reshape(-1, *shape)


def _covariances(name: str, keywords: Keywords, size: int, table: ProfileTable) -> Array:
    """The checked matrices [1 or L, size, size] of the keyword `name`."""
    listed = _per_tap(name, getattr(keywords, name), (size, size), table)
    names = [f"{name}[{tap}]" for tap in range(len(listed))] if len(listed) > 1 else [name]
    return np.stack(list(map(correlation.checked_matrix, names, listed)))


def _plane_wave(matrices: Array) -> Array:
    """A plane wave along the mean phase step of `matrices`, with unit magnitudes."""
    step = correlation.neighbour_correlation(matrices)
    clear = np.abs(step) > 1e-9 * correlation.diagonal(matrices).sum(-1)
    return correlation.steering_vector(np.where(clear, step, 0), matrices.shape[-1])


def _joint_ray(joint: Array, antennas: tuple[int, ...]) -> Array:
    """The plane waves [1 or L, N_r, N_t] that go with covariances over all antenna pairs."""
    blocks = joint.reshape(-1, *antennas, *antennas)
    rx_wave = _plane_wave(np.einsum("litjt->lij", blocks))
    tx_wave = _plane_wave(np.einsum("lrirj->lij", blocks))
    gains = np.sqrt(correlation.diagonal(joint)).reshape(-1, *antennas)
    return gains * rx_wave[..., None] * tx_wave[..., None, :]


def _warn_of_stray_ray(joint: Array, ray: Array, is_rician: Array) -> None:
    """A singular matrix may be meant to give the plane wave, which it does not."""
    for tap in np.flatnonzero(is_rician) if len(joint) > 1 else [0]:
        values, vectors = np.linalg.eigh(joint[tap])
        shares = np.abs(ray[tap].ravel().conj() @ vectors) ** 2
        if shares[values < 1e-5 * values[-1]].sum() > 0.01 * shares.sum():
            _checks.warn(
                "spatial_corr_mat shapes the scattered part only, and the plane wave of a Rician "
                "tap lies outside what it allows. Give the wave's matrix as los_matrix."
            )
            return


def _los_matrix(value: Any, antennas: tuple[int, int], table: ProfileTable) -> Array:
    """The user's plane waves [1 or L, N_r, N_t], each scaled to unit mean power."""
    rays = _checks.finite(
        "los_matrix", _per_tap("los_matrix", value, antennas, table), allow_complex=True
    )
    if not table.is_rician.any():
        raise ValueError("los_matrix needs a Rician tap, got a profile whose k_factor is all 0.")
    peaks = np.abs(rays).max((1, 2), keepdims=True).astype(float)
    if (empty := table.is_rician & (peaks.ravel() == 0)).any():
        raise ValueError(f"los_matrix must not be zero for the Rician tap {np.argmax(empty)}.")
    rays = np.where(peaks > 0, rays / np.where(peaks > 0, peaks, 1), 1)
    return rays / np.sqrt(np.mean(np.abs(rays) ** 2, (1, 2), keepdims=True))


def _side_panel(table: ProfileTable, keywords: Keywords, side: str) -> Panel:
    """The layout at one end, from everything that says how many antennas it has."""
    layout = panel.as_panel(f"{side}_array", getattr(keywords, f"{side}_array"))
    claims = {}  # From a source, in words, to its number of antennas.
    name = f"num_{side}_ant"
    if (size := getattr(keywords, name)) is not None:
        size = _checks.whole_number(name, size, maximum=correlation.MAX_ANTENNAS)
        claims[f"{name}={size}"] = size
    if layout is not None:
        claims[f"{side}_array, which has {layout.num_ant} antennas"] = layout.num_ant
    for antennas in {matrices.antennas for matrices in table.tap_matrices if matrices}:
        source = f"a profile that is bound to {antennas[0]}×{antennas[1]} antennas"
        claims[source] = antennas[SIDES.index(side)]
    first, size = next(iter(claims.items()), ("", 1))
    for other, claimed in claims.items():
        if claimed != size:
            raise ValueError(f"The antennas must agree, but {first} conflicts with {other}.")
    return layout or Panel(num_cols=size)


def _refuse_conflicts(table: ProfileTable, keywords: Keywords) -> None:
    for side in SIDES:
        names = "spatial_corr_mat", f"{side}_corr_mat", f"{side}_array"
        present = [name for name in names if getattr(keywords, name) is not None]
        if len(present) > 1:
            raise ValueError(
                f"{present[0]} conflicts with {present[1]}. Give the joint matrix, or for each end "
                "a matrix or an array."
            )
        if present and present[0] != names[2] and table.has_matrices.any():
            raise ValueError(
                f"{present[0]} conflicts with a profile that carries its own matrices."
            )


def _require_panels(table: ProfileTable, keywords: Keywords, panels: list[Panel]) -> None:
    """A profile for panels says something else on a line of as many antennas."""
    arrays = keywords.rx_array, keywords.tx_array
    has_no_panel = keywords.rx_array is None and keywords.tx_array is None
    for side, array, layout in zip(SIDES, arrays, panels, strict=True):
        replacements = array, keywords.spatial_corr_mat, getattr(keywords, f"{side}_corr_mat")
        if layout.num_ant == 1 or any(value is not None for value in replacements):
            continue
        unused = []
        if table[f"r_{side}_vertical"][~table.has_matrices].any():
            unused.append(f"r_{side}_vertical")
        if has_no_panel and (table["xpr"][~table.has_matrices] != 1).any():
            unused.append("xpr")
        if unused:
            raise ValueError(
                f"A profile with {' and '.join(unused)} needs {side}_array for its "
                f"{layout.num_ant} antennas, got None. Pass their Panel. One row of one slant, on "
                f"which that has no effect, is Panel(num_cols={layout.num_ant})."
            )


def describe_spatial_model(
    table: ProfileTable, keywords: Keywords, quiet: bool = False
) -> SpatialModel:
    """Check the keywords for antennas, arrays and matrices. `quiet` leaves out the warnings."""
    _refuse_conflicts(table, keywords)
    panels = [_side_panel(table, keywords, side) for side in SIDES]
    if not quiet:
        _require_panels(table, keywords, panels)
    antennas = panels[0].num_ant, panels[1].num_ant
    sides, gain = [], np.ones(1)
    for side, layout in zip(SIDES, panels, strict=True):
        if getattr(keywords, f"{side}_corr_mat") is None:
            sides.append(ArraySide(side, layout))
            continue
        matrices = _covariances(f"{side}_corr_mat", keywords, layout.num_ant, table)
        wave = np.sqrt(correlation.diagonal(matrices)) * _plane_wave(matrices)
        sides.append(ArraySide(side, layout, correlation.eigen_factor(matrices), wave))
        gain = gain * correlation.diagonal(matrices).mean(-1)
    joint = ray = None
    if keywords.spatial_corr_mat is not None:
        matrices = _covariances("spatial_corr_mat", keywords, math.prod(antennas), table)
        joint, ray = correlation.eigen_factor(matrices), _joint_ray(matrices, antennas)
        gain = correlation.diagonal(matrices).mean(-1)
        if keywords.los_matrix is None and table.is_rician.any() and not quiet:
            _warn_of_stray_ray(matrices, ray, table.is_rician)
    if keywords.los_matrix is not None:  # It keeps the taps' K-factors, whatever the other gains.
        ray = np.sqrt(gain)[:, None, None] * _los_matrix(keywords.los_matrix, antennas, table)
    return SpatialModel(sides[0], sides[1], joint, ray, gain)
