"""A profile or an ensemble as JSON data, for files, sweep results and Keras models alike."""

from __future__ import annotations

import base64
import binascii
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from .._model.correlation import MAX_ANTENNAS
from .._model.ensemble import MAX_MEMBERS, Ensemble, ProfileOrEnsemble
from .._model.profile import (
    FIELDS,
    PANEL_FIELDS,
    CorrelationDelayProfile,
    has_paths,
    nominal_spread,
    panel_fields_in_use,
    tap_fields,
    tap_matrices,
    with_matrices,
    with_nominal_spread,
)
from .._model.tap_matrices import TapMatrices
from .format_versions import require_format

FORMAT = "cdp-channel profile"
VERSION = 3
CSV_VERSION = 2  # A table holds no matrices.
ENSEMBLE_FORMAT = "cdp-channel ensemble"
ENSEMBLE_VERSION = 1

_KEYS = {"delays": "delay_s", "powers": "power"}  # Other fields go by their names.
_MATRICES = ("factor", "ray")
_PATH_FIELDS = ("delays", "powers", "k_factor")


def version_of(profile: CorrelationDelayProfile) -> int:
    """The oldest version that holds this profile, so that older releases read what they can."""
    if has_paths(profile):
        return 3
    return 2 if panel_fields_in_use(profile) or profile.antennas else 1


def saved_fields(version: int) -> tuple[str, ...]:
    return FIELDS if version == 1 else (*FIELDS, *PANEL_FIELDS)


def _packed(matrix: Array) -> str:
    return base64.b64encode(matrix.astype("<c16").tobytes()).decode()


def to_document(profile: ProfileOrEnsemble) -> dict[str, Any]:
    if isinstance(profile, Ensemble):
        pairs = zip(profile.weights.tolist(), map(to_document, profile.profiles), strict=True)
        members = [{"weight": weight, "profile": member} for weight, member in pairs]
        return {"format": ENSEMBLE_FORMAT, "version": ENSEMBLE_VERSION, "members": members}
    version, columns = version_of(profile), {}
    for field in _PATH_FIELDS if has_paths(profile) else saved_fields(version):
        values = tap_fields(profile)[field].tolist()
        columns[_KEYS.get(field, field)] = (
            [[r.real, r.imag] for r in values]
            if field.startswith("r_")
            else ["inf" if value == math.inf else value for value in values]
        )
    head = {"format": FORMAT, "version": version, "nominal_delay_spread_s": nominal_spread(profile)}
    if (matrices := tap_matrices(profile)) is not None:
        head["antennas"] = list(matrices.antennas)
        if matrices.are_paths:
            head["paths"] = True
        else:
            columns["factor"] = list(map(_packed, matrices.factors))
        columns["ray"] = list(map(_packed, matrices.rays))
    taps = zip(*columns.values(), strict=True)
    return {**head, "taps": [dict(zip(columns, tap, strict=True)) for tap in taps]}


def number(name: str, value: Any) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, int) and abs(value) > 1e300:
        raise ValueError(f"{name} must be a finite real number, got one with over 300 digits.")
    return _checks.real_number(name, value)


def _value(key: str, index: int, value: Any) -> complex:
    name = f"{key} of tap {index}"
    if key.startswith("r_") and isinstance(value, Sequence) and len(value) == 2:
        return complex(number(name, value[0]), number(name, value[1]))
    return math.inf if key in ("k_factor", "xpr") and value == "inf" else number(name, value)


def _unpacked(name: str, text: Any, rows: int, columns: int | None) -> Array:
    try:
        values = np.frombuffer(base64.b64decode(text, validate=True), "<c16")
        return values.astype(complex).reshape(rows, columns or -1)
    except (binascii.Error, TypeError, ValueError):
        raise ValueError(
            f"{name} must be base64 of complex doubles in {rows} rows, got {_checks.brief(text)}."
        ) from None


def _matrices(antennas: Any, taps: Sequence[Mapping[str, Any]], are_paths: bool) -> TapMatrices:
    if not isinstance(antennas, list | tuple) or len(antennas) != 2:
        raise ValueError(f'"antennas" must be [rx, tx], got {_checks.brief(antennas)}.')
    rx, tx = (_checks.whole_number('"antennas"', n, maximum=MAX_ANTENNAS) for n in antennas)

    def each(key: str, rows: int, columns: int | None) -> list[Array]:
        return [_unpacked(f"{key} of tap {i}", t[key], rows, columns) for i, t in enumerate(taps)]

    rays = np.stack(each("ray", rx, tx))
    if are_paths:
        return TapMatrices.of_paths(rays)
    return TapMatrices(each("factor", rx * tx, None), rays)


def _profile(document: Any) -> CorrelationDelayProfile:
    require_format(document, FORMAT, VERSION)
    taps, antennas = document.get("taps"), document.get("antennas")
    if not isinstance(taps, list | tuple) or not taps:
        raise ValueError(f'"taps" must be a list of taps, got {_checks.brief(taps)}.')
    are_paths = document["version"] >= 3 and document.get("paths") is True
    fields = _PATH_FIELDS if are_paths else saved_fields(document["version"])
    keys = {field: _KEYS.get(field, field) for field in fields}
    has_matrices = are_paths or antennas is not None
    matrix_keys = ("ray",) if are_paths else _MATRICES if has_matrices else ()
    wanted = dict.fromkeys([*keys.values(), *matrix_keys])
    for index, tap in enumerate(taps):
        if not isinstance(tap, Mapping) or tap.keys() != wanted.keys():
            found = list(tap) if isinstance(tap, Mapping) else tap
            raise ValueError(
                f"tap {index} must have the keys {', '.join(wanted)}; got {_checks.brief(found)}."
            )
    columns: dict[str, Any] = {
        field: [_value(key, index, tap[key]) for index, tap in enumerate(taps)]
        for field, key in keys.items()
    }
    profile = CorrelationDelayProfile(**columns, normalize=False)
    with_matrices(profile, _matrices(antennas, taps, are_paths) if has_matrices else None)
    spread = document.get("nominal_delay_spread_s")
    return with_nominal_spread(profile, None if spread is None else number("The spread", spread))


def _ensemble(document: Mapping[str, Any]) -> Ensemble:
    require_format(document, ENSEMBLE_FORMAT, ENSEMBLE_VERSION)
    members, profiles, weights = document.get("members"), [], []
    if not isinstance(members, list | tuple) or not 1 <= len(members) <= MAX_MEMBERS:
        raise ValueError(
            f'"members" must list 1 to {MAX_MEMBERS:,} members, got {_checks.brief(members)}.'
        )
    for index, member in enumerate(members):
        try:
            if not isinstance(member, Mapping) or set(member) != {"weight", "profile"}:
                raise ValueError(
                    f"the keys must be weight and profile, got {_checks.brief(member)}."
                )
            weights.append(number("weight", member["weight"]))
            profiles.append(_profile(member["profile"]))
        except ValueError as error:
            raise ValueError(f"member {index}: {error}") from None
    return Ensemble(profiles, weights)


def from_document(document: Any) -> ProfileOrEnsemble:
    is_ensemble = isinstance(document, Mapping) and document.get("format") == ENSEMBLE_FORMAT
    return _ensemble(document) if is_ensemble else _profile(document)
