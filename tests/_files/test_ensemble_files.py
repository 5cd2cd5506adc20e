from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cdp_channel as cdp
from cdp_channel import CorrelationDelayProfile as Profile
from cdp_channel._cli.main import main
from cdp_channel._model.profile import taps_of

SAMPLES = Path(__file__).parents[1] / "samples"
MEMBERS = [
    Profile.standard("TGn-A", los=True, r_tx=0.5j, r_rx=0),
    Profile([0, 1e-7], [2, 1], xpr=3, normalize=False),
    Profile.standard("TDL-D", 3e-8),
]


@pytest.mark.parametrize("suffix", [".json", ".csv"])
@given(
    st.lists(st.tuples(st.sampled_from(MEMBERS), st.floats(1e-300, 1e300)), min_size=1, max_size=4)
)
def test_saving_loses_nothing(tmp_path, suffix, pairs):
    mix, path = cdp.Ensemble(*zip(*pairs, strict=True)), tmp_path / f"mix{suffix}"
    cdp.save_profile(mix, path)
    loaded = cdp.load_profile(path)
    assert loaded == mix and hash(loaded) == hash(mix)
    spreads = [taps_of(p).nominal_spread for p in loaded.profiles]
    assert spreads == [taps_of(p).nominal_spread for p, _ in pairs]


@pytest.mark.parametrize("name", ["ensemble_v1.json", "ensemble_v1.csv"])
def test_format_1_opens_and_a_newer_one_is_refused(tmp_path, name):
    assert cdp.load_profile(SAMPLES / name) == cdp.Ensemble(MEMBERS[:2], [3, 1])
    text = (SAMPLES / name).read_text().replace("version 1", "version 2")
    (tmp_path / name).write_text(text.replace('"version": 1', '"version": 2', 1))
    with pytest.raises(ValueError, match="version 2, which is newer"):
        cdp.load_profile(tmp_path / name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.split("\n", 1)[1].replace(",", ";"), "must have the header"),
        (lambda text: "\n" * 300 + text, "holds an ensemble"),
        (lambda text: text[: text.index("\n1,")], "announces 2 members, got 1"),
        (lambda text: text.replace("1,0.25", "1,0.5", 1), "member 1: its rows"),
        (lambda text: text.replace("1e-07", "x"), "member 1"),
    ],
)
def test_a_changed_table_never_passes_for_one_profile(tmp_path, change, message):
    (tmp_path / "mix.csv").write_text(change((SAMPLES / "ensemble_v1.csv").read_text()))
    with pytest.raises(ValueError, match=message):
        cdp.load_profile(tmp_path / "mix.csv")


def test_show_summarises_and_simulate_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cdp.save_profile(cdp.Ensemble(MEMBERS[::2] * 15), "mix.json")
    assert main(["show", "mix.json", "--r-rx", "0.5", "--plot", "mix.png"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "30 profiles of up to 13 taps" in lines[0] and lines[2].endswith("0.500")
    assert lines[-1] == "and 10 more, of weight 0.3333 in all"
    assert main(["simulate", "mix.json", "--snr", "0", "--max-draws", "50"]) == 0
