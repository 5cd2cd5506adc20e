"""`mapping="paths"`: what its members keep, its verdict, and its ensemble as a channel."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_mean, gaussian
from stack import COMPILERS, compiled, numpy, tensor

import cdp_channel as cdp
from cdp_channel._fitting.estimate import members

HERTZ = np.r_[-32:0, 1:33] * 625e3
SNRS = np.arange(0.0, 21, 5)


def places(count, seed=0, paths=3):
    """Gains [n, 3, 2, paths] and delays [n, paths] of plane waves, all different at each place."""
    rng = np.random.default_rng(seed)
    rx, tx = (np.exp(1j * rng.uniform(-3, 3, (count, 1, paths)) * np.c_[:n]) for n in (3, 2))
    amplitudes = rng.uniform(0.3, 1, (count, paths)) * np.exp(7j * rng.random((count, paths)))
    delays = np.cumsum(rng.uniform(50e-9, 250e-9, (count, paths)), 1)
    return rx[:, :, None] * (tx * amplitudes[:, None])[:, None], delays - delays[:, :1]


def responses(a, tau, hertz=HERTZ):
    return a @ np.exp(-2j * np.pi * tau[:, None, :, None] * hertz)


def path_matrices(member):
    """Each path's gains, with the phase of its first entry taken out."""
    a = cdp.sample_cir(member, 1, precision="double", seed=0)[0][0, 0, :, 0, :, :, 0]
    return a * np.exp(-1j * np.angle(a[0, 0]))


def fit_of(form, a, tau, noise=0.0, **options):
    if form == "paths":
        return cdp.fit_cir(a, tau, mapping="paths", **options)
    hertz = HERTZ if form == "band" else np.fft.fftfreq(64, 25e-9)
    h = responses(a, tau, hertz)
    h = h + noise**0.5 * gaussian(np.random.default_rng(1), *h.shape)
    if form == "band":
        return cdp.fit_frequency_response(h, hertz, mapping="paths", **options)
    return cdp.fit_cir(np.fft.ifft(h), np.arange(64) * 25e-9, mapping="paths", **options)


