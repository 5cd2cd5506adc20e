"""The result of a sweep, and its files."""

from __future__ import annotations

import copy
import csv
import io
import json
import math
import os
import re
from typing import Any, Literal

import numpy as np

from .. import _checks
from .._array import Array
from .._files import access
from .._files.document import from_document
from .._files.format_versions import require_format
from .._files.keywords import loaded_keywords
from .._model.correlation import exponential_matrix
from .._model.ensemble import Ensemble, ProfileOrEnsemble
from .._theory.bounds import ber_union_bound
from .._version import __version__
from . import intervals
from .piece import Totals
from .settings import Settings, checked_settings

FORMAT = "cdp-channel sweep"
VERSION = 2
SUFFIXES = (".json", ".csv")
_MAX_BYTES = 2**29

_ESTIMATES = ("ergodic_capacity", "outage_capacity", "ber")
COLUMNS = (
    *("profile", "snr_db", "draws"),
    *(name + end for name in _ESTIMATES for end in ("", "_low", "_high")),
    *("bit_errors", "bits", "ber_is_upper_limit", "ber_union_bound"),
)


ColumnName = Literal[
    "snr_db", "draws", "bits", "bit_errors", "over_budget", "capacity_percentiles",
    "ergodic_capacity", "ergodic_capacity_low", "ergodic_capacity_high",
    "outage_capacity", "outage_capacity_low", "outage_capacity_high",
    "ber", "ber_low", "ber_high", "ber_is_upper_limit", "ber_union_bound",
]  # fmt: skip


def _union_bounds(settings: Settings, profile: ProfileOrEnsemble) -> list[Any]:
    """The bound applies where the taps sum to one Kronecker-correlated Rayleigh channel."""
    if isinstance(profile, Ensemble):
        return [None] * len(settings.snr_db)
    taps_agree = all((r == r[0]).all() for r in (profile.r_tx, profile.r_rx))
    has_linear_arrays = all(
        x is None for x in (settings.rx_array, settings.tx_array, profile.antennas)
    )
    if settings.modulation and has_linear_arrays and taps_agree and not profile.k_factor.any():
        tx = exponential_matrix(profile.r_tx[0], settings.num_tx_ant)
        rx = exponential_matrix(profile.r_rx[0], settings.num_rx_ant)
        snr_db = np.array(settings.snr_db) + 10 * np.log10(profile.powers.sum())
        try:
            return list(ber_union_bound(tx, rx, settings.modulation, snr_db).tolist())
        except ValueError:  # Too many difference vectors.
            pass
    return [None] * len(settings.snr_db)


def summarise(settings: Settings, all_totals: list[Totals]) -> SweepResult:
    bounds = [b for profile in settings.profiles.values() for b in _union_bounds(settings, profile)]
    points, level, bits = [], settings.confidence, settings.bits_per_draw
    for point, totals, bound in zip(settings.points, all_totals, bounds, strict=True):
        values = [*point, totals.draws, *intervals.ergodic(totals, level)]
        values += [
            None if v == math.inf else v for v in intervals.outage(totals, settings.outage, level)
        ]
        values += intervals.error_rate(totals, bits, level) if bits else [None, None, None]
        values += [totals.errors, bits * totals.draws, bool(bits and not totals.errors), bound]
        row = dict(zip(COLUMNS, values, strict=True))
        if settings.has_budget:
            row["over_budget"] = totals.over_budget
        points.append({**row, "capacity_percentiles": intervals.percentiles(totals)})
    head = {"format": FORMAT, "version": settings.version, "cdp_channel_version": __version__}
    return SweepResult({**head, "settings": settings.document(), "points": points})


