"""The clustered delay lines (CDL) of 3GPP TR 38.901, 7.7.1, between two given arrays.

A link joins a base station ("bs") and a user's terminal ("ut"). Each of its L clusters has 20 rays.
At each end a ray takes one of 20 offsets in zenith and one of 20 in azimuth, which makes 400
directions for a cluster. The arrays do not turn, so their answers to all of these are fixed. A
last direction, number 400, is that of the line of sight.
"""

from __future__ import annotations

import dataclasses
import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.transform import Rotation

from .._array import Array

MODELS = ("A", "B", "C", "D", "E")
NUM_RAYS = 20
LINE_OF_SIGHT = NUM_RAYS**2  # Its place among the directions.
LOS_POLARISATION = np.diag([1.0, -1.0])

_NEGLIGIBLE = 1e-14  # Of an eigenvalue, beside the largest.


@functools.cache
def _tables() -> dict[str, Any]:
    path = resources.files("cdp_channel._model") / "data" / "cdl.json"
    tables: dict[str, Any] = json.loads(path.read_text("utf-8"))
    return tables


class StandardClusters(NamedTuple):
    """One model, in the order of the standard's table. Its powers sum to 1."""

    delays: Array  # [L], in units of the delay spread
    scatter_powers: Array  # [L]
    los_power: float
    xpr: float
    angles: Array  # [L, 401, 4] in radians: azimuth at the bs and the ut, then zenith at both


def standard_clusters(model: str) -> StandardClusters:
    table = _tables()["models"][model]
    rows, ray = (
        np.array(table["clusters"], float),
        np.array(table.get("ray", [0, -np.inf, *[0] * 4])),
    )
    offsets = np.array(_tables()["offsets"])
    zenith, azimuth = np.meshgrid(*[np.r_[-offsets[::-1], offsets]] * 2, indexing="ij")
    pairs = np.stack([azimuth, azimuth, zenith, zenith], -1).reshape(-1, 4)
    rays = rows[:, None, 2:] + pairs * table["spreads"]
    angles = np.concatenate([rays, np.broadcast_to(ray[2:], (len(rows), 1, 4))], 1)
    powers, los_power = 10 ** (rows[:, 1] / 10), 10 ** (ray[1] / 10)
    total, xpr = powers.sum() + los_power, 10 ** (table["xpr_db"] / 10)
    return StandardClusters(rows[:, 0], powers / total, los_power / total, xpr, np.radians(angles))


class Antennas(NamedTuple):
    """An array of N antennas in its own coordinates. They are of E kinds, such as two slants."""

    positions: Array  # [N, 3], metres
    kinds: Array  # [N], from 0 to E - 1
    # From zenith and azimuth [...] to the field [E, ..., 2] along the unit vectors of those angles.
    field: Callable[[Array, Array], Array]


def _unit_vectors(zenith: Array, azimuth: Array) -> Array:
    """[3, ..., 3]: the direction, and the unit vectors along which its two angles grow."""
    flat = np.stack([np.cos(azimuth), np.sin(azimuth), 0 * azimuth], -1)
    sine, cosine, up = np.sin(zenith)[..., None], np.cos(zenith)[..., None], np.array([0, 0, 1])
    return np.stack([sine * flat + cosine * up, cosine * flat - sine * up, np.cross(up, flat)])


@dataclass(frozen=True, eq=False)
class End:
    """An array as the clusters see it: each of S fields at each of Q places.

    The antenna `n` has the field `order[n] // Q` and the place `order[n] % Q`.
    """

    directions: Array  # [L, 401, 3], unit vectors
    fields: Array  # [L, 401, S, 2], vertical and horizontal
    places: Array  # [Q, 3], in wavelengths
    order: Array  # [N]

    @classmethod
    def of(
        cls,
        antennas: Antennas,
        orientation: Array,
        wavelength: float,
        zenith: Array,
        azimuth: Array,
    ) -> End:
        """`orientation` is bearing, downtilt and slant, as in TR 38.901, 7.1."""
        turn = Rotation.from_euler("ZYX", orientation).as_matrix()
        directions, *axes = _unit_vectors(zenith, azimuth)
        x, y, z = np.moveaxis(directions @ turn, -1, 0)
        own_angles = np.arccos(z.clip(-1, 1)), np.arctan2(y, x)
        own_axes = _unit_vectors(*own_angles)[1:] @ turn.T
        fields = np.einsum(
            "sldp,pldx,qldx->ldsq", antennas.field(*own_angles), own_axes, axes, optimize=True
        )
        positions = antennas.positions @ turn.T / wavelength
        by_kind = [positions[antennas.kinds == kind] for kind in range(fields.shape[2])]
        if all(np.array_equal(each, by_kind[0]) for each in by_kind):
            order = np.argsort(np.argsort(antennas.kinds, kind="stable"))
            return cls(directions, fields, by_kind[0], order)
        # The kinds do not share their places, so each antenna's phase goes into a field of its own.
        phases = np.exp(2j * np.pi * directions @ positions.T)[..., None]
        fields = fields[:, :, antennas.kinds] * phases
        return cls(directions, fields, np.zeros((1, 3)), np.arange(len(positions)))

    @property
    def num_ant(self) -> int:
        return len(self.order)

    @property
    def num_fields(self) -> int:
        return int(self.fields.shape[2])

    def phases(self, cluster: int) -> Array:
        """[401, Q]"""
        return np.exp(2j * np.pi * self.directions[cluster] @ self.places.T)

    def responses(self, cluster: int) -> Array:
        """[401, 2, N]: of each antenna, to a vertical and a horizontal wave from each direction."""
        both = np.einsum("dsp,dq->dpsq", self.fields[cluster], self.phases(cluster))
        return both.reshape(len(both), 2, -1)[..., self.order]

    @property
    def gains(self) -> Array:
        """[L, 401, 2]: the mean power of those responses over the antennas."""
        return np.mean(np.abs(self.fields) ** 2, 2)

    def factors(self) -> Array:
        """[L, N, 2 rank]: factors of the covariance for vertical waves and for horizontal ones."""
        waves = (self.responses(c)[:LINE_OF_SIGHT] for c in range(len(self.fields)))
        covariances = np.array([x.transpose(1, 2, 0) @ x.conj().swapaxes(0, 1) for x in waves])
        values, vectors = np.linalg.eigh(covariances / LINE_OF_SIGHT)
        rank = max(np.sum(values > _NEGLIGIBLE * values[..., -1:], -1).max(), 1)
        factors = vectors[..., -rank:] * np.sqrt(values[..., None, -rank:].clip(0))
        return np.concatenate([factors[:, 0], factors[:, 1]], -1)


