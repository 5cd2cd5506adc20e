"""`cdp-channel fit`."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._files.arrays import load_array
from .._files.document import to_document
from .._files.profiles import save_profile
from .._fitting.cir import fit_cir
from .._fitting.response import fit_frequency_response
from .._fitting.result import Fit
from .._model.profile import CorrelationDelayProfile
from .._theory.matching import match_capacity
from . import shared
from .parser import UsageError
from .show import tap_table

# Each kind of content: the option that announces it, and those that go with it.
_CHANNEL = ("variable", "axes", "mapping")
_KINDS = {
    "subcarrier_spacing": ("subcarrier_indices", *_CHANNEL),
    "frequencies": _CHANNEL,
    "tap_spacing": _CHANNEL,
    "delays": _CHANNEL,
    "tx_corr": ("rx_corr",),
}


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
    return kind


def _fit(options: Namespace, kind: str) -> Fit:
    h = load_array(options.file, options.variable, axes=options.axes or "snapshot,rx,tx,subcarrier")
    mapping, size = options.mapping or "complex", h.shape[3]

    def vector(name: str) -> Array:
        values = load_array(options.file, name)
        if values.size != size or np.squeeze(values).ndim > 1:
            raise ValueError(
                f"{name!r} must have a value for each of the {size} subcarriers or taps, got the "
                f"shape {values.shape}. The channel was read as {h.shape}; check --axes."
            )
        return values.ravel()

    if kind in ("frequencies", "delays"):
        grid = vector(getattr(options, kind))
    else:
        index = (
            vector(options.subcarrier_indices) if options.subcarrier_indices else np.arange(size)
        )
        grid = index * _checks.positive(_flag(kind), getattr(options, kind))
    if kind in ("tap_spacing", "delays"):
        return fit_cir(h[:, None, :, None, :, :, None], grid, mapping=mapping)
    return fit_frequency_response(h, grid, mapping=mapping)


def _quality(fit: Fit) -> dict[str, Any]:
    fields = {f.name: getattr(fit, f.name) for f in dataclasses.fields(fit) if f.name != "profile"}
    plain = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in fields.items()}
    return {"ok": fit.ok, "capacity_error": fit.capacity_error, **plain}


def run(options: Namespace) -> None:
    kind, fit = _kind(options), None
    shared.check_outputs(options, [options.file])
    if kind == "tx_corr":
        matrices = (load_array(options.file, name) for name in (options.tx_corr, options.rx_corr))
        profile = CorrelationDelayProfile(
            [0.0], [1.0], *match_capacity(next(matrices), next(matrices))
        )
    else:
        fit = _fit(options, kind)
        profile = fit.profile
    if options.output:
        save_profile(profile, options.output)
    shared.save_plots(
        options.plot,
        lambda plots: [
            partial(plots.profile, profile),
            *([partial(plots.fit, fit)] if fit else []),
        ],
    )
    text = tap_table(profile) + (f"\n\n{fit}" if fit else "")
    shared.report(
        options, text, {"profile": to_document(profile), **(_quality(fit) if fit else {})}
    )
