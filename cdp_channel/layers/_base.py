"""What the layers share: precision, SNR, layout, seeding and saving."""

from __future__ import annotations

import inspect
import warnings
from functools import partial
from typing import Any, ClassVar, TypedDict, TypeVar

import keras

from .. import _checks
from .._backends import (
    COMPLEX,
    Tensor,
    framework_adapter,
    is_variable,
    native,
    working_precision,
)
from .._files.format_versions import without_version
from .._frameworks import keras_framework
from .._model import assignment
from .._tensors import arguments
from . import unstable
from ._ties import loaded_once
from ._upgrades import upgraded
from ._variables import GivenVariable, loaded_variable

xp = framework_adapter(keras_framework())

_FORMAT_VERSION = 4  # Of what a layer saves.

Class = TypeVar("Class", bound=type)


class LayerOptions(TypedDict, total=False):
    """The keywords that every Keras layer takes."""

    name: str | None
    dtype: Any
    trainable: bool
    activity_regularizer: Any
    autocast: bool
    input_shape: tuple[int | None, ...]


def register_layer(cls: Class) -> Class:
    """Register a class under a name that does not depend on the private module it lives in."""
    cls.__module__ = "cdp_channel.layers"
    keras.saving.register_keras_serializable(package="cdp_channel")(cls)
    return cls


class Untracked:
    """Keeps a value out of the reach of Keras, which would take its tuples for state."""

    def __init__(self, value: Any) -> None:
        self.value = value


