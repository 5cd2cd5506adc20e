"""`cdp.CDL` beside Sionna's own, on random arrays, orientations and speeds."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import reference
from sionna.phy import channel as sc
from sionna.phy import config, ofdm
from sionna.phy.channel import tr38901
from stack import COMPILERS, ON_CPU, ON_TORCH, compiled, numpy, tensor, torch_only

import cdp_channel as cdp
from cdp_channel import layers

CARRIER = 3.5e9
POLARISATIONS = [("single", "V"), ("single", "H"), ("dual", "VH"), ("dual", "cross")]
GRID = ofdm.ResourceGrid(14, 9, 30e3, cyclic_prefix_length=2)


def array(rows=1, columns=1, polarisation=3, pattern="38.901", **more):
    return tr38901.PanelArray(rows, columns, *POLARISATIONS[polarisation], pattern, CARRIER, **more)


def random_arguments(seed):
    rng = np.random.default_rng(seed)

    def random_array(panels):
        spacings = {
            f"element_{x}_spacing": rng.uniform(0.3, 1.5) for x in ("vertical", "horizontal")
        }
        sizes = rng.permutation([1, 2]).tolist()
        pattern = str(rng.choice(["omni", "38.901"]))
        return array(*sizes, rng.integers(4), pattern, num_cols=panels, **spacings)

    low, high = np.sort(rng.uniform(1, 30, 2)).tolist()
    return {
        "model": "ABCDE"[seed % 5],
        "delay_spread": rng.uniform(3e-8, 3e-7),
        "carrier_frequency": CARRIER,
        "ut_array": random_array(1),
        "bs_array": random_array(1 + seed % 3 // 2),
        "direction": ("downlink", "uplink")[seed % 2],
        "ut_orientation": tensor(np.float32(rng.uniform(-3, 3, 3))),
        "bs_orientation": tensor(np.float32(rng.uniform(-1, 1, 3))),
        "min_speed": low,
        "max_speed": high,
    }


def small(model="D", direction="uplink", **options):
    return cdp.CDL(model, 1e-7, CARRIER, array(1, 1, 2, "omni"), array(1, 2), direction, **options)


def taps(model, count, steps=1, hertz=1e3):
    """[examples, N_r, N_t, clusters, steps]"""
    size = min(count, 500)
    draw = (
        (lambda: model(size, steps, hertz))
        if ON_TORCH or count == size
        else compiled(lambda: model(size, steps, hertz))
    )
    return np.concatenate([numpy(draw()[0])[:, 0, :, 0] for _ in range(count // size)])


def sionnas_taps(arguments, *sizes):
    """Sionna 1.2 takes an uplink's Doppler from the angles at the base station, not the UT."""
    if ON_TORCH or arguments["direction"] == "downlink" or sizes[1:] in ((), (1,)):
        return taps(tr38901.CDL(**arguments), *sizes)
    return taps(tr38901.CDL(**{**arguments, "direction": "downlink"}), *sizes).swapaxes(1, 2)


def assert_same_means(ours, theirs):
    errors = np.hypot(*(x.std(0) / np.sqrt(len(x)) for x in (ours, theirs)))
    rounding = 1e-5 * abs(theirs.mean(0)).max()
    assert (abs(ours.mean(0) - theirs.mean(0)) <= reference.SIGMAS * errors + rounding).all()


def products(a):
    """[examples, clusters, pairs, pairs] at the first step."""
    flat = np.moveaxis(a[..., 0], 3, 1).reshape(len(a), a.shape[3], -1)[..., ::3]
    return flat[..., :, None] * flat[..., None, :].conj()