def _as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula, and no reader for a comment."""
    name = _checks.printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", "#")) else name


def _require_points(points: Any, settings: Settings) -> None:
    if not isinstance(points, list) or len(points) != len(settings.points):
        raise ValueError(f'"points" must list {len(settings.points)} points, as the settings do.')
    columns = (*COLUMNS, "over_budget") if settings.has_budget else COLUMNS
    optional = ["outage_capacity_high", "ber_union_bound"]  # These may be null.
    if not settings.modulation:
        optional += ["ber", "ber_low", "ber_high"]
    for index, (point, place) in enumerate(zip(points, settings.points, strict=True)):
        if not isinstance(point, dict) or set(point) != {*columns, "capacity_percentiles"}:
            raise ValueError(
                f"point {index} must have the keys {', '.join(columns)} and percentiles."
            )
        if (point["profile"], point["snr_db"]) != place:
            raise ValueError(f"point {index} must be {_checks.brief(place)}, as in the settings.")
        for key in columns[2:]:
            if not (isinstance(point[key], bool) or (point[key] is None and key in optional)):
                _checks.finite(f"{key} of point {index}", point[key]).item()
        if _checks.finite("capacity_percentiles", point["capacity_percentiles"]).shape != (99,):
            raise ValueError(f"capacity_percentiles of point {index} must be 99 numbers.")


class SweepResult:
    """Capacities and error rates for each profile and SNR, as `sweep` returns them.

    Printing it gives a table. `result[column]` is an array [profiles, SNRs], for these columns:

    - `ergodic_capacity` and `outage_capacity` in bit/s/Hz, and `ber`, the bit error rate. With
      `_low` or `_high` added, each gives an end of its confidence interval.
    - `draws`, `bits` and `bit_errors`: what was simulated and counted.
    - `ber_is_upper_limit`: true where no error was seen, so that only `ber_high` has a meaning.
    - `ber_union_bound`: NaN unless all taps are Rayleigh and share their coefficients.
    - `capacity_percentiles`: it has a last axis for 1 % to 99 %.
    - `over_budget`: the vectors whose tree search was cut short.

    Args:
        document: What `to_dict` returns. Use `sweep` or `load` to get a result.

    Examples:
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
        >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
        >>> result["draws"]
        array([[2000, 2000]])
    """

    def __init__(self, document: dict[str, Any]) -> None:
        self._document = document  # Users' pickles name this module and this attribute.

    @property
    def names(self) -> list[str]:
        """The names of the profiles, in the order of the first axis of each column."""
        return [item["name"] for item in self._document["settings"]["profiles"]]

    @property
    def snr_db(self) -> Array:
        """The SNRs in decibels, in the order of the second axis of each column."""
        return np.array(self._document["settings"]["snr_db"])

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments with which `sweep(**settings)` gives this result again."""
        saved = self._document["settings"]
        profiles = {item["name"]: from_document(item["profile"]) for item in saved["profiles"]}
        return {**loaded_keywords(saved), "profiles": profiles, "snr_db": list(saved["snr_db"])}

    def __getitem__(self, column: ColumnName) -> Array:
        """One quantity at all points.

        Args:
            column: Its name, such as "ber". The class lists them.

        Returns:
            An array [profiles, SNRs].
        """
        column = _checks.choice(
            "column", column, (*COLUMNS[1:], "over_budget", "capacity_percentiles")
        )
        missing = math.inf if column == "outage_capacity_high" else math.nan
        listed = [point.get(column, 0) for point in self._document["points"]]
        values = np.array([missing if value is None else value for value in listed])
        return values.reshape(len(self.names), -1, *values.shape[1:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SweepResult) and all(
            self._document[key] == other._document[key] for key in ("settings", "points")
        )

    def to_dict(self) -> dict[str, Any]:
        """The whole result as plain data, which is what its JSON file holds.

        Returns:
            A dict. Its "points" are a list with one dict for each point, which makes a data frame.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
            >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
            >>> [point["snr_db"] for point in result.to_dict()["points"]]
            [0.0, 10.0]
        """
        return copy.deepcopy(self._document)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, with its settings and the package's version.

        Args:
            path: A file name that ends in `.json`, which `load` reads, or in `.csv`, which is for
                spreadsheets.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
            >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
            >>> result.save("epa.json")
            >>> cdp.SweepResult.load("epa.json") == result
            True
        """
        file = access.as_path("path", path)
        if access.suffix(file, SUFFIXES) == ".json":
            text = json.dumps(self._document, allow_nan=False) + "\n"
        else:
            head = {key: value for key, value in self._document.items() if key != "points"}
            # Escaped, no part of a name can start a cell when a spreadsheet splits this line.
            line = json.dumps(head, separators=(", ", ": "))
            line = re.sub("[=@;]|,(?! )", lambda sign: f"\\u{ord(sign[0]):04x}", line)
            out = io.StringIO()
            writer = csv.writer(out, lineterminator="\n")
            out.write(f"# {line}\n")
            has_budget = "over_budget" in self._document["points"][0]
            columns = (*COLUMNS, "over_budget") if has_budget else COLUMNS
            writer.writerow(columns)
            for point in self._document["points"]:
                writer.writerow([_as_text(point["profile"]), *(point[key] for key in columns[1:])])
            text = out.getvalue()
        access.write_atomically(file, text.encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> SweepResult:
        """Read a result that was saved as JSON, by this release or an earlier one.

        Args:
            path: The file.

        Returns:
            The result.

        Examples:
            >>> import cdp_channel as cdp
            >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
            >>> result = cdp.sweep(profile, [0, 10], num_rx_ant=2, num_tx_ant=2, max_draws=2000)
            >>> result.save("epa.json")
            >>> cdp.SweepResult.load("epa.json") == result
            True
        """
        file = access.as_path("path", path)
        with access.errors_name_file(file):
            document = access.parse_json(access.read_limited(file, _MAX_BYTES))
            require_format(document, FORMAT, VERSION)
            with access.errors_mean_damage("a sweep result"):
                settings = checked_settings(Settings(**cls(document).settings), quiet=True)
            _require_points(document.get("points"), settings)
        return cls(document)

    def __repr__(self) -> str:
        return f"<SweepResult: {len(self.names)} profile(s) × {self.snr_db.size} SNR(s)>"

    def __str__(self) -> str:
        settings = self._document["settings"]

        def span(point: dict[str, Any], name: str, style: str) -> str:
            high = point[f"{name}_high"]
            high = math.inf if high is None else high
            if name == "ber" and point["ber_is_upper_limit"]:
                return f"< {high:{style}} (no errors)"
            return f"{point[name]:{style}} [{point[f'{name}_low']:{style}}, {high:{style}}]"

        titles = ["ergodic bit/s/Hz", f"{settings['outage'] * 100:g}% outage bit/s/Hz"]
        if settings["modulation"]:
            titles.append(f"{settings['modulation']} MLD bit error rate")
        rows = [["profile", "SNR dB", "draws", *titles]]
        for p in self._document["points"]:
            spans = map(span, [p] * len(titles), _ESTIMATES, (".3f", ".3f", ".2e"))
            rows.append(
                [_checks.printable(p["profile"]), f"{p['snr_db']:g}", f"{p['draws']:,}", *spans]
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if exceeded := self["over_budget"].sum():
            lines.append(
                f"{exceeded:,} vectors exceeded max_nodes, so error rates may be too high."
            )
        return "\n".join(
            [*lines, f"Intervals are at {settings['confidence'] * 100:g}% confidence."]
        )
