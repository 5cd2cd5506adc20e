"""The result of a sweep, and its files."""

from __future__ import annotations

import copy
import csv
import io
import json
import os
import re
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from .. import _checks
from .._array import Array
from .._files import access
from .._files.format_versions import require_format
from . import columns, crossing

SUFFIXES = (".json", ".csv")
_MAX_BYTES = 2**29


ColumnName = Literal[
    "snr_db", "draws", "bits", "bit_errors", "over_budget", "capacity_percentiles",
    "ergodic_capacity", "ergodic_capacity_low", "ergodic_capacity_high",
    "outage_capacity", "outage_capacity_low", "outage_capacity_high",
    "ber", "ber_low", "ber_high", "ber_is_upper_limit", "ber_union_bound",
    "ber_method", "ber_converged", "ber_note", "aimed_draws",
]  # fmt: skip


def _as_text(name: str) -> str:
    """A name that no spreadsheet takes for a formula, and no reader for a comment."""
    name = _checks.printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@", "#")) else name


def _layout_of(document: Any) -> Any:
    """The module that knows the columns of this kind of result."""
    return columns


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
    def _layout(self) -> Any:
        return _layout_of(self._document)

    @property
    def names(self) -> list[str]:
        """The names of the profiles, in the order of the first axis of each column."""
        return list(self._layout.names(self._document))

    @property
    def snr_db(self) -> Array:
        """The SNRs in decibels, in the order of the second axis of each column."""
        return np.array(self._layout.snr_db(self._document))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments with which `sweep(**settings)` gives this result again."""
        return dict(self._layout.arguments(self._document))

    def __getitem__(self, column: ColumnName) -> Array:
        """One quantity at all points.

        Args:
            column: Its name, such as "ber". The class lists them.

        Returns:
            An array [profiles, SNRs].
        """
        column = _checks.choice("column", column, self._layout.ALL_COLUMNS)
        values = np.array(self._layout.cells(self._document, column))
        return values.reshape(len(self.names), self.snr_db.size, *values.shape[1:])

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
        is_doubtful = np.reshape(self._layout.doubtful(self._document), self["ber"].shape)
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
            keys = [key for key in self._layout.TABLE_COLUMNS if key in (points or [{}])[0]]
            writer.writerow(keys)
            for cells in ([point[key] for key in keys] for point in points):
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
            layout = _layout_of(document)
            require_format(document, layout.FORMAT, layout.VERSION)
            layout.require_valid(document)
        return cls(document)

    def __repr__(self) -> str:
        return f"<SweepResult: {len(self.names)} profile(s) × {self.snr_db.size} SNR(s)>"

    def __str__(self) -> str:
        return str(self._layout.as_table(self._document["settings"], self._document["points"]))


def saved_settings(result: SweepResult) -> Mapping[str, Any]:
    """The settings as plain data, with no cost for a large ensemble. They must not be changed."""
    return result._document["settings"]
