"""`sweep_link` with Sionna's links: their forms, their errors, and where and how they run."""

import functools
import itertools
import json
import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import coded_links
import numpy as np
import pytest
from reference import saved_curves
from sionna.phy import Block, config, mapping
from sionna.phy import channel as sionna_channel
from sionna.phy.channel import tr38901
from sionna.phy.ofdm import ResourceGrid
from stack import COMPILERS, ON_TORCH, compiled, numpy

import cdp_channel as cdp

SAMPLES = Path(__file__).parents[1] / "samples"
FLAT = cdp.CorrelationDelayProfile([0], [1])
GRID = ResourceGrid(2, 4, 30e3)
STEERED = {"relative_error": 0.3}


def flat(**options):
    return cdp.CDPChannel(FLAT, los_angle_of_arrival=0.5, **options)  # The stacks' defaults differ.


def threshold_link(draw):
    """A block of one bit, which fails if the SNR on a Rayleigh tap is below 0 dB."""

    def link(batch_size, snr_db):
        h = draw(batch_size)[(slice(None), *[0] * 6)]
        fails = abs(h) ** 2 * 10 ** (snr_db / 10) < 1
        return (fails != fails)[:, None], fails[:, None]

    return link


def make_link(model):
    return threshold_link(cdp.GenerateOFDMChannel(model, GRID))


def assert_right(result, method="steering"):
    assert result["method"].item() == method and result["converged"].item()
    truth = -np.expm1(-(10 ** (-result.snr_db[0] / 10)))
    assert result["bler"].item() == pytest.approx(truth, rel=0.75)  # Five standard errors.


BLOCKS = {
    "Sionna's, in frequency": lambda model: sionna_channel.GenerateOFDMChannel(model, GRID),
    "ours, in time": lambda model: cdp.GenerateTimeChannel(model, 1e6, 8, 0, 0),
    "Sionna's, in time": lambda model: sionna_channel.GenerateTimeChannel(model, 1e6, 8, 0, 0),
    "the model itself": lambda model: lambda batch_size: model(batch_size, 2, 1e4)[0],
}


@pytest.mark.parametrize("name", BLOCKS)
def test_any_block_is_steered(name):
    model = flat(max_doppler_frequency=50.0)
    assert_right(cdp.sweep_link(lambda m: threshold_link(BLOCKS[name](m)), model, 50, **STEERED))


@pytest.mark.parametrize("mode", [None if mode == "inductor" else mode for mode in COMPILERS])
def test_a_compiled_link_is_steered(mode):
    assert_right(cdp.sweep_link(lambda m: compiled(make_link(m), mode), flat(), 50, **STEERED))


def test_a_block_with_a_keras_model_inside_and_soft_estimates():
    import keras

    class Link(Block):
        def __init__(self, model):
            super().__init__()
            self.generate = cdp.GenerateOFDMChannel(model, GRID)
            self.receiver = keras.Sequential(
                [keras.Input([1]), keras.layers.Dense(1, None, True, "ones", "ones")]
            )

        def call(self, ebno_db, batch_size):  # `sim_ber` names them, so any order works.
            power = abs(self.generate(batch_size)[:, 0, 0, 0, 0, 0, :1]) ** 2
            return 0 * power, self.receiver(-power * 10 ** (ebno_db / 10))

    assert_right(cdp.sweep_link(Link, flat(), 50, soft_estimates=True, **STEERED))


def test_sionnas_blocks_need_the_bandwidth_of_a_channel_with_echoes():
    def make(model):
        return threshold_link(sionna_channel.GenerateOFDMChannel(model, GRID))

    model = cdp.TDL("A", 30e-9, 3.5e9)
    with pytest.warns(UserWarning, match="Pass bandwidth="):
        counted = cdp.sweep_link(make, model, 40, max_examples=512, **STEERED)
    assert counted["method"].item() == "counting"
    assert_right(cdp.sweep_link(make, model, 40, bandwidth=GRID.bandwidth, **STEERED))


def draws_twice(model):
    generate = cdp.GenerateOFDMChannel(model, GRID)
    return threshold_link(lambda batch_size: 0 * generate(batch_size) + generate(batch_size))


def draws_ever_more(model):
    generate, calls = cdp.GenerateOFDMChannel(model, GRID), itertools.count()
    return threshold_link(lambda size: [generate(size) for _ in range(1 + next(calls) % 2)][-1])


