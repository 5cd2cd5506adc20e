"""`cdp-channel fit`."""

from __future__ import annotations

import dataclasses
import re
import warnings
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._array import Array
from .._files import access
from .._files.arrays.loading import axis_names, load_array
from .._files.document import to_document
from .._files.profiles import save_profile
from .._fitting.cir import fit_cir
from .._fitting.data.shapes import ShapeError
from .._fitting.matrices import fit_corr_mats
from .._fitting.response import fit_frequency_response
from .._fitting.result import Fit, FitWarning, named_shape
from . import shared, values
from .channel_file import ChannelFile
from .parser import FailedFit, UsageError
from .show import table_of

# Each kind of content: the option that announces it, and those that go with it.
_PASSED_ON = ("mapping", "align", "normalize_snapshots", "skip_subcarriers")
_CHANNEL = (
    *("variable", "axes", "link", "rx_array", "tx_array", "stream_delays", "rx_delays"),
    *("rx_antennas", "tx_antennas", "equalize_antennas", "remove_offset", "min_power", *_PASSED_ON),
)
_KINDS = {
    "subcarrier_spacing": ("subcarrier_indices", "subcarrier_order", *_CHANNEL),
    "frequencies": ("unit", "subcarrier_order", *_CHANNEL),
    "tap_spacing": ("delay_resolution", "noise_power", *_CHANNEL),
    "delays": ("unit", "delay_resolution", "noise_power", *_CHANNEL),
    "tx_corr": ("rx_corr", "mapping"),
}
_FLAT = "flat"  # One tap, which needs no option.
_IMPULSES = ("tap_spacing", "delays", _FLAT)
_SAY_WHAT = (
    "Say what the file holds with one of --subcarrier-spacing, --frequencies, --tap-spacing, "
    "--delays, --tx-corr, as in --subcarrier-spacing 312.5kHz."
)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _kind(options: Namespace) -> str:
    names = {*_KINDS, *(name for others in _KINDS.values() for name in others)}
    given = sorted(name for name in names if getattr(options, name) is not None)
    if ("tx_corr" in given) != ("rx_corr" in given):
        raise UsageError("--tx-corr and --rx-corr go together.")
    kind = next((name for name in _KINDS if name in given), _FLAT)
    for name in given:
        if name not in (kind, *_KINDS.get(kind, _CHANNEL)):
            is_flat = kind == _FLAT
            raise UsageError(
                _SAY_WHAT if is_flat else f"{_flag(name)} conflicts with {_flag(kind)}."
            )
    if kind == "tx_corr" and options.mapping not in (None, "paper", "covariance"):
        raise UsageError(f"--mapping {options.mapping} conflicts with --tx-corr.")
    if options.mapping in ("covariance", "paths") and str(options.output).lower().endswith(".csv"):
        raise UsageError(f"--mapping {options.mapping} needs a .json file as --output.")
    return kind


def _unit(options: Namespace, parse: Callable[[str], float]) -> float:
    try:
        return parse(f"1 {options.unit or ''}")
    except ArgumentTypeError:
        example = "ns" if parse is values.seconds else "MHz"
        raise UsageError(f"--unit must be one such as {example}; got {options.unit!r}.") from None


def _typed_delays(options: Namespace, channel: ChannelFile) -> Array | None:
    """The delays, if --delays lists them and names no variable."""
    if channel.has_variable(options.delays) or not re.match(r"\s*[+-]?\.?\d", options.delays):
        return None
    if options.unit is not None:
        raise UsageError("--unit is for a variable. Type each delay with its unit, as in 0,130ns.")
    try:
        return np.array(values.times(options.delays))
    except ArgumentTypeError as error:
        raise UsageError(f"--delays must name a variable, or else each delay {error}") from None


