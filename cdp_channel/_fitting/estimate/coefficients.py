"""From the samples of each tap to a profile."""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from ... import _checks
from ..._array import Array
from ..._model import panel
from ..._model.correlation import diagonal
from ..._model.panel import Panel
from ..._model.profile import CorrelationDelayProfile, with_matrices
from ..._model.tap_matrices import TapMatrices
from ..._theory.bounds import eigenvalues
from ..._theory.matching import by_determinant
from ..data.shapes import ShapeError
from .line_of_sight import find_ray

FitMapping = Literal["complex", "paper", "covariance", "paths"]
MAPPINGS = get_args(FitMapping)
MAX_COVARIANCE_PAIRS = 1024
NUM_FOLDS = 3

_RUNS_PER_FOLD = 4
_DROPPED = 1e-4  # The share of a tap's scatter that its factor may leave out.
_MAX_XPR = 1e4
# The axes of samples [n, slants, columns, rows, slants, columns, rows] on which coefficients act.
_AXES = {"r_rx": 2, "r_rx_vertical": 3, "r_tx": 5, "r_tx_vertical": 6}


@dataclass(frozen=True)
class FitTarget:
    """The kind of profile that is wanted, on these arrays."""

    mapping: str
    rx: Panel
    tx: Panel

    @property
    def arrays(self) -> dict[str, Any]:
        return {"rx_array": self.rx, "tx_array": self.tx}

    @property
    def has_linear_arrays(self) -> bool:
        return all(side.num_ant == side.num_cols for side in (self.rx, self.tx))


def checked_target(mapping: Any, rx_array: Any, tx_array: Any, sizes: tuple[int, ...]) -> FitTarget:
    mapping, panels = _checks.choice("mapping", mapping, MAPPINGS), []
    for name, given, size in zip(
        ("rx_array", "tx_array"), (rx_array, tx_array), sizes, strict=True
    ):
        panels.append(panel.as_panel(name, given) or Panel(num_cols=size))
        if panels[-1].num_ant != size:
            raise ShapeError(
                f"{name} must have the data's {size} antennas, got {panels[-1].num_ant}. The data "
                f"has {sizes[0]} to receive and {sizes[1]} to transmit."
            )
    target = FitTarget(mapping, *panels)
    if mapping == "paper" and not target.has_linear_arrays:
        raise ValueError(f"mapping='paper' is for linear arrays, got {target.rx} and {target.tx}.")
    if mapping == "covariance" and math.prod(sizes) > MAX_COVARIANCE_PAIRS:
        raise ValueError(
            f"mapping='covariance' takes at most {MAX_COVARIANCE_PAIRS} antenna pairs, "
            f"got {sizes[0]}×{sizes[1]}."
        )
    return target


def fold_of(snapshots: Array, count: int) -> Array:
    """The fold of each of these among `count`. Neighbours are alike, so folds are long runs."""
    return snapshots * min(NUM_FOLDS * _RUNS_PER_FOLD, count) // count % NUM_FOLDS


def side_covariances(samples: Array, noise: float) -> tuple[Array, Array]:
    """`E[Hᴴ H] / N_r` and `E[H Hᴴ] / N_t`, less the noise."""
    _, num_rx_ant, num_tx_ant = samples.shape
    by_row, by_column = (
        samples.reshape(-1, num_tx_ant),
        samples.swapaxes(1, 2).reshape(-1, num_rx_ant),
    )
    tx = by_row.conj().T @ by_row / len(by_row)
    rx = by_column.T @ by_column.conj() / len(by_column)
    return tx - noise * np.eye(num_tx_ant), rx - noise * np.eye(num_rx_ant)


def _determinant_match(matrix: Array) -> float:
    size = np.sqrt(np.maximum(diagonal(matrix), 0))
    return by_determinant(eigenvalues(matrix / np.outer(size, size))) if size.all() else 1.0


def _neighbours(grid: Array, axis: int, noise: float) -> complex:
    """The correlation from one antenna to the next along an axis."""
    if grid.shape[axis] == 1:
        return 0j
    along = np.moveaxis(grid, axis, 0).reshape(grid.shape[axis], -1)
    first, second = along[:-1], along[1:]
    powers = [max(np.vdot(x, x).real - noise * x.size, 0) for x in (first, second)]
    r = complex(np.vdot(first, second)) / math.prod(map(math.sqrt, powers)) if all(powers) else 0j
    return r / max(abs(r), 1)


def _without_ray(r: complex, share: float) -> complex:
    """The scatter's part. A trace of magnitude stays, as the phase gives the wave's direction."""
    size = 1.0 if share == 1 else min(max((abs(r) - share) / (1 - share), 1e-6), 1.0)
    return r / abs(r) * size if r else 0j


def _xpr(grid: Array, ray: Array | None, target: FitTarget, noise: float) -> float:
    """By least squares on the scatter's covariance over the pairs of slants."""

    def over_slants(x: Array) -> Array:
        observations = np.moveaxis(x, (1, 4), (0, 1)).reshape(x.shape[1] * x.shape[4], -1)
        return (observations @ observations.conj().T).real / observations.shape[1]

    found = over_slants(grid) - (0 if ray is None else over_slants(ray.reshape(1, *grid.shape[1:])))
    found -= noise * np.eye(len(found))
    parts = np.kron(panel.field_pattern(target.rx), panel.field_pattern(target.tx))
    shapes = np.stack([(parts[:, k] @ parts[:, k].T).ravel() for k in ([0, 3], [1, 2])], 1)
    kept, changed = np.maximum(np.linalg.lstsq(shapes, found.ravel(), rcond=1e-3)[0], 1e-150)
    return float(np.clip(kept / changed, 1 / _MAX_XPR, _MAX_XPR))


