"""The fading channel as a layer."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import keras
import numpy as np
from einops import rearrange

from .. import _checks
from .._backends import COMPLEX, Random, Size, Tensor
from .._fading.generator import FadingGenerator
from .._fading.link_parameters import LABELS, as_labels
from .._fading.projections import Subcarriers
from .._fading.realization import Realization, realize
from .._fading.transmission import apply_ofdm_channel, with_noise
from .._files.format_versions import without_version
from .._files.keywords import loaded_keywords, loaded_profiles, saved_keywords, saved_profiles
from .._model.keywords import NAMES, Keywords, takes_keywords
from .._model.links import Links, describe_links, implied_transmitters
from .._tensors import arguments
from .._tensors.context import Context
from . import _trainable
from ._base import Untracked, register_layer, symbolic_precision, xp
from ._random import RandomLayer


def _repeated(h: Tensor, shape: list[Size]) -> Tensor:
    sizes = zip(xp.shape(h)[1:], shape[1:], strict=True)
    if not any(arguments.is_one(own) and not arguments.is_one(size) for own, size in sizes):
        return xp.contiguous(h)
    # By parts, as TensorFlow has no gradient for broadcasting a complex tensor of seven axes.
    return xp.complex(
        *(xp.contiguous(xp.broadcast_to(part, shape)) for part in xp.real_and_imag(h))
    )


@register_layer
class CDPFading(RandomLayer):
    """Sends symbols over fresh channel draws with noise, and returns `(y, h)`.

    Each example along the first axis gets one draw, which holds for its other axes. `x` is
    [batch, ..., N_t], `y` is [batch, ..., N_r] and `h` is [batch, ..., N_r, N_t]. The noise
    variance is `N_t / ρ`, whatever the power of `x`. Gradients reach `x`.

    Args:
        profile: A `CorrelationDelayProfile` or an `Ensemble`.
        num_rx_ant: The receive antennas, unless `rx_array` gives them. The transmit antennas are
            counted from `x`.
        snr_db: ρ. It may be given in the call instead.
        subcarrier_spacing: Hertz. With it the axis before N_t counts subcarriers, as on Sionna's
            grid. Without it the channel is narrowband: the sum of its taps.
        symbol_duration: Seconds. With it the axis before those counts symbols, over which the
            channel moves. A speed, a Doppler frequency or a Doppler shift needs it.
        trainable_correlation: Make the coefficients and `xpr` weights. Read them from `profile`.
        layout: "sionna" takes `x` [batch, num_tx, N_t, symbols, subcarriers], and returns `y` and
            `h` as Sionna's `OFDMChannel` does. It needs `subcarrier_spacing`.
        seed: Repeats the sequence of draws.
        return_labels: Also return the labels, as a call of `CDPChannel` does.
        **keywords: Those of `CDPChannel`, such as speeds, gains and matrices, and of any layer.
    """

    _STREAM = 1
    _INPUTS = ("x",)

    @takes_keywords
    def __init__(
        self,
        profile: Any,
        num_rx_ant: int | None = None,
        snr_db: float | None = None,
        *,
        subcarrier_spacing: float | None = None,
        symbol_duration: float | None = None,
        trainable_correlation: bool = False,
        layout: str | None = None,
        seed: int | None = None,
        return_labels: bool = False,
        **keywords: Any,
    ) -> None:
        given = Keywords(
            num_rx_ant=num_rx_ant, **{n: keywords.pop(n) for n in NAMES if n in keywords}
        )
        super().__init__(snr_db, layout, seed, **keywords)
        links = describe_links(profile, implied_transmitters(profile, given), quiet=True)
        if num_rx_ant is None and given.rx_array is None and not links.table.has_matrices.any():
            raise TypeError("CDPFading() needs num_rx_ant or rx_array, got neither.")
        self._given = Untracked(dataclasses.replace(given.snapshot(), num_rx_ant=links.num_rx_ant))
        self._initial = Untracked(np.array(profile, dtype=object).tolist())
        self._receivers, self._rows = links.num_rx, links.num_rx_ant
        self._spacing, self._duration = (
            None if value is None else _checks.positive(name, value)
            for name, value in [
                ("subcarrier_spacing", subcarrier_spacing),
                ("symbol_duration", symbol_duration),
            ]
        )
        self._check_grid(links)
        self._labelled, self._generator = bool(return_labels), Untracked(None)
        # A subclass may have had one of the channel's names before this class.
        names = NAMES if type(self) is CDPFading else ("num_rx_ant", *self._given.value.changed())
        self._keep(
            **{name: self._given.value.read(name) for name in names},
            subcarrier_spacing=self._spacing,
            symbol_duration=self._duration,
            trainable_correlation=bool(trainable_correlation),
            return_labels=self._labelled,
        )
        initial = _trainable.initial_weights(links) if trainable_correlation else {}
        self._learned = Untracked(tuple(initial))
        for name, values in initial.items():
            options = {"initializer": "zeros", "dtype": self._real_dtype, "autocast": False}
            setattr(self, name, self.add_weight(shape=values.shape, name=name, **options))
            getattr(self, name).assign(values)

    def _check_grid(self, links: Links) -> None:
        if self._spacing is not None:
            links.unit_check.subcarrier_spacing(self._spacing)
        elif self._layout == "sionna":
            raise ValueError("layout='sionna' needs a subcarrier_spacing in hertz, got None.")
        if self._duration is not None:
            links.unit_check.symbol_duration(self._duration, self._spacing)
        elif links.is_moving:
            raise ValueError("A channel that moves needs a symbol_duration in seconds, got None.")
        if links.num_links > 1 and self._layout != "sionna":
            raise ValueError(
                f"Several links need layout='sionna', got num_rx={links.num_rx} and "
                f"num_tx={links.num_tx}."
            )

    def _free_weights(self) -> dict[str, Tensor]:
        return {n: keras.ops.convert_to_tensor(getattr(self, n)) for n in self._learned.value}

    @property
    def profile(self) -> Any:
        """The profile or ensemble, with the coefficients as they are now."""
        weights = {n: _checks.numeric(n, w).astype(float) for n, w in self._free_weights().items()}
        initial = self._initial.value
        return (
            _trainable.as_profile(np.array(initial, object).flat[0], weights)
            if weights
            else initial
        )

    def _require_shape(self, shape: Any) -> None:
        if self._layout == "sionna":
            good, wanted = len(shape) == 5, ["batch, num_tx, N_t, symbols, subcarriers"]
        else:
            own = ["symbols"] * bool(self._duration) + ["subcarriers"] * bool(self._spacing)
            good, wanted = len(shape) >= 2 + len(own), ["batch, ...", *own, "N_t"]
        antennas = shape[1:3] if self._layout == "sionna" else shape[-1:]
        if not good or not all(n is not None and xp.is_static(n) for n in antennas):
            raise ValueError(
                f"x must have the shape [{', '.join(wanted)}] with N_t known, "
                f"got {arguments.format_shape(shape)}."
            )

    def call(self, x: Tensor, snr_db: Any = None) -> tuple[Any, ...]:
        return xp.run(self._send, x, snr_db)

    def _fading(self, users: int, streams: int, real_dtype: str, like: Tensor) -> FadingGenerator:
        """The generator for these transmitters, in the precision and on the device of the input."""
        context, given = (
            Context(xp, real_dtype, xp.constant(0.0, real_dtype, like)),
            self._given.value,
        )
        key = users, streams, context.cache_key
        if self._generator.value is None or self._generator.value[0] != key:
            if given.num_tx not in (1, users) or given.num_tx_ant not in (None, streams):
                raise ValueError(
                    f"x must fit num_tx={given.num_tx} and num_tx_ant={given.num_tx_ant}, got "
                    f"{users} transmitter(s) of {streams} antenna(s)."
                )
            given = dataclasses.replace(given, num_tx=users, num_tx_ant=streams)
            self._generator.value = (
                key,
                FadingGenerator(context, describe_links(self._initial.value, given)),
            )
        return self._generator.value[1]

    def _realize(self, generator: FadingGenerator, random: Random, batch: Size) -> Realization:
        context, spatial = generator.context, None
        if weights := self._free_weights():
            weights = {
                n: xp.asarray(w, context.real_dtype, context.like) for n, w in weights.items()
            }
            tables = _trainable.as_tables(xp, weights, generator.links.num_taps)
            spatial = generator.per_example_spatial().with_coefficients(tables)
        return realize(generator, random, batch, 1 / (self._duration or 1.0), spatial)

    @xp.untraced  # PyTorch's compiler gets the gradients of complex views wrong.
    def _send(self, x: Tensor, snr_db: Any) -> tuple[Any, ...]:
        real_dtype, (x,) = arguments.complex_tensors(xp, x=x)
        self._require_shape(xp.shape(x))
        (batch, *rest), sionna = xp.shape(x), self._layout == "sionna"
        users, streams, middle = (
            (rest[0], rest[1], rest[2:]) if sionna else (1, rest[-1], rest[:-1])
        )
        held = list(middle)  # The axes over which the channel stays the same.
        width = held.pop() if self._spacing else 1
        steps = held.pop() if self._duration else 1
        grid = [math.prod(held), steps, width]

        generator, random = self._fading(users, streams, real_dtype, x), self._random(x)
        realization = self._realize(generator, random, batch)
        h = realization.response(steps, Subcarriers(width, self._spacing or 0.0))
        x = x if sionna else rearrange(x, "batch ... tx -> batch tx ...")
        x = xp.reshape(x, [batch, users * streams, *grid])
        y = apply_ofdm_channel(
            generator.context, xp.reshape(h, [*xp.shape(h)[:5], 1, steps, width]), None, x
        )
        y = xp.reshape(y, [batch, self._receivers, self._rows, *middle])
        snr = self._snr(snr_db, [batch, *middle], real_dtype, x)
        normals = xp.from_pairs(random.normal([*xp.shape(y), 2], real_dtype))
        y = with_noise(xp, y, normals, users * streams / snr[:, None, None])

        if sionna:
            h = _repeated(h, [batch, self._receivers, self._rows, *rest])
        else:
            y = xp.contiguous(rearrange(y[:, 0], "batch rx ... -> batch ... rx"))
            h = rearrange(h, "batch 1 rx 1 tx step carrier -> batch step carrier rx tx")
            shape = [batch, *[1] * len(held), *middle[len(held) :], self._rows, streams]
            h = _repeated(xp.reshape(h, shape), [batch, *middle, self._rows, streams])
        return (y, h, as_labels(xp, realization.labels())) if self._labelled else (y, h)

    def compute_output_spec(self, x: Any, snr_db: Any = None) -> Any:
        shape, rows, real_dtype = tuple(x.shape), self._rows, symbolic_precision(x)
        self._require_shape(shape)
        if self._layout == "sionna":
            head, users = (shape[0], self._receivers, rows), shape[1]
            shapes = (*head, *shape[3:]), (*head, *shape[1:])
        else:
            shapes, users = ((*shape[:-1], rows), (*shape[:-1], rows, shape[-1])), 1
        found = tuple(keras.KerasTensor(s, COMPLEX[real_dtype]) for s in shapes)
        labels = {
            name: keras.KerasTensor((shape[0], self._receivers, users), kind)
            for name, kind in zip(LABELS, ("int32", real_dtype, real_dtype), strict=True)
        }
        return (*found, labels) if self._labelled else found

    def get_config(self) -> dict[str, Any]:
        config = {key: value for key, value in super().get_config().items() if key not in NAMES}
        keywords = saved_keywords(self._given.value.changed())
        return {**config, **keywords, "profile": saved_profiles(self._initial.value)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        config = loaded_keywords(without_version("This layer", config, cls._VERSION))
        return cls(**{**config, "profile": loaded_profiles(config["profile"])})