def _delays_or_frequencies(options: Namespace, kind: str, channel: ChannelFile) -> Array:
    if kind == _FLAT:
        return np.zeros(1)
    if kind == "frequencies":
        return channel.vector(options.frequencies) * _unit(options, values.hertz)
    if kind == "delays":
        if (typed := _typed_delays(options, channel)) is not None:
            return typed
        delays = channel.delays(options.delays) * _unit(options, values.seconds)
        return (
            channel.choose_antennas(delays, options)
            if delays.size == channel.values.size
            else delays
        )
    name = options.subcarrier_indices
    index = channel.vector(name) if name else np.arange(channel.size)
    return index * _checks.positive(_flag(kind), getattr(options, kind))


def _fit(options: Namespace, kind: str, channel: ChannelFile) -> Fit:
    names = (*_PASSED_ON, "subcarrier_order", "delay_resolution", "noise_power", "stream_delays")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    if options.rx_delays is not None:
        given["stream_delays"] = np.c_[options.rx_delays] + (options.stream_delays or 0)
    given |= shared.find_arrays(options) | dict(zip(("rx", "tx"), options.link or (), strict=False))
    with access.errors_name_file(Path(options.file), unless=(ShapeError, UsageError)):
        grid = _delays_or_frequencies(options, kind, channel)
    data, notes = channel.repaired(options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # It is raised below, in the file's own terms.
        fitter = fit_cir if kind in _IMPULSES else fit_frequency_response
        fit = fitter(data, grid, **given, progress=True)
    problems = tuple(map(channel.with_stored_axes, fit.warnings))
    for problem in problems:
        _checks.warn(problem, FitWarning)
    return dataclasses.replace(fit, warnings=problems, notes=(*notes, *fit.notes))


def _fit_file(options: Namespace, kind: str) -> tuple[Fit, str, str]:
    """The fit, the variable that it came from, and a line on what was read."""
    if kind == "tx_corr":
        names = options.tx_corr, options.rx_corr
        tx, rx = (load_array(options.file, name) for name in names)
        fit = fit_corr_mats(tx, rx, mapping=options.mapping or "paper")
        return fit, ",".join(names), "Read {!r} and {!r}".format(*names)
    if kind == _FLAT and (options.axes is None or "subcarrier" in axis_names(options.axes)):
        raise UsageError(f"{_SAY_WHAT} One tap needs only its axes, as in --axes snapshot,rx,tx.")
    with access.errors_name_file(Path(options.file)):
        channel = ChannelFile(options, "tap" if kind in _IMPULSES else "subcarrier")
    try:
        return _fit(options, kind, channel), channel.name, channel.source
    except ShapeError as error:
        message, shape = channel.with_stored_axes(str(error)), named_shape(channel.shape)
        raise ValueError(f"{message} {channel.source} as {shape}; check --axes.") from None


def _quality(fit: Fit) -> dict[str, Any]:
    fields = {f.name: getattr(fit, f.name) for f in dataclasses.fields(fit) if f.name != "profile"}
    plain = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in fields.items()}
    return {"ok": fit.ok, "capacity_error": fit.capacity_error, **plain}


def run(options: Namespace) -> None:
    kind = _kind(options)
    shared.check_outputs(options, [options.file])
    fit, variable, source = _fit_file(options, kind)
    if options.output and (fit.ok or options.force):
        save_profile(fit.profile, options.output)
    if options.plot is not None:
        from .. import plots

        drawers = [partial(plots.profile, fit.profile), partial(plots.fit, fit)]
        shared.save_plots(options.plot, drawers)
    text = f"{table_of(fit.profile)}\n\n{_checks.printable(source)}\n{fit}"
    document = {"profile": to_document(fit.profile), "variable": variable, **_quality(fit)}
    shared.report(options, text, document)
    if not fit.ok:
        was_kept_back = options.output and not options.force
        unwritten = f" {options.output} was not written; --force writes it." * bool(was_kept_back)
        raise FailedFit(f"The fit is not to be trusted.{unwritten}")
