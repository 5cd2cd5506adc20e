"""A modulation as a layer saves it."""

from __future__ import annotations

from typing import Any

from .._backends import native
from .._model.constellations import Alphabet, as_alphabet, modulation_name


def saved_modulation(modulation: Any) -> Any:
    """A modulation in a form that JSON holds, which the layers also accept."""
    if isinstance(modulation, str):
        return modulation_name(modulation)
    if isinstance(modulation, dict):
        return {"re": list(modulation["re"]), "im": list(modulation["im"])}
    points = as_alphabet(native(modulation))
    return {"re": list(points.re), "im": list(points.im)}


def loaded_alphabet(saved: Any) -> Alphabet:
    """The points for what `saved_modulation` gave."""
    if isinstance(saved, str):
        return as_alphabet(saved)
    return as_alphabet(list(map(complex, saved["re"], saved["im"])))
