"""The drop-in for Sionna's maximum-likelihood detector."""

from __future__ import annotations

from typing import Any, Literal

from sionna.phy.mapping import Constellation

from .. import _checks
from .._array import TensorLike
from .._backends import Precision, Tensor, is_variable
from .._detection.detect import detect
from .._detection.detector import METHODS, Detector, Method, Search, checked_options
from .._detection.points import Points, points_of
from .._tensors import arguments
from .versions import Block, installed_sionna, xp


class MLDetector(Block):
    """Exact MIMO detection, as a drop-in for `sionna.phy.mimo.MaximumLikelihoodDetector`.

    For `y = H x + n` with the noise covariance `S`, a candidate `x` has the likelihood
    `exp(-(y - H x)ᴴ S⁻¹ (y - H x))`. The LLR of a bit is `log P(1) / P(0)`. Call the detector with
    `y` [..., N_r], `h` [..., N_r, num_streams], `s` [..., N_r, N_r] and optionally a `prior`.

    Args:
        output: "bit" for results on bits, or "symbol" for results on constellation points.
        demapping_method: "app" sums the likelihoods of all candidates. "maxlog" takes the
            largest, which is far faster.
        num_streams: The number of symbols that are sent at once.
        constellation_type: "qam", "pam" or "custom".
        num_bits_per_symbol: Such as 4 for 16-QAM. Not needed with a `constellation`.
        constellation: A Sionna `Constellation`. Custom points are read at each call, and get
            their gradient.
        hard_out: Return decisions in place of LLRs or logits. With "maxlog" they are the
            jointly most likely vector. With "app" each bit or symbol is decided on its own
            posterior.
        precision: "single" or "double". By default that of `sionna.phy.config`.
        device: Where the tensors are, such as "cuda:0". Only Sionna 2 takes it.
        llr_clip: LLRs are exact up to this size, and are cut there. A clip makes the tree
            search faster. Sionna's K-best detector and LDPC decoder both use 20. It cuts the
            posterior LLR, which includes the prior. With a prior near the clip, the extrinsic
            LLR `output - prior` therefore vanishes or even changes its sign. An iterative
            receiver should pass None, or the sum of its largest prior and its largest extrinsic
            LLR, such as 40.
        search: "tree" is a compiled search for max-log results on square QAM and PAM, with up
            to 16 streams. "tensor" tries every candidate vector, up to 2**24 of them. "auto"
            takes the faster of those that can run.
        max_nodes: A budget for the tree search of each vector. Those that exceed it get the best
            result found, and a warning counts them. By default every result is exact, and a
            vector that takes more than 2**30 nodes is an error.
        **kwargs: Those of Sionna's `Block`.

    Notes:
        Priors are clipped to ±1e6. If several vectors share a noise covariance, pass it once and
        let it broadcast, so that it is factored only once. One that is not positive definite gives
        NaN, except that hard decisions take a noise of zero. The sizes of the antenna axes may be
        left open by an `input_signature`; `ml_detect`, `capacity` and the layers need them known.
        `ml_detect` describes the two searches.

    Examples:
        >>> import numpy as np
        >>> import cdp_channel as cdp
        >>> detector = cdp.MLDetector("bit", "maxlog", 2, "qam", 2, hard_out=True)
        >>> y = np.array([[0.6 - 0.8j, -0.7 + 0.6j]], np.complex64)
        >>> h = np.eye(2, dtype=np.complex64)[None]
        >>> [[int(bit) for bit in stream] for stream in detector(y, h, 0.1 * h)[0]]
        [[0, 1], [1, 0]]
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
        points = points_of(xp, self._constellation()).read(xp).alphabet
        self._fixed_alphabet = None if is_custom else points
        self._first_lattice = points.lattice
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
        """Detect the symbols in received vectors. Calling the detector runs this.

        Args:
            y: The received vectors, [..., N_r].
            h: The channel matrices, [..., N_r, num_streams].
            s: The noise covariances, [..., N_r, N_r]. The batch axes of all inputs broadcast.
            prior: What is known beforehand. For the output "bit", LLRs [..., num_streams, bits].
                For "symbol", logits [..., num_streams, points].

        Returns:
            For the output "bit", LLRs or bits [..., num_streams, bits]. For "symbol", logits
            [..., num_streams, points] or point indices [..., num_streams].
        """
        return xp.run(self._detect, y, h, s, prior, self._fixed_alphabet or self._constellation())

    def _detect(self, y: Tensor, h: Tensor, s: Tensor, prior: Tensor, points: Any) -> Tensor:
        real_dtype, (y, h, s) = arguments.complex_tensors(xp, y=y, h=h, s=s)
        y, h, s = self._with_antenna_sizes(y, h, s)
        prior = None if prior is None else xp.asarray(prior, real_dtype, h)
        return detect(xp, self._detector, self._points(points), y, h, s=s, prior=prior)

    def _with_antenna_sizes(self, y: Tensor, h: Tensor, s: Tensor) -> list[Tensor]:
        """The inputs, checked. Sizes that a signature leaves open are filled in where known."""
        shape = xp.shape(h)
        if len(shape) < 2 or all(map(xp.is_static, shape[-2:])):
            arguments.channel_matrices(xp, h, "matrix")
        if arguments.differ(shape[-1], self._num_streams):
            raise ValueError(
                f"h must have the shape [..., N_r, {self._num_streams}] for num_streams="
                f"{self._num_streams}, got {arguments.format_shape(shape)}."
            )

        def filled(x: Tensor, last_sizes: list[Any]) -> Tensor:
            sizes, rank = xp.shape(x), len(last_sizes)
            if all(map(xp.is_static, sizes[-rank:])):
                return x
            return xp.reshape(x, [*sizes[:-rank], *last_sizes])

        rows = shape[-2]
        return [filled(y, [rows]), filled(h, [rows, self._num_streams]), filled(s, [rows, rows])]

    def _points(self, given: Any) -> Points:
        """The points of a call. Fixed custom ones keep their lattice while it is being traced."""
        points = points_of(xp, given)
        if points.are_readable or is_variable(stored := self._constellation.points):
            return points
        if xp.value_at_hand(stored) is not None:
            with installed_sionna.outside_graphs():
                return points.on_lattice(points_of(xp, self._constellation()).alphabet.lattice)
        # These may change after tracing, so rely on their lattice only if no other path can run.
        if self._detector.has_fallback(points.alphabet, self._num_streams):
            return points
        return points.on_lattice(self._first_lattice)
