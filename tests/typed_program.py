"""A user's program, which is checked by mypy and never run. Each marked line has one slip."""

import numpy as np

import cdp_channel as cdp
from cdp_channel import layers

profile = cdp.CorrelationDelayProfile.standard("TDL-A", 100e-9, r_rx=cdp.decay(0.9, 0.1))
h = np.ones((8, 4, 2), complex)

channel = cdp.CDPChannel(profile, num_rx_ant=4, max_doppler_frequency=[5, 50], doppler="flat")
model = cdp.TDL("C", 300e-9, 3.5e9, min_speed=3.0, r_tx=[0.5] * 24)
a, tau = cdp.sample_cir(profile, 8, rx_array=cdp.Panel(2, 2), precision="double")
fading = layers.CDPFading(profile, 4, 10.0, gain_db=-3, name="fading")
llr = cdp.ml_detect(h[..., 0], h, "qam16", 0.1, output="llr", method="maxlog")
bandwidth: float = channel.coherence_bandwidth()

cdp.CDPChannel(profile, num_rx_ants=4)  # error: call-arg
cdp.TDL("C", 300e-9, 3.5e9, min_sped=3.0)  # error: call-arg
cdp.sample_cir(profile, max_dopler_frequency=50)  # error: call-arg
layers.CDPFading(profile, 4, 10.0, gain=-3)  # error: call-arg
profile.replace(r_rxx=0.5)  # error: call-arg

cdp.CDPChannel(profile, doppler="jake")  # error: arg-type
cdp.TDL("F", 300e-9, 3.5e9)  # error: arg-type
cdp.sample_cir(profile, precision="float32")  # error: arg-type
layers.CDPFading(profile, 4, 10.0, layout="ofdm")  # error: arg-type
cdp.ml_detect(h[..., 0], h, "qam16", output="bits")  # error: arg-type
cdp.fit_cir(a, tau, mapping="kronecker")  # error: arg-type
cdp.CDPChannel("EPA")  # error: arg-type
