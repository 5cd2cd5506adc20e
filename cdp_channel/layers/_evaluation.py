"""Layers that evaluate a channel or detect on it."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import keras
from einops import rearrange

from .. import _checks
from .._array import Numbers, Reals, TensorLike
from .._backends import Tensor, is_variable, native
from .._capacity.rates import matrix_capacity
from .._detection import error_rate
from .._detection.detect import detect
from .._detection.detector import Method, Output, Search, checked_detector, checked_options
from .._detection.differences import difference_halves
from .._detection.points import points_of
from .._model.constellations import Modulation
from .._tensors import arguments
from .._tensors.arguments import Layout
from ._base import LayerOptions, LinkLayer, Untracked, register_layer, symbolic_precision, xp
from ._modulation import loaded_alphabet, saved_modulation
from ._random import RandomLayer

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.


# A layer that has not seen its input yet assumes this many streams.
_USUAL_STREAMS = 4


class _DetectingLayer(LinkLayer):
    """A layer that may need the tree search, which XLA cannot call.

    With a GPU, Keras compiles a TensorFlow model by XLA unless a layer clears `supports_jit`.
    """

    _detector: Untracked
    _alphabet: Untracked

    def _matrix_shape(self, h: Any) -> tuple[Any, ...]:
        shape = super()._matrix_shape(h)
        self._expect_streams(shape[-1])
        return shape

    def _expect_streams(self, num_streams: int | None) -> None:
        """Set `supports_jit`. A layer that is used on several sizes follows the largest."""
        if keras.backend.backend() != "tensorflow":
            return
        most = max(num_streams or 0, getattr(self, "_most_streams", 0))
        self._most_streams = most
        needs_tree = self._detector.value.needs_tree(self._alphabet.value, most or _USUAL_STREAMS)
        self.supports_jit = not needs_tree


class _PerMatrixLayer(LinkLayer):
    """A layer that gives one real number for each channel matrix."""

    def _read_points(self, modulation: Any) -> None:
        if is_variable(modulation):
            warnings.warn(
                f"{type(self).__name__} reads the points of modulation once, and gives them no "
                "gradient. To train them, use the LLRs of MLDetection.",
                stacklevel=3,
            )
        self._remember_arguments(modulation=saved_modulation(modulation))
        self._alphabet = Untracked(loaded_alphabet(self.modulation))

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
            transmitters count as one array. By default "matrix", with a warning if `h` has
            seven axes.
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
class MLDBitErrorRate(_PerMatrixLayer, _DetectingLayer, RandomLayer):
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
            transmitters count as one array. By default "matrix", with a warning if `h` has
            seven axes.
        seed: Repeats the sequence of symbols and noise.
        search: "tree" is a compiled search for max-log results on square QAM and PAM, with up
            to 16 streams. "tensor" tries every candidate vector, up to 2**24 of them. "auto"
            takes the faster of those that can run.
        max_nodes: The tree search's budget for each vector. Vectors that exceed it get the best
            result found, and a warning counts them. By default it is 2**24, or no limit if
            there are at most 2**24 candidates.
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
        self._read_points(modulation)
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

    def _evaluate(self, h: Tensor, snr: Tensor, real_dtype: str) -> Tensor:
        alphabet, detector = self._alphabet.value, self._detector.value
        detector.takes_tree(alphabet, xp.shape(h)[-1])
        self._expect_streams(xp.shape(h)[-1])
        traffic = self._draw_traffic(h, real_dtype)
        return error_rate.simulated_error_rate(
            xp, xp.detach(h), xp.detach(snr), alphabet, detector, *traffic
        )


@register_layer
class MLDUnionBound(_PerMatrixLayer):
    """Union bound on the bit error rate of maximum-likelihood detection, for each matrix.

    It sums `Q(‖H (x - x')‖ / sqrt(2 no))` over all pairs of symbol vectors, each weighted by the
    share of bits in which they differ, and averages over `x`. The noise variance is `no = N_t / ρ`.
    The bound is tight at a high SNR, and can exceed 1 at a low one. It is differentiable, so it
    serves as a loss.

    Call it as `layer(h)` or `layer(h, snr_db=...)`, with `h` [..., N_r, N_t]. It returns [...].

    Args:
        modulation: "bpsk", "qpsk", "qam16", "qam64" and so on to "qam4096", or a list of complex
            points.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. It may be a variable, or be
            given in the call instead.
        layout: "matrix" for the axes above, or "sionna" for Sionna's OFDM channel [batch,
            num_rx, N_r, num_tx, N_t, symbols, subcarriers]. The antennas of all its
            transmitters count as one array. By default "matrix", with a warning if `h` has
            seven axes.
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
        self._read_points(modulation)

    @xp.untraced
    def _difference_halves(self, num_streams: int) -> Any:
        return difference_halves(self._alphabet.value, num_streams)

    def _evaluate(self, h: Tensor, snr: Tensor, real_dtype: str) -> Tensor:
        return error_rate.union_bound(
            xp, h, snr, self._difference_halves(xp.shape(h)[-1]), real_dtype
        )


