"""The drop-in for Sionna's maximum-likelihood detector."""

from __future__ import annotations

from typing import Any, Literal

from sionna.phy.mapping import Constellation

from .. import _checks
from .._array import TensorLike
from .._backends import Precision, Tensor
from .._detection.detect import detect
from .._detection.detector import METHODS, Detector, Method, Search, checked_options
from .._detection.points import points_of
from .._tensors import arguments
from .versions import Block, installed_sionna, xp


class MLDetector(Block):
    """`sionna.phy.mimo.MaximumLikelihoodDetector`, with its arguments, inputs and outputs.

    Call it with `y` [..., N_r], `h` [..., N_r, num_streams], the noise covariance `s`
    [..., N_r, N_r] and optionally a `prior`. Hard decisions with `demapping_method="maxlog"` are
    the jointly most likely vector, and by far the fastest. With "app" each bit or symbol is
    decided on its own posterior. The points of a custom constellation are read at each call, and
    get their gradient. `llr_clip`, `search` and `max_nodes` are as in `ml_detect`.
    """

    def __init__(
        self,
        output: Literal["bit", "symbol"],
        demapping_method: Method,
        num_streams: int,
        constellation_type: Literal["qam", "pam", "custom"] | None = None,
        num_bits_per_symbol: int | None = None,
        constellation: Constellation | None = None,
        hard_out: bool = False,
        precision: Precision | None = None,
        device: str | None = None,
        *,
        llr_clip: float | None = None,
        search: Search = "auto",
        max_nodes: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, device, **kwargs)
        output = _checks.choice("output", output, ("bit", "symbol"))
        maxlog = _checks.choice("demapping_method", demapping_method, METHODS) == "maxlog"
        self._num_streams = _checks.whole_number("num_streams", num_streams)
        if constellation is None:
            constellation_type = _checks.choice(
                "constellation_type", constellation_type, ("qam", "pam")
            )
            num_bits_per_symbol = _checks.whole_number(
                "num_bits_per_symbol", num_bits_per_symbol, maximum=12
            )
        self._constellation = Constellation.check_or_create(
            constellation_type=constellation_type,
            num_bits_per_symbol=num_bits_per_symbol,
            constellation=constellation,
            **installed_sionna.options(precision, device),
        )
        is_custom = self._constellation.constellation_type == "custom"
        points = points_of(xp, self._constellation()).alphabet
        self._fixed_alphabet = None if is_custom else points
        soft_output = {"bit": "llr", "symbol": "logit"}[output]
        if llr_clip is not None and output == "symbol" and not hard_out:
            raise ValueError(f"llr_clip needs output='bit', as logits are no LLRs, got {llr_clip}.")
        options = checked_options(llr_clip, search, max_nodes)
        self._detector = Detector(
            output=output if hard_out else soft_output, maxlog=maxlog, **options
        )
        self._detector.takes_tree(points, self._num_streams)

    @property
    def constellation(self) -> Constellation:
        """The Sionna `Constellation` in use."""
        return self._constellation

    def call(
        self, y: TensorLike, h: TensorLike, s: TensorLike, prior: TensorLike | None = None
    ) -> Tensor:
        return xp.run(self._detect, y, h, s, prior, self._fixed_alphabet or self._constellation())

    def _detect(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor, points: Any) -> Tensor:
        real_dtype, (y, h, s) = arguments.complex_tensors(xp, y=y, h=h, s=s)
        shape = xp.shape(arguments.channel_matrices(xp, h, "matrix"))
        if shape[-1] != self._num_streams:
            raise ValueError(
                f"h must have the shape [..., N_r, {self._num_streams}] for num_streams="
                f"{self._num_streams}, got {arguments.format_shape(shape)}."
            )
        prior = None if prior is None else xp.asarray(prior, real_dtype, h)
        return detect(xp, self._detector, points_of(xp, points), y, h, s=s, prior=prior)
