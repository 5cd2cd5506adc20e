"""The bit error rate as a Keras metric."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import keras

from .. import _checks
from .._array import Reals
from .._backends import Tensor
from .._files.format_versions import without_version
from .._tensors import arguments
from ._base import register_layer, xp

_FORMAT_VERSION = 1


def _on_device_with_double() -> Any:
    """A scope in which Keras puts its tensors on a device that has double precision."""
    device = xp.stand_in_device(keras.ops.zeros(()))
    return contextlib.nullcontext() if device is None else keras.device(device)


@register_layer
class BitErrorRate(keras.metrics.Metric):
    """The share of wrong bits, for `compile`. `y_true` holds 0 and 1.

    A prediction above `threshold` is a 1. The default suits LLRs and hard bits; for probabilities
    pass 0.5. A NaN among the predictions makes the result NaN.
    """

    def __init__(self, threshold: float = 0.0, name: str = "ber", dtype: str | None = None) -> None:
        super().__init__(name=name, dtype=dtype)
        self._threshold = _checks.real_number("threshold", threshold)
        # Errors and bits. Single precision would stop counting at 2**24.
        with _on_device_with_double():
            self.counts = self.add_variable((2,), "zeros", dtype="float64", name="counts")

    @property
    def threshold(self) -> float:
        """A prediction above this is a 1."""
        return self._threshold

    def reset_state(self) -> None:
        with _on_device_with_double():
            super().reset_state()

    def update_state(
        self, y_true: Reals, y_pred: Reals, sample_weight: Reals | None = None
    ) -> None:
        like = self.counts.value
        bits, predictions = (xp.detach(xp.asarray(x, "float64", like)) for x in (y_true, y_pred))
        shapes = xp.shape(bits), xp.shape(predictions)
        if len(shapes[0]) != len(shapes[1]) or any(map(arguments.differ, *shapes)):
            raise ValueError(
                "y_true and y_pred must have one shape, got "
                f"{arguments.format_shape(shapes[0])} and {arguments.format_shape(shapes[1])}."
            )
        wrong = xp.abs(xp.asarray(predictions > self._threshold, "float64") - bits)
        is_number = predictions == predictions  # NaN alone differs from itself.
        wrong = xp.where(is_number & ((bits == 0) | (bits == 1)), wrong, math.nan)
        weight = xp.asarray(1.0 if sample_weight is None else sample_weight, "float64", like)
        weight = xp.reshape(weight, [*xp.shape(weight), *[1] * (len(shapes[0]) - weight.ndim)])
        totals = [xp.sum(xp.reshape(weight * x, [-1]), 0) for x in (wrong, xp.ones_like(bits))]
        with _on_device_with_double():
            self.counts.assign_add(xp.stack(totals, 0))

    def result(self) -> Tensor:
        counts = xp.asarray(self.counts.value)
        return xp.asarray(counts[0] / xp.where(counts[1] > 0, counts[1], 1.0), "float32")

    def get_config(self) -> dict[str, Any]:
        own = {"threshold": self._threshold, "format_version": _FORMAT_VERSION}
        return {**super().get_config(), **own}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**without_version("This layer", config, _FORMAT_VERSION))