@pytest.mark.parametrize(
    ("form", "noise"), [("paths", 0), ("band", 0), ("band", 0.01), ("taps", 0.01)]
)
def test_members_keep_delays_directions_and_powers_and_leave_noise_out(form, noise):
    a, tau = places(200)
    fit = fit_of(form, a, tau + np.linspace(0, 3e-7, 200)[:, None], noise)
    assert fit.ok and isinstance(fit.profile, cdp.Ensemble) and len(fit.profile.profiles) == 200
    assert fit.power == pytest.approx(np.mean(abs(a) ** 2) * 3, rel=0.01)
    assert fit.noise_power == pytest.approx(noise, rel=0.15, abs=1e-6)
    exact = [i for i, member in enumerate(fit.profile.profiles) if member.num_taps == 3]
    assert len(exact) >= 190  # Noise gives a path of its own to about one snapshot in a hundred.
    for index in exact[::10]:
        member, expected = fit.profile.profiles[index], a[index] / fit.power**0.5
        np.testing.assert_allclose(member.delays, tau[index], atol=1e-9)
        if form == "band":  # A member has the power that its snapshot shows in the band.
            in_band = np.mean(abs(responses(a, tau)[index]) ** 2)
            expected *= np.sqrt(in_band / (3 * np.mean(abs(a[index]) ** 2)))
        expected = expected * np.exp(-1j * np.angle(expected[0, 0]))
        np.testing.assert_allclose(path_matrices(member), expected, atol=1e-3 + noise**0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cdp_channel.FitWarning")
@settings(max_examples=20)
@given(
    gaps=st.lists(st.floats(40e-9, 200e-9), min_size=0, max_size=4),
    start=st.floats(-1e-7, 5e-7),
    scale=st.floats(-12, 6),
)
def test_one_snapshot_gives_its_own_paths_at_any_scale_and_timing(gaps, start, scale):
    a, tau = places(1, paths=len(gaps) + 1)[0], np.cumsum([0, *gaps])[None]
    fit = fit_of("band", a * 10**scale, tau + start, align=True)
    np.testing.assert_allclose(fit.profile.profiles[0].delays, tau[0], atol=2e-10)
    assert "one place at rest" in str(fit) and "its only snapshot" in str(fit)


@pytest.mark.parametrize("snr_db", [20, 30, 60])
@pytest.mark.parametrize("name", ["TGn-B", "TGn-D", "EPA"])
def test_taps_that_the_band_cannot_resolve_give_no_paths_far_from_them(name, snr_db):
    truth, hertz = cdp.CorrelationDelayProfile.standard(name), np.r_[-28:0, 1:29] * 312.5e3
    a, tau = cdp.sample_cir(truth, 200, num_rx_ant=2, num_tx_ant=2, seed=0)
    h = responses(a[:, 0, :, 0, :, :, 0], tau[:, 0, 0], hertz)
    h += 10 ** (-snr_db / 20) * gaussian(np.random.default_rng(0), *h.shape)
    fit = cdp.fit_frequency_response(h, hertz, mapping="paths")
    delays, powers = (
        np.concatenate([getattr(member, field) for member in fit.profile.profiles])
        for field in ("delays", "powers")
    )
    assert fit.ok and "timing" not in str(fit)
    error = np.cov(delays, aweights=powers) ** 0.5 - truth.rms_delay_spread
    assert abs(error) < 0.25 / np.ptp(hertz)


def figures(h):
    h = np.moveaxis(h / np.sqrt(np.mean(abs(h) ** 2, (1, 2, 3), keepdims=True)), -1, 1)
    rates = np.stack([reference.log_det_capacity(h, snr) for snr in SNRS], -1)
    return rates.mean((0, 1)), np.quantile(rates, 0.1, (0, 1))


def drawn(ensemble, count):
    a, tau = cdp.sample_cir(ensemble, count, seed=0)
    return responses(a[:, 0, :, 0, :, :, 0], tau[:, 0, 0], HERTZ[::8])


@pytest.mark.slow
def test_a_compact_fit_of_pooled_places_offers_paths_which_hold_at_fresh_places():
    a, tau = places(600, paths=2)
    a[..., 0] *= 4
    with pytest.warns(cdp.FitWarning, match=r"stationary.*mapping='paths' \(--mapping paths\)"):
        cdp.fit_frequency_response(responses(a, tau), HERTZ)
    fit, fresh = fit_of("band", a, tau, 0.01), places(4000, seed=1, paths=2)
    fresh[0][..., 0] *= 4
    for ours, theirs, limit in zip(
        figures(drawn(fit.profile, 4000)),
        figures(responses(*fresh, HERTZ[::8])),
        (0.015, 0.03),
        strict=True,
    ):
        np.testing.assert_allclose(ours, theirs, rtol=limit)
    assert fit.ok and fit.outage_error < 0.05 and fit.selectivity_error < 0.03


@pytest.mark.slow
def test_an_ensemble_stands_in_for_umi_with_dual_polarised_arrays():
    from sionna.phy import channel
    from sionna.phy.channel.tr38901 import AntennaArray, UMi

    terminal = AntennaArray(1, 1, "dual", "VH", "omni", reference.CARRIER)
    station = AntennaArray(1, 2, "dual", "cross", "38.901", reference.CARRIER)
    umi = UMi(reference.CARRIER, "low", terminal, station, "uplink")
    umi.set_topology(*channel.gen_single_sector_topology(1600, 1, "umi"))
    a, tau = map(numpy, umi(1, 1.0))
    fit = cdp.fit_cir(a[:800], tau[:800], mapping="paths", normalize_snapshots=True)
    fresh = responses(a[800:, 0, :, 0, :, :, 0], tau[800:, 0, 0], HERTZ[::8])
    assert fit.ok and all(
        member.powers.sum() == pytest.approx(1) for member in fit.profile.profiles
    )
    np.testing.assert_allclose(figures(drawn(fit.profile, 4000))[0], figures(fresh)[0], rtol=0.01)
    assert "normalize_snapshots" in str(cdp.fit_cir(a[:800], tau[:800], mapping="paths"))


@pytest.mark.slow
def test_a_link_at_rest_keeps_its_fades_and_says_that_it_is_one_place():
    rng, hertz = np.random.default_rng(0), np.arange(128) * 625e3
    h = (1 + 0.92 * np.exp(-2j * np.pi * hertz * 150e-9)) * np.exp(7j * rng.random((120, 1, 1, 1)))
    h = h + 0.01 * gaussian(rng, 120, 3, 1, 128)
    with pytest.warns(cdp.FitWarning, match="too alike.*--mapping paths"):
        assert not cdp.fit_frequency_response(h, hertz).notes
    fit = cdp.fit_frequency_response(h, hertz, mapping="paths")
    assert fit.ok and "describes that place alone" in fit.notes[0] and len(fit.notes) == 1
    np.testing.assert_allclose(fit.profile.profiles[0].powers, [0.54, 0.46], atol=0.01)
    assert "one place" not in str(fit_of("band", *places(100)))


def test_paths_that_do_not_fade_independently_fail():
    # Each path is listed twice, and the two nearly cancel. New phases undo that.
    a, tau = places(400)
    twice = np.concatenate([a, -0.9 * a], -1), np.concatenate([tau, tau], -1)
    with pytest.warns(cdp.FitWarning, match="capacity differs"):
        assert not cdp.fit_cir(*twice, mapping="paths").ok


def test_too_few_different_places_cannot_be_judged():
    a, tau = places(4, paths=4)
    a[::2, ..., 1:] *= 0.01
    with pytest.warns(cdp.FitWarning, match="Too few snapshots"):
        cdp.fit_cir(a, tau, mapping="paths")


FAULTS = {
    "--subcarrier-order fft": lambda h: np.fft.ifftshift(h, -1),
    "--stream-delays 0,-400ns": lambda h: h * np.exp(2j * np.pi * np.outer([0, 4e-7], HERTZ)),
    "--skip-subcarriers": lambda h: h * np.where(HERTZ > 0, 1j, 1),
    "--remove-offset": lambda h: h + 3 - 2j,
    "noise floor": lambda h: gaussian(np.random.default_rng(0), *h.shape),
    "magnitudes": abs,
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", FAULTS)
def test_faults_of_the_data_are_not_taken_for_paths(cause):
    with pytest.warns(cdp.FitWarning, match=cause):
        cdp.fit_frequency_response(FAULTS[cause](responses(*places(150))), HERTZ, mapping="paths")


def test_snapshots_of_noise_alone_are_left_out():
    a, tau = places(200)
    a[::10] = 0
    fit = fit_of("band", a, tau, 0.01)
    assert (
        fit.ok
        and len(fit.profile.profiles) == 180
        and "20 snapshots that hold only noise" in str(fit)
    )


def test_many_snapshots_and_paths_are_thinned_and_keep_their_power_and_spread(monkeypatch):
    monkeypatch.setattr(members, "MAX_MEMBERS", 60)
    a, tau = gaussian(np.random.default_rng(0), 300, 2, 2, 400), np.linspace(0, 1, 400) ** 2 * 1e-6
    fit = cdp.fit_cir(a * np.exp(-tau / 4e-7), tau, mapping="paths")
    assert fit.ok and "Kept 60 of 300 snapshots" in str(fit) and fit.profile.num_taps == 64
    whole = cdp.CorrelationDelayProfile(tau, np.exp(-tau / 2e-7))
    spreads = [member.rms_delay_spread for member in fit.profile.profiles]
    assert np.mean(spreads) == pytest.approx(whole.rms_delay_spread, rel=0.04)


@pytest.fixture(scope="module")
def ensemble():
    return cdp.fit_cir(*places(300), mapping="paths", normalize_snapshots=True).profile


@pytest.mark.parametrize("doppler", ["jakes", "flat", "gaussian", "bell"])
@pytest.mark.parametrize("kind", ["ensemble", "one member", "track", "long"])
def test_with_a_speed_the_paths_have_the_chosen_doppler_spectrum(ensemble, kind, doppler):
    from sionna.phy import ofdm

    profile = ensemble.profiles[0] if kind == "one member" else ensemble
    model = cdp.CDPChannel(profile, max_doppler_frequency=100, doppler=doppler, seed=0)
    steps = 600 if kind == "long" else 8
    if kind == "track":
        track = model.continuous(500)
        a = np.concatenate([numpy(track(500, 4, 1e3)[0]) for _ in range(2)], -1)
    else:
        a = numpy(model(500, steps, 1e3)[0])
    a, lags = a[:, 0, 0, 0, 0], np.r_[0:7, steps - 1]
    expected = reference.doppler_autocorrelation(doppler, lags / 10)
    assert_mean((a[..., lags] * a[..., :1].conj()).sum(1), expected, 1e-5)
    np.testing.assert_allclose(abs(a), abs(a[..., :1]) * np.ones(steps), atol=1e-5)
    # Paths turn independently, so two of them keep no common rate.
    turns = a[..., 1] * a[..., 0].conj() / abs(a[..., 0]) ** 2
    assert_mean(turns[:, 0] * turns[:, 1].conj(), expected[1] ** 2)
    np.testing.assert_allclose(
        numpy(model.cov_mat_time(ofdm.ResourceGrid(7, 4, 1e3)))[:, 0], expected[:7], atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("steps", [6, 2000])
def test_beside_paths_a_line_of_sight_keeps_its_angle(ensemble, steps):
    rician = cdp.CorrelationDelayProfile([0, 1e-7], [1, 1], k_factor=[np.inf, 0])
    mix = cdp.Ensemble([ensemble.profiles[0], rician])
    model = cdp.CDPChannel(mix, max_doppler_frequency=100, los_angle_of_arrival=1.0, seed=0)
    a, _, labels = model(120, steps, 1e3, return_labels=True)
    a, is_rician = numpy(a)[:, 0, 0, 0, 0, 0], numpy(labels["member"])[:, 0, 0] == 1
    hertz = np.angle(a[:, 1] / a[:, 0]) * 1e3 / (2 * np.pi)
    np.testing.assert_allclose(hertz[is_rician], 100 * np.cos(1.0), atol=0.01)
    assert hertz[~is_rician].std() > 50


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["eager", *COMPILERS])
def test_the_blocks_equal_sionnas_on_the_same_paths(ensemble, mode):
    from sionna.phy import channel, ofdm

    grid, x = ofdm.ResourceGrid(3, 8, 120e3), gaussian(np.random.default_rng(0), 4, 1, 2, 3, 8)
    x = tensor(x.astype(np.complex64))

    def model():
        return cdp.CDPChannel(ensemble, max_doppler_frequency=2e3, seed=0)

    ours, taps = cdp.OFDMChannel(model(), grid, return_channel=True), model()
    run = (lambda f: f) if mode == "eager" else (lambda f: compiled(f, mode))
    h, (a, tau) = run(lambda: ours(x))()[1], run(lambda: taps(4, 3, 120e3))()
    expected = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(8, 120e3), a, tau)
    np.testing.assert_allclose(numpy(h), numpy(expected), atol=1e-4)


def test_the_ensemble_works_in_time_in_keras_and_in_a_sweep(ensemble):
    from cdp_channel import layers

    model = cdp.CDPChannel(ensemble, max_doppler_frequency=500, seed=0)
    h = numpy(cdp.GenerateTimeChannel(model, 10e6, 50, -6, 20)(300))
    assert_mean((abs(h) ** 2).sum(-1).mean((1, 2, 3, 4, 5)), 1, 0.02)
    layer = layers.CDPFading.from_config(layers.CDPFading(ensemble, snr_db=0, seed=0).get_config())
    h = numpy(layer(tensor(np.ones((20_000, 2), np.complex64)))[1])
    result = cdp.sweep(ensemble, [12, 30], relative_error=0.1, confidence=0.9999)
    errors = reference.counted_errors(np.random.default_rng(0), h, cdp.constellation("qpsk"), 12)
    assert_mean(
        errors, result["ber"][0, 0], np.ptp([result["ber_low"], result["ber_high"]], 0)[0, 0] / 2
    )
    assert 0 < result["ber"][0, 1] < result["ber"][0, 0] / 10


def test_it_is_saved_and_the_stored_sample_opens(ensemble, tmp_path):
    cdp.save_profile(ensemble, tmp_path / "places.json")
    assert (
        cdp.load_profile(tmp_path / "places.json")
        == ensemble
        == pickle.loads(pickle.dumps(ensemble))
    )
    with pytest.raises(ValueError, match=r"must be saved as \.json"):
        cdp.save_profile(ensemble, tmp_path / "places.csv")
    path = Path(__file__).parents[1] / "samples" / "ensemble_v1_paths_v3.json"
    (member,) = cdp.load_profile(path).profiles
    np.testing.assert_allclose(path_matrices(member)[:, 0], [[0.8, 0.6], [0.8j, -0.6]], atol=1e-6)
    assert "2 paths" in repr(member) and member.delays.tolist() == [0, 1e-7]
    for old, new in (('"ray": "', '"ray": "AAAA'), ('"antennas": [2, 1], ', "")):
        (tmp_path / "bad.json").write_text(path.read_text().replace(old, new))
        with pytest.raises(ValueError, match=r"member 0: .*(ray of tap 0|antennas)"):
            cdp.load_profile(tmp_path / "bad.json")


def test_flat_fading_behind_a_filter_is_not_one_place():
    h = gaussian(np.random.default_rng(0), 300, 2, 2, 1) * (1 - (HERTZ / 4e7) ** 2)
    assert "one place" not in str(cdp.fit_frequency_response(h, HERTZ, mapping="paths"))
