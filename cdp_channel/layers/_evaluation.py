"""Layers that give one number for each channel matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import keras

from .. import _checks
from .._array import Numbers, Reals, TensorLike
from .._backends import Tensor
from .._capacity.rates import matrix_capacity
from .._detection import error_rate
from .._detection.detector import Search, checked_detector
from .._detection.differences import difference_halves, differences_like
from .._detection.points import Points
from .._model.constellations import Modulation
from .._tensors.arguments import Layout
from ._base import LayerOptions, LinkLayer, Untracked, register_layer, symbolic_precision, xp
from ._detection import DetectingLayer
from ._modulation import ModulatedLayer
from ._random import RandomLayer

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.


class _PerMatrixLayer(LinkLayer):
    """A layer that gives one real number for each channel matrix."""

    def call(self, h: Numbers, snr_db: Reals | None = None) -> Tensor:
        """Evaluate each channel matrix. Calling the layer runs this.

        Args:
            h: The complex channel matrices [..., N_r, N_t], or Sionna's seven axes if that is the
                layer's `layout`.
            snr_db: The mean SNR on each receive antenna in decibels, in place of the layer's own.
                Its axes line up with the first axes of the input, so [batch] gives each example its
                own.

        Returns:
            One real number for each matrix, [...]. With Sionna's layout that is [batch, num_rx,
            symbols, subcarriers].
        """
        return xp.run(lambda *inputs: self._evaluate(*self._matrices_and_snr(*inputs)), h, snr_db)

    def compute_output_spec(self, h: Any, snr_db: Any = None) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            h: The symbolic channel.
            snr_db: It does not affect the shape.

        Returns:
            A `KerasTensor`.
        """
        return keras.KerasTensor(self._matrix_shape(h)[:-2], symbolic_precision(h))


