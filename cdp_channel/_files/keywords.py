"""A channel's profiles and keywords as JSON data."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model.ensemble import Ensemble
from .._model.panel import Panel
from .._model.profile import CorrelationDelayProfile
from .._model.train import HighSpeedTrain
from .access import parse_json
from .document import from_document, to_document


def saved_value(value: Any) -> Any:
    if isinstance(value, Panel):
        return {**vars(value), "slants": list(value.slants)}
    if isinstance(value, HighSpeedTrain):
        return dict(vars(value))
    if not isinstance(value, np.ndarray):
        return value
    if np.iscomplexobj(value):
        return {"re": value.real.tolist(), "im": value.imag.tolist()}
    return value.tolist()


def saved_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {name: saved_value(value) for name, value in keywords.items()}


def loaded_keywords(saved: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `saved_keywords`. Other arguments among them pass as they are."""

    def loaded(name: str, value: Any) -> Any:
        if isinstance(value, Mapping) and name.endswith("_array"):
            return Panel(**value)
        if isinstance(value, Mapping) and name == "doppler_shift":
            return HighSpeedTrain(**value)
        if isinstance(value, Mapping) and set(value) == {"re", "im"}:
            return np.array(value["re"]) + 1j * np.array(value["im"])
        return value

    return {name: loaded(name, value) for name, value in saved.items()}


def saved_profiles(profile: Any) -> Any:
    """One profile, or one for each link. An ensemble is one string, which Keras need not walk."""
    if isinstance(profile, Ensemble):
        return json.dumps(to_document(profile))
    if isinstance(profile, CorrelationDelayProfile):
        return to_document(profile)
    return [saved_profiles(each) for each in profile]


def loaded_profiles(saved: Any) -> Any:
    if isinstance(saved, list | tuple):
        return [loaded_profiles(each) for each in saved]
    return from_document(parse_json(saved) if isinstance(saved, str) else saved)