@register_layer
class MLDetection(_DetectingLayer):
    """Maximum-likelihood detection of the symbols `x` in `y = H x + n`.

    Call it as `layer(y, h)` or `layer([y, h])`, with `y` [..., N_r] and `h` [..., N_r, N_t]. It
    returns point indices [..., N_t], or bits or LLRs [..., N_t, bits].

    Args:
        modulation: "bpsk", "qpsk", "qam16", "qam64" and so on to "qam4096", or a list of complex
            points. Points that are a variable get their gradient.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. It may be a variable, or be
            given in the call instead. Only LLRs need it, for the noise variance `N_t / ρ`.
        output: "symbol" for point indices, "bit" for their bits, or "llr" for the bits' `log
            P(1) / P(0)`, which is differentiable.
        method: For LLRs, "app" sums the likelihoods of all candidates. "maxlog" takes the
            largest, which is far faster.
        llr_clip: LLRs are exact up to this size, and are cut there. A clip makes the tree
            search faster. Sionna's K-best detector and LDPC decoder both use 20.
        search: "tree" is a compiled search for max-log results on square QAM and PAM, with up
            to 16 streams. "tensor" tries every candidate vector, up to 2**24 of them. "auto"
            takes the faster of those that can run.
        max_nodes: The tree search's budget for each vector. Vectors that exceed it get the best
            result found, and a warning counts them. By default it is 2**24, or no limit if
            there are at most 2**24 candidates.
        layout: "matrix" for the axes above, which is the default. "sionna" for those of
            Sionna's `OFDMChannel`. The batch axes of the result are then [batch, num_rx,
            symbols, subcarriers].
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> y = np.array([[0.6 - 0.8j, -0.7 + 0.6j]], np.complex64)
        >>> h = np.eye(2, dtype=np.complex64)[None]
        >>> np.asarray(layers.MLDetection("qpsk")(y, h)).tolist()
        [[1, 2]]
    """

    _INPUT_NAMES = ("y", "h")
    _FORMAT_VERSION = 2  # With llr_clip, search and max_nodes.

    def __init__(
        self,
        modulation: Modulation = "qpsk",
        snr_db: float | TensorLike | None = None,
        *,
        output: Output = "symbol",
        method: Method = "app",
        llr_clip: float | None = None,
        search: Search = "auto",
        max_nodes: int | None = None,
        layout: Layout | None = None,
        **kwargs: Unpack[LayerOptions],
    ) -> None:
        super().__init__(snr_db, layout, **kwargs)
        options = checked_options(llr_clip, search, max_nodes)
        self._remember_arguments(
            modulation=saved_modulation(modulation), output=output, method=method, **options
        )
        self._alphabet = Untracked(loaded_alphabet(self.modulation))
        self._points = Untracked(modulation if is_variable(modulation) else self._alphabet.value)
        self._detector = Untracked(checked_detector(output, method, **options))
        self._expect_streams(None)

    def get_config(self) -> dict[str, Any]:
        """The layer's arguments as JSON data, which Keras saves with a model.

        Returns:
            A dict that `from_config` takes, on either backend.
        """
        config = super().get_config()
        if is_variable(self._points.value):  # Training has moved the points.
            config["modulation"] = saved_modulation(self._points.value)
        return config

    def _require_tensors(self, given: dict[str, Any]) -> None:
        y, h = self._y_and_h(given.get("y"), given.get("h"))
        super()._require_tensors({"y": y, "h": h})

    @staticmethod
    def _y_and_h(y: Any, h: Any) -> tuple[Any, Any]:
        if h is None and not (isinstance(y, list | tuple) and len(y) == 2):
            raise ValueError("MLDetection must be called with both y and h, got one input.")
        return (y[0], y[1]) if h is None else (y, h)

    def call(self, y: Numbers, h: Numbers | None = None, snr_db: Reals | None = None) -> Tensor:
        """Detect the symbols in received vectors. Calling the layer runs this.

        Args:
            y: The received vectors [..., N_r], or the pair `[y, h]`.
            h: The channel matrices, [..., N_r, N_t].
            snr_db: The mean SNR on each receive antenna in decibels, in place of the layer's own.
                Its axes line up with the first axes of the input, so [batch] gives each example its
                own.

        Returns:
            Point indices [..., N_t], or bits or LLRs [..., N_t, bits].
        """
        return xp.run(self._detect, *self._y_and_h(y, h), snr_db)

    def _detect(self, y: Tensor, h: Tensor, snr_db: Any) -> Tensor:
        real_dtype, (y, h) = self._complex_inputs(y=y, h=h)
        if self._layout == "sionna":
            self._require_grid(xp.shape(y), xp.shape(h))
            y = rearrange(y, "batch receiver rx ... -> batch receiver ... rx")
        h, no = arguments.channel_matrices(xp, h, self._layout), None
        if self._detector.value.output == "llr":
            batch = arguments.common_batch(xp, y=(y, 1), h=(h, 2))
            no = xp.shape(h)[-1] / self._linear_snr(snr_db, batch, real_dtype, h)
        self._expect_streams(xp.shape(h)[-1])
        points = points_of(xp, native(self._points.value))
        return detect(xp, self._detector.value, points, y, h, no=no)

    @staticmethod
    def _require_grid(y: Any, h: Any) -> None:
        if len(y) != 5:
            raise ValueError(
                "y must have the shape [batch, num_rx, N_r, symbols, subcarriers] to fit h of "
                f"shape {arguments.format_shape(h)}, got {arguments.format_shape(y)}."
            )

    def compute_output_spec(self, y: Any, h: Any = None, snr_db: Any = None) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            y: The symbolic received vectors, or the pair `[y, h]`.
            h: The symbolic channel.
            snr_db: It does not affect the shape.

        Returns:
            A `KerasTensor`.
        """
        y, h = self._y_and_h(y, h)
        *batch, num_rx_ant, num_streams = self._matrix_shape(h)
        shape = tuple(y.shape)
        if self._layout == "sionna":
            self._require_grid(shape, h.shape)
            shape = tuple(shape[i] for i in (0, 1, 3, 4, 2))
        if not shape or arguments.differ(shape[-1], num_rx_ant):
            raise ValueError(
                f"y must have {num_rx_ant} antennas to fit h of shape {h.shape}, got {y.shape}."
            )
        batch = arguments.broadcast_shape(batch, shape[:-1])
        detector = self._detector.value
        if detector.output == "symbol":
            return keras.KerasTensor((*batch, num_streams), "int32")
        bits = self._alphabet.value.num_bits
        return keras.KerasTensor((*batch, num_streams, bits), symbolic_precision(y, h))
