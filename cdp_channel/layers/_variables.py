"""Variables that a user passes to a layer as its SNR or its points."""

from __future__ import annotations

import gc
from typing import Any

import keras
import numpy as np

from ._ties import Tie

_WAYS_TO_TIE = {
    "snr_db": "return it from that layer, and pass it as snr_db=",
    "modulation": "use Mapper(return_points=True), and pass its points as points=",
}


class GivenVariable(keras.layers.Layer):
    """It lets Keras see a `keras.Variable`, and so train and save it.

    As a layer of its own, it leaves its owner's weights numbered as they are in older files.
    """

    def __init__(self, argument: str, variable: Any) -> None:
        super().__init__(name=f"given_{argument}", autocast=False)
        self.argument, self.variable, self.built = argument, variable, True
        self.tie = Tie(variable)

    def load_own_variables(self, store: Any) -> None:
        if list(store.keys()):  # Files of release 0.3 do not hold it.
            super().load_own_variables(store)

    def saved(self, owner: Any) -> dict[str, Any]:
        """Its form. The value is among the owner's arguments."""
        if _belongs_to_another_layer(variable := self.variable):
            raise ValueError(
                f"{type(owner).__name__} cannot be saved or copied with a weight of another layer "
                f"as its {self.argument}, got {variable.path!r}. The copy would not be tied to "
                f"that layer. To keep the tie, {_WAYS_TO_TIE[self.argument]} in the call."
            )
        form = {"dtype": variable.dtype, "trainable": variable.trainable, "rank": variable.ndim}
        return {**form, **self.tie.saved()}


def _belongs_to_another_layer(variable: Any) -> bool:
    """A variable does not know its layers, and a layer does not know its model."""
    layers = (x for x in gc.get_objects() if issubclass(type(x), keras.layers.Layer))
    for layer in (x for x in layers if not isinstance(x, GivenVariable)):
        for value in vars(layer).values():
            items = value if isinstance(value, list) else [value]
            if any(item is variable for item in items):
                return True
    return False


def loaded_variable(argument: str, value: Any, saved: dict[str, Any]) -> Any:
    """From the saved argument and from `GivenVariable.saved`."""
    if argument == "modulation":
        pairs = np.stack([value["re"], value["im"]], -1)
        value = (
            pairs if saved["rank"] == 2 else pairs @ [1, 1j if "complex" in saved["dtype"] else 0]
        )
    array = np.asarray(value)
    array = array if "complex" in saved["dtype"] else array.real
    array = array.astype(saved["dtype"]).reshape(array.shape or (1,) * saved["rank"])
    options = {"dtype": saved["dtype"], "trainable": saved["trainable"], "autocast": False}
    return keras.Variable(array, name=f"loaded_{argument}", **options)
