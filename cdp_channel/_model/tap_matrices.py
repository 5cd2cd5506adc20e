"""The matrices that a profile carries in place of coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._array import Array


@dataclass(frozen=True, eq=False)
class TapMatrices:
    """For each tap a factor [N_r N_t, rank] of its scatter's covariance, and its ray [N_r, N_t].

    Both have unit mean power per antenna pair. Rays that `are_paths` were measured at one place,
    and arrive from a new random direction in each example.
    """

    # Users' pickles name this module and these attributes.
    factors: Sequence[Array]
    rays: Array
    are_paths: bool = False

    @classmethod
    def of_paths(cls, rays: Array) -> TapMatrices:
        """Should a path be given any scatter, that has the path's own matrix."""
        return cls(list(rays.reshape(len(rays), -1, 1)), rays, are_paths=True)

    def __post_init__(self) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            if (
                self.are_paths
                and (abs(np.mean(abs(self.rays) ** 2, (1, 2)) - 1) < _checks.ROUNDING).all()
            ):
                return  # An ensemble holds too many paths to check them one by one.
        for tap, (factor, ray) in enumerate(zip(self.factors, self.rays, strict=True)):
            if factor.ndim != 2 or not 1 <= factor.shape[1] <= len(factor) == ray.size:
                raise ValueError(
                    f"The factor of tap {tap} must have {ray.size} rows and at most as many "
                    f"columns, got the shape {factor.shape}."
                )
            for name, part in (("ray", ray), ("factor", factor)):
                with np.errstate(over="ignore", invalid="ignore"):
                    power = np.sum(np.abs(part) ** 2) / ray.size
                if not abs(power - 1) < _checks.ROUNDING:
                    raise ValueError(
                        f"The {name} of tap {tap} must have unit mean power, got {power:.6g}."
                    )

    @property
    def antennas(self) -> tuple[int, int]:
        return self.rays.shape[1], self.rays.shape[2]

    @property
    def rank(self) -> int:
        return max(factor.shape[1] for factor in self.factors)

    def transposed(self) -> TapMatrices:
        """Those of the link in the other direction."""
        order = np.arange(self.rays[0].size).reshape(self.antennas).T.ravel()
        rays = np.ascontiguousarray(self.rays.swapaxes(1, 2))
        return TapMatrices([factor[order] for factor in self.factors], rays, self.are_paths)

    def padded(self, taps: int, rank: int) -> tuple[Array, Array]:
        """The factors [taps, N_r N_t, rank] and the rays [taps, N_r, N_t], filled with zeros."""
        factors = np.zeros((taps, self.rays[0].size, rank), complex)
        for tap, factor in enumerate(self.factors):
            factors[tap, :, : factor.shape[1]] = factor
        return factors, np.pad(self.rays, [(0, taps - len(self.rays)), (0, 0), (0, 0)])

    def key(self) -> tuple[bytes, ...]:
        if self.are_paths:
            return b"paths", str(self.antennas).encode(), self.rays.tobytes()
        return str(self.antennas).encode(), *(x.tobytes() for x in (self.rays, *self.factors))