def _unit_power(x: Array) -> Array:
    return x * math.sqrt(len(x)) / np.linalg.norm(x)


def _factor(flat: Array, ray: Array | None, noise: float) -> tuple[Array, Array]:
    """The scatter's factor, and the plane wave or else the strongest direction."""
    matrix = flat.T @ flat.conj() / len(flat) - (0 if ray is None else np.outer(ray, ray.conj()))
    values, vectors = np.linalg.eigh(matrix)
    # Noise alone has eigenvalues up to the edge found by Marchenko and Pastur (1967).
    clear = values > noise * (1 + math.sqrt(flat.shape[1] / len(flat))) ** 2
    values = np.where(clear, values - noise, 0)
    rank = np.count_nonzero(np.cumsum(values) > _DROPPED * values.sum())
    factor = (vectors * np.sqrt(values))[:, : -rank - 1 : -1] if rank else vectors[:, -1:]
    return _unit_power(factor), _unit_power(vectors[:, -1] if ray is None else ray)


@dataclass(frozen=True, kw_only=True)
class TapSamples:
    """`values` [..., N_r, N_t, all taps], of which `kept` are the taps with these delays."""

    values: Array
    kept: Array
    delays: Array
    powers: Array
    noise: float = 0.0
    scaled_over: float | None = None  # The `SnapshotScaler.dimension`, if path loss was taken out.
    without_fold: int | None = None
    known_rays: list[tuple[Array | None, float]] | None = None

    def __getitem__(self, tap: int) -> Array:
        """[n, N_r, N_t]"""
        samples = self.values[..., self.kept[tap]].reshape(-1, *self.values.shape[-3:-1])
        if self.without_fold is not None:
            samples = samples[fold_of(np.arange(len(samples)), len(samples)) != self.without_fold]
        return samples.astype(complex)

    @functools.cached_property
    def without_folds(self) -> list[TapSamples]:
        """For each fold, the samples of the others, with their own powers and the same rays."""
        count = math.prod(self.values.shape[:-3])
        if count < NUM_FOLDS:
            return [self] * NUM_FOLDS
        folds = fold_of(np.arange(count), count)
        by_tap = (np.mean(np.abs(self[tap]) ** 2, (1, 2)) for tap in range(len(self.kept)))
        sums = np.stack([np.bincount(folds, power) for power in by_tap], 1)
        ratios = np.maximum(1 - sums / np.maximum(sums.sum(0), 1e-300), 1e-12)
        return [
            dataclasses.replace(
                self, powers=self.powers * ratios[fold], without_fold=fold, known_rays=self.rays
            )
            for fold in range(NUM_FOLDS)
        ]

    @functools.cached_property
    def rays(self) -> list[tuple[Array | None, float]]:
        """Each tap's plane wave and its share of the power."""

        def one(samples: Array) -> tuple[Array | None, float]:
            flat = samples.reshape(len(samples), -1)
            scale = math.sqrt(np.vdot(flat, flat).real / len(flat))  # Fourth powers may underflow.
            power = 1 - self.noise * flat.shape[1] / scale**2 if scale else 0.0
            if power <= 0 or (ray := find_ray(flat / scale, power, self.scaled_over)) is None:
                return None, 0.0
            share = float(np.vdot(ray, ray).real / power)
            return ray * scale, share if share < 1 - 1e-6 else 1.0

        return self.known_rays or [one(self[tap]) for tap in range(len(self.kept))]

    def _fields(self, tap: int, target: FitTarget) -> dict[str, Any]:
        samples = self[tap]
        if target.mapping == "paper":
            r_tx, r_rx = map(_determinant_match, side_covariances(samples, self.noise))
            return {"r_tx": r_tx, "r_rx": r_rx}
        grid = samples.reshape(-1, *panel.antenna_axes(target.rx), *panel.antenna_axes(target.tx))
        (ray, share) = self.rays[tap]
        fields: dict[str, Any] = {"k_factor": math.inf if share == 1 else share / (1 - share)}
        for name, axis in _AXES.items():
            r = _neighbours(grid, axis, self.noise)
            r = r.conjugate() if name.startswith("r_tx") else r
            fields[name] = _without_ray(r, share) if share else r
        if panel.is_polarised(target.rx, target.tx):
            fields["xpr"] = _xpr(grid, ray, target, self.noise)
        return fields

    def profile(self, target: FitTarget) -> CorrelationDelayProfile:
        """The profile of that kind which matches these samples."""
        taps = [self._fields(tap, target) for tap in range(len(self.kept))]
        fields: dict[str, Any] = {name: [tap[name] for tap in taps] for name in taps[0]}
        profile = CorrelationDelayProfile(self.delays, self.powers, **fields)
        if target.mapping != "covariance":
            return profile
        sizes = target.rx.num_ant, target.tx.num_ant
        found = [
            _factor(self[tap].reshape(-1, math.prod(sizes)), ray, self.noise)
            for tap, (ray, _) in enumerate(self.rays)
        ]
        rays = np.stack([ray.reshape(sizes) for _, ray in found])
        return with_matrices(profile, TapMatrices([factor for factor, _ in found], rays))
