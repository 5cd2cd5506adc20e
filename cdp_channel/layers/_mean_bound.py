"""The union bound, averaged over the fading, as a layer."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import keras

from .._array import Numbers, Reals, TensorLike
from .._backends import Tensor
from .._detection.points import Points
from .._files.keywords import loaded_keywords, loaded_profiles, saved_keywords, saved_profiles
from .._files.upgrades import with_rows_of_antennas
from .._model import narrowband
from .._model.binding import as_one_link, joined_antennas, links_of, one_link, require_antennas
from .._model.constellations import Modulation
from .._model.ensemble import require_profile_or_ensemble
from .._model.keywords import Keywords
from .._model.links import describe_links
from .._model.panel import AntennaLayout
from .._tensors import arguments
from .._theory import mean_bound
from ._base import LayerOptions, Untracked, register_layer, symbolic_precision, xp
from ._modulation import ModulatedLayer

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.


@register_layer
class MLDMeanUnionBound(ModulatedLayer):
    """Union bound on the bit error rate through a precoder, averaged over the fading.

    It is `mean_union_bound` as a layer. The channel is `H W` on one subcarrier, and the noise
    variance `streams / ρ`. Nothing is drawn, so it does not miss the deep fades that decide a low
    error rate, and its gradient is as good at 1e-12 as at 1e-2. Gradients reach the precoder, the
    points and the SNR.

    Call it as `layer(w)`, with `w` [..., N_t, streams]. It returns [...]. `w` is used as it is, so
    keep its power fixed. It takes six streams of QPSK, three of 16-QAM or two of 256-QAM. With
    points that are a tensor it takes five streams of 4 points, two of 32 or one of 1024.

    Args:
        profile: A `CorrelationDelayProfile` with at most one Rician tap, an `Ensemble` of such, or
            a `CDPChannel` or `TDL` of one link, which brings its antennas, matrices and gain.
        num_rx_ant: N_r, the number of receive antennas. It is needed unless `profile` or `rx_array`
            gives it.
        modulation: A name such as "qpsk" or "qam16", or a list of complex points.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. It may be a variable, or be
            given in the call instead.
        log: Return the natural log of the bound. That is the better loss: the gradient of a bound
            of 1e-7 is too small for an optimiser such as Adam.
        rx_array: The receiver's layout, as a `Panel`.
        tx_array: The same for the transmitter.
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> profile = cdp.CorrelationDelayProfile.standard("EPA", r_tx=0.9)
        >>> bound = cdp.layers.MLDMeanUnionBound(profile, 2, "qpsk", snr_db=30.0)
        >>> print(f"{float(bound(np.full((2, 1), 0.5**0.5, np.complex64))):.1e}")
        2.6e-07
    """

    _INPUT_NAMES = ("w",)

    def __init__(
        self,
        profile: Any,
        num_rx_ant: int | None = None,
        modulation: Modulation = "qpsk",
        snr_db: float | TensorLike | None = None,
        log: bool = False,
        *,
        rx_array: AntennaLayout | None = None,
        tx_array: AntennaLayout | None = None,
        **kwargs: Unpack[LayerOptions],
    ) -> None:
        super().__init__(snr_db, None, **kwargs)
        keywords = Keywords(num_rx_ant=num_rx_ant, rx_array=rx_array, tx_array=tx_array).snapshot()
        if (links := links_of(profile)) is not None:
            profile, antennas = as_one_link("profile", links)
            keywords = joined_antennas(keywords, antennas)
        self._keywords, self._channels = Untracked(keywords), Untracked({})
        self._set_modulation(modulation)
        self._remember_arguments(
            profile=require_profile_or_ensemble("profile", profile),
            num_rx_ant=keywords.num_rx_ant,
            log=bool(log),
        )
        links = describe_links(profile, keywords, quiet=True)
        require_antennas(dataclasses.replace(keywords, num_tx_ant=1), links.table)
        mean_bound.checked_events(links, Points(self._alphabet.value), 1)

    def _saved_arguments(self) -> dict[str, Any]:
        saved = {key: x for key, x in super()._saved_arguments().items() if key != "layout"}
        arrays = {k: x for k, x in self._keywords.value.changed().items() if k.endswith("_array")}
        return {**saved, **saved_keywords(arrays), "profile": saved_profiles(self.profile)}

    @classmethod
    def _loaded_arguments(cls, saved: dict[str, Any], is_older: bool) -> dict[str, Any]:
        arrays = loaded_keywords({key: x for key, x in saved.items() if key.endswith("_array")})
        arguments = {**saved, **arrays, "profile": loaded_profiles(saved["profile"])}
        return with_rows_of_antennas(arguments) if is_older else arguments

    def call(
        self, w: Numbers, snr_db: Reals | None = None, points: Numbers | None = None
    ) -> Tensor:
        """The bound for each precoder. Calling the layer runs this.

        Args:
            w: The complex precoders, [..., N_t, streams].
            snr_db: The mean SNR on each receive antenna in decibels, in place of the layer's own.
                Its axes line up with the first axes of `w`.
            points: Complex [points], in place of the layer's own and as many, such as those that a
                `Mapper` returns.

        Returns:
            The bound or its log, [...].
        """
        return xp.run(self._evaluate, w, snr_db, points)

    @xp.untraced
    def _evaluate(self, w: Tensor, snr_db: Any, given: Tensor) -> Tensor:
        if xp.is_tensor(w) and "complex" not in xp.dtype(w):
            self._warn_if_real("w", xp.dtype(w))
        real_dtype, (w,) = arguments.complex_tensors(xp, w=w)
        mean_bound.require_precoder_shape(xp, "w", w)
        (*batch, num_tx_ant, num_streams), points = xp.shape(w), self._points_for(given)
        if num_tx_ant not in self._channels.value:
            links = one_link(self.profile, self._keywords.value, num_tx_ant)
            mean_bound.checked_events(links, points, num_streams)
            self._channels.value = {num_tx_ant: (links, narrowband.on_one_subcarrier(links))}
        links, channel = self._channels.value[num_tx_ant]
        events = mean_bound.checked_events(links, points, num_streams)
        snr = arguments.flatten_batch(xp, self._linear_snr(snr_db, batch, "float64", w), batch, 0)
        precoders = xp.reshape(w, [math.prod(batch), num_tx_ant, num_streams])
        logs = mean_bound.log_mean_bound(xp, channel, events, points, precoders, snr[:, None])
        return xp.asarray(xp.reshape(logs if self.log else xp.exp(logs), batch), real_dtype)

    def compute_output_spec(self, w: Any, snr_db: Any = None, points: Any = None) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            w: The symbolic precoders.
            snr_db: It does not affect the shape.
            points: Nor do these.

        Returns:
            A `KerasTensor`.
        """
        if len(w.shape) < 2:
            raise ValueError(f"w must have the shape [..., N_t, streams], got {tuple(w.shape)}.")
        return keras.KerasTensor(w.shape[:-2], symbolic_precision(w))
