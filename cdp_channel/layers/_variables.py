"""Variables that a user passes to a layer as its SNR or its points."""

from __future__ import annotations

import weakref
from typing import Any

import keras
import numpy as np

from .. import _checks

_all_given: weakref.WeakSet[GivenVariable] = weakref.WeakSet()


class GivenVariable(keras.layers.Layer):
    """It lets Keras see a `keras.Variable`, and so train and save it.

    As a layer of its own, it leaves its owner's weights numbered as they are in older files.
    """

    def __init__(self, argument: str, variable: Any) -> None:
        super().__init__(name=f"given_{argument}", autocast=False)
        self.argument, self.variable, self.built = argument, variable, True
        _all_given.add(self)

    def load_own_variables(self, store: Any) -> None:
        if list(store.keys()):  # Files of release 0.3 do not hold it.
            super().load_own_variables(store)

    def saved(self) -> dict[str, Any]:
        """Its form. The value is among the owner's arguments."""
        variable = self.variable
        return {"dtype": variable.dtype, "trainable": variable.trainable, "rank": variable.ndim}

    def warn_if_tied(self, owner: Any) -> None:
        """Keras saves each layer's variables by themselves, so a loaded model has one for each."""
        may_be_foreign = "/" in self.variable.path or self.argument == "modulation"
        is_shared = any(
            other is not self and other.variable is self.variable for other in _all_given
        )
        is_new = self.variable.name == loaded_name(self.argument)
        if is_shared or (may_be_foreign and not is_new):
            what, way = {
                "snr_db": ("snr_db", "return it from one layer, and pass it as snr_db="),
                "modulation": (
                    "points",
                    "use Mapper(return_points=True), and pass them as points=",
                ),
            }[self.argument]
            _checks.warn(
                f"{type(owner).__name__} is saved or copied with a variable as its {what}. The "
                "copy gets a variable of its own, which is not tied to any other layer's. To keep "
                f"the tie, {way} in the call."
            )


def loaded_name(argument: str) -> str:
    return f"loaded_{argument}"


def loaded_variable(argument: str, value: Any, saved: dict[str, Any]) -> Any:
    """A new variable, from the saved argument and from `GivenVariable.saved`."""
    if argument == "modulation":
        pairs = np.stack([value["re"], value["im"]], -1)
        value = (
            pairs if saved["rank"] == 2 else pairs @ [1, 1j if "complex" in saved["dtype"] else 0]
        )
    array = np.asarray(value)
    array = array if "complex" in saved["dtype"] else array.real
    array = array.astype(saved["dtype"]).reshape(array.shape or (1,) * saved["rank"])
    options = {"dtype": saved["dtype"], "trainable": saved["trainable"], "autocast": False}
    return keras.Variable(array, name=loaded_name(argument), **options)