def ignores_the_fade(model):
    generate, noise = cdp.GenerateOFDMChannel(model, GRID), sionna_channel.AWGN()
    return threshold_link(lambda batch_size: noise(0 * generate(batch_size), 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "model", "reason"),
    [
        (make_link, lambda: tr38901.TDL("A", 3e-8, 3.5e9), "only the channels of this package"),
        (draws_ever_more, flat, "from call to call"),
        (ignores_the_fade, flat, "no feature"),
    ],
    ids=["Sionna's TDL", "changing draws", "no feature"],
)
def test_what_cannot_be_steered_is_counted_and_says_why(make, model, reason):
    result = cdp.sweep_link(make, model(), 22, **STEERED)
    assert_right(result, "counting")
    assert reason in result["note"].item() and reason in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "model"),
    [
        (make_link, lambda: flat(max_doppler_frequency=50.0).continuous(128)),
        (lambda m: make_link(m.continuous(128)), flat),
        (draws_twice, flat),
    ],
    ids=["a track", "its own track", "two draws"],
)
def test_tracks_and_several_draws_are_steered(make, model):
    assert_right(cdp.sweep_link(make, model(), 50, **STEERED))


@pytest.mark.parametrize("mark", [-1, 2, 0.5])
def test_an_erasure_is_an_error_as_in_sim_ber(mark):
    erasing = returning(lambda a, b: (a, mark * b))
    assert cdp.sweep_link(erasing, flat(), [-30, 3]) == cdp.sweep_link(make_link, flat(), [-30, 3])


class BlockLink(Block):
    def __init__(self, model):
        super().__init__()
        self.link = make_link(model)

    def call(self, batch_size, training=False, ebno_db=0.0):
        return self.link(batch_size, ebno_db)


def hidden(link):
    return lambda *args, **kwargs: link(*args, **kwargs)


@pytest.mark.parametrize(
    "make",
    [
        BlockLink,
        lambda model: compiled(BlockLink(model), whole=False),
        lambda model: hidden(BlockLink(model)),
        lambda model: functools.partial(BlockLink(model), training=False),
        lambda model: hidden(make_link(model)),
        lambda model: hidden(lambda size, snr, link=make_link(model): link(size, snr)),  # noqa: B008
    ],
    ids=["block", "compiled", "hidden", "partial", "hidden snr_db", "hidden other names"],
)
def test_a_link_gets_its_snr_as_from_sim_ber(make):
    assert cdp.sweep_link(make, flat(), 10)["bler"] == cdp.sweep_link(make_link, flat(), 10)["bler"]


def test_a_block_that_is_the_link_itself_is_refused():
    with pytest.raises(ValueError, match="If that is the link itself"):
        cdp.sweep_link(BlockLink(flat()), flat(), 0)


@pytest.mark.parametrize(
    "model", [flat, lambda: tr38901.TDL("A", 3e-8, 3.5e9)], ids=["ours", "other"]
)
def test_a_result_says_whether_the_fades_were_normalised(model):
    def using(library, normalizes):
        return lambda model: threshold_link(library.GenerateOFDMChannel(model, GRID, normalizes))

    links = {"a": using(cdp, True), "b": using(cdp, False), "c": using(sionna_channel, True)}
    result = cdp.sweep_link(links, model(), -3, max_examples=128)
    assert result["fades"].ravel().tolist() == ["normalised", "as drawn", "not known"]
    assert "The fades of 'a' are normalised" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("gain_db", [-120, 60])
def test_a_channel_with_its_path_loss_is_steered_and_finds_its_target(gain_db):
    options = {"target_bler": 1e-4, "tolerance_db": 1.0, "confidence": 0.999}
    result = cdp.sweep_link(make_link, flat(gain_db=gain_db), **options)
    (low,), (high,) = result.snr_interval(bler=1e-4)
    assert low < 40 - gain_db < high <= low + 2 and "steering" in result["method"]


def test_counted_links_see_the_same_channels():
    def with_more_draws(model):
        link, source = make_link(model), mapping.BinarySource()
        return lambda batch_size, snr_db: (source([7]), link(batch_size, snr_db))[1]

    result = cdp.sweep_link({"a": make_link, "b": with_more_draws}, {"c": flat()}, [5, 10])
    assert result.names == ["a, c", "b, c"] and (result["bler"][0] == result["bler"][1]).all()
    assert result["converged"].all() and (result["bler"] * result["examples"]).min() >= 100


