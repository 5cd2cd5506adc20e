"""A profile or an ensemble as JSON data, for files, sweep results and Keras models alike."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec
import numpy as np

from .._array import Array
from .._model.correlation import MAX_ANTENNAS
from .._model.ensemble import MAX_MEMBERS, Ensemble, ProfileOrEnsemble
from .._model.profile import CorrelationDelayProfile, taps_of, with_matrices, with_nominal_spread
from .._model.tap_matrices import TapMatrices
from .._model.taps import ALL_FIELDS
from .format_versions import checked_as, require_format

FORMAT = "cdp-channel profile"
VERSION = 3
ENSEMBLE_FORMAT = "cdp-channel ensemble"
ENSEMBLE_VERSION = 1

_KEYS = {"delays": "delay_s", "powers": "power"}  # Other fields go by their names.
_PATH_FIELDS = ("delays", "powers", "k_factor")

_Coefficient = float | tuple[float, float]  # Real and imaginary part.
_Ratio = float | Literal["inf"]
_NumAntennas = Annotated[int, msgspec.Meta(ge=1, le=MAX_ANTENNAS)]


class _Tap(msgspec.Struct, forbid_unknown_fields=True):
    delay_s: float
    power: float
    k_factor: _Ratio


class _Path(_Tap):
    ray: bytes


class _TapOfVersion1(_Tap):
    r_tx: _Coefficient
    r_rx: _Coefficient


class _TapWithCoefficients(_TapOfVersion1):
    r_tx_vertical: _Coefficient
    r_rx_vertical: _Coefficient
    xpr: _Ratio


class _TapWithMatrices(_TapWithCoefficients):
    factor: bytes
    ray: bytes


_KindOfTap = TypeVar("_KindOfTap")


class _Profile(msgspec.Struct, Generic[_KindOfTap]):
    taps: Annotated[list[_KindOfTap], msgspec.Meta(min_length=1)]
    nominal_delay_spread_s: float | None = None
    antennas: tuple[_NumAntennas, _NumAntennas] | None = None


class _Member(msgspec.Struct, forbid_unknown_fields=True):
    weight: float
    profile: Any


class _Ensemble(msgspec.Struct):
    members: Annotated[list[_Member], msgspec.Meta(min_length=1, max_length=MAX_MEMBERS)]


def _packed(matrix: Array) -> str:
    return base64.b64encode(matrix.astype("<c16").tobytes()).decode()


def to_document(profile: ProfileOrEnsemble) -> dict[str, Any]:
    if isinstance(profile, Ensemble):
        pairs = zip(profile.weights.tolist(), map(to_document, profile.profiles), strict=True)
        members = [{"weight": weight, "profile": member} for weight, member in pairs]
        return {"format": ENSEMBLE_FORMAT, "version": ENSEMBLE_VERSION, "members": members}
    columns = {}
    for field in _PATH_FIELDS if taps_of(profile).are_paths else ALL_FIELDS:
        values = taps_of(profile).fields[field].tolist()
        columns[_KEYS.get(field, field)] = (
            [[r.real, r.imag] for r in values]
            if field.startswith("r_")
            else ["inf" if value == math.inf else value for value in values]
        )
    head = {
        "format": FORMAT,
        "version": VERSION,
        "nominal_delay_spread_s": taps_of(profile).nominal_spread,
    }
    if (matrices := taps_of(profile).matrices) is not None:
        head["antennas"] = list(matrices.antennas)
        if matrices.are_paths:
            head["paths"] = True
        else:
            columns["factor"] = list(map(_packed, matrices.factors))
        columns["ray"] = list(map(_packed, matrices.rays))
    taps = zip(*columns.values(), strict=True)
    return {**head, "taps": [dict(zip(columns, tap, strict=True)) for tap in taps]}


def _number(saved: float | str | tuple[float, float]) -> complex:
    return complex(*saved) if isinstance(saved, tuple) else float(saved)


def _unpacked(name: str, data: bytes, rows: int, columns: int | None) -> Array:
    try:
        return np.frombuffer(data, "<c16").astype(complex).reshape(rows, columns or -1)
    except ValueError:
        raise ValueError(
            f"{name} must be complex doubles in {rows} rows, got {len(data):,} bytes."
        ) from None


def _matrices(antennas: tuple[int, int] | None, taps: Sequence[Any]) -> TapMatrices:
    if antennas is None:
        raise ValueError('"antennas" must be [rx, tx] beside paths, got None.')
    rx, tx = antennas
    rays = np.stack([_unpacked(f"ray of tap {i}", x.ray, rx, tx) for i, x in enumerate(taps)])
    if isinstance(taps[0], _Path):
        return TapMatrices.of_paths(rays)
    factors = [_unpacked(f"factor of tap {i}", x.factor, rx * tx, None) for i, x in enumerate(taps)]
    return TapMatrices(factors, rays)


def _kind_of_tap(document: Mapping[str, Any]) -> Any:
    if document["version"] >= 3 and document.get("paths") is True:
        return _Path
    if document.get("antennas") is not None:
        return _TapWithMatrices
    return _TapOfVersion1 if document["version"] == 1 else _TapWithCoefficients


def _profile(document: Any) -> CorrelationDelayProfile:
    require_format(document, FORMAT, VERSION)
    kind = _kind_of_tap(document)
    saved = checked_as(_Profile[kind], document)  # type: ignore[valid-type]
    columns: dict[str, Any] = {
        field: [_number(getattr(tap, key)) for tap in saved.taps]
        for field in ALL_FIELDS
        if (key := _KEYS.get(field, field)) in kind.__struct_fields__
    }
    profile = CorrelationDelayProfile(**columns, normalize=False)
    if "ray" in kind.__struct_fields__:
        with_matrices(profile, _matrices(saved.antennas, saved.taps))
    return with_nominal_spread(profile, saved.nominal_delay_spread_s)


def _ensemble(document: Mapping[str, Any]) -> Ensemble:
    require_format(document, ENSEMBLE_FORMAT, ENSEMBLE_VERSION)
    members, profiles = checked_as(_Ensemble, document).members, []
    for index, member in enumerate(members):
        try:
            profiles.append(_profile(member.profile))
        except ValueError as error:
            raise ValueError(f"member {index}: {error}") from None
    return Ensemble(profiles, [member.weight for member in members])


def from_document(document: Any) -> ProfileOrEnsemble:
    is_ensemble = isinstance(document, Mapping) and document.get("format") == ENSEMBLE_FORMAT
    return _ensemble(document) if is_ensemble else _profile(document)
