"""The shapes in which people hold a channel, and the snapshots of it that hold data."""

from __future__ import annotations

from typing import Any

import numpy as np

from ... import _checks
from ..._array import Array
from ..._model.links import choose_link
from ..result import named_shape

MAX_ANTENNAS = 256
MAX_PAIRS = 4096
_ALL = slice(None)


class ShapeError(ValueError):
    """The data's axes do not fit, and may be in another order."""


def evenly_spaced(total: int, most: int) -> Array:
    """At most `most` indices, evenly spaced over `total`."""
    return np.unique(np.linspace(0, total - 1, min(total, max(most, 1))).round().astype(int))


def unevenly_spaced(total: int, most: int) -> Array:
    """The same with each at a place of its own within its stretch, so that no ripple repeats."""
    count = min(total, most)
    places = np.arange(count) + np.arange(1, count + 1) ** 2 * 0.618034 % 1
    return np.unique((places * total / count).astype(int))


def in_blocks(indices: Array, most: int) -> list[Array]:
    """`indices` in the fewest even parts that have at most `most` each."""
    return np.array_split(indices, -(-indices.size // most))


def one_link(name: str, value: Any, last: str, rx: int | None, tx: int | None) -> Array:
    """[examples, N_r, N_t, ., .] from Sionna's seven axes, or from [snapshots, N_r, N_t, last]."""
    array = _checks.numeric(name, value, allow_complex=True)
    if array.ndim not in (4, 7) or not array.size:
        message = (
            f"{name} must have axes [snapshots, N_r, N_t, {last}s] or Sionna's seven, got "
            f"{array.shape}."
        )
        if array.shape[-1:] == (2,) and not np.iscomplexobj(array):
            message += f" For two parts, pass {name}[..., 0] + 1j * {name}[..., 1]."
        raise ShapeError(message)
    if array.ndim == 4:
        array = np.expand_dims(array, (1, 3, 6 if last == "tap" else 5))
    (i, j), _ = choose_link(rx, tx, array.shape[1], array.shape[3])
    num_rx_ant, num_tx_ant = array.shape[2], array.shape[4]
    if num_rx_ant * num_tx_ant > MAX_PAIRS or max(num_rx_ant, num_tx_ant) > MAX_ANTENNAS:
        shape = named_shape({"snapshot": len(array), "rx": num_rx_ant, "tx": num_tx_ant})
        raise ShapeError(
            f"A fit takes at most {MAX_ANTENNAS} antennas at an end and {MAX_PAIRS} pairs, got "
            f"{shape} from {name} of shape {np.shape(value)}. Check the order of the axes."
        )
    return array[:, i, :, j]


def with_data(name: str, data: Array, wanted: Array | slice = _ALL) -> tuple[Array, Array]:
    """Which snapshots and which `wanted` places on the last axis hold anything but zeros and NaN.

    Among those, every value must be finite.
    """
    size = max(2**22 // data[0].size, 1)
    blocks = [data[start : start + size] for start in range(0, len(data), size)]
    inner = tuple(range(1, data.ndim - 1))
    held = np.concatenate([(np.isfinite(block) & (block != 0)).any(inner) for block in blocks])
    broken = np.concatenate([(~np.isfinite(block)).any(inner) for block in blocks])
    held, broken = held[:, wanted], broken[:, wanted]
    snapshots, places = held.sum(1) > 0, held.sum(0) > 0
    if (broken := broken & snapshots[:, None] & places if held.any() else broken).any():
        snapshot, place = np.unravel_index(np.argmax(broken), broken.shape)
        raise ValueError(
            f"{name} must be finite, except in whole snapshots, subcarriers or taps; got "
            f"NaN or infinity in snapshot {snapshot} at index {place} of that last axis."
        )
    return snapshots, places
