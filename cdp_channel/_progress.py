"""The progress bar of sweeps and fits."""

from __future__ import annotations

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(total: int, is_wanted: bool, title: str | None = None) -> Any:
    """It shows on standard error, if that is a terminal or a notebook."""
    style = "{l_bar}{bar}| {elapsed}<{remaining}"
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_hidden = (False if is_notebook else None) if is_wanted else True  # None asks for a terminal.
    return tqdm(desc=title, total=total, bar_format=style, leave=False, disable=is_hidden)
