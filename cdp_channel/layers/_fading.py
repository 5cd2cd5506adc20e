"""The fading channel as a layer."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np
from einops import rearrange

from .. import _checks
from .._backends import COMPLEX, Size, Tensor, numpy_ops
from .._detection.error_rate import transmit
from .._fading.generator import Fading, Fresh
from .._fading.projections import Subcarriers
from .._fading.varying import VaryingSpatial
from .._files.document import from_document, to_document
from .._model.correlation import MAX_ANTENNAS
from .._model.keywords import Keywords
from .._model.links import describe_links
from .._model.profile import CorrelationDelayProfile, require_profile
from .._model.units import UnitCheck
from .._tensors import arguments
from .._tensors.products import Context
from ._base import Held, RandomLayer, public, symbolic_precision, without_version, xp
from ._free import from_free, to_free


def _repeated(h: Tensor, shape: list[Size]) -> Tensor:
    # By parts, as TensorFlow has no gradient for broadcasting a complex tensor of seven axes.
    return xp.complex(*(xp.dense(xp.broadcast_to(part, shape)) for part in xp.parts(h)))


@public
class CDPFading(RandomLayer):
    """Sends symbols over fresh channel draws with noise, and returns `(y, h)`.

    Each example along the first axis gets one draw, which holds for its other axes. `x` is
    [batch, ..., N_t], `y` is [batch, ..., N_r] and `h` is [batch, ..., N_r, N_t]. The noise
    variance is `N_t / ρ`, whatever the power of `x`. Gradients reach `x`.

    Args:
        profile: A `CorrelationDelayProfile`.
        num_rx_ant: The receive antennas. The transmit antennas are counted from `x`.
        snr_db: ρ. It may be given in the call instead.
        subcarrier_spacing: Hertz. With it the axis before N_t counts subcarriers, as on Sionna's
            grid. Without it the channel is narrowband: the sum of its taps.
        trainable_correlation: Make `r_tx` and `r_rx` weights. Read them from `profile`.
        layout: "sionna" takes `x` [batch, num_tx, N_t, symbols, subcarriers], and returns `y` and
            `h` as Sionna's `OFDMChannel` does. It needs `subcarrier_spacing`.
        seed: Repeats the sequence of draws.
    """

    _STREAM = 1

    def __init__(
        self,
        profile: CorrelationDelayProfile,
        num_rx_ant: int,
        snr_db: float | None = None,
        *,
        subcarrier_spacing: float | None = None,
        trainable_correlation: bool = False,
        layout: str | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(snr_db, layout, seed, **kwargs)
        self._initial = Held(require_profile("profile", profile))
        self._rows = _checks.count("num_rx_ant", num_rx_ant, maximum=MAX_ANTENNAS)
        if subcarrier_spacing is not None:
            subcarrier_spacing = _checks.positive("subcarrier_spacing", subcarrier_spacing)
            UnitCheck(profile.delays, 0.0, None).spacing(subcarrier_spacing)
        elif self._layout == "sionna":
            raise ValueError("layout='sionna' needs a subcarrier_spacing in hertz, got None.")
        self._spacing, self._learns = subcarrier_spacing, bool(trainable_correlation)
        self._keep(
            num_rx_ant=self._rows,
            subcarrier_spacing=self._spacing,
            trainable_correlation=self._learns,
        )
        self._generator = Held(None)
        free = to_free(np.stack([profile.r_rx, profile.r_tx]))
        if self._learns:
            self.correlation = self.add_weight(
                shape=free.shape,
                initializer="zeros",
                dtype=self._real_dtype,
                autocast=False,
                name="correlation",
            )
            self.correlation.assign(free)

    @property
    def profile(self) -> CorrelationDelayProfile:
        """The profile with the coefficients as they are now."""
        if not self._learns:
            return self._initial.value
        free = _checks.numeric("correlation", keras.ops.convert_to_tensor(self.correlation))
        r_rx, r_tx = from_free(numpy_ops, free.astype(np.float64)).r
        return self._initial.value.replace(r_tx=r_tx, r_rx=r_rx)

    def _require_shape(self, shape: Any) -> None:
        if self._layout == "sionna":
            good, wanted = len(shape) == 5, "batch, num_tx, N_t, symbols, subcarriers"
        elif self._spacing is None:
            good, wanted = len(shape) >= 2, "batch, ..., N_t"
        else:
            good, wanted = len(shape) >= 3, "batch, ..., subcarriers, N_t"
        antennas = shape[1:3] if self._layout == "sionna" else shape[-1:]
        if not good or not all(n is not None and xp.is_static(n) for n in antennas):
            raise ValueError(
                f"x must have the shape [{wanted}] with N_t known, got {arguments.show(shape)}."
            )

    def call(self, x: Tensor, snr_db: Any = None) -> tuple[Tensor, Tensor]:
        return xp.run(self._send, x, snr_db)

    def _fading(self, users: int, streams: int, real: str, like: Tensor) -> Fading:
        """The generator for these transmitters, in the precision and on the device of the input."""
        context = Context(xp, real, xp.constant(0.0, real, like))
        key = users, streams, context.place
        if self._generator.value is None or self._generator.value[0] != key:
            sizes = Keywords(num_rx_ant=self._rows, num_tx=users, num_tx_ant=streams)
            self._generator.value = key, Fading(context, describe_links(self._initial.value, sizes))
        return self._generator.value[1]

    def _draw(self, x: Tensor, width: Size, real: str) -> tuple[Tensor, Tensor]:
        """The channel on Sionna's axes, for one symbol, and normals for the noise on `y`."""
        shape = xp.shape(x)
        sionna = self._layout == "sionna"
        users, streams = shape[1:3] if sionna else (1, shape[-1])
        fading = self._fading(users, streams, real, x)
        random, spatial = self._random(x), None
        if self._learns:
            free = xp.asarray(keras.ops.convert_to_tensor(self.correlation), real, x)
            rx, tx = (from_free(xp, free[end][None, None]) for end in range(2))
            spatial = VaryingSpatial(fading.context, fading.links, rx, tx)
        course = Fresh(fading=fading, random=random, batch=shape[0], rate=1.0, spatial=spatial)
        h = course.response(1, Subcarriers(width, self._spacing or 0.0))
        middle = shape[3:] if sionna else shape[1:-1]
        return h, random.normal([2, shape[0], *middle, self._rows], real)

    @xp.untraced  # PyTorch's compiler gets the gradients of complex views wrong.
    def _send(self, x: Tensor, snr_db: Any) -> tuple[Tensor, Tensor]:
        real, (x,) = arguments.complex_tensors(xp, x=x)
        shape, sionna = xp.shape(x), self._layout == "sionna"
        self._require_shape(shape)
        width = 1 if self._spacing is None else shape[-1 if sionna else -2]
        drawn, noise = self._draw(x, width, real)
        if sionna:
            x = rearrange(x, "batch user tx symbol carrier -> batch symbol carrier (user tx)")
        *batch, streams = xp.shape(x)
        h = rearrange(drawn, "batch 1 rx user tx 1 carrier -> batch carrier rx (user tx)")
        middle = [1] * (len(batch) - 2) + [width] if len(batch) > 1 else []
        h = xp.reshape(h, [batch[0], *middle, self._rows, streams])
        y = transmit(xp, h, xp.parts(x), noise, self._snr(snr_db, batch, real, x))
        if sionna:
            y = rearrange(y, "batch symbol carrier rx -> batch 1 rx symbol carrier")
            return y, _repeated(drawn, [shape[0], 1, self._rows, *shape[1:]])
        return y, _repeated(h, [*batch, self._rows, streams])

    def compute_output_spec(self, x: Any, snr_db: Any = None) -> Any:
        shape, rows = tuple(x.shape), self._rows
        self._require_shape(shape)
        if self._layout == "sionna":
            shapes = (shape[0], 1, rows, *shape[3:]), (shape[0], 1, rows, *shape[1:])
        else:
            shapes = (*shape[:-1], rows), (*shape[:-1], rows, shape[-1])
        return tuple(keras.KerasTensor(s, COMPLEX[symbolic_precision(x)]) for s in shapes)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "profile": to_document(self._initial.value)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        config = without_version(config, cls._VERSION)
        return cls(**{**config, "profile": from_document(config["profile"])})
