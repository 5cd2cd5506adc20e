"""Saving and loading profiles."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path

from .. import _checks
from .._model.ensemble import ProfileOrEnsemble, require_profile_or_ensemble
from .._model.profile import (
    CorrelationDelayProfile,
    with_nominal_spread,
)
from . import access
from .document import FORMAT, from_document, to_document
from .format_versions import require_version
from .tables.grids import Grid, decode, json_grids, text_grids, workbook_grids
from .tables.own_csv import CSV_VERSION, as_csv, holds_ensemble, read_ensemble
from .tables.tap_table import read_table

MAX_BYTES = 2**28
MAX_TABLE_BYTES = 2**23
SAVED_SUFFIXES = (".json", ".csv")


def _as_json(profile: ProfileOrEnsemble) -> str:
    """One line for each tap, or for each member."""
    document = to_document(profile)
    name, items = document.popitem()
    head = "".join(f"  {json.dumps(k)}: {json.dumps(value)},\n" for k, value in document.items())
    lines = ",\n".join(f"    {json.dumps(item)}" for item in items)
    return f'{{\n{head}  "{name}": [\n{lines}\n  ]\n}}\n'


def save_profile(profile: ProfileOrEnsemble, path: str | os.PathLike[str]) -> None:
    """Write a profile or an ensemble to a file, without loss.

    Args:
        profile: A `CorrelationDelayProfile` or an `Ensemble`.
        path: A file name that ends in `.json` or `.csv`. An existing file is replaced in one
            step, so that a failure leaves it whole.

    Notes:
        The JSON has "format", "version", "nominal_delay_spread_s" and "taps". Each tap has
        "delay_s", "power", "k_factor" and "xpr", of which the last two may be "inf", and the four
        coefficients as [real, imaginary]. Version 1 lacks "xpr" and the vertical coefficients.

        A profile with matrices is saved as JSON only. The file then has "antennas", and each tap a
        "factor" [N_r N_t, rank] and a "ray" [N_r, N_t]: base64 of little-endian complex doubles,
        row by row. A member from `mapping="paths"` has "paths": true, and its taps only "delay_s",
        "power", "k_factor" and "ray". An ensemble has "members", each with a "weight" and a
        "profile".

        The CSV is a tap table under a comment with the version, which says "normalize=no" if the
        powers do not sum to 1. In an ensemble's CSV each row starts with its member's number,
        weight and nominal spread. That table is read only in the form in which it was written.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA")
        >>> cdp.save_profile(profile, "epa.json")
        >>> cdp.load_profile("epa.json") == profile
        True
    """
    profile, file = require_profile_or_ensemble("profile", profile), access.as_path("path", path)
    write = _as_json if access.suffix(file, SAVED_SUFFIXES) == ".json" else as_csv
    data = write(profile).encode()
    if len(data) > MAX_BYTES:
        raise ValueError(
            f"A profile's file must be at most {MAX_BYTES:,} bytes, got {len(data):,}."
        )
    access.write_atomically(file, data)


def _own_first_line(grids: list[Grid]) -> str:
    """The line that `save_profile` puts above a table, with its version checked."""
    lines = (" ".join(cells) for grid in grids for _, cells in grid.rows[:20])
    line = next((line for line in lines if f"{FORMAT} version" in line), "")
    if line:
        version = re.search(r"version (\d{1,9})(?![\d.])", line)
        require_version("It", int(version[1]) if version else line, CSV_VERSION)
    return line


def _from_grids(grids: list[Grid], delay_spread: float | None) -> tuple[ProfileOrEnsemble, bool]:
    if any(holds_ensemble(" ".join(cells)) for grid in grids for _, cells in grid.rows):
        raise ValueError("it holds an ensemble, which must be CSV as save_profile writes it.")
    first, (fields, scaled) = _own_first_line(grids), read_table(grids)
    found = re.search(r"nominal_delay_spread_s=([\d.e+-]+)", first)
    spread = float(found[1]) if found else None
    if scaled:
        if (spread := delay_spread) is None:
            raise ValueError(
                "its delays are normalised, so it needs a delay_spread in seconds "
                "(--delay-spread), such as 100e-9; got None."
            )
        fields["delays"] = [delay * spread for delay in fields["delays"]]
    profile = CorrelationDelayProfile(**fields, normalize="normalize=no" not in first)
    return with_nominal_spread(profile, spread), scaled


def _limit(file: Path) -> int:
    """Tables that people typed are searched cell by cell, and so must be smaller."""
    access.require_file(file)
    with file.open("rb") as stream:
        start = stream.read(256).decode("utf-8-sig", "replace")
    return MAX_BYTES if start.lstrip().startswith("{") or holds_ensemble(start) else MAX_TABLE_BYTES


def read_profile(file: Path, delay_spread: float | None) -> tuple[ProfileOrEnsemble, bool]:
    """The profile in a file, and whether it took the delay spread."""
    spread = None if delay_spread is None else _checks.one_delay("delay_spread", delay_spread)
    with access.errors_name_file(file):
        data = access.read_limited(file, _limit(file))
        if data.startswith(b"PK\x03\x04"):
            return _from_grids(workbook_grids(data), spread)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or encrypted Excel file. Save it as xlsx or CSV.")
        text = decode(data)
        if file.suffix.lower() == ".json" or re.match(r"\s*(\[\s*)?\{", text):
            document = access.parse_json(text)
            if isinstance(document, dict) and {"format", "version"} & set(document):
                return from_document(document), False
            return _from_grids(json_grids(document), spread)
        if holds_ensemble(text[:256]):
            return read_ensemble(text), False
        return _from_grids(text_grids(text), spread)


def load_profile(
    path: str | os.PathLike[str], delay_spread: float | None = None
) -> ProfileOrEnsemble:
    """Read a profile that `save_profile` wrote, or a table of taps that someone typed.

    A table is text, Markdown, JSON or xlsx. It needs a delay and a power column, such as
    `delay_ns` and `power_db`, and may have a column for any other field of a profile.

    Args:
        path: The file. A saved profile may have up to 256 MiB, and a table up to 8 MiB.
        delay_spread: For a table of normalised delays, the seconds by which they are
            multiplied.

    Returns:
        A `CorrelationDelayProfile`, or an `Ensemble` if one was saved.

    Raises:
        ValueError: If anything in the file is ambiguous. The message names the place.

    Notes:
        These rules hold for a table that someone typed:

        - It is normalised. A power or K-factor without a unit is linear, with a warning if a power
          is above 1, or if K is not headed `k_factor`. A negative value is an error.
        - Titles, empty rows, lines that start with # or %, notes below the table and other columns
          are skipped. A column that looks like a misnamed one is an error. So is a note on a line
          of sight or a K-factor, if no column gives one. A column of Doppler, phases or angles gets
          a warning.
        - The titles may run down the first column. In JSON they name lists, or the keys of each
          tap.
        - Cells are separated by commas, semicolons, tabs, bars or spaces. Decimal commas and
          typographic minus signs work. A number such as 1,090 is refused unless the other cells
          show what its mark means.
        - Text is UTF-8, UTF-16, UTF-32 or a Windows code page from 1250 to 1258.
        - A file holds one table of at most 50,000 rows, on any one sheet. A workbook unpacks to at
          most 32 MiB, and its first 256 columns are read.

    Examples:
        >>> from pathlib import Path
        >>> import cdp_channel as cdp
        >>> _ = Path("taps.csv").write_text("delay_ns,power_db,r_rx\\n0,0,0.9\\n50,-3,0.5")
        >>> cdp.load_profile("taps.csv").r_rx
        array([0.9, 0.5])
    """
    profile, scaled = read_profile(access.as_path("path", path), delay_spread)
    if delay_spread is not None and not scaled:
        raise ValueError(
            f"delay_spread={delay_spread} is for a table of normalised delays, and conflicts with "
            f"{str(path)!r}, whose delays have a unit."
        )
    return profile
