"""Maximum-likelihood detection as a layer."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import keras
import numpy as np
from einops import rearrange

from .. import _checks
from .._array import Numbers, Reals, TensorLike
from .._backends import Tensor
from .._detection.detect import detect
from .._detection.detector import Method, Output, Search, checked_detector, checked_options
from .._model.constellations import Modulation
from .._tensors import arguments
from .._tensors.arguments import Layout
from ._base import LayerOptions, Untracked, register_layer, symbolic_precision, xp
from ._modulation import ModulatedLayer

if TYPE_CHECKING:
    from typing_extensions import Unpack  # In `typing` from Python 3.11 on.


# A layer that has not seen its input yet assumes this many streams.
_USUAL_STREAMS = 4


class DetectingLayer(ModulatedLayer):
    """A layer that may need the tree search, which XLA cannot call.

    With a GPU, Keras compiles a TensorFlow model by XLA unless a layer clears `supports_jit`.
    """

    _detector: Untracked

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


@register_layer
class MLDetection(DetectingLayer):
    """Maximum-likelihood detection of the symbols `x` in `y = H x + n`.

    Call it as `layer(y, h)` or `layer([y, h])`, with `y` [..., N_r] and `h` [..., N_r, N_t]. It
    returns point indices [..., N_t], or bits or LLRs [..., N_t, bits].

    Args:
        modulation: "bpsk", "qpsk", "qam16", "qam64" and so on to "qam4096", or a list of complex
            points. Points that are a variable get their gradient.
        snr_db: ρ in decibels, the mean SNR on each receive antenna. It may be a variable, or be
            given in the call instead. Only LLRs need it, for the noise variance `streams / ρ`.
            The streams are the columns of `h`. The call also takes that variance as `no`.
        output: "symbol" for point indices, "bit" for their bits, or "llr" for the bits' `log
            P(1) / P(0)`, which is differentiable.
        method: For LLRs, "app" sums the likelihoods of all candidates. "maxlog" takes the
            largest, which is far faster.
        llr_clip: LLRs are exact up to this size, and are cut there. A clip makes the tree
            search faster. Sionna's K-best detector and LDPC decoder both use 20.
        search: "tree" is a compiled search for max-log results on square QAM and PAM, with up
            to 16 streams. "tensor" tries every candidate vector, up to 2**24 of them. "auto"
            takes the faster of those that can run.
        max_nodes: A budget for the tree search of each vector. Those that exceed it get the best
            result found, and a warning counts them. By default every result is exact, and a
            vector that takes more than 2**30 nodes is an error.
        layout: "matrix" for the axes above, which is the default. "sionna" for those of
            Sionna's `OFDMChannel`. The batch axes of the result are then [batch, num_rx,
            symbols, subcarriers].
        **kwargs: Those of any Keras layer, such as `name`.

    Examples:
        >>> import keras
        >>> import numpy as np
        >>> from cdp_channel import layers
        >>> y = np.array([[0.6 - 0.8j, -0.7 + 0.6j]], np.complex64)
        >>> h = np.eye(2, dtype=np.complex64)[None]
        >>> keras.ops.convert_to_numpy(layers.MLDetection("qpsk")(y, h)).tolist()
        [[1, 2]]
    """

    _INPUT_NAMES = ("y", "h")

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
        self._set_modulation(modulation)
        self._remember_arguments(output=output, method=method, **options)
        self._detector = Untracked(checked_detector(output, method, **options))
        self._expect_streams(None)

    def _require_tensors(self, given: dict[str, Any]) -> None:
        y, h = self._y_and_h(given.get("y"), given.get("h"))
        super()._require_tensors({"y": y, "h": h})

    @staticmethod
    def _y_and_h(y: Any, h: Any) -> tuple[Any, Any]:
        if h is None and not (isinstance(y, list | tuple) and len(y) == 2):
            raise ValueError("MLDetection must be called with both y and h, got one input.")
        return (y[0], y[1]) if h is None else (y, h)

    def call(
        self,
        y: Numbers,
        h: Numbers | None = None,
        snr_db: Reals | None = None,
        points: Numbers | None = None,
        no: Reals | None = None,
    ) -> Tensor:
        """Detect the symbols in received vectors. Calling the layer runs this.

        Args:
            y: The received vectors [..., N_r], or the pair `[y, h]`.
            h: The channel matrices, [..., N_r, N_t].
            snr_db: The mean SNR on each receive antenna in decibels, in place of the layer's own.
                Its axes line up with the first axes of the input, so [batch] gives each example its
                own.
            points: Complex [points], in place of the layer's own and as many, such as those that a
                `Mapper` returns.
            no: The variance of the complex noise on each receive antenna, in place of any SNR. Its
                axes line up in the same way.

        Returns:
            Point indices [..., N_t], or bits or LLRs [..., N_t, bits].
        """
        return xp.run(self._detect, *self._y_and_h(y, h), snr_db, points, no)

    def _detect(self, y: Tensor, h: Tensor, snr_db: Any, points: Tensor, no: Any) -> Tensor:
        real_dtype, (y, h) = self._complex_inputs(y=y, h=h)
        if self._layout == "sionna":
            self._require_grid(xp.shape(y), xp.shape(h))
            y = rearrange(y, "batch receiver rx ... -> batch receiver ... rx")
        h, variance = arguments.channel_matrices(xp, h, self._layout), None
        if self._detector.value.output == "llr":
            batch = arguments.common_batch(xp, y=(y, 1), h=(h, 2))
            variance = self._noise_variance(snr_db, no, xp.shape(h)[-1], batch, real_dtype, h)
        self._expect_streams(xp.shape(h)[-1])
        return detect(xp, self._detector.value, self._points_for(points), y, h, no=variance)

    @xp.untraced
    def _check_noise(self, no: Any) -> None:
        if (value := xp.value_at_hand(no)) is not None and np.any(np.asarray(value) <= 0):
            _checks.positive("no", np.min(value))

    @staticmethod
    def _require_grid(y: Any, h: Any) -> None:
        if len(y) != 5:
            raise ValueError(
                "y must have the shape [batch, num_rx, N_r, symbols, subcarriers] to fit h of "
                f"shape {arguments.format_shape(h)}, got {arguments.format_shape(y)}."
            )

    def compute_output_spec(
        self, y: Any, h: Any = None, snr_db: Any = None, points: Any = None, no: Any = None
    ) -> Any:
        """The shape and type that a call gives, which Keras asks for as it builds a model.

        Args:
            y: The symbolic received vectors, or the pair `[y, h]`.
            h: The symbolic channel.
            snr_db: It does not affect the shape.
            points: Nor do these.
            no: Nor does this.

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
