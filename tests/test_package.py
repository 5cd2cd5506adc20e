"""The package as a whole: its floors, its public names and what importing it costs."""

import ast
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

import cdp_channel as cdp
from cdp_channel import layers, plots

PACKAGE = Path(cdp.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"

# From the bottom up. A part may import itself and the floors below, and what is listed beside it.
FLOORS = [
    {"_version", "_array"},
    {"_checks", "_memory", "_frameworks", "_workers", "_backends"},
    {"_model"},
    {"_tensors"},
    {"_fading", "_detection", "_capacity"},
    {"_theory", "_files"},
    {"_fitting"},
    {"_sionna", "layers"},
    {"_sweep"},
    {"plots"},
    {"_cli"},
    {"__init__", "__main__"},
]
FRAMEWORKS = {
    "tensorflow": ("_backends/tensorflow_", "_sionna/versions/sionna1"),
    "torch": ("_backends/torch_", "_sionna/versions/sionna2", "_sionna/versions/torch_"),
    "sionna": "_sionna/",
    "keras": "layers/",
}


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def test_imports_point_down_only():
    height = {part: level for level, floor in enumerate(FLOORS) for part in floor}
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        own = name.split("/")[0].removesuffix(".py")
        for top, part, *_ in (f"{target}.".split(".") for target in imports(path)):
            if top == "cdp_channel" and part != own:
                assert height[part] < height[own], f"{name} imports {part}"
                assert part not in ("_sionna", "layers") or own == "__init__", name
            if top in FRAMEWORKS:
                assert name.startswith(FRAMEWORKS[top]), f"{name} imports {top}"


def public_names():
    yield from (f"cdp.{name}" for name in dir(cdp) if name not in ("layers", "plots"))
    yield from (f"layers.{name}" for name in layers.__all__)
    yield from (f"plots.{name}" for name in plots.__all__)


def test_the_reference_covers_every_public_name():
    text = (DOCS / "api.md").read_text("utf-8")
    assert [name for name in public_names() if f"`{name}" not in text] == []
    track = cdp.CDPChannel(cdp.CorrelationDelayProfile([0], [1])).continuous(1)
    for kind in (
        cdp.CorrelationDelayProfile,
        cdp.CDPChannel,
        type(track),
        cdp.Fit,
        cdp.SweepResult,
    ):
        own = [base for base in kind.__mro__ if base.__module__.startswith("cdp_channel")]
        members = {
            name
            for base in own
            for name in (*vars(base), *getattr(base, "__dataclass_fields__", ()))
        }
        assert [name for name in members if name[0] != "_" and f"{name}" not in text] == []


def python(code, path=None, **environment):
    environment = {**os.environ, **environment, **({"PYTHONPATH": str(path)} if path else {})}
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=environment
    )


def test_all_that_needs_no_framework_loads_none():
    run = python(
        "import sys; from cdp_channel import *; import cdp_channel.plots\n"
        "sweep(CorrelationDelayProfile([0], [1]), 0, num_rx_ant=1, num_tx_ant=1)\n"
        "print({'tensorflow', 'torch', 'keras', 'sionna', 'dask'} & set(sys.modules))"
    )
    assert run.stdout == "set()\n", run.stderr


@pytest.mark.parametrize("name", ["CDPChannel", "OFDMChannel", "MLDetector"])
def test_an_old_sionna_gets_one_sentence(tmp_path, name):
    (tmp_path / "sionna.py").write_text("__version__ = '0.19.2'")
    last = python(f"import cdp_channel; cdp_channel.{name}", tmp_path).stderr.splitlines()[-1]
    assert "found Sionna 0.19.2" in last and "pip install 'cdp-channel[tensorflow]'" in last


def test_keras_on_a_missing_backend_gets_one_sentence():
    installed = os.environ["KERAS_BACKEND"]
    other = "torch" if installed == "tensorflow" else "tensorflow"
    last = python("import cdp_channel.layers", KERAS_BACKEND=other).stderr.splitlines()[-1]
    assert last.startswith("ImportError") and f"KERAS_BACKEND={installed}" in last


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="nothing"):
        _ = cdp.nothing