class _ErrorRateLayer(ModulatedLayer):
    """A layer that gives an error rate for each channel matrix."""

    def call(
        self, h: Numbers, snr_db: Reals | None = None, points: Numbers | None = None
    ) -> Tensor:
        """Evaluate each channel matrix. Calling the layer runs this.

        Args:
            h: The complex channel matrices [..., N_r, N_t], or Sionna's seven axes if that is the
                layer's `layout`.
            snr_db: The mean SNR on each receive antenna in decibels, in place of the layer's own.
                Its axes line up with the first axes of the input, so [batch] gives each example its
                own.
            points: Complex [points], in place of the layer's own and as many, such as those that a
                `Mapper` returns.

        Returns:
            One real number for each matrix, [...]. With Sionna's layout that is [batch, num_rx,
            symbols, subcarriers].
        """

        def evaluate(h: Tensor, snr_db: Any, points: Tensor) -> Tensor:
            return self._evaluate(*self._matrices_and_snr(h, snr_db), points)

        return xp.run(evaluate, h, snr_db, points)

    def compute_output_spec(self, h: Any, snr_db: Any = None, points: Any = None) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            h: The symbolic channel.
            snr_db: It does not affect the shape.
            points: Nor do these.

        Returns:
            A `KerasTensor`.
        """
        return keras.KerasTensor(self._matrix_shape(h)[:-2], symbolic_precision(h))


@register_layer
class Capacity(_PerMatrixLayer):
    """The capacity `log2 det(I + ρ / N_t H Hᴴ)` in bit/s/Hz of each channel matrix.

    Call it as `layer(h)` or `layer(h, snr_db=...)`, with `h` [..., N_r, N_t]. It returns [...], and
    is differentiable.

    Args:
        snr_db: ρ in decibels, the mean SNR on each receive antenna. It may be a variable, or be
            given in the call instead.
        water_filling: Share the power over the eigenmodes in the best way, as a transmitter
            that knows the channel can. Otherwise it is split evenly over the antennas.
        layout: "matrix" for the axes above, or "sionna" for Sionna's OFDM channel [batch,
            num_rx, N_r, num_tx, N_t, symbols, subcarriers]. The antennas of all its
            transmitters count as one array. By default "matrix", but an `h` with seven axes
            needs a layout.
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> h = np.eye(2, dtype=np.complex64)[None]
        >>> round(float(layers.Capacity(snr_db=10.0)(h)[0]), 3)  # 2 log2(1 + 10 / 2)
        5.17
    """

    def __init__(
        self,
        snr_db: float | TensorLike | None = None,
        *,
        water_filling: bool = False,
        layout: Layout | None = None,
        **kwargs: Unpack[LayerOptions],
    ) -> None:
        super().__init__(snr_db, layout, **kwargs)
        self._water_filling = bool(water_filling)
        self._remember_arguments(water_filling=self._water_filling)

    def _evaluate(self, h: Tensor, snr: Tensor, real_dtype: str) -> Tensor:
        return matrix_capacity(xp, h, snr, real_dtype, self._water_filling)


@register_layer
class MLDBitErrorRate(_ErrorRateLayer, DetectingLayer, RandomLayer):
    """The simulated bit error rate of maximum-likelihood detection, for each channel matrix.

    It sends random symbol vectors over each matrix, adds noise of the variance `N_t / ρ`, detects
    them and counts the wrong bits. Call it as `layer(h)` or `layer(h, snr_db=...)`, with `h`
    [..., N_r, N_t]. It returns [...]. It has no gradient, so train on `MLDUnionBound`.

    Args:
        modulation: "bpsk", "qpsk", "qam16", "qam64" and so on to "qam4096", or a list of complex
            points.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. It may be a variable, or be
            given in the call instead.
        num_symbols: The vectors that are sent over each matrix, at most a million.
        layout: "matrix" for the axes above, or "sionna" for Sionna's OFDM channel [batch,
            num_rx, N_r, num_tx, N_t, symbols, subcarriers]. The antennas of all its
            transmitters count as one array. By default "matrix", but an `h` with seven axes
            needs a layout.
        seed: Repeats the sequence of symbols and noise.
        search: "tree" is a compiled search for max-log results on square QAM and PAM, with up
            to 16 streams. "tensor" tries every candidate vector, up to 2**24 of them. "auto"
            takes the faster of those that can run.
        max_nodes: A budget for the tree search of each vector. Those that exceed it get the best
            result found, and a warning counts them. By default every result is exact, and a
            vector that takes more than 2**30 nodes is an error.
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> h = np.eye(2, dtype=np.complex64)[None]
        >>> float(layers.MLDBitErrorRate("qpsk", snr_db=30.0, num_symbols=100)(h)[0])
        0.0
    """

    _RANDOM_STREAM = 2

    def __init__(
        self,
        modulation: Modulation = "qpsk",
        snr_db: float | TensorLike | None = None,
        *,
        num_symbols: int = 1,
        layout: Layout | None = None,
        seed: int | None = None,
        search: Search = "auto",
        max_nodes: int | None = None,
        **kwargs: Unpack[LayerOptions],
    ) -> None:
        super().__init__(snr_db, layout, seed, **kwargs)
        self._set_modulation(modulation)
        self._alphabet.value.labels()  # Refuses points that cannot carry bits.
        self._num_symbols = _checks.whole_number("num_symbols", num_symbols, maximum=1_000_000)
        detector = checked_detector(
            "bit", "maxlog", llr_clip=None, search=search, max_nodes=max_nodes
        )
        self._detector = Untracked(detector)
        self._expect_streams(None)
        self._remember_arguments(
            num_symbols=self._num_symbols, search=detector.search, max_nodes=detector.max_nodes
        )

    @xp.untraced
    def _draw_traffic(self, h: Tensor, real_dtype: str) -> tuple[Tensor, Tensor]:
        return error_rate.draw_traffic(self._random(h), xp.shape(h), self._num_symbols, real_dtype)

    def _evaluate(self, h: Tensor, snr: Tensor, real_dtype: str, given: Tensor) -> Tensor:
        points, detector = self._points_for(given, with_gradient=False), self._detector.value
        detector.takes_tree(self._alphabet.value, xp.shape(h)[-1])
        self._expect_streams(xp.shape(h)[-1])
        traffic = self._draw_traffic(h, real_dtype)
        return error_rate.simulated_error_rate(
            xp, xp.detach(h), xp.detach(snr), points, detector, *traffic
        )


@register_layer
class MLDUnionBound(_ErrorRateLayer):
    """Union bound on the bit error rate of maximum-likelihood detection, for each matrix.

    It sums `Q(‖H (x - x')‖ / sqrt(2 no))` over all pairs of symbol vectors, each weighted by the
    share of bits in which they differ, and averages over `x`. The noise variance is `no = N_t / ρ`.
    The bound is tight at a high SNR, and can exceed 1 at a low one. It is differentiable, so it
    serves as a loss. At a high SNR a batch misses the deep fades, so take `MLDMeanUnionBound`.

    Call it as `layer(h)` or `layer(h, snr_db=...)`, with `h` [..., N_r, N_t]. It returns [...].

    Args:
        modulation: "bpsk", "qpsk", "qam16", "qam64" and so on to "qam4096", or a list of complex
            points.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. It may be a variable, or be
            given in the call instead.
        layout: "matrix" for the axes above, or "sionna" for Sionna's OFDM channel [batch,
            num_rx, N_r, num_tx, N_t, symbols, subcarriers]. The antennas of all its
            transmitters count as one array. By default "matrix", but an `h` with seven axes
            needs a layout.
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        For BPSK on one antenna it is the exact rate, `Q(sqrt(2 ρ))`:

        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> h = np.ones((1, 1, 1), np.complex64)
        >>> round(float(layers.MLDUnionBound("bpsk", snr_db=0.0)(h)[0]), 4)
        0.0786
    """

    def __init__(
        self,
        modulation: Modulation = "qpsk",
        snr_db: float | TensorLike | None = None,
        *,
        layout: Layout | None = None,
        **kwargs: Unpack[LayerOptions],
    ) -> None:
        super().__init__(snr_db, layout, **kwargs)
        self._set_modulation(modulation)

    @xp.untraced
    def _difference_halves(self, points: Points, num_streams: int) -> Any:
        return difference_halves(differences_like(points), num_streams)

    def _evaluate(self, h: Tensor, snr: Tensor, real_dtype: str, given: Tensor) -> Tensor:
        points = self._points_for(given)
        halves = self._difference_halves(points, xp.shape(h)[-1])
        return error_rate.union_bound(xp, h, snr, halves, points, real_dtype)
