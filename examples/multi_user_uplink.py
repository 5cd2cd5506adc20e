"""Three users with their own profiles, gains and speeds, on one uplink to 8 antennas."""

import common
import numpy as np
from sionna.phy import config, mapping, mimo, ofdm
from tqdm import tqdm

import cdp_channel as cdp

standard = cdp.CorrelationDelayProfile.standard
# Profile, gain in dB and speed in m/s.
USERS = {
    "near, line of sight": (standard("TDL-D", 30e-9, r_rx=0.9j), 0.0, 1.0),
    "pedestrian": (standard("EPA", r_rx=cdp.decay(0.8, 0.2)), -5.0, 1.5),
    "far, in a car": (standard("EVA", r_rx=-0.5), -10.0, 30.0),
}


def main():
    options = common.parser(__file__, __doc__).parse_args()
    config.seed = 1
    profiles, gains, speeds = zip(*USERS.values(), strict=True)
    model = cdp.CDPChannel(
        profiles,
        num_tx=len(USERS),
        num_rx_ant=8,
        gain_db=gains,
        carrier_frequency=3.5e9,
        min_speed=speeds,
    )
    grid = ofdm.ResourceGrid(
        14,
        48,
        30e3,
        num_tx=len(USERS),
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[2, 11],
    )
    streams = mimo.StreamManagement(np.ones((1, len(USERS)), int), 1)
    source, mapper = mapping.BinarySource(), mapping.Mapper("qam", 2)
    to_grid, channel = ofdm.ResourceGridMapper(grid), cdp.OFDMChannel(model, grid)
    estimate, equalise = ofdm.LSChannelEstimator(grid, "lin"), ofdm.LMMSEEqualizer(grid, streams)
    demap = mapping.Demapper("maxlog", "qam", 2, hard_out=True)
    batch_size, batches = (4, 1) if options.short else (64, 4)
    length = 2 * int(grid.num_data_symbols)

    @common.graph
    def link(no):
        bits = source([batch_size, len(USERS), 1, length])
        y = channel(to_grid(mapper(bits)), no)
        return bits != demap(*equalise(y, *estimate(y, no), no))

    snrs, rates = np.arange(-8, 13, 4), []
    for snr_db in tqdm(snrs):
        no = common.tensor(np.float32(10 ** (-snr_db / 10)))
        rates.append(np.mean([common.to_numpy(link(no)) for _ in range(batches)], (0, 1, 3, 4)))

    print("SNR dB", *(f"{name:>20}" for name in USERS))
    for snr_db, row in zip(snrs, rates, strict=True):
        print(f"{snr_db:6}", *(f"{rate:20.2e}" if rate else f"{'no errors':>20}" for rate in row))
    figure, axes = common.new_figure()
    for name, gain, curve in zip(USERS, gains, np.transpose(rates), strict=True):
        axes.semilogy(snrs, np.where(curve > 0, curve, np.nan), "o-", label=f"{name} ({gain:g} dB)")
    axes.set(xlabel="SNR of the nearest user (dB)", ylabel="Uncoded QPSK bit error rate")
    axes.legend()
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
