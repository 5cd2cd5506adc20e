"""The fading channel as a layer."""

from __future__ import annotations

from typing import Any

import keras
import numpy as np

from .. import _checks
from .._backends import COMPLEX, Tensor
from .._detection.error_rate import transmit
from .._fading import trainable
from .._files.document import from_document, to_document
from .._model.correlation import MAX_ANTENNAS
from .._model.profile import CorrelationDelayProfile, ray_share, require_profile
from .._tensors import arguments
from ._base import Held, RandomLayer, public, symbolic_precision, without_version, xp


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
        elif self._layout == "sionna":
            raise ValueError("layout='sionna' needs a subcarrier_spacing in hertz, got None.")
        self._spacing, self._learns = subcarrier_spacing, bool(trainable_correlation)
        share = ray_share(profile.k_factor)
        free = trainable.to_free(np.stack([profile.r_rx, profile.r_tx]))
        amplitudes = np.sqrt(profile.powers * np.stack([1 - share, share]))
        self._numbers = Held((free.tolist(), amplitudes.tolist(), profile.delays.tolist()))
        self._has_rays = bool(share.any())
        if self._learns:
            kind = "float64" if self.variable_dtype == "float64" else "float32"
            self.correlation = self.add_weight(
                shape=free.shape,
                initializer="zeros",
                dtype=kind,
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
        r_rx, r_tx = trainable.from_free(free.astype(np.float64))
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

    def _send(self, x: Tensor, snr_db: Any) -> tuple[Tensor, Tensor]:
        real, (x,) = arguments.complex_tensors(xp, x=x)
        self._require_shape(xp.shape(x))
        if self._layout != "sionna":
            return self._over_matrices(x, 1, snr_db, real)
        batch, users, streams, *grid = xp.shape(x)
        x = xp.transpose(xp.reshape(x, [batch, users * streams, *grid]), [0, 2, 3, 1])
        y, h = self._over_matrices(x, users, snr_db, real)
        h = xp.reshape(
            xp.transpose(h, [0, 3, 4, 1, 2]), [batch, 1, self._rows, users, streams, *grid]
        )
        return xp.transpose(y, [0, 3, 1, 2])[:, None], h

    def _over_matrices(
        self, x: Tensor, users: int, snr_db: Any, real: str
    ) -> tuple[Tensor, Tensor]:
        *batch, streams = xp.shape(x)
        free, amplitudes, delays = self._numbers.value
        rows, each = self._rows, streams // users

        def draw(random: Any) -> tuple[Any, Tensor]:
            white = trainable.draw_white(random, len(delays), batch[0] * users, rows, each, real)
            return white, random.normal([2, *batch, rows], real)

        white, noise = self._draw(draw)
        if self._learns:
            free = keras.ops.convert_to_tensor(self.correlation)
        free, amplitudes = xp.asarray(free, real, x), xp.asarray(amplitudes, real, x)
        width = 1 if self._spacing is None else batch[-1]
        index = xp.arange(width, "float64", x) - xp.asarray(width // 2, "float64", x)
        cycles = index[:, None] * (self._spacing or 0.0) * xp.asarray(delays, "float64", x)
        sizes = amplitudes[0], amplitudes[1] if self._has_rays else None
        h = trainable.frequency_responses(xp, white, (free[0], free[1]), sizes, cycles)
        h = xp.transpose(xp.reshape(h, [batch[0], users, width, rows, each]), [0, 2, 3, 1, 4])
        middle = [1] * (len(batch) - 2) + [width] if len(batch) > 1 else []
        h = xp.reshape(h, [batch[0], *middle, rows, streams])
        h = xp.complex(
            *(xp.dense(xp.broadcast_to(p, [*batch, rows, streams])) for p in xp.parts(h))
        )
        return transmit(xp, h, xp.parts(x), noise, self._snr(snr_db, batch, real, x)), h

    def compute_output_spec(self, x: Any, snr_db: Any = None) -> Any:
        shape, rows = tuple(x.shape), self._rows
        self._require_shape(shape)
        if self._layout == "sionna":
            shapes = (shape[0], 1, rows, *shape[3:]), (shape[0], 1, rows, *shape[1:])
        else:
            shapes = (*shape[:-1], rows), (*shape[:-1], rows, shape[-1])
        return tuple(keras.KerasTensor(s, COMPLEX[symbolic_precision(x)]) for s in shapes)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "profile": to_document(self._initial.value),
            "num_rx_ant": self._rows,
            "subcarrier_spacing": self._spacing,
            "trainable_correlation": self._learns,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        config = without_version(config)
        return cls(**{**config, "profile": from_document(config["profile"])})
