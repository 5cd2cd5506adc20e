"""A profile's coefficients as free weights.

A coefficient is the shadow of a point on the unit sphere: for a free vector `v`, `|r| = sin |v|`
with the direction of `v`, and the innovation `sqrt(1 - |r|²)` is `cos |v|`. So `|r| <= 1` always,
and the gradient is finite at both 0 and 1. Likewise `xpr` is the squared cotangent of an angle.
"""

from __future__ import annotations

import numpy as np

from .._array import Array
from .._backends import Ops, Tensor, numpy_ops
from .._model import ensemble, panel
from .._model.ensemble import Ensemble, ProfileOrEnsemble
from .._model.links import Links

_MIN_SQUARE = 1e-24  # Keeps the root's gradient finite at `v = 0`.
_FIELDS_OF_WEIGHT = {
    "correlation": ("r_rx", "r_tx"),
    "vertical_correlation": ("r_rx_vertical", "r_tx_vertical"),
}


def _to_weight(r: Array) -> Array:
    v = r / np.sinc(np.arcsin(np.minimum(np.abs(r), 1)) / np.pi)
    return np.stack([v.real, v.imag], -1)


def initial_weights(links: Links) -> dict[str, Array]:
    """The weights that have an effect on these arrays. Only an ensemble's have a member axis."""
    table, spatial_model = links.table, links.spatial_model
    has_given_matrices = spatial_model.joint is not None or all(
        array_side.factor is not None for array_side in (spatial_model.rx, spatial_model.tx)
    )
    if has_given_matrices or table.has_matrices.any() or len(set(map(id, links.profiles))) > 1:
        raise ValueError(
            "trainable_correlation needs one profile or ensemble whose coefficients are in use, "
            "got matrices in their place or a profile for each link."
        )
    members = slice(None) if isinstance(links.profiles[0], Ensemble) else 0
    names = ["correlation"]
    if spatial_model.rx.panel.num_rows > 1 or spatial_model.tx.panel.num_rows > 1:
        names.append("vertical_correlation")
    weights = {
        name: _to_weight(np.stack([table[field][members] for field in _FIELDS_OF_WEIGHT[name]]))
        for name in names
    }
    if spatial_model.is_polarised:
        weights["polarization"] = panel.leak_angle(table["xpr"][members])
    return weights


def as_tables(xp: Ops, weights: dict[str, Tensor], taps: int) -> dict[str, Tensor]:
    """The weights in the form that `PerExampleSpatialSampler` takes."""
    tables = {}
    for name, v in weights.items():
        if name == "polarization":
            tables["xpr"] = xp.reshape(v, [-1, taps])
            continue
        length = xp.sqrt(xp.sum(v * v, -1) + _MIN_SQUARE)[..., None]
        both = xp.concat([v * (xp.sin(length) / length), xp.cos(length)], -1)
        tables |= {
            field: xp.reshape(both[i], [-1, taps, 3])
            for i, field in enumerate(_FIELDS_OF_WEIGHT[name])
        }
    return tables


def as_profile(initial: ProfileOrEnsemble, weights: dict[str, Array]) -> ProfileOrEnsemble:
    """`initial` with the values that the weights stand for."""
    tables = as_tables(numpy_ops, weights, initial.num_taps)
    with np.errstate(divide="ignore"):
        values = {
            name: np.tan(x) ** -2.0 if name == "xpr" else x[..., 0] + 1j * x[..., 1]
            for name, x in tables.items()
        }
    members = [
        member.replace(**{name: x[row, : member.num_taps] for name, x in values.items()})
        for row, member in enumerate(ensemble.members(initial))
    ]
    return Ensemble(members, initial.weights) if isinstance(initial, Ensemble) else members[0]
