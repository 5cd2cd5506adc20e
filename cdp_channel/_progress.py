"""The progress bar of sweeps and fits."""

from __future__ import annotations

from typing import Any

from tqdm import tqdm


def progress_bar(total: int, is_wanted: bool, title: str | None = None) -> Any:
    """It shows on standard error, if that is a terminal."""
    style = "{l_bar}{bar}| {elapsed}<{remaining}"
    is_hidden = None if is_wanted else True  # With None, tqdm looks for a terminal.
    return tqdm(desc=title, total=total, bar_format=style, leave=False, disable=is_hidden)
