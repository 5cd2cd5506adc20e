"""From what a link returns to the errors of each example."""

from __future__ import annotations

from typing import Any

import numpy as np

from .... import _checks
from ...._array import Array
from ...._backends import adapter_for
from ...estimators.link import Errors

_ENOUGH_TO_TELL = 16  # Of the sent zeros, and of the decided ones, if no 0 is decided.


def _as_array(name: str, value: Any, snr_db: float) -> Array:
    xp = adapter_for(value)
    if xp.LIBRARY != "numpy" and xp.dtype(value) == "bfloat16":  # NumPy has no such type.
        value = xp.asarray(value, "float32")
    array = np.asarray(xp.static_value(value))
    if array.dtype.kind not in "biuf":
        raise ValueError(f"The link's {name} must be real numbers, got the type {array.dtype}.")
    if array.dtype.kind == "f" and np.isnan(array).any():
        raise ValueError(f"The link's {name} must be numbers, got NaN at snr_db={snr_db:g}.")
    return array


def _suspects(bits: Array, decided: Array) -> Array:
    """The values that make the decisions look like LLRs.

    As in `sim_ber`, indices of symbols may stand for bits, and a value that is no bit is an error.
    A decoder that gives up writes one such mark, such as -1, 2 or 0.5. LLRs take several values, or
    are signs, which are never 0.
    """
    if ((bits != 0) & (bits != 1)).any():
        return np.unique(decided[decided != np.round(decided)])
    others = np.unique(decided[(decided != 0) & (decided != 1)])
    if others.size != 1:
        return others
    is_a_mark = np.isfinite(others[0]) and not others[0] % 0.5
    could_show_zeros = min(np.sum(bits == 0), np.sum(decided == 1)) >= _ENOUGH_TO_TELL
    are_signs = others[0] < 0 and could_show_zeros and not (decided == 0).any()
    return others if are_signs or not is_a_mark else others[:0]


def count_errors(outputs: Any, batch_size: int, snr_db: float, soft_estimates: bool) -> Errors:
    if not isinstance(outputs, tuple | list) or len(outputs) < 2:
        kind = f"a tensor of shape {tuple(outputs.shape)}" if hasattr(outputs, "shape") else None
        raise ValueError(
            "The link must return the sent bits and the decided bits, got "
            f"{kind or _checks.brief(outputs)}."
        )
    bits = _as_array("bits", outputs[0], snr_db)
    decided = _as_array("decided bits", outputs[1], snr_db)
    if bits.shape != decided.shape:
        raise ValueError(
            "The link's bits and decided bits must have the same shape, got "
            f"{bits.shape} and {decided.shape}."
        )
    if bits.shape[:1] != (batch_size,) or not bits.size:
        raise ValueError(
            f"The link's bits must have the shape [batch_size, ..., bits of a block] with "
            f"batch_size={batch_size}, got {bits.shape}."
        )
    if soft_estimates:
        if (is_odd := (bits != 0) & (bits != 1)).any():
            raise ValueError(
                f"With soft_estimates=True the link's bits must be 0 or 1, got {bits[is_odd][0]:g}."
                " It returns the sent bits first, and then their LLRs."
            )
        decided = decided > 0
    elif (suspects := _suspects(bits, decided)).size:
        raise ValueError(
            "The link's decided bits must be 0, 1 or one mark for an erasure, got "
            f"{_checks.brief(suspects[:4])}. If they are LLRs or signs, pass soft_estimates=True."
        )
    block_length = bits.shape[-1] if bits.ndim > 1 else 1
    wrong = np.count_nonzero((bits != decided).reshape(batch_size, -1, block_length), axis=2)
    return Errors(np.count_nonzero(wrong, 1), wrong.sum(1), wrong.shape[1], bits[0].size)
