"""The bit error rate as a Keras metric."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import keras

from .. import _checks, _threads
from .._array import Reals
from .._backends import Tensor
from .._files.format_versions import without_version
from .._tensors import arguments
from . import unstable
from ._base import register_layer, xp

_FORMAT_VERSION = 2


def _on_device_with_double() -> Any:
    """A scope in which Keras puts its tensors on a device that has double precision."""
    device = xp.stand_in_device(keras.ops.zeros(()))
    return contextlib.nullcontext() if device is None else keras.device(device)


@register_layer
class BitErrorRate(keras.metrics.Metric):
    """The share of wrong bits, as a metric for `model.compile`.

    Args:
        threshold: A prediction above this is a 1. By default it is 0, as for LLRs. But if all
            predictions since the last reset lie from 0 to 1, they are probabilities and it is 0.5.
        name: The metric's name in Keras's logs.
        dtype: As for any Keras metric. The bits are always counted in double precision.

    Examples:
        >>> from cdp_channel import layers
        >>> metric = layers.BitErrorRate()
        >>> metric.update_state(y_true=[0, 1, 1, 0], y_pred=[-2.0, 3.0, -1.0, -4.0])
        >>> float(metric.result())
        0.25
    """

    def __init__(
        self, threshold: float | None = None, name: str = "ber", dtype: str | None = None
    ) -> None:
        super().__init__(name=name, dtype=dtype)
        unstable.note_that_lower_is_better(self)
        self._threshold = None if threshold is None else _checks.real_number("threshold", threshold)
        # Errors and bits. Single precision would stop counting at 2**24.
        with _on_device_with_double():
            self.counts = self.add_variable((2,), "zeros", dtype="float64", name="counts")
            # The errors if they are probabilities, and the predictions that cannot be any.
            self.of_probabilities = self.add_variable(
                (2,), "zeros", "float64", name="probabilities"
            )

    @property
    def threshold(self) -> float | None:
        """The level above which a prediction counts as a 1, or None if it follows their range."""
        return self._threshold

    def reset_state(self) -> None:
        """Set the counts of errors and bits back to 0, as Keras does before each epoch."""
        with _on_device_with_double():
            super().reset_state()

    def update_state(
        self, y_true: Reals, y_pred: Reals, sample_weight: Reals | None = None
    ) -> None:
        """Count the errors of one batch.

        Args:
            y_true: The bits that were sent, as 0 and 1. Any other value makes the result NaN.
            y_pred: LLRs, probabilities or bits, in the same shape but for a last axis of 1. A NaN
                makes the result NaN.
            sample_weight: How much each bit counts. Its axes line up with the first of `y_true`.
        """
        like = self.counts.value
        bits, predictions = (xp.detach(xp.asarray(x, "float64", like)) for x in (y_true, y_pred))
        if bits.ndim == predictions.ndim - 1 and arguments.is_one(xp.shape(predictions)[-1]):
            predictions = predictions[..., 0]
        elif predictions.ndim == bits.ndim - 1 and arguments.is_one(xp.shape(bits)[-1]):
            bits = bits[..., 0]
        shapes = xp.shape(bits), xp.shape(predictions)
        if len(shapes[0]) != len(shapes[1]) or any(map(arguments.differ, *shapes)):
            raise ValueError(
                "y_true and y_pred must have one shape, got "
                f"{arguments.format_shape(shapes[0])} and {arguments.format_shape(shapes[1])}."
            )
        is_number = predictions == predictions  # NaN alone differs from itself.

        def wrong(threshold: float) -> Tensor:
            errors = xp.abs(xp.asarray(predictions > threshold, "float64") - bits)
            return xp.where(is_number & ((bits == 0) | (bits == 1)), errors, math.nan)

        is_outside = xp.asarray((predictions < 0) | (predictions > 1), "float64")
        weight = xp.asarray(1.0 if sample_weight is None else sample_weight, "float64", like)
        if weight.ndim > bits.ndim and arguments.is_one(xp.shape(weight)[-1]):
            weight = weight[..., 0]
        weight = xp.reshape(weight, [*xp.shape(weight), *[1] * (len(shapes[0]) - weight.ndim)])
        each = wrong(self._threshold or 0.0), xp.ones_like(bits), wrong(0.5), is_outside
        totals = xp.stack([xp.sum(xp.reshape(weight * x, [-1]), 0) for x in each], 0)
        with _on_device_with_double(), _threads.state_lock():  # Keras reads, adds and then assigns.
            self.counts.assign_add(totals[:2])
            self.of_probabilities.assign_add(totals[2:])

    def result(self) -> Tensor:
        """The bit error rate since the last reset.

        Returns:
            Errors over bits as a float32 scalar, or 0 before the first bit.
        """
        counts, other = (xp.asarray(x.value) for x in (self.counts, self.of_probabilities))
        errors = counts[0]
        if self._threshold is None:
            errors = xp.where(other[1] == 0, other[0], errors)
        return xp.asarray(errors / xp.where(counts[1] > 0, counts[1], 1.0), "float32")

    def get_config(self) -> dict[str, Any]:
        """The metric's arguments as JSON data, which Keras saves with a model.

        Returns:
            A dict that `from_config` takes, on either backend.
        """
        own = {"threshold": self._threshold, "format_version": _FORMAT_VERSION}
        return {**super().get_config(), **own}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """Make the metric from saved arguments, as Keras does when it loads a model.

        Args:
            config: What `get_config` returned, in this release or an earlier one.

        Returns:
            The metric.
        """
        return cls(**without_version("This layer", config, _FORMAT_VERSION))