@dataclass(frozen=True, eq=False)
class Clusters:
    """A model between two arrays, with its clusters in the order of their delays."""

    model: str
    ut: End
    bs: End
    is_uplink: bool
    amplitudes: Array  # [L, 2, 2]: of a whole cluster, between the polarisations at bs and ut
    los_amplitude: float
    heading: Array | None  # The terminal's direction of travel. None is a new one in each example.

    @property
    def rx_and_tx(self) -> tuple[End, End]:
        return (self.bs, self.ut) if self.is_uplink else (self.ut, self.bs)

    def reversed(self) -> Clusters:
        return dataclasses.replace(self, is_uplink=not self.is_uplink)

    def ray_powers(self) -> Array:
        """[L, 401]: the mean power of an antenna pair, by the direction at the terminal."""
        at_bs = self.bs.gains[:, :LINE_OF_SIGHT].mean(1)
        powers = np.einsum("lp,lpq,ldq->ld", at_bs, self.amplitudes**2, self.ut.gains)
        powers /= LINE_OF_SIGHT
        powers[:, LINE_OF_SIGHT] = 0
        powers[0, LINE_OF_SIGHT] = np.mean(np.abs(self._line_of_sight()) ** 2)
        return powers

    def _line_of_sight(self) -> Array:
        rx, tx = (end.responses(0)[LINE_OF_SIGHT] for end in self.rx_and_tx)
        return self.los_amplitude * rx.T @ LOS_POLARISATION @ tx

    def plane_wave(self) -> Array:
        """The line of sight [N_r, N_t] with a mean power of 1, or all ones if there is none."""
        wave = self._line_of_sight()
        return wave / np.sqrt(np.mean(np.abs(wave) ** 2)) if wave.any() else np.ones(wave.shape)

    def factors(self) -> tuple[Array, Array, Array]:
        """`left (weights ∘ G) rightᴴ`, for white `G`, has each cluster's covariance at unit power.

        The directions at the two ends are independent. So for each pair of polarisations, the
        covariance is a Kronecker product.
        """
        left, right = (end.factors() for end in self.rx_and_tx)
        powers = self.ray_powers()[:, :LINE_OF_SIGHT].sum(1)[:, None, None]
        weights = self.amplitudes / np.sqrt(np.where(powers > 0, powers, 1))
        return (
            left,
            right.conj(),
            np.kron(weights, np.ones((left.shape[2] // 2, right.shape[2] // 2))),
        )

    def autocorrelation(self) -> Callable[[Array], Array]:
        """`E[h(t + lag) h(t)*]`, as a function of the wavelengths travelled in that lag.

        A random heading is uniform in its azimuth and in its zenith, as in Sionna. For a ray at the
        zenith `θ`, the mean over it is `J0(x cos²(θ/2)) J0(x sin²(θ/2))`, with `x` in radians.
        """
        along = np.array([0, 0, 1]) if self.heading is None else self.heading
        cosines, index = np.unique((self.ut.directions @ along).round(14), return_inverse=True)
        powers = np.bincount(index.ravel(), self.ray_powers().ravel())

        def at(wavelengths: Array) -> Array:
            x = 2 * np.pi * wavelengths[..., None]
            if self.heading is not None:
                return np.exp(1j * x * cosines) @ powers
            return (special.j0(x * (1 + cosines) / 2) * special.j0(x * (1 - cosines) / 2)) @ powers

        return at
