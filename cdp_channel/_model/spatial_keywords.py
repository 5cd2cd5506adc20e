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


def _per_tap(name: str, value: Any, shape: tuple[int, int], table: ProfileTable) -> Array:
    """Matrices [1, ...] for all taps, or [L, ...]."""
    given = _checks.numeric(name, value, allow_complex=True)
    if given.ndim == 3 and np.ptp(table.tap_counts):
        raise ValueError(
            f"{name} with one matrix per tap conflicts with profiles whose tap counts differ, "
            f"got {_checks.brief(np.unique(table.tap_counts))} taps."
        )
    if given.shape not in (shape, (table.num_taps, *shape)):
        raise ValueError(
            f"{name} must have the shape {shape}, or {(table.num_taps, *shape)} for one matrix per "
            f"tap, got {given.shape}."
        )
    return given.reshape(-1, *shape)


def _covariances(name: str, given: Keywords, size: int, table: ProfileTable) -> Array:
    listed = _per_tap(name, getattr(given, name), (size, size), table)
    names = [f"{name}[{tap}]" for tap in range(len(listed))] if len(listed) > 1 else [name]
    return np.stack(list(map(correlation.checked_matrix, names, listed)))


def _direction(matrices: Array) -> Array:
    """A plane wave along the mean phase step of `matrices`, with unit magnitudes."""
    step = correlation.lag_one(matrices)
    clear = np.abs(step) > 1e-9 * correlation.diagonal(matrices).sum(-1)
    return correlation.steering_vector(np.where(clear, step, 0), matrices.shape[-1])


def _joint_ray(joint: Array, sizes: tuple[int, ...]) -> Array:
    blocks = joint.reshape(-1, *sizes, *sizes)
    rows = _direction(np.einsum("litjt->lij", blocks))
    columns = _direction(np.einsum("lrirj->lij", blocks))
    gains = np.sqrt(correlation.diagonal(joint)).reshape(-1, *sizes)
    return gains * rows[..., None] * columns[..., None, :]


def _warn_of_stray_ray(joint: Array, ray: Array, rician: Array) -> None:
    """A singular matrix may be meant to give the plane wave, which it does not."""
    for tap in np.flatnonzero(rician) if len(joint) > 1 else [0]:
        values, vectors = np.linalg.eigh(joint[tap])
        shares = np.abs(ray[tap].ravel().conj() @ vectors) ** 2
        if shares[values < 1e-5 * values[-1]].sum() > 0.01 * shares.sum():
            _checks.warn(
                "spatial_corr_mat shapes the scattered part only, and the plane wave of a Rician "
                "tap lies outside what it allows. Give the wave's matrix as los_matrix."
            )
            return


def _los_matrix(value: Any, sizes: tuple[int, int], table: ProfileTable, rician: Array) -> Array:
    rays = _checks.finite(
        "los_matrix", _per_tap("los_matrix", value, sizes, table), allow_complex=True
    )
    if not rician.any():
        raise ValueError("los_matrix needs a Rician tap, got a profile whose k_factor is all 0.")
    peaks = np.abs(rays).max((1, 2), keepdims=True).astype(float)
    if (empty := rician & (peaks.ravel() == 0)).any():
        raise ValueError(f"los_matrix must not be zero for the Rician tap {np.argmax(empty)}.")
    rays = np.where(peaks > 0, rays / np.where(peaks > 0, peaks, 1), 1)
    return rays / np.sqrt(np.mean(np.abs(rays) ** 2, (1, 2), keepdims=True))


