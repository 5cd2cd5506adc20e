"""The fading channel as a layer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import keras
import numpy as np
from einops import rearrange

from .. import _checks
from .._array import Numbers, Reals, TensorLike
from .._backends import COMPLEX, Random, Size, Tensor, working_precision
from .._fading.generator import FadingGenerator
from .._fading.link_parameters import LABELS, WEIGHT, as_labels
from .._fading.projections import Subcarriers
from .._fading.realization import Realization
from .._fading.start import realize
from .._fading.transmission import apply_ofdm_channel, with_noise
from .._files.keywords import loaded_keywords, loaded_profiles, saved_keywords, saved_profiles
from .._files.upgrades import with_rows_of_antennas
from .._model import assignment
from .._model.binding import links_of
from .._model.doppler import DopplerName
from .._model.ensemble import LinkProfiles
from .._model.keywords import NAMES, Keywords
from .._model.links import Links, describe_links, implied_transmitters
from .._model.panel import AntennaLayout
from .._model.train import HighSpeedTrain
from .._tensors import arguments
from .._tensors.arguments import Layout
from .._tensors.context import Context
from . import _trainable
from ._base import LayerOptions, Untracked, register_layer, symbolic_precision, xp
from ._channel import HeldChannel, loaded_channel
from ._precoder import precoded, precoder_shape
from ._random import RandomLayer

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.


def _repeated(h: Tensor, shape: list[Size]) -> Tensor:
    """`h` broadcast to `shape`, in memory of its own."""
    sizes = zip(xp.shape(h)[1:], shape[1:], strict=True)
    if not any(arguments.is_one(own) and not arguments.is_one(size) for own, size in sizes):
        return xp.contiguous(h)
    # By parts, as TensorFlow has no gradient for broadcasting a complex tensor of seven axes.
    re, im = (xp.contiguous(xp.broadcast_to(part, shape)) for part in xp.real_and_imag(h))
    return xp.complex(re, im)


def _positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else _checks.positive(name, value)


def _described(profile: Any, keywords: Keywords) -> tuple[Links, Keywords]:
    """The links, but for the transmitters that only a call shows, and the keywords to keep."""
    links = describe_links(profile, implied_transmitters(profile, keywords), quiet=True)
    is_stated = keywords.num_rx_ant is not None or keywords.rx_array is not None
    if not is_stated and not links.table.has_matrices.any():
        raise TypeError("CDPFading() needs num_rx_ant or rx_array, got neither.")
    return links, dataclasses.replace(keywords.snapshot(), num_rx_ant=links.num_rx_ant)


@register_layer
class CDPFading(RandomLayer):
    """Sends symbols over a fading MIMO channel with noise, and returns `(y, h)`.

    It computes `y = H x + n`. Each example along the first axis gets a new draw of the channel,
    which holds over its other axes. `x` is [batch, ..., N_t], `y` is [batch, ..., N_r] and `h` is
    [batch, ..., N_r, N_t]. The noise variance is `streams / ρ`, whatever the power of `x`. The
    streams are the last axis of `x`, and the columns of `h`. To send them over more antennas, pass
    a `precoder` in the call. Gradients reach `x` and the precoder.

    An argument that is "per link" takes one value for all links, or a table `[num_rx][num_tx]`,
    or a list if there is only one receiver or one transmitter. Several links need Sionna's layout.

    Args:
        profile: A `CorrelationDelayProfile` or an `Ensemble`, per link. Or a `CDPChannel`, `TDL`
            or `CDL`, or what its `with_rare_fades` gives. The layer then draws its fading and its
            noise through that channel, so `sweep_link` can steer it. The channel brings its own
            `seed`, antennas and motion, and rare fades their `subcarrier_spacing` and
            `symbol_duration`.
        num_rx_ant: N_r, the antennas of each receiver. It is needed unless `rx_array` or a
            profile that carries matrices gives them.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. It may be a variable, or be
            given in the call instead.
        subcarrier_spacing: In hertz. With it, the axis of `x` before N_t counts subcarriers, as
            on Sionna's grid. Without it the channel is narrowband, which is the sum of its
            taps.
        symbol_duration: In seconds. With it, the axis before any subcarriers counts symbols,
            over which the channel moves. A speed, a Doppler frequency or a Doppler shift needs
            it.
        trainable_correlation: Make the profile's coefficients and `xpr` trainable weights. Read
            their values from `profile`. Its delays, powers and K-factors stay fixed.
        layout: "matrix" for the axes above, which is the default. "sionna" takes `x` [batch,
            num_tx, N_t, symbols, subcarriers], and returns `y` and `h` as Sionna's
            `OFDMChannel` does. It needs `subcarrier_spacing`.
        seed: Repeats the sequence of draws.
        return_labels: Also return what each example and link drew. That is a dict of "member"
            (the index in an ensemble), "delay_spread" (seconds) and "doppler_frequency"
            (hertz), each [batch, num_rx, num_tx]. Rare fades add "weight", [batch].
        num_tx_ant: N_t, the antennas of each transmitter. By default they are counted from `x`,
            or from the precoder.
        rx_array: The receiver's layout: a `Panel` or a Sionna `AntennaArray`. By default it is
            one row of antennas with one polarisation.
        tx_array: The same for the transmitter.
        num_rx: The number of receivers.
        num_tx: The number of transmitters. Each pair is a link, and links fade independently.
        carrier_frequency: In hertz. It is needed to turn a speed into a Doppler frequency.
        min_speed: The least speed in m/s, per link.
        max_speed: The greatest speed in m/s, per link. Each example and link draws a speed
            between the two. Without it, the speed is `min_speed`.
        max_doppler_frequency: In hertz, per link, in place of a speed.
        doppler: The Doppler spectrum: "jakes", "flat", "gaussian" or "bell".
        doppler_tolerance: The most that the fading's autocorrelation may be off, from 1e-16 to
            1e-2. By default 1e-9, and 1e-12 in double precision.
        doppler_shift: In hertz, per link. Every tap is multiplied by `exp(2πj doppler_shift
            t)`. Or a `high_speed_train`, whose shift changes.
        los_angle_of_arrival: Radians between the direction of travel and the plane waves of
            Rician taps: one angle, or one for each tap. By default π/4.
        min_delay_spread: The least delay spread in seconds, per link. Without it, the range
            starts at 0.
        max_delay_spread: The greatest delay spread in seconds, per link. Each example and link
            draws a spread between the two, and its delays are scaled to that. Without it, the
            spread is `min_delay_spread`. Without both, the delays are the profile's.
        gain_db: The power gain in decibels, per link.
        rx_corr_mat: A matrix in place of the profile's `r_rx`: [N_r, N_r], or one for each tap.
            It may be singular.
        tx_corr_mat: A matrix in place of the profile's `r_tx`: [N_t, N_t], or one for each tap.
        spatial_corr_mat: In place of both, the covariance of a tap's matrix flattened row by
            row: [N_r N_t, N_r N_t], or one for each tap.
        los_matrix: The plane wave of Rician taps: [N_r, N_t], or one for each tap. It is scaled
            to keep their power and K-factor.
        **kwargs: Those of any Keras layer, such as `name`.

    Notes:
        With `trainable_correlation`, each coefficient `r` is stored as a free vector `v` of two
        numbers, with `|r| = |sin |v||`. The weight `correlation` is [2, taps, 2], receiver first,
        with an axis of members before the taps for an ensemble. Panels add `vertical_correlation`
        if one has several rows, and `polarization` if one has two slants: an angle for each tap,
        whose squared cotangent is `xpr`. A plane wave takes its direction from `r`, so start a
        Rician tap away from `r = 0`, where the gradient grows large.

        With Sionna's layout, the streams of all transmitters count together in the SNR. A real
        `keras.Input` is refused, as Keras would drop the imaginary part of the data. A `Sequential`
        that starts with this layer takes complex64 by itself.

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_rx=0.7)
        >>> fading = cdp.layers.CDPFading(profile, num_rx_ant=4, snr_db=10.0)
        >>> y, h = fading(np.ones((8, 2), np.complex64))
        >>> tuple(y.shape), tuple(h.shape)
        ((8, 4), (8, 4, 2))
    """

    _RANDOM_STREAM = 1
    _INPUT_NAMES = ("x",)

    def __init__(
        self,
        profile: LinkProfiles | Callable[..., Any],
        num_rx_ant: int | None = None,
        snr_db: float | TensorLike | None = None,
        *,
        subcarrier_spacing: float | None = None,
        symbol_duration: float | None = None,
        trainable_correlation: bool = False,
        layout: Layout | None = None,
        seed: int | None = None,
        return_labels: bool = False,
        num_tx_ant: int | None = None,
        rx_array: AntennaLayout | None = None,
        tx_array: AntennaLayout | None = None,
        num_rx: int = 1,
        num_tx: int = 1,
        carrier_frequency: float | None = None,
        min_speed: Reals = 0.0,
        max_speed: Reals | None = None,
        max_doppler_frequency: Reals | None = None,
        doppler: DopplerName = "jakes",
        doppler_tolerance: float | None = None,
        doppler_shift: Reals | HighSpeedTrain = 0.0,
        los_angle_of_arrival: Reals | None = None,
        min_delay_spread: Reals | None = None,
        max_delay_spread: Reals | None = None,
        gain_db: Reals = 0.0,
        rx_corr_mat: Numbers | None = None,
        tx_corr_mat: Numbers | None = None,
        spatial_corr_mat: Numbers | None = None,
        los_matrix: Numbers | None = None,
        **kwargs: Unpack[LayerOptions],
    ) -> None:
        keywords = Keywords.among(locals())
        super().__init__(snr_db, layout, seed, **kwargs)
        channel = None if links_of(profile) is None else HeldChannel(profile)
        self._channel = Untracked(channel)
        if channel is None:
            links, keywords = _described(profile, keywords)
            self._initial_profile = Untracked(np.array(profile, dtype=object).tolist())
        else:
            channel.require_alone(keywords, seed, trainable_correlation)
            links, keywords = channel.links, channel.keywords
            subcarrier_spacing, symbol_duration = channel.completed(
                subcarrier_spacing, symbol_duration
            )
        self._keywords = Untracked(keywords)
        self._num_rx, self._num_rx_ant = links.num_rx, links.num_rx_ant
        self._subcarrier_spacing = _positive_or_none("subcarrier_spacing", subcarrier_spacing)
        self._symbol_duration = _positive_or_none("symbol_duration", symbol_duration)
        self._check_grid(links)
        self._return_labels = bool(return_labels)
        self._cached_generator = Untracked(None)
        self._remember_arguments(
            **{name: keywords.read(name) for name in NAMES},
            subcarrier_spacing=self._subcarrier_spacing,
            symbol_duration=self._symbol_duration,
            trainable_correlation=bool(trainable_correlation),
            return_labels=self._return_labels,
        )
        for name, value in assignment.assigned_early(self).items():
            if name in NAMES and not assignment.is_same_value(name, value, keywords.read(name)):
                raise assignment.refusal(name, self)
        weights = _trainable.initial_weights(links) if trainable_correlation else {}
        self._weight_names = Untracked(tuple(weights))
        for name, values in weights.items():
            options = {"initializer": "zeros", "dtype": self._real_dtype, "autocast": False}
            setattr(self, name, self.add_weight(shape=values.shape, name=name, **options))
            getattr(self, name).assign(values)

    def _check_grid(self, links: Links) -> None:
        if self._subcarrier_spacing is not None:
            links.unit_check.subcarrier_spacing(self._subcarrier_spacing)
        elif self._layout == "sionna":
            raise ValueError("layout='sionna' needs a subcarrier_spacing in hertz, got None.")
        if self._symbol_duration is not None:
            links.unit_check.symbol_duration(self._symbol_duration, self._subcarrier_spacing)
        elif links.is_moving:
            raise ValueError("A channel that moves needs a symbol_duration in seconds, got None.")
        if links.num_links > 1 and self._layout != "sionna":
            raise ValueError(
                f"Several links need layout='sionna', got num_rx={links.num_rx} and "
                f"num_tx={links.num_tx}."
            )

    def _trained_weights(self) -> dict[str, Tensor]:
        names = self._weight_names.value
        return {name: keras.ops.convert_to_tensor(getattr(self, name)) for name in names}

    @property
    def profile(self) -> Any:
        """The profile or ensemble, with the coefficients that training has reached so far."""
        if channel := self._channel.value:
            return channel.channel.profile
        initial, weights = self._initial_profile.value, self._trained_weights()
        if not weights:
            return initial
        arrays = {name: _checks.numeric(name, x).astype(float) for name, x in weights.items()}
        return _trainable.as_profile(np.array(initial, object).flat[0], arrays)

    def _require_shape(self, shape: Any) -> None:
        if self._layout == "sionna":
            axes = ["batch", "num_tx", "N_t", "symbols", "subcarriers"]
            has_rank, antennas = len(shape) == len(axes), shape[1:3]
        else:
            axes = ["batch", "..."]
            if self._symbol_duration:
                axes.append("symbols")
            if self._subcarrier_spacing:
                axes.append("subcarriers")
            axes.append("N_t")
            has_rank, antennas = len(shape) >= len(axes) - 1, shape[-1:]
        if not has_rank or not all(size is not None and xp.is_static(size) for size in antennas):
            raise ValueError(
                f"x must have the shape [{', '.join(axes)}] with N_t known, "
                f"got {arguments.format_shape(shape)}."
            )

    def call(
        self,
        x: TensorLike,
        snr_db: Reals | None = None,
        precoder: Numbers | None = None,
        no: Reals | None = None,
    ) -> tuple[Any, ...]:
        """Send symbols over a new draw of the channel. Calling the layer runs this.

        Args:
            x: The transmitted symbols [batch, ..., N_t], or on Sionna's axes if that is the layer's
                `layout`.
            snr_db: The mean SNR on each receive antenna in decibels, in place of the layer's own.
                Its axes line up with the first axes of the input, so [batch] gives each example its
                own.
            precoder: A complex `w`, [N_t, streams] or [batch or 1, N_t, streams], such as a
                `Precoder` gives. `x` is then [batch, ..., streams], and `h` is `H @ w`. It is used
                as it is, so a squared norm of `streams` keeps the transmitted power. Every
                transmitter uses it.
            no: The variance of the complex noise on each receive antenna, in place of any SNR. Its
                axes line up as those of `snr_db`.

        Returns:
            `y` [batch, ..., N_r] and `h` [batch, ..., N_r, streams], or both on Sionna's axes. Any
            labels come third.
        """
        return xp.run(self._send, x, snr_db, precoder, no)

    def _require_transmitters(self, num_tx: int, num_tx_ant: int, has_precoder: bool) -> None:
        keywords = self._keywords.value
        counts = (keywords.num_tx,) if self._channel.value or keywords.num_tx > 1 else (num_tx,)
        if num_tx not in counts or keywords.num_tx_ant not in (None, num_tx_ant):
            is_few = not has_precoder and num_tx_ant < (keywords.num_tx_ant or 0)
            raise ValueError(
                f"{'x and precoder' if has_precoder else 'x'} must fit num_tx={keywords.num_tx} "
                f"and num_tx_ant={keywords.num_tx_ant}, got {num_tx} transmitter(s) of "
                f"{num_tx_ant} antenna(s)."
                + " For fewer streams than antennas, pass precoder=."
                * is_few
            )

    def _fading_generator(
        self, num_tx: int, num_tx_ant: int, real_dtype: str, like: Tensor
    ) -> FadingGenerator:
        """The generator for these transmitters, in the precision and on the device of the input."""
        context = Context(xp, real_dtype, xp.constant(0.0, real_dtype, like))
        key, keywords = (num_tx, num_tx_ant, context.cache_key), self._keywords.value
        cached = self._cached_generator.value
        if cached is not None and cached[0] == key:
            return cached[1]
        keywords = dataclasses.replace(keywords, num_tx=num_tx, num_tx_ant=num_tx_ant)
        generator = FadingGenerator(context, describe_links(self._initial_profile.value, keywords))
        self._cached_generator.value = key, generator
        return generator

    def _realize(self, generator: FadingGenerator, random: Random, batch_size: Size) -> Realization:
        context, spatial = generator.context, None
        if weights := self._trained_weights():
            for name, weight in weights.items():
                weights[name] = xp.asarray(weight, context.real_dtype, context.like)
            tables = _trainable.as_tables(xp, weights, generator.links.num_taps)
            spatial = generator.per_example_spatial().with_coefficients(tables)
        return realize(generator, random, batch_size, 1 / (self._symbol_duration or 1.0), spatial)

    def _draw(self, x: Tensor, transmitters: list[int], grid: list[Size], length: Size) -> Any:
        """Noise [batch, num_rx, N_r, length] with unit parts, `h` on Sionna's axes, any labels."""
        batch_size, real_dtype = xp.shape(x)[0], working_precision(xp.dtype(x))
        if channel := self._channel.value:
            steps = (grid[0], self._symbol_duration), (grid[1], self._subcarrier_spacing)
            noise, h, *labels = channel.draw(batch_size, *steps, length, self._return_labels)
            noise, h = (xp.asarray(each, xp.dtype(x), x) for each in (noise, h))
            for name, value in labels[0].items() if labels else ():
                labels[0][name] = xp.asarray(value, "int32" if name == "member" else real_dtype, x)
            return noise, h, *labels
        generator = self._fading_generator(transmitters[0], transmitters[1], real_dtype, x)
        random = self._random(x)
        realization = self._realize(generator, random, batch_size)
        h = realization.response(grid[0], Subcarriers(grid[1], self._subcarrier_spacing or 0.0))
        shape = [batch_size, self._num_rx, self._num_rx_ant, length, 2]
        labels = [as_labels(xp, realization.labels())] if self._return_labels else []
        return xp.from_pairs(random.normal(shape, real_dtype)), h, *labels

    @xp.untraced  # PyTorch's compiler gets the gradients of complex views wrong.
    def _send(self, x: Tensor, snr_db: Any, w: Any, no: Any) -> tuple[Any, ...]:
        real_dtype, (x,) = arguments.complex_tensors(xp, x=x)
        self._require_shape(xp.shape(x))
        if self._layout == "sionna":
            batch_size, num_tx, num_streams, *middle_axes = xp.shape(x)
        else:
            (batch_size, *middle_axes, num_streams), num_tx = xp.shape(x), 1
            x = rearrange(x, "batch ... tx -> batch tx ...")
        still_axes = list(middle_axes)  # Those over which the channel stays the same.
        num_subcarriers = still_axes.pop() if self._subcarrier_spacing else 1
        num_symbols = still_axes.pop() if self._symbol_duration else 1
        grid, all_streams = [num_symbols, num_subcarriers], num_tx * num_streams
        if w is not None:
            w = xp.asarray(arguments.complex_tensors(xp, precoder=w)[1][0], xp.dtype(x), x)
            w = xp.reshape(w, precoder_shape(xp.shape(w), batch_size, num_streams))
        num_tx_ant = num_streams if w is None else xp.shape(w)[1]
        self._require_transmitters(num_tx, num_tx_ant, w is not None)
        examples = [batch_size, *middle_axes]
        variance = self._noise_variance(snr_db, no, all_streams, examples, real_dtype, x)

        noise, h, *labels = self._draw(x, [num_tx, num_tx_ant], grid, math.prod(middle_axes))
        h = h if w is None else precoded(h, w)
        x = xp.reshape(x, [batch_size, all_streams, math.prod(still_axes), *grid])
        held = xp.reshape(h, [*xp.shape(h)[:5], 1, *grid])
        y = apply_ofdm_channel(Context(xp, real_dtype, x), held, None, x)
        receivers = [batch_size, self._num_rx, self._num_rx_ant]
        y, noise = (xp.reshape(each, [*receivers, *middle_axes]) for each in (y, noise))
        y = with_noise(xp, y, noise, variance[:, None, None])

        if self._layout == "sionna":
            h = _repeated(h, [*receivers, num_tx, num_streams, *middle_axes])
        else:
            y = xp.contiguous(rearrange(y[:, 0], "batch rx ... -> batch ... rx"))
            h = rearrange(h, "batch 1 rx 1 tx step carrier -> batch step carrier rx tx")
            varying = arguments.with_rank(middle_axes[len(still_axes) :], len(middle_axes))
            h = xp.reshape(h, [batch_size, *varying, self._num_rx_ant, num_streams])
            h = _repeated(h, [batch_size, *middle_axes, self._num_rx_ant, num_streams])
        return y, h, *labels

    def compute_output_spec(
        self, x: Any, snr_db: Any = None, precoder: Any = None, no: Any = None
    ) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            x: The symbolic transmitted symbols.
            snr_db: It does not affect the shapes.
            precoder: Nor does this.
            no: Nor this.

        Returns:
            A `KerasTensor` each for `y` and `h`, and a dict of them for any labels.
        """
        shape, real_dtype = tuple(x.shape), symbolic_precision(x)
        self._require_shape(shape)
        if self._layout == "sionna":
            receivers, num_tx = (shape[0], self._num_rx, self._num_rx_ant), shape[1]
            y_shape, h_shape = (*receivers, *shape[3:]), (*receivers, *shape[1:])
        else:
            y_shape, num_tx = (*shape[:-1], self._num_rx_ant), 1
            h_shape = (*y_shape, shape[-1])
        y, h = (keras.KerasTensor(each, COMPLEX[real_dtype]) for each in (y_shape, h_shape))
        if not self._return_labels:
            return y, h
        labels = {
            name: keras.KerasTensor((shape[0], self._num_rx, num_tx), dtype)
            for name, dtype in zip(LABELS, ("int32", real_dtype, real_dtype), strict=True)
        }
        if self._channel.value and WEIGHT in self._channel.value.labels:
            labels[WEIGHT] = keras.KerasTensor(shape[:1], real_dtype)
        return y, h, labels

    def _channels_stream(self) -> Any:
        return self._channel.value and self._channel.value.stream

    def _saved_arguments(self) -> dict[str, Any]:
        own = {key: value for key, value in super()._saved_arguments().items() if key not in NAMES}
        if channel := self._channel.value:
            return {**own, "channel": channel.saved()}
        keywords = saved_keywords(self._keywords.value.changed())
        return {**own, **keywords, "profile": saved_profiles(self._initial_profile.value)}

    def _restore_ties(self, config: dict[str, Any]) -> None:
        super()._restore_ties(config)
        if channel := self._channel.value:
            channel.tie.restore(config["channel"])

    @classmethod
    def _loaded_arguments(cls, saved: dict[str, Any], is_older: bool) -> dict[str, Any]:
        if (channel := saved.pop("channel", None)) is not None:
            return {**saved, "profile": loaded_channel(channel)}
        arguments = {**loaded_keywords(saved), "profile": loaded_profiles(saved["profile"])}
        return with_rows_of_antennas(arguments) if is_older else arguments