def correlations(a):
    """Within each drop: for each cluster with its phase, and for their sum by its magnitude."""
    turned = (a[..., 1:] * a[..., :1].conj()).sum((1, 2))
    whole = a.sum(3)
    powers = (abs(whole) ** 2).sum((1, 2))
    overlap = abs((whole[..., 1:] * whole[..., :1].conj()).sum((1, 2))) ** 2
    return turned, abs(turned), overlap / (powers[:, 1:] * powers[:, :1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_each_cluster_has_sionnas_delay_covariance_and_correlation_over_time(seed):
    arguments = random_arguments(seed)
    ours = cdp.CDL(**arguments)
    delays = [numpy(x(1, 1, 1e3)[1]).ravel() for x in (ours, tr38901.CDL(**arguments))]
    np.testing.assert_allclose(*delays, rtol=1e-6)
    # On a GPU, Sionna sorts clusters of one delay in any order. So there they are added up.
    firsts = np.flatnonzero((np.diff(delays[1], prepend=-1) > 0) | ON_CPU)
    found, expected, gaussian = (
        np.add.reduceat(a, firsts, 3)
        for a in (
            taps(ours, 1500, 3, 700.0),
            sionnas_taps(arguments, 1500, 3, 700.0),
            taps(cdp.CDPChannel(ours.profile), 1500),
        )
    )
    assert found.shape == expected.shape
    assert_same_means(products(found), products(expected))
    assert_same_means(abs(found[..., 0]) ** 2, abs(expected[..., 0]) ** 2)
    for pair in zip(correlations(found), correlations(expected), strict=True):
        assert_same_means(*pair)
    assert_same_means(products(gaussian), products(expected))
    powers = np.add.reduceat(ours.profile.powers, firsts)
    reference.assert_mean((abs(expected[..., 0]) ** 2).mean((1, 2)), powers)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 7])
def test_the_capacity_has_sionnas_distribution_down_to_its_thousandth(seed):
    arguments = random_arguments(seed)
    ours, theirs = (
        reference.log_det_capacity(a[..., 0].sum(-1), 20)
        for a in (taps(cdp.CDL(**arguments), 40_000), sionnas_taps(arguments, 40_000))
    )
    levels = np.quantile(np.r_[ours, theirs], [1e-3, 1e-2, 0.1, 0.5, 0.9])
    assert_same_means(ours[:, None] < levels, theirs[:, None] < levels)


@pytest.mark.slow
def test_a_cluster_is_twenty_rays_and_not_gaussian():
    single = array(1, 1, 0, "omni")
    model = cdp.CDL("A", 1e-7, CARRIER, single, single)
    powers = abs(taps(model, 20_000)[:, 0, 0, :, 0]) ** 2 / model.profile.powers
    reference.assert_mean((powers**2).ravel(), 2 - 1 / 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    "motion", [{"min_speed": 5.0, "max_speed": 30.0}, {"ut_velocity": [9, -20, 3]}]
)
def test_its_covariances_are_those_of_its_draws(motion):
    model, grid = small("E", **motion), ofdm.ResourceGrid(4, 3, 2e3)
    h = numpy(model.frequency_response(4000, grid))[:, 0, :, 0]
    for found, samples in (
        (model.cov_mat_time(grid), (h[..., :, None, 0] * h[..., None, :, 0].conj()).mean((1, 2))),
        (model.cov_mat_space(), h[..., 0, 0] @ h[..., 0, 0].conj().swapaxes(1, 2) / 2),
        (model.cov_mat_space("tx"), h[..., 0, 0].conj().swapaxes(1, 2) @ h[..., 0, 0] / 4),
    ):
        reference.assert_mean(samples, numpy(found))
    assert np.isinf(model.coherence_time()) == ("ut_velocity" in motion)


@torch_only
def test_what_only_sionna_2_takes():
    arguments = {**random_arguments(3), "ut_velocity": tensor(np.float32([9, -20, 3]))}
    arguments["ut_array"] = tr38901.HandheldUTArray(CARRIER, "dual", antenna_locations=[1, 4])
    found, expected = taps(cdp.CDL(**arguments), 500, 3), sionnas_taps(arguments, 500, 3)
    assert_same_means(products(found), products(expected))
    assert_same_means(correlations(found)[0], correlations(expected)[0])
    unscaled = (kind(**arguments, normalize_delays=False) for kind in (cdp.CDL, tr38901.CDL))
    np.testing.assert_allclose(*(numpy(x(1, 1, 1e3)[1]) for x in unscaled), rtol=1e-6)


