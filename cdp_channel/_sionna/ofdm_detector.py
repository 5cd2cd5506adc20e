"""Drop-ins for Sionna's maximum-likelihood detectors on a resource grid."""

from __future__ import annotations

from typing import Any, Literal

from sionna.phy import ofdm
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import StreamManagement

from .._backends import Precision
from .._detection.detector import Method, Search
from .detector import MLDetector
from .versions import installed_sionna


class _OnResourceGrid:
    """The constructor of both. Sionna's own base classes sort the grid into vectors and back."""

    def __init__(
        self,
        output: Literal["bit", "symbol"],
        demapping_method: Method,
        resource_grid: ofdm.ResourceGrid,
        stream_management: StreamManagement,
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
        options = installed_sionna.options(precision, device)
        detector = MLDetector(
            output,
            demapping_method,
            stream_management.num_streams_per_rx,
            constellation_type,
            num_bits_per_symbol,
            constellation,
            hard_out,
            llr_clip=llr_clip,
            search=search,
            max_nodes=max_nodes,
            **options,
            **kwargs,
        )
        if isinstance(self, ofdm.OFDMDetectorWithPrior):
            options.update(constellation_type=None, num_bits_per_symbol=None)
            options.update(constellation=detector.constellation)
        grid = output.strip().lower(), resource_grid, stream_management
        super().__init__(detector, *grid, **options)  # type: ignore[call-arg]


class OFDMMLDetector(_OnResourceGrid, ofdm.OFDMDetector):
    """Exact MIMO detection on a resource grid, in place of `ofdm.MaximumLikelihoodDetector`.

    It runs an `MLDetector` on every resource element that carries data. Call it with:

    - `y` [batch, num_rx, N_r, symbols, fft_size], the received grid;
    - `h_hat` [batch, num_rx, N_r, num_tx, streams, symbols, effective subcarriers], the channel;
    - `err_var`, the variance of the error of `h_hat`, which broadcasts to its shape;
    - `no`, the noise variance, as one number or [batch, num_rx, N_r] or its first axes.

    For the output "bit" it returns LLRs or bits [batch, num_tx, streams, data bits]. For "symbol"
    it returns logits [batch, num_tx, streams, data symbols, points], or point indices.

    Args:
        output: "bit" for results on bits, or "symbol" for results on constellation points.
        demapping_method: "app" sums the likelihoods of all candidates. "maxlog" takes the
            largest, which is far faster.
        resource_grid: A Sionna `ResourceGrid`.
        stream_management: A Sionna `StreamManagement`. Streams that are meant for other
            receivers count as noise.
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
            search faster. Sionna's K-best detector and LDPC decoder both use 20.
        search: "tree" is a compiled search for max-log results on square QAM and PAM, with up
            to 16 streams. "tensor" tries every candidate vector, up to 2**24 of them. "auto"
            takes the faster of those that can run.
        max_nodes: A budget for the tree search of each vector. Those that exceed it get the best
            result found, and a warning counts them. By default every result is exact, and a
            vector that takes more than 2**30 nodes is an error.
        **kwargs: Those of Sionna's `Block`.

    Examples:
        >>> import numpy as np
        >>> from sionna.phy import mimo, ofdm
        >>> import cdp_channel as cdp
        >>> grid = ofdm.ResourceGrid(2, 12, 30e3, num_streams_per_tx=2)
        >>> streams = mimo.StreamManagement(np.ones((1, 1), int), 2)
        >>> model = cdp.TDL("A", 100e-9, 3.5e9, num_rx_ant=4, num_tx_ant=2)
        >>> channel = cdp.OFDMChannel(model, grid, return_channel=True)
        >>> y, h = channel(np.ones((8, 1, 2, 2, 12), np.complex64), 0.1)
        >>> detector = cdp.OFDMMLDetector("bit", "maxlog", grid, streams, "qam", 2)
        >>> tuple(detector(y, h, 0.0, 0.1).shape)
        (8, 1, 2, 48)
    """


class OFDMMLDetectorWithPrior(_OnResourceGrid, ofdm.OFDMDetectorWithPrior):
    """`OFDMMLDetector` with priors, in place of `ofdm.MaximumLikelihoodDetectorWithPrior`.

    It runs an `MLDetector` on every resource element that carries data. Call it with:

    - `y` [batch, num_rx, N_r, symbols, fft_size], the received grid;
    - `h_hat` [batch, num_rx, N_r, num_tx, streams, symbols, effective subcarriers], the channel;
    - `prior`, LLRs or logits in the shape of the soft output, such as a decoder's feedback;
    - `err_var`, the variance of the error of `h_hat`, which broadcasts to its shape;
    - `no`, the noise variance, as one number or [batch, num_rx, N_r] or its first axes.

    For the output "bit" it returns LLRs or bits [batch, num_tx, streams, data bits]. For "symbol"
    it returns logits [batch, num_tx, streams, data symbols, points], or point indices.

    Args:
        output: "bit" for results on bits, or "symbol" for results on constellation points.
        demapping_method: "app" sums the likelihoods of all candidates. "maxlog" takes the
            largest, which is far faster.
        resource_grid: A Sionna `ResourceGrid`.
        stream_management: A Sionna `StreamManagement`. Streams that are meant for other
            receivers count as noise.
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

    Examples:
        >>> import numpy as np
        >>> from sionna.phy import mimo, ofdm
        >>> import cdp_channel as cdp
        >>> grid = ofdm.ResourceGrid(2, 12, 30e3, num_streams_per_tx=2)
        >>> streams = mimo.StreamManagement(np.ones((1, 1), int), 2)
        >>> model = cdp.TDL("A", 100e-9, 3.5e9, num_rx_ant=4, num_tx_ant=2)
        >>> channel = cdp.OFDMChannel(model, grid, return_channel=True)
        >>> y, h = channel(np.ones((8, 1, 2, 2, 12), np.complex64), 0.1)
        >>> detector = cdp.OFDMMLDetectorWithPrior("bit", "maxlog", grid, streams, "qam", 2)
        >>> prior = np.zeros((8, 1, 2, 48), np.float32)
        >>> tuple(detector(y, h, prior, 0.0, 0.1).shape)
        (8, 1, 2, 48)
    """
