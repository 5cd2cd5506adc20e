"""`cdp-channel fit`."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from .._files import access
from .._files.arrays.loading import ArrayFile, axis_names, load_array
from .._files.document import to_document
from .._files.profiles import save_profile
from .._fitting.cir import fit_cir
from .._fitting.inputs import ShapeError
from .._fitting.matrices import fit_corr_mats
from .._fitting.response import fit_frequency_response
from .._fitting.result import Fit, named_shape
from . import shared
from .parser import UsageError
from .show import tap_table

# Each kind of content: the option that announces it, and those that go with it.
_CHANNEL = ("variable", "axes", "mapping", "link", "rx_array", "tx_array")
_RESPONSE = ("subcarrier_order", "skip_subcarriers", "stream_delays")
_KINDS = {
    "subcarrier_spacing": ("subcarrier_indices", *_RESPONSE, *_CHANNEL),
    "frequencies": (*_RESPONSE, *_CHANNEL),
    "tap_spacing": _CHANNEL,
    "delays": _CHANNEL,
    "tx_corr": ("rx_corr",),
}
_USUAL_AXES = ["snapshot", "rx", "tx", "subcarrier"]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _kind(options: Namespace) -> str:
    names = {*_KINDS, *(name for others in _KINDS.values() for name in others)}
    given = sorted(name for name in names if getattr(options, name) is not None)
    if ("tx_corr" in given) != ("rx_corr" in given):
        raise UsageError("--tx-corr and --rx-corr go together.")
    kind = next((name for name in _KINDS if name in given), None)
    if kind is None:
        raise UsageError(
            f"Say what the file holds with one of {', '.join(map(_flag, _KINDS))}, as in "
            "--subcarrier-spacing 312.5kHz."
        )
    for name in given:
        if name not in (kind, *_KINDS[kind]):
            raise UsageError(f"{_flag(name)} conflicts with {_flag(kind)}.")
    if options.mapping == "covariance" and str(options.output).lower().endswith(".csv"):
        raise UsageError("--mapping covariance needs a .json file as --output.")
    return kind


class _Channel:
    """The channel in a file, on four named axes or on Sionna's seven."""

    def __init__(self, options: Namespace, last: str) -> None:
        self._file = file = ArrayFile(Path(options.file))
        name = file.choose(options.variable)
        self.name = next((n for n, entry in file.entries.items() if name in entry.parts), name)
        self.values = file.read(self.name)
        parts = file.entries[self.name].parts
        self.source = f"Read {self.name!r} of shape {self.values.shape}"
        self.source += " from {!r} and {!r}".format(*parts) if parts else ""
        if self.values.ndim == 7 and options.axes is None:
            own = ["tap", "step"] if last == "tap" else ["symbol", last]
            self._axes, names = None, ["batch", "receiver", "rx", "transmitter", "tx", *own]
        else:
            self._axes = _USUAL_AXES if options.axes is None else axis_names(options.axes)
            self.values = file.arranged(self.name, self.values, self._axes)
            names = [*_USUAL_AXES[:3], last]
        self.shape = dict(zip(names, self.values.shape, strict=True))
        if (
            options.link is None
            and self.shape.get("receiver", 1) * self.shape.get("transmitter", 1) > 1
        ):
            raise ValueError(f"--link must choose one of the links in {named_shape(self.shape)}.")
        self.size, self._last = self.shape[last], last

    def vector(self, name: str) -> Array:
        values = self._file.read(self._file.choose(name))
        if values.size != self.size or np.squeeze(values).ndim > 1:
            raise ShapeError(
                f"{name!r} must have a value for each of the {self.size} {self._last}s, got the "
                f"shape {values.shape}."
            )
        return values.ravel()

    def delays(self, name: str) -> Array:
        """One for each tap, or for each snapshot too, or for each antenna pair too."""
        values = self._file.read(self._file.choose(name))
        if np.squeeze(values).ndim <= 1 and (values.size == self.size or self.size > 1):
            return self.vector(name)
        if self._axes is None:
            return values
        names = [axis for axis in self._axes if axis != "part"]
        if (
            np.squeeze(values).ndim == np.squeeze(self.values).ndim
            and values.size == self.values.size
        ):
            return self._file.arranged(name, values, names)
        names = [axis for axis in names if axis not in ("rx", "tx")]
        delays = self._file.arranged(name, values, names)[:, 0, 0]
        return delays.T if delays.shape[1] != self.size == len(delays) else delays


def _fit(options: Namespace, kind: str, channel: _Channel) -> Fit:
    given: dict[str, Any] = {key: getattr(options, key) for key in ("mapping", *_RESPONSE)}
    given = {key: value for key, value in given.items() if value is not None}
    given |= shared.find_arrays(options) | dict(zip(("rx", "tx"), options.link or (), strict=False))
    with access.errors_name_file(Path(options.file), unless=ShapeError):
        if kind == "delays":
            grid = channel.delays(options.delays)
        elif kind == "frequencies":
            grid = channel.vector(options.frequencies)
        else:
            name = options.subcarrier_indices
            index = channel.vector(name) if name else np.arange(channel.size)
            grid = index * _checks.positive(_flag(kind), getattr(options, kind))
    fit = fit_cir if kind in ("tap_spacing", "delays") else fit_frequency_response
    return fit(channel.values, grid, **given)


def _fit_file(options: Namespace, kind: str) -> tuple[Fit, str, str]:
    """The fit, the variable that it came from, and a line on what was read."""
    if kind == "tx_corr":
        names = options.tx_corr, options.rx_corr
        fit = fit_corr_mats(*(load_array(options.file, name) for name in names))
        return fit, ",".join(names), "Read {!r} and {!r}".format(*names)
    with access.errors_name_file(Path(options.file)):
        channel = _Channel(options, "tap" if kind in ("tap_spacing", "delays") else "subcarrier")
    try:
        return _fit(options, kind, channel), channel.name, channel.source
    except ShapeError as error:
        shape = named_shape(channel.shape)
        raise ValueError(f"{error} {channel.source} as {shape}; check --axes.") from None


def _quality(fit: Fit) -> dict[str, Any]:
    fields = {f.name: getattr(fit, f.name) for f in dataclasses.fields(fit) if f.name != "profile"}
    plain = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in fields.items()}
    return {"ok": fit.ok, "capacity_error": fit.capacity_error, **plain}


def run(options: Namespace) -> None:
    kind = _kind(options)
    shared.check_outputs(options, [options.file])
    fit, variable, source = _fit_file(options, kind)
    if options.output:
        save_profile(fit.profile, options.output)
    if options.plot is not None:
        from .. import plots

        drawers = [partial(plots.profile, fit.profile), partial(plots.fit, fit)]
        shared.save_plots(options.plot, drawers)
    text = f"{tap_table(fit.profile)}\n\n{_checks.printable(source)}\n{fit}"
    document = {"profile": to_document(fit.profile), "variable": variable, **_quality(fit)}
    shared.report(options, text, document)
