"""The detectors on a resource grid."""

import numpy as np
import pytest
from reference import gaussian
from sionna.phy import mimo, nr, ofdm
from stack import numpy, tensor

import cdp_channel as cdp


@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("prior", [False, True])
def test_the_detectors_equal_sionnas(output, prior):
    rng, streams = np.random.default_rng(0), mimo.StreamManagement(np.ones((1, 2), int), 1)
    grid = ofdm.ResourceGrid(
        3, 4, 30e3, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1]
    )
    inputs = [gaussian(rng, 2, 1, 3, *axes, 3, 4, dtype=np.complex64) for axes in ((), (2, 1))]
    inputs += [rng.normal(size=(2, 2, 1, *((16,) if output == "bit" else (8, 4))))] * prior
    kinds = (
        (cdp.OFDMMLDetectorWithPrior, ofdm.MaximumLikelihoodDetectorWithPrior)
        if prior
        else (cdp.OFDMMLDetector, ofdm.MaximumLikelihoodDetector)
    )
    ours, theirs = (
        numpy(kind(output, "app", grid, streams, "qam", 2)(*map(tensor, [*inputs, 0.05, 0.3])))
        for kind in kinds
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def test_a_pusch_link_decodes():
    settings = nr.PUSCHConfig()
    settings.carrier.n_size_grid, settings.num_antenna_ports, settings.num_layers = 2, 2, 2
    transmitter = nr.PUSCHTransmitter(settings)
    grid, streams = transmitter.resource_grid, mimo.StreamManagement(np.ones((1, 1), int), 2)
    detector = cdp.OFDMMLDetector(
        "bit", "maxlog", grid, streams, "qam", settings.tb.num_bits_per_symbol
    )
    receiver = nr.PUSCHReceiver(transmitter, mimo_detector=detector, stream_management=streams)
    channel = cdp.OFDMChannel(cdp.TDL("A", 3e-8, 3.5e9, num_rx_ant=4, num_tx_ant=2), grid)
    (x, bits), no = transmitter(2), tensor(np.float32(0.003))
    assert (numpy(receiver(channel(x, no), no)) == numpy(bits)).all()
