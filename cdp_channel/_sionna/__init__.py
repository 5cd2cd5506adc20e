"""Sionna classes: thin shells that add arguments, precision and seeding to the kernels."""

from __future__ import annotations

import importlib
from typing import Any

from .._frameworks import sionna_framework

host: Any = importlib.import_module(f"{__name__}.on_{sionna_framework()}")