@pytest.mark.parametrize("model", "BD")
def test_it_has_the_arguments_and_properties_of_the_installed_class(model):
    given = {**random_arguments(0), "model": model, "precision": "single", "spec_version": "16.1"}
    parameters = list(inspect.signature(tr38901.CDL).parameters.values())
    by_place = [given.get(each.name, each.default) for each in parameters]
    ours, theirs = cdp.CDL(*by_place), tr38901.CDL(*by_place)
    assert (ours.min_speed, ours.max_speed) == (given["min_speed"], given["max_speed"])
    for name, member in vars(tr38901.CDL).items():
        if isinstance(member, property) and (name != "k_factor" or model == "D"):
            found, expected = getattr(ours, name), getattr(theirs, name)
            is_text = isinstance(expected, str)
            assert (
                found == expected
                if is_text
                else np.allclose(numpy(found), numpy(expected), 1e-5, 0)
            )


def test_an_assigned_delay_spread_reaches_draws_tracks_and_the_profile():
    model = small("C")
    before = numpy(model(1, 1, 1e3)[1])
    model.delay_spread = 3e-7
    for each in (model, model.continuous(1), model.reversed(), cdp.CDPChannel(model.profile)):
        np.testing.assert_allclose(numpy(each(1, 1, 1e3)[1]), 3 * before, rtol=1e-6)


@pytest.mark.parametrize("speed", [0.0, 30.0])
@pytest.mark.parametrize("is_track", [False, True])
def test_each_block_equals_sionnas_around_the_same_channel(speed, is_track):
    on_grid, in_time = (tensor(np.ones((2, 1, 2, *x), np.complex64)) for x in ((14, 9), (700,)))
    model = small(min_speed=speed)
    for run in (
        lambda library, model: library.OFDMChannel(model, GRID)(on_grid),
        lambda library, model: library.TimeChannel(model, 1e6, 700)(in_time),
        lambda library, model: library.GenerateOFDMChannel(model, GRID)(2),
        lambda library, model: library.GenerateTimeChannel(model, 2e4, 300, -2, 7)(2),
    ):
        results = []
        for library in (cdp, sc):
            config.seed = 3
            results.append(numpy(run(library, model.continuous(2) if is_track else model)))
        np.testing.assert_allclose(*results, atol=1e-4 * results[1].std())


def test_a_track_follows_on_and_is_the_same_both_ways():
    track = cdp.CDL(**random_arguments(8)).continuous(3)
    whole = numpy(track(3, 30, 1e3)[0])
    track.advance(-0.02)
    np.testing.assert_allclose(numpy(track(3, 5, 1e3)[0]), whole[..., 10:15], atol=1e-4)
    other_way = numpy(track.reversed()(3, 5, 1e3)[0]).transpose(0, 3, 4, 1, 2, 5, 6)
    np.testing.assert_allclose(other_way, whole[..., 15:20], atol=1e-4)
    assert repr(track).startswith("CDL('D'")
    with pytest.raises(ValueError, match="num_sinusoids must be None for a CDL"):
        small().continuous(1, num_sinusoids=64)


def test_the_reversed_channel_is_that_of_the_other_direction():
    config.seed = 2
    found = taps(small(min_speed=9.0).reversed(), 3, 4)
    config.seed = 2
    np.testing.assert_array_equal(found, taps(small("D", "downlink", min_speed=9.0), 3, 4))
    assert small().profile.reversed().antennas == small().reversed().profile.antennas == (2, 4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None if x == "inductor" else x for x in COMPILERS])
