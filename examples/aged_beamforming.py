"""A base station steers its downlink by an uplink estimate, which ages as the user moves."""

import common
import numpy as np
from scipy.special import j0

import cdp_channel as cdp

ANTENNAS, DOPPLER = 8, 30.0  # Hertz: about 9 km/h at 3.5 GHz.


def main():
    options = common.parser(__file__, __doc__).parse_args()
    users, ages = 64 if options.short else 4096, np.arange(0, 21) * 1e-3
    figure, axes = common.new_figure()
    for name, r_tx in {"uncorrelated": 0.0, "from one direction": 0.9 * np.exp(1j)}.items():
        profile = cdp.CorrelationDelayProfile.standard("EPA", r_tx=r_tx)
        channel = cdp.CDPChannel(
            profile, num_tx_ant=ANTENNAS, max_doppler_frequency=DOPPLER, seed=1
        )
        downlink = channel.continuous(users)

        def fade(track):
            """[users, antennas] on the carrier, at the track's time."""
            return common.to_numpy(track(users, 1, 30e3)[0]).sum(5).reshape(users, ANTENNAS)

        estimate = fade(downlink.reversed())
        beams, gains = estimate.conj() / np.linalg.norm(estimate, axis=1, keepdims=True), []
        for age in ages:
            downlink.advance(age - downlink.time)
            gains.append(10 * np.log10(np.mean(np.abs(np.sum(fade(downlink) * beams, 1)) ** 2)))
        print(f"{name:20} {gains[0]:.1f} dB at once, and {gains[10]:.1f} dB after 10 ms")
        axes.plot(1e3 * ages, gains, "o", label=name)
    expected = 1 + (ANTENNAS - 1) * j0(2 * np.pi * DOPPLER * ages) ** 2
    axes.plot(1e3 * ages, 10 * np.log10(expected), "C0", label="closed form")
    axes.set(xlabel="Age of the uplink estimate (ms)", ylabel="Beamforming gain (dB)")
    axes.legend()
    common.save(figure, options.plot)


if __name__ == "__main__":
    main()
