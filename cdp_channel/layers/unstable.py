"""What the layers need of Keras's private names. Each has a default for when Keras moves it."""

from __future__ import annotations

from typing import Any

import keras

from .._frameworks import private_name


def in_stateless_scope() -> bool | None:
    """Whether variables are being changed in a scope of their own, and not in place.

    Keras opens one to find the shapes that a user's layer gives. It is None if Keras does not tell.
    """
    ask = private_name("keras.src.backend.common.stateless_scope:in_stateless_scope")
    return None if ask is None else bool(ask())


def entry_layer(layer: Any) -> Any:
    """The model whose call is running, and by default the layer itself."""
    read = private_name("keras.src.backend.common.global_state:get_global_attribute")
    return getattr(read and read("current_call_ctx"), "entry_layer", layer)


def nested_layers(model: Any) -> list[Any]:
    """A model and all its layers, at any depth. By default those that models list in public."""
    if flatten := private_name("keras:Layer._flatten_layers"):
        return list(flatten(model))
    inner = (nested_layers(layer) for layer in getattr(model, "layers", []))
    return [model, *(layer for layers in inner for layer in layers)]


def objects_of_this_load() -> Any:
    """A dict that lasts while `load_model` runs, and otherwise None."""
    read = private_name("keras.src.backend.common.global_state:get_global_attribute")
    return read and read("shared_objects/id_to_obj_map")


def is_model_input(value: Any) -> bool:
    """Whether it is what `keras.Input` returned. By default it is not."""
    operation = getattr(getattr(value, "_keras_history", None), "operation", None)
    return isinstance(operation, keras.layers.InputLayer)


def note_that_lower_is_better(metric: Any) -> None:
    """For callbacks that monitor it. If Keras stops reading this, they ask for `mode="min"`."""
    metric._direction = "down"
