"""The manual's code runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import cdp_channel as cdp
from cdp_channel._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def pages_with(language):
    marks = {"own-link.md": pytest.mark.slow}
    pages = [pytest.param(p, marks=marks.get(p.name, ())) for p in PAGES if blocks(p, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pages_with("python")
def test_python_blocks_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for code, shown in re.findall(pattern, page.read_text("utf-8"), re.S | re.M):
        exec(code, names)
        assert capsys.readouterr().out == shown
    assert "cdp" in names


@pages_with("console")
def test_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    a, _ = cdp.sample_cir(cdp.CorrelationDelayProfile([0, 0], [1, 1]), 500, num_rx_ant=2, seed=0)
    savemat("h.mat", {"H": np.fft.fft(a[:, 0, :, 0, :, :, 0], 16)})
    for line in "".join(blocks(page, "console")).splitlines():
        assert main(shlex.split(line.removeprefix("$ cdp-channel"))) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(
        r"\]\(([\w./-]+\.(?:md|png|rst|ipynb))(?:#([\w-]+))?\)", page.read_text("utf-8")
    ):
        assert (page.parent / name).is_file()
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / name).read_text("utf-8"), re.M)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]


def test_the_files_that_the_developers_page_names_exist():
    text = (ROOT / "docs" / "development.md").read_text("utf-8")
    names = re.findall(r"`((?:_|tests/)\w+/[\w/.]+)`", text)
    missing = [n for n in names if not ((ROOT / n).exists() or (ROOT / "cdp_channel" / n).exists())]
    assert names and not missing