def test_it_runs_compiled_also_with_sizes_that_are_tensors(mode):
    model = small(max_speed=30.0)
    block, x = (
        cdp.OFDMChannel(model, GRID),
        tensor(np.eye(2, 1, dtype="complex64")[None, None, ..., None].repeat(300, 0)),
    )
    send = compiled(lambda x: block(x), mode)
    first, second = numpy(send(x)), numpy(send(x))
    assert not np.allclose(first, second)
    reference.assert_mean(
        (abs(first) ** 2).mean((1, 2, 3, 4)), numpy(model.cov_mat_space("tx"))[0, 0].real
    )
    if mode == "graph":
        a = compiled(lambda *sizes: model(*sizes)[0], mode)(tensor(2100), tensor(2), tensor(1e3))
        reference.assert_mean((abs(numpy(a)) ** 2).mean((1, 2, 3, 4, 6)), model.profile.powers)


def test_a_seed_and_a_configuration_give_it_again():
    model = cdp.CDL(**random_arguments(2), ut_velocity=[1, 2, 3], seed=5, precision="double")
    assert numpy(model(2, 2, 1e3)[0]).dtype == "complex128"
    copies = [cdp.CDL.from_config(json.loads(json.dumps(model.get_config())))]
    copies.append(pickle.loads(pickle.dumps(model)))
    expected = taps(model, 2, 2)
    for copy in copies:
        np.testing.assert_array_equal(taps(copy, 2, 2), expected)
    saved = json.loads((Path(__file__).parents[1] / "samples" / "cdl_v3.json").read_text())
    assert cdp.CDL.from_config(saved).get_config() == saved


def test_a_pattern_of_ones_own_is_drawn_but_not_saved():
    own, single = array(1, 2, 0, "omni"), array(1, 1, 0, "omni")
    own.ant_pol1.field = lambda theta, phi: (0 * theta + 2, 0 * phi)
    model = cdp.CDL("A", 1e-7, CARRIER, single, own)
    assert model.profile.powers.sum() == pytest.approx(4)
    assert pickle.loads(pickle.dumps(model)).num_tx_ant == 2
    with pytest.raises(ValueError, match="saved only if its bs_array has one of the patterns"):
        model.get_config()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "F"}, "model must be one of"),
        ({"direction": "up"}, "direction must be one of"),
        ({"delay_spread": -1.0}, "delay_spread must not be negative"),
        ({"delay_spread": None}, "delay_spread is required"),
        ({"carrier_frequency": 0}, "carrier_frequency must be above 0"),
        ({"min_speed": -1.0}, "min_speed must not be negative"),
        ({"max_speed": 0.5}, "max_speed must be at least min_speed"),
        ({"ut_array": cdp.Panel(2, 2)}, "ut_array must be one of Sionna's arrays"),
        ({"bs_array": None}, "bs_array must be one of Sionna's arrays.*None"),
        ({"bs_orientation": [0, 12, 0]}, "bs_orientation must be in radians"),
        ({"ut_orientation": np.zeros((8, 3))}, r"ut_orientation must be three numbers.*\(8, 3\)"),
        ({"ut_velocity": [0, np.nan, 0]}, "ut_velocity must"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cdp.CDL(**{**random_arguments(0), **changes})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cdp.sweep(small(), 10), r"cdl\.profile"),
        (lambda: cdp.mean_union_bound(small(), "qpsk", 10), r"cdl\.profile"),
        (lambda: layers.MLDMeanUnionBound(small()), r"cdl\.profile"),
        (lambda: cdp.CorrelationDelayProfile.standard("CDL-C", 1e-7), r"cdp\.CDL\('C'"),
        (lambda: cdp.CDPChannel.standard("cdl_a"), r"cdp\.CDL\('A'"),
        (lambda: small()(10**9, 14, 28e3), "Draw smaller batches"),
        (lambda: small().continuous(10**9), "Draw smaller batches"),
    ],
)
def test_what_it_cannot_serve_is_refused_with_the_way_on(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_its_profile_goes_into_a_sweep_and_a_bound():
    model = small("B")
    rates = reference.log_det_capacity(taps(model, 2000)[..., 0].sum(-1), 10)
    result = cdp.sweep(model.profile, 10, max_draws=40_000)
    reference.assert_mean(rates, result["ergodic_capacity"].item())
    assert result["ber"].item() < cdp.mean_union_bound(model.profile, "qpsk", 10)
