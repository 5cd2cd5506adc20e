"""A channel's keywords as JSON data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._model.panel import Panel


def panel_document(panel: Panel) -> dict[str, Any]:
    return {"num_rows": panel.num_rows, "num_cols": panel.num_cols, "slants": list(panel.slants)}


def loaded_keywords(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments as they were given. Those that are not a channel's pass as they are."""

    def loaded(name: str, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        return Panel(**value) if name.endswith("_array") else value

    return {name: loaded(name, value) for name, value in saved.items()}
