"""What the layers share: precision, SNR, layout, seeding and saving."""

from __future__ import annotations

from typing import Any

import keras

from .. import _checks
from .._backends import Random, Tensor, framework_adapter, working_precision
from .._frameworks import keras_framework
from .._model.constellations import alphabet, modulation_name
from .._tensors import arguments

FORMAT_VERSION = 1

xp = framework_adapter(keras_framework())


def public(cls: Any) -> Any:
    """Register a class under a name that does not depend on the private module it lives in."""
    cls.__module__ = "cdp_channel.layers"
    return keras.saving.register_keras_serializable(package="cdp_channel")(cls)


def without_version(config: dict[str, Any]) -> dict[str, Any]:
    """A saved configuration as constructor arguments."""
    config = dict(config)
    _checks.format_version("This layer", config.pop("format_version", 1), FORMAT_VERSION)
    return config


def saved_modulation(modulation: Any) -> Any:
    """A modulation in a form that JSON holds, which the layers also accept."""
    if isinstance(modulation, str):
        return modulation_name(modulation)
    if isinstance(modulation, dict):
        return {"re": list(modulation["re"]), "im": list(modulation["im"])}
    points = alphabet(modulation)
    return {"re": list(points.re), "im": list(points.im)}


def saved_alphabet(saved: Any) -> Any:
    return alphabet(
        saved if isinstance(saved, str) else list(map(complex, saved["re"], saved["im"]))
    )


class Held:
    """Keeps a value out of the reach of Keras, which would take its tuples for state."""

    def __init__(self, value: Any) -> None:
        self.value = value


class LinkLayer(keras.layers.Layer):
    """A layer that computes in the precision of its input, whatever the dtype policy."""

    def __init__(self, snr_db: float | None, layout: str | None, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "autocast": False})
        self._snr_db = None if snr_db is None else _checks.one_snr(snr_db)
        self._layout = (
            None if layout is None else _checks.choice("layout", layout, arguments.LAYOUTS)
        )

    @property
    def snr_db(self) -> float | None:
        """The SNR given at construction. To vary it, pass `snr_db` in the call."""
        return self._snr_db

    def get_config(self) -> dict[str, Any]:
        own = {"snr_db": self._snr_db, "layout": self._layout, "format_version": FORMAT_VERSION}
        return {**super().get_config(), **own}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**without_version(config))

    def _snr(self, snr_db: Any, batch: list[Any], real: str, like: Tensor) -> Tensor:
        """The linear SNR, its axes lined up with the first of the `batch` axes."""
        snr_db = self._snr_db if snr_db is None else snr_db
        if snr_db is None:
            raise ValueError(
                f"{type(self).__name__} needs snr_db, at construction or in the call, got None."
            )
        snr = arguments.linear_snr(xp, snr_db, real, like)
        given = xp.shape(snr)
        shape = [*given, *[1] * len(batch)]
        allowed = [*batch, *[1] * len(given)]
        if any(arguments.differ(a, b) and a != 1 for a, b in zip(shape, allowed, strict=True)):
            raise ValueError(
                f"snr_db must be one number or fit the first axes of {arguments.show(batch)}, "
                f"got the shape {arguments.show(given)}."
            )
        return xp.reshape(snr, shape[: len(batch)])

    def _channel(self, h: Tensor, snr_db: Any) -> tuple[Tensor, Tensor, str]:
        real, (h,) = arguments.complex_tensors(xp, h=h)
        h = arguments.channel_matrices(xp, h, self._layout)
        return h, self._snr(snr_db, xp.shape(h)[:-2], real, h), real

    def _matrix_shape(self, h: Any) -> tuple[Any, ...]:
        """The shape that a symbolic channel has as [..., N_r, N_t]."""
        shape = tuple(h.shape)
        if len(shape) < 2 or (self._layout == "sionna" and len(shape) != 7):
            wanted = "Sionna's seven axes" if self._layout == "sionna" else "[..., N_r, N_t]"
            raise ValueError(f"h must have {wanted}, got the shape {shape}.")
        if self._layout != "sionna":
            return shape
        streams = None if None in shape[3:5] else shape[3] * shape[4]
        return (*shape[:2], *shape[5:], shape[2], streams)


def symbolic_precision(*tensors: Any) -> str:
    return working_precision(*(str(tensor.dtype) for tensor in tensors))


class RandomLayer(LinkLayer):
    """A layer whose draws differ on each step and replica, and repeat under a seed."""

    def __init__(
        self, snr_db: float | None, layout: str | None, seed: int | None, **kwargs: Any
    ) -> None:
        super().__init__(snr_db, layout, **kwargs)
        self._seed = None if seed is None else _checks.count("seed", seed, 0, 2**31 - 1)
        self.seed_generator = keras.random.SeedGenerator(self._seed)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "seed": self._seed}

    def _random(self) -> Random:
        """The stream for one call. Draw from it in a function that is `untraced`."""
        # keras.random is of no use here: its replicas draw alike, and on PyTorch the streams of
        # neighbouring seeds overlap.
        return xp.random_from_state(self.seed_generator.next())
