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
        return xp.run(lambda *inputs: self._evaluate(*self._matrices_and_snr(*inputs)), h, snr_db)

    def compute_output_spec(self, h: Any, snr_db: Any = None) -> Any:
        return keras.KerasTensor(self._matrix_shape(h)[:-2], symbolic_precision(h))


@register_layer
class Capacity(_PerMatrixLayer):
    """The capacity in bit/s/Hz of each matrix in `h` [..., N_r, N_t]. See `cdp_channel.capacity`.

    Call it as `layer(h)` or `layer(h, snr_db=...)`.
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
class MLDBitErrorRate(_PerMatrixLayer, RandomLayer):
    """The simulated bit error rate of maximum-likelihood detection, for each matrix in `h`.

    It sends `num_symbols` random vectors with noise over each matrix. It has no gradient; train
    on `MLDUnionBound`.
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
        self._remember_arguments(
            num_symbols=self._num_symbols, search=detector.search, max_nodes=detector.max_nodes
        )

    @xp.untraced
    def _draw_traffic(self, h: Tensor, real_dtype: str) -> tuple[Tensor, Tensor]:
        return error_rate.draw_traffic(self._random(h), xp.shape(h), self._num_symbols, real_dtype)

    def _evaluate(self, h: Tensor, snr: Tensor, real_dtype: str) -> Tensor:
        alphabet, detector = self._alphabet.value, self._detector.value
        detector.takes_tree(alphabet, xp.shape(h)[-1])
        traffic = self._draw_traffic(h, real_dtype)
        return error_rate.simulated_error_rate(
            xp, xp.detach(h), xp.detach(snr), alphabet, detector, *traffic
        )


@register_layer
class MLDUnionBound(_PerMatrixLayer):
    """A differentiable upper bound on that error rate, for each matrix in `h`, to use as a loss.

    It is the union bound with the exact pairwise error probability, and exceeds 1 at a low SNR.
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
class MLDetection(LinkLayer):
    """Maximum-likelihood detection. See `cdp_channel.ml_detect` for the keywords.

    Call it as `layer(y, h)` or `layer([y, h])`. LLRs need `snr_db`, from which the noise variance
    is `N_t / ρ`. With `layout="sionna"`, `y` is [batch, num_rx, N_r, symbols, subcarriers] and the
    result is [batch, num_rx, symbols, subcarriers, streams], and then bits if any.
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

    def get_config(self) -> dict[str, Any]:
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
