"""A 5G uplink on Sionna's own PUSCH transmitter and receiver, with four layers of 64-QAM."""

import time

import common
import numpy as np
from sionna.phy import config, mimo, nr, ofdm
from tqdm import tqdm

import cdp_channel as cdp

LAYERS, BITS = 4, 6


def make_transmitter():
    settings = nr.PUSCHConfig()
    settings.carrier.subcarrier_spacing, settings.carrier.n_size_grid = 30, 1
    settings.num_antenna_ports = settings.num_layers = LAYERS
    settings.dmrs.dmrs_port_set = list(range(LAYERS))
    settings.tb.mcs_index = 24  # 64-QAM at a rate of 0.75
    return nr.PUSCHTransmitter(settings)


def make_links(batch_size):
    """For each detector, a function from the noise variance to the bits that came out wrong."""
    transmitter, streams = make_transmitter(), mimo.StreamManagement(np.ones((1, 1), int), LAYERS)
    grid, points = (
        transmitter.resource_grid,
        {"constellation_type": "qam", "num_bits_per_symbol": BITS},
    )
    model = cdp.TDL("C", 300e-9, 3.5e9, min_speed=3.0, num_rx_ant=4, num_tx_ant=LAYERS, r_rx=0.3)
    channel = cdp.OFDMChannel(model, grid, normalize_channel=True, return_channel=True)
    detectors = {
        "LMMSE": ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, **points),
        "K-best, k = 64": ofdm.KBestDetector("bit", LAYERS, 64, grid, streams, **points),
        "exact ML": cdp.OFDMMLDetector("bit", "maxlog", grid, streams, **points, llr_clip=20.0),
    }

    def make(detector):
        receiver = nr.PUSCHReceiver(transmitter, "perfect", detector, stream_management=streams)

        def link(no):
            x, bits = transmitter(batch_size)
            y, h = channel(x, no)
            return bits != receiver(y, no, h)

        return common.graph(link)

    return {name: make(detector) for name, detector in detectors.items()}


def main():
    options = common.parser(__file__, __doc__).parse_args()
    snrs = np.array([24.0]) if options.short else np.arange(19, 30, 2.0)
    batch_size, batches = (2, 1) if options.short else (16, 4)
    figure, axes = common.new_figure()
    print(
        f"Block error rate over {batch_size * batches} slots\n{'SNR dB':15}",
        *(f"{s:6g}" for s in snrs),
    )
    for name, link in make_links(batch_size).items():
        config.seed, rates, start = 1, [], time.perf_counter()  # Each meets the same channels.
        for snr_db in tqdm(snrs, name, leave=False):
            no = common.tensor(np.float32(LAYERS / 10 ** (snr_db / 10)))
            rates.append(np.mean([common.to_numpy(link(no)).any(-1) for _ in range(batches)]))
        print(
            f"{name:15}",
            *(f"{rate:6.3f}" for rate in rates),
            f" {time.perf_counter() - start:.0f} s",
        )
        axes.semilogy(snrs, [rate or np.nan for rate in rates], "o-", label=name)
    axes.set(xlabel=common.SNR_LABEL, ylabel="Block error rate", ylim=(7e-3, 1.2))
    axes.set_title("PUSCH, 4 layers of 64-QAM, TDL-C, known channel")
    axes.legend()
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
