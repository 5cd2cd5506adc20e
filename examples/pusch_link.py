"""A 5G uplink on Sionna's own PUSCH transmitter and receiver, with four layers of 64-QAM."""

from functools import partial

import common
import numpy as np
from sionna.phy import mimo, nr, ofdm

import cdp_channel as cdp

LAYERS, BITS = 4, 6
DETECTORS = {
    "LMMSE": partial(ofdm.LinearDetector, "lmmse", "bit", "maxlog"),
    "K-best, k = 64": partial(ofdm.KBestDetector, "bit", LAYERS, 64),
    "exact ML": partial(cdp.OFDMMLDetector, "bit", "maxlog", llr_clip=20.0),
}


def make_transmitter():
    settings = nr.PUSCHConfig()
    settings.carrier.subcarrier_spacing, settings.carrier.n_size_grid = 30, 1
    settings.num_antenna_ports = settings.num_layers = LAYERS
    settings.dmrs.dmrs_port_set = list(range(LAYERS))
    settings.tb.mcs_index = 24  # 64-QAM at a rate of 0.75
    return nr.PUSCHTransmitter(settings)


def make_link(detector, model):
    transmitter, streams = make_transmitter(), mimo.StreamManagement(np.ones((1, 1), int), LAYERS)
    grid = transmitter.resource_grid
    channel = cdp.OFDMChannel(model, grid, return_channel=True)
    detect = detector(grid, streams, constellation_type="qam", num_bits_per_symbol=BITS)
    receiver = nr.PUSCHReceiver(transmitter, "perfect", detect, stream_management=streams)

    def link(batch_size, snr_db):
        no = LAYERS * 10 ** (-snr_db / 10)
        x, bits = transmitter(batch_size)
        y, h = channel(x, no)
        return bits, receiver(y, no, h)

    return common.graph(link)


def main():
    options = common.parser(__file__, __doc__).parse_args()
    snrs = [24] if options.short else np.arange(19, 30, 2)
    batch_size, slots = (2, 2) if options.short else (16, 64)
    links = {name: partial(make_link, detector) for name, detector in DETECTORS.items()}
    model = cdp.TDL("C", 300e-9, 3.5e9, min_speed=3.0, num_rx_ant=4, num_tx_ant=LAYERS, r_rx=0.3)
    result = cdp.sweep_link(
        links, model, snrs, batch_size=batch_size, max_examples=slots, progress=True
    )
    print(result)  # Each detector has met the same channels.

    figure, axes = common.new_figure()
    cdp.plots.error_rate(result, axes).set_xlabel(common.SNR_LABEL)
    axes.set_title("PUSCH, 4 layers of 64-QAM, TDL-C, known channel")
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
