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
    """`sionna.phy.ofdm.MaximumLikelihoodDetector`. Call it with `y, h_hat, err_var, no`."""


class OFDMMLDetectorWithPrior(_OnResourceGrid, ofdm.OFDMDetectorWithPrior):
    """`ofdm.MaximumLikelihoodDetectorWithPrior`. Call it with `y, h_hat, prior, err_var, no`."""