def returning(change):
    def make(model):
        link = make_link(model)
        return lambda *arguments: change(*(1.0 * numpy(bits) for bits in link(*arguments)))

    return make


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda model: make_link(flat()), "drew nothing from it"),
        (lambda model: None, "make_link must return a link"),
        (returning(lambda a, b: a != b), "must return the sent bits and the decided bits"),
        (returning(lambda a, b: (a, b[:, 0])), r"same shape, got \(128, 1\) and \(128,\)"),
        (returning(lambda a, b: (a.T, b.T)), "batch_size=128, got"),
        (returning(lambda a, b: (a, b * np.nan)), "got NaN at snr_db=3"),
        (returning(lambda a, b: (a, 2 * b - 1)), "pass soft_estimates=True"),
        (returning(lambda a, b: (a, 40 * b - 20)), "pass soft_estimates=True"),
        (returning(lambda a, b: (a, b - 0.3)), "pass soft_estimates=True"),
        (returning(lambda a, b: (a, 1j * b)), "must be real numbers"),
    ],
)
def test_a_faulty_link_is_an_error(make, message):
    with pytest.raises(ValueError, match=message):
        cdp.sweep_link(make, flat(), 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"channel": FLAT}, r"Pass CDPChannel\(profile"),
        ({"make_link": {}}, "keys of make_link must be one or more names"),
        ({"make_link": 3}, "make_link must be a function"),
        ({"make_link": lambda batch_size, ebno_db=0: None}, "If that is the link itself"),
        ({"make_link": lambda size, snr: None}, "If that is the link itself"),
        ({"snr_db": range(10**9)}, "snr_db must have at most 10,000 values"),
        ({"target_bler": range(10**30)}, "target_bler must have at most 100 values"),
        ({"tolerance_db": 0}, "tolerance_db must be from 0.01 to 10, got 0"),
        ({"early_stop": 1}, "early_stop must be True or False"),
        ({"snr_db": None}, "needs snr_db or target_bler"),
        ({"snr_db": [1, 1]}, "different values"),
        ({"target_bler": 1e-20}, "target_bler must be"),
        ({"bandwidth": 20}, "For megahertz, pass 20e6"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
        ({"relative_error": 20}, "relative_error must"),
        ({"soft_estimates": "no"}, "True or False"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cdp.sweep_link(**{"make_link": make_link, "channel": flat(), "snr_db": 0, **arguments})


@pytest.mark.parametrize(("batch_size", "max_examples"), [(1, 5), (50, 120), (300, 7)])
def test_max_examples_is_kept_to(batch_size, max_examples):
    options = {"batch_size": batch_size, "max_examples": max_examples, **STEERED}
    result = cdp.sweep_link(make_link, flat(), 60, **options)
    assert result["examples"].item() == max_examples and not result["converged"].item()


def usual_sweep(make=make_link, **options):
    return cdp.sweep_link(make, flat(), [3, 30], **STEERED, **options)


@pytest.mark.slow
def test_a_result_depends_on_its_seed_alone():
    first = usual_sweep()
    config.seed = 77
    with ThreadPoolExecutor(2) as threads:
        assert usual_sweep(executor=threads) == first != usual_sweep(seed=1)
    assert cdp.sweep_link(make_link, flat(seed=5), **first.settings) == first


@pytest.mark.slow
def test_on_dask():
    from distributed import Client

    options = {"processes": False, "n_workers": 2, "threads_per_worker": 1}
    with Client(**options, dashboard_address=None) as client:
        assert usual_sweep(lambda model: make_link(model), executor=client) == usual_sweep()


@pytest.mark.slow
def test_each_process_builds_its_own_link():
    from known_links import random_case

    case = *random_case(3), [0, 15]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert cdp.sweep_link(*case, **STEERED, executor=pool) == cdp.sweep_link(*case, **STEERED)


def test_a_result_is_saved_printed_and_pickled_with_its_names_as_text(tmp_path):
    result = cdp.sweep_link({"=1+1\x1b[2J": make_link}, flat(), [3, 30], **STEERED)
    for name in ("r.json", "r.csv"):
        result.save(tmp_path / name)
    assert cdp.SweepResult.load(tmp_path / "r.json") == result == pickle.loads(pickle.dumps(result))
    assert (tmp_path / "r.csv").read_text().splitlines()[2].startswith("'=1+1\\x1b")
    assert "\x1b" not in str(result)
    with pytest.raises(ValueError, match="must come from sweep to hold a capacity"):
        cdp.plots.capacity(result)


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: d.update(version=3),
        lambda d: d["points"].pop(),
        lambda d: d["points"][0].update(bler="0.1"),
        lambda d: d["points"][0].update(curve="other"),
        lambda d: d["settings"].pop("curves"),
        lambda d: d["settings"].update(snr_db=3),
    ],
)
def test_a_damaged_result_is_refused(tmp_path, damage):
    document = json.loads((SAMPLES / "link_sweep_v1.json").read_text())
    damage(document)
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"r\.json"):
        cdp.SweepResult.load(tmp_path / "r.json")


def test_the_stored_samples_of_version_2_open(tmp_path):
    saved = cdp.SweepResult.load(SAMPLES / "link_sweep_v2.json")
    assert saved["method"].tolist() == [["counting", "steering"]]
    assert saved["cause"][0, 1] == "the whole channel is weak (100 %)"
    path = shutil.copy(SAMPLES / "link_sweep_v2.checkpoint", tmp_path)
    before = saved_curves(path)
    assert cdp.SweepResult.load(path) == saved == usual_sweep(checkpoint=path)
    assert saved_curves(path) == before


@pytest.mark.slow
def test_steering_agrees_with_counting_on_a_coded_link():
    case = coded_links.small_ml_link(lambda link: link if ON_TORCH else compiled(link))
    steered, counted = (
        cdp.sweep_link(*case, 20.5, **more) for more in ({"relative_error": 0.2}, {})
    )
    assert steered["method"].item() == "steering"
    assert steered["bler_low"] < counted["bler_high"] and counted["bler_low"] < steered["bler_high"]
