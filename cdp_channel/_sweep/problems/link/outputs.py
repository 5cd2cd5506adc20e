"""From what a link returns to the errors of each example."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .... import _checks
from ...._array import Array
from ...._backends import adapter_for


class Errors(NamedTuple):
    """The failed blocks and the wrong bits of each example, and how many it has of each."""

    blocks: Array
    bits: Array
    blocks_per_example: int
    bits_per_example: int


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


def _require_decisions(bits: Array, decided: Array) -> None:
    """Indices of symbols may stand for bits, as in `sim_ber`."""
    if ((bits == 0) | (bits == 1)).all():
        is_odd = (decided != 0) & (decided != 1)
    else:
        is_odd = decided != np.round(decided)
    if is_odd.any():
        raise ValueError(
            f"The link's decided bits must be 0 or 1, got {decided[is_odd][0]:g}. If they are "
            "LLRs, pass soft_estimates=True."
        )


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
    else:
        _require_decisions(bits, decided)
    block_length = bits.shape[-1] if bits.ndim > 1 else 1
    wrong = np.count_nonzero((bits != decided).reshape(batch_size, -1, block_length), axis=2)
    return Errors(np.count_nonzero(wrong, 1), wrong.sum(1), wrong.shape[1], bits[0].size)