class TensorLayer(keras.layers.Layer):
    """A layer that computes in the precision of its input, whatever the dtype policy."""

    _INPUT_NAMES: ClassVar[tuple[str, ...]] = ("h",)
    _NEEDS_COMPLEX: ClassVar[bool] = True
    # A model from before release 0.5 may feed it a real `keras.Input`, and must still load.
    _takes_real_input = _has_real_input = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "autocast": False})

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run the layer.

        Args:
            *args: The inputs that its `call` describes.
            **kwargs: The same by name, and those that Keras adds, such as `training`.

        Returns:
            What its `call` returns.
        """
        self._require_tensors(dict(zip(self._INPUT_NAMES, args, strict=False)) | kwargs)
        return super().__call__(*args, **kwargs)

    def _require_tensors(self, given: dict[str, Any]) -> None:
        """Refuse a list of tensors, which Keras would pass on as it is, and a real `Input`."""
        for name in self._INPUT_NAMES:
            value = given.get(name)
            items = value if isinstance(value, list | tuple) else []
            if any(getattr(item, "shape", ()) != () for item in items):
                raise ValueError(
                    f"{name} must be one tensor, got a {type(value).__name__} of {len(items)}. For "
                    "a real and an imaginary part, stack them on a last axis and use ToComplex."
                )
        for name in self._INPUT_NAMES if self._NEEDS_COMPLEX else ():
            if unstable.is_model_input(given.get(name)):
                self._require_complex(name, str(given[name].dtype))

    def _require_complex(self, name: str, dtype: str) -> None:
        if "complex" in dtype:
            return
        if not self._takes_real_input:
            raise ValueError(
                f"{type(self).__name__} needs a complex {name}, got a keras.Input of {dtype}, "
                "which would drop the imaginary part. Write keras.Input(shape, dtype='complex64'). "
                "That takes real data too."
            )
        self._has_real_input = True

    @property
    def compute_dtype(self) -> str:
        """The type to which a `keras.Sequential` that starts with this layer casts its input."""
        return COMPLEX[self._real_dtype]

    variable_dtype = compute_dtype  # Keras would otherwise set up a cast between the two.

    def add_weight(self, *args: Any, **kwargs: Any) -> Any:
        """Add a weight to the layer, as in Keras. By default it is real, as the policy says.

        Args:
            *args: Those of `keras.layers.Layer.add_weight`.
            **kwargs: The same by name.

        Returns:
            The variable.
        """
        if len(args) < 3 and kwargs.get("dtype") is None:
            kwargs["dtype"] = self._real_dtype
        return super().add_weight(*args, **kwargs)

    @property
    def _real_dtype(self) -> str:
        return "float64" if self.dtype_policy.variable_dtype == "float64" else "float32"

    def get_config(self) -> dict[str, Any]:
        """The layer's arguments as JSON data, which Keras saves with a model.

        Returns:
            A dict that `from_config` takes, on either backend.
        """
        real = {"takes_real_input": True} if self._has_real_input else {}
        return {**super().get_config(), **real, "format_version": _FORMAT_VERSION}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        """Make the layer from saved arguments, as Keras does when it loads a model.

        Args:
            config: What `get_config` returned, in this release or an earlier one.

        Returns:
            The layer.
        """
        saved = without_version("This layer", config, _FORMAT_VERSION)
        if is_older := config.get("format_version", 1) < _FORMAT_VERSION:
            saved = upgraded(saved, "max_nodes" in inspect.signature(cls).parameters)
        takes_real_input, variables = (
            saved.pop("takes_real_input", False),
            saved.pop("variables", {}),
        )
        for name, form in variables.items():
            saved[name] = loaded_once(form, partial(loaded_variable, name, saved[name], form))
        layer = cls(**cls._loaded_arguments(saved, is_older))
        layer._takes_real_input = takes_real_input
        layer._restore_ties(config)
        return layer

    def _restore_ties(self, config: dict[str, Any]) -> None:
        for name, form in config.get("variables", {}).items():
            getattr(self, f"given_{name}").tie.restore(form)

    @classmethod
    def _loaded_arguments(cls, saved: dict[str, Any], is_older: bool) -> dict[str, Any]:
        return saved

    def compute_output_shape(self, *shapes: Any, **named: Any) -> Any:
        """The shape that a call gives, for inputs of given shapes.

        Args:
            *shapes: The shape of each input, with None for an unknown size.
            **named: The same by name.

        Returns:
            The shape of the output, or a tuple of them if there are several.
        """

        def symbolic(shape: Any) -> Any:
            return keras.KerasTensor(shape, self.compute_dtype)

        inputs = keras.tree.map_shape_structure(symbolic, [*shapes, *named.values()])
        return keras.tree.map_structure(lambda x: x.shape, self.compute_output_spec(*inputs))

    @xp.untraced
    def _warn_if_real(self, name: str, dtype: str) -> None:
        # To build a model that it loads, Keras calls it on real stand-ins, in a stateless scope.
        if unstable.entry_layer(self) is not self and not unstable.in_stateless_scope():
            warnings.warn(
                f"{type(self).__name__} got {name} as {dtype}. If it was complex, the model has "
                "dropped its imaginary part: start with keras.Input(shape, dtype='complex64').",
                stacklevel=2,
            )


class LinkLayer(TensorLayer):
    """A layer with an SNR and a layout, whose arguments can be read back."""

    def __init__(self, snr_db: Any, layout: str | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        checked = None if snr_db is None else _checks.one_snr(snr_db)
        self._snr_db = Untracked(snr_db if is_variable(snr_db) else checked)
        self._layout = arguments.checked_layout(layout)
        self._arguments = Untracked({"layout": self._layout})
        self._given_variables = Untracked([])
        self._track("snr_db", snr_db)

    def _track(self, argument: str, value: Any) -> None:
        """Let `fit` train an argument that is a Keras variable."""
        if isinstance(value, keras.Variable):
            given = GivenVariable(argument, value)
            setattr(self, f"given_{argument}", given)
            self._given_variables.value.append(given)

    def _remember_arguments(self, **given: Any) -> None:
        """Note constructor arguments, in the form in which they are saved and read back."""
        self._arguments.value.update(given)

    def __getattr__(self, name: str) -> Any:
        untracked = self.__dict__.get("_arguments")
        if untracked is not None and name in untracked.value:
            return untracked.value[name]
        return getattr(super(), "__getattr__", self.__getattribute__)(name)

    def __setattr__(self, name: str, value: Any) -> None:
        untracked = self.__dict__.get("_arguments")
        present = {} if untracked is None else untracked.value
        if name in present and not assignment.is_same_value(name, value, present[name]):
            raise assignment.refusal(name, self)
        super().__setattr__(name, value)

    @property
    def snr_db(self) -> float | None:
        """The SNR in decibels that the layer was made with. To vary it, pass it in the call."""
        return None if self._snr_db.value is None else _checks.one_snr(self._snr_db.value)

    def get_config(self) -> dict[str, Any]:
        """The layer's arguments as JSON data, which Keras saves with a model.

        Returns:
            A dict that `from_config` takes, on either backend.
        """
        config = {**super().get_config(), **self._saved_arguments(), "snr_db": self.snr_db}
        for given in self._given_variables.value:
            config.setdefault("variables", {})[given.argument] = given.saved(self)
        return config

    def _saved_arguments(self) -> dict[str, Any]:
        return dict(self._arguments.value)

    def _complex_inputs(self, **named: Any) -> tuple[str, list[Tensor]]:
        """The working precision and the inputs as complex tensors, of which one is `h`."""
        if xp.is_tensor(named["h"]) and "complex" not in xp.dtype(named["h"]):
            self._warn_if_real("h", xp.dtype(named["h"]))
        return arguments.complex_tensors(xp, **named)

    def _linear_snr(self, snr_db: Any, batch: list[Any], real_dtype: str, like: Tensor) -> Tensor:
        """The linear SNR, its axes lined up with the first of the `batch` axes."""
        snr_db = native(self._snr_db.value) if snr_db is None else snr_db
        if snr_db is None:
            raise ValueError(
                f"{type(self).__name__} needs snr_db, at construction or in the call, got None."
            )
        snr = arguments.linear_snr(xp, snr_db, real_dtype, like)
        return arguments.align_with_first_axes(xp, "snr_db", snr, batch, drop_ones=True)

    def _noise_variance(
        self,
        snr_db: Any,
        no: Any,
        num_streams: int,
        batch: list[Any],
        real_dtype: str,
        like: Tensor,
    ) -> Tensor:
        """`no`, or else `streams / ρ`. Its axes line up with the first of the `batch` axes."""
        if no is None:
            return num_streams / self._linear_snr(snr_db, batch, real_dtype, like)
        if snr_db is not None:
            raise ValueError(f"{type(self).__name__} takes snr_db or no in a call, got both.")
        variance = arguments.real_tensor(xp, "no", no, real_dtype, like)
        self._check_noise(no)  # On an accelerator, `variance` could not be read.
        return arguments.align_with_first_axes(xp, "no", variance, batch, drop_ones=True)

    @xp.untraced
    def _check_noise(self, no: Any) -> None:
        arguments.refuse_negative_noise(xp, no)

    def _matrices_and_snr(self, h: Tensor, snr_db: Any) -> tuple[Tensor, Tensor, str]:
        """`h` as [..., N_r, N_t], the linear SNR for its batch axes, and the working precision."""
        real_dtype, (h,) = self._complex_inputs(h=h)
        h = arguments.channel_matrices(xp, h, self._layout)
        return h, self._linear_snr(snr_db, xp.shape(h)[:-2], real_dtype, h), real_dtype

    def _matrix_shape(self, h: Any) -> tuple[Any, ...]:
        """The shape that a symbolic channel has as [..., N_r, N_t]."""
        shape = tuple(h.shape)
        if len(shape) < 2 or (self._layout == "sionna" and len(shape) != 7):
            wanted = "Sionna's seven axes" if self._layout == "sionna" else "[..., N_r, N_t]"
            raise ValueError(f"h must have {wanted}, got the shape {shape}.")
        if self._layout != "sionna":
            return shape
        num_streams = None if None in shape[3:5] else shape[3] * shape[4]
        return (*shape[:2], *shape[5:], shape[2], num_streams)


def symbolic_precision(*tensors: Any) -> str:
    """The real type in which a layer computes for these Keras tensors."""
    return working_precision(*(str(tensor.dtype) for tensor in tensors))