def _panels(table: ProfileTable, given: Keywords) -> list[Panel]:
    """Each end's layout, from everything that says how many antennas it has."""
    carried, found = {profile.antennas for profile in table.profiles}, []
    for index, side in enumerate(SIDES):
        name, layout = (
            f"num_{side}_ant",
            panel.as_panel(f"{side}_array", vars(given)[f"{side}_array"]),
        )
        claims = {
            f"a profile that is bound to {n[0]}×{n[1]} antennas": n[index] for n in carried if n
        }
        if layout is not None:
            claims = {
                f"{side}_array, which has {layout.num_ant} antennas": layout.num_ant,
                **claims,
            }
        if (size := getattr(given, name)) is not None:
            size = _checks.whole_number(name, size, maximum=correlation.MAX_ANTENNAS)
            claims = {f"{name}={size}": size, **claims}
        first, size = next(iter(claims.items()), ("", 1))
        for other, claimed in claims.items():
            if claimed != size:
                raise ValueError(f"The antennas must agree, but {first} conflicts with {other}.")
        found.append(layout or Panel(num_cols=size))
    return found


def _refuse_conflicts(table: ProfileTable, given: Keywords) -> None:
    for side in SIDES:
        names = "spatial_corr_mat", f"{side}_corr_mat", f"{side}_array"
        present = [name for name in names if getattr(given, name) is not None]
        if len(present) > 1:
            raise ValueError(
                f"{present[0]} conflicts with {present[1]}. Give the joint matrix, or for each end "
                "a matrix or an array."
            )
        if present and present[0] != names[2] and table.has_matrices.any():
            raise ValueError(
                f"{present[0]} conflicts with a profile that carries its own matrices."
            )


def _warn_of_missing_panels(table: ProfileTable, given: Keywords, panels: list[Panel]) -> None:
    """A profile for panels says something else on a line of as many antennas."""
    arrays = given.rx_array, given.tx_array
    for side, array, layout in zip(SIDES, arrays, panels, strict=True):
        replaced = array, given.spatial_corr_mat, getattr(given, f"{side}_corr_mat")
        if layout.num_ant == 1 or any(value is not None for value in replaced):
            continue
        unused = [f"r_{side}_vertical"] * bool(
            table[f"r_{side}_vertical"][~table.has_matrices].any()
        )
        unused += ["xpr"] * bool(
            arrays[0] is arrays[1] and (table["xpr"][~table.has_matrices] != 1).any()
        )
        if unused:
            _checks.warn(
                f"The profile has {' and '.join(unused)}, but without {side}_array the "
                f"{layout.num_ant} antennas are one row of one slant. Pass {side}_array=Panel(...)."
            )
            return


def describe_spatial_model(
    table: ProfileTable, given: Keywords, quiet: bool = False
) -> SpatialModel:
    _refuse_conflicts(table, given)
    panels, ends, joint, ray = _panels(table, given), [], None, None
    if not quiet:
        _warn_of_missing_panels(table, given, panels)
    sizes, gain = (panels[0].num_ant, panels[1].num_ant), np.ones(1)
    rician = table.is_rician
    for side, layout, size in zip(SIDES, panels, sizes, strict=True):
        if getattr(given, f"{side}_corr_mat") is None:
            ends.append(ArraySide(side, layout))
            continue
        matrices = _covariances(f"{side}_corr_mat", given, size, table)
        wave = np.sqrt(correlation.diagonal(matrices)) * _direction(matrices)
        ends.append(ArraySide(side, layout, correlation.eigen_factor(matrices), wave))
        gain = gain * correlation.diagonal(matrices).mean(-1)
    if given.spatial_corr_mat is not None:
        matrices = _covariances("spatial_corr_mat", given, math.prod(sizes), table)
        joint, ray = correlation.eigen_factor(matrices), _joint_ray(matrices, sizes)
        gain = correlation.diagonal(matrices).mean(-1)
        if given.los_matrix is None and rician.any() and not quiet:
            _warn_of_stray_ray(matrices, ray, rician)
    if given.los_matrix is not None:  # It keeps the taps' K-factors, whatever the other gains.
        ray = np.sqrt(gain)[:, None, None] * _los_matrix(given.los_matrix, sizes, table, rician)
    return SpatialModel(ends[0], ends[1], joint, ray, gain)
