"""The result of a sweep, and its files."""

from __future__ import annotations

import copy
import csv
import io
import json
import math
import os
import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from .. import _checks
from .._array import Array
from .._files import access
from .._files.document import from_document
from .._files.format_versions import require_format
from .._files.keywords import loaded_keywords
from . import crossing, method
from .settings import Settings, checked_settings
from .table import as_table

FORMAT = "cdp-channel sweep"
VERSION = 3
SUFFIXES = (".json", ".csv")
_MAX_BYTES = 2**29

_ESTIMATES = ("ergodic_capacity", "outage_capacity", "ber")
COLUMNS = (
    *("profile", "snr_db", "draws"),
    *(name + end for name in _ESTIMATES for end in ("", "_low", "_high")),
    *("bit_errors", "bits", "ber_is_upper_limit", "ber_union_bound"),
)
_METHOD_COLUMNS = ("ber_method", "ber_converged", "ber_note", "aimed_draws")
_OPTIONAL_COLUMNS = ("over_budget", *_METHOD_COLUMNS)


ColumnName = Literal[
    "snr_db", "draws", "bits", "bit_errors", "over_budget", "capacity_percentiles",
    "ergodic_capacity", "ergodic_capacity_low", "ergodic_capacity_high",
    "outage_capacity", "outage_capacity_low", "outage_capacity_high",
    "ber", "ber_low", "ber_high", "ber_is_upper_limit", "ber_union_bound",
    "ber_method", "ber_converged", "ber_note", "aimed_draws",
]  # fmt: skip


def saved_columns(settings: Settings) -> tuple[str, ...]:
    """The columns that a result with these settings holds. The others follow from them."""
    budget = ("over_budget",) if settings.has_budget else ()
    return *COLUMNS, *budget, *(_METHOD_COLUMNS if settings.relative_error else ())


def _as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula, and no reader for a comment."""
    name = _checks.printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", "#")) else name


def _require_points(points: Any, settings: Settings) -> None:
    if not isinstance(points, list) or len(points) != len(settings.points):
        raise ValueError(f'"points" must list {len(settings.points)} points, as the settings do.')
    columns = saved_columns(settings)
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
            name, value = f"{key} of point {index}", point[key]
            if key == "ber_method":
                _checks.choice(name, value, method.METHODS)
            elif key == "ber_note":
                if not isinstance(value, str):
                    raise ValueError(f"{name} must be text, got {_checks.brief(value)}.")
            elif not (isinstance(value, bool) or (value is None and key in optional)):
                _checks.real_number(name, value)
        if _checks.finite("capacity_percentiles", point["capacity_percentiles"]).shape != (99,):
            raise ValueError(f"capacity_percentiles of point {index} must be 99 numbers.")


class SweepResult:
    """Capacities and error rates for each profile and SNR, as `sweep` returns them.

    Printing it gives a table. `result[column]` is an array [profiles, SNRs], for these columns:

    - `ergodic_capacity` and `outage_capacity` in bit/s/Hz, and `ber`, the bit error rate. With
      `_low` or `_high` added, each gives an end of its confidence interval.
    - `draws`, `bits` and `bit_errors`: the plain draws, and what was counted in them.
    - `ber_is_upper_limit`: true where no error was seen, so that only `ber_high` has a meaning.
    - `ber_method`: "counting" or "importance sampling". `aimed_draws` are the draws of the second.
    - `ber_converged`: whether the point met `relative_error`, or without that `target_errors`.
    - `ber_note`: with `relative_error`, why a point fell short or had to be counted.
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
            "column", column, (*COLUMNS[1:], *_OPTIONAL_COLUMNS, "capacity_percentiles")
        )
        missing = math.inf if column == "outage_capacity_high" else math.nan
        listed = [self._with_all_columns(point)[column] for point in self._document["points"]]
        values = np.array([missing if value is None else value for value in listed])
        return values.reshape(len(self.names), -1, *values.shape[1:])

    def _with_all_columns(self, point: dict[str, Any]) -> dict[str, Any]:
        target = self._document["settings"]["target_errors"]
        counted = {"ber_method": method.COUNTING, "ber_converged": point["bit_errors"] >= target}
        return {"over_budget": 0, "aimed_draws": 0, "ber_note": "", **counted, **point}

    def snr_at(self, ber: float) -> Array:
        """The SNR at which each profile reaches a bit error rate.

        The difference between two profiles is the decibels that one costs over the other. The
        curve is interpolated between the sweep's points, and never beyond them. Points with no
        errors are left out, and so are those whose importance weights failed their check.

        Args:
            ber: The bit error rate, between 0 and 1.

        Returns:
            Decibels, [profiles]. NaN where the rate lies outside the profile's curve.

        Examples:
            >>> import cdp_channel as cdp
            >>> free = cdp.CorrelationDelayProfile.standard("EPA")
            >>> link = {"num_rx_ant": 2, "num_tx_ant": 1, "relative_error": 0.05}
            >>> result = cdp.sweep([free, free.replace(r_rx=0.9)], [25, 30, 35, 40], **link)
            >>> result.snr_at(ber=1e-6).round()
            array([29., 33.])
        """
        wanted = _checks.real_number("ber", ber)
        if not 0 < wanted < 1:
            raise ValueError(f"ber must lie between 0 and 1, such as 1e-6, got {wanted}.")
        if not self._document["settings"]["modulation"]:
            raise ValueError("snr_at needs a sweep with a modulation, got modulation=None.")
        is_doubtful = (self["ber_note"] == method.HEAVY_TAIL) & (
            self["ber_method"] != method.COUNTING
        )
        rates = np.where((self["ber"] > 0) & ~is_doubtful, self["ber"], np.nan)
        return np.array([crossing.snr_at(self.snr_db, curve, wanted) for curve in rates])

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
            points = self._document["points"]
            columns = [key for key in (*COLUMNS, *_OPTIONAL_COLUMNS) if key in points[0]]
            writer.writerow(columns)
            for cells in ([point[key] for key in columns] for point in points):
                writer.writerow([_as_text(x) if isinstance(x, str) else x for x in cells])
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
        return as_table(self._document["settings"], self._document["points"])


def saved_settings(result: SweepResult) -> Mapping[str, Any]:
    """The settings as plain data, with no cost for a large ensemble. They must not be changed."""
    return result._document["settings"]
