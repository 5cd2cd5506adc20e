"""The package as a whole: its public names, its private ones, and what importing it costs."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from public import public_objects

import cdp_channel as cdp

PACKAGE = Path(cdp.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"


def names_in_the_reference():
    """Whole names in code spans: `cdp.sweep(...)` gives "cdp.sweep", and `.ok` gives "ok"."""
    spans = re.findall(r"`([^`]+)`", (DOCS / "api.md").read_text("utf-8"))
    starts = [re.match(r"[\w.]*", span)[0] for span in spans]
    return {start.removeprefix(".") for start in starts}


def test_the_reference_lists_exactly_the_public_names():
    listed = {name for name in names_in_the_reference() if re.match(r"(cdp|layers|plots)\.", name)}
    assert listed - {"cdp.layers", "cdp.__version__"} == set(public_objects())


def test_the_api_pages_describe_exactly_the_public_names():
    pages = "".join(path.read_text("utf-8") for path in (DOCS / "api").glob("*.rst"))
    names = re.findall(r"^\.\. auto(?:class|function):: cdp_channel\.([\w.]+)$", pages, re.M)
    described = {name if "." in name else f"cdp.{name}" for name in names}
    assert described == {
        *public_objects(),
        "_sionna.track.ContinuousChannel",
        "_sionna.rare.RareFades",
    }


# The code's only reaches into the private attributes of an object of another class or module.
PRIVATE_REACHES = {
    # Functions of the class's own module, for the plots.
    "_sweep/result.py": {"_document", "_current", "_layout", "_by_curve"},
    "_checks.py": {"_getframe"},  # Python documents these two.
    "_cli/simulate.py": {"_exit"},
    "_model/profile.py": {"_taps"},  # The class's own module.
    "_sionna/channel_base.py": {"_interface"},  # Likewise.
    "_sionna/versions/torch_operators.py": {"_handle"},  # What `new_handle` gave.
}


def private_reaches(node, own=frozenset()):
    """Uses of `x._name`, unless `x` is the object itself or the enclosing class has that name."""
    if isinstance(node, ast.ClassDef):
        own = {n.name for n in node.body if isinstance(n, ast.FunctionDef)}
        own |= set(re.findall(r"self\.(_\w+)", ast.unparse(node)))
    if isinstance(node, ast.Attribute) and re.fullmatch(r"_[^_]\w*", node.attr):
        is_self = ast.unparse(node.value) in ("self", "cls", "super()")
        if not is_self and node.attr not in own:
            yield node.attr
    for child in ast.iter_child_nodes(node):
        yield from private_reaches(child, own)


def test_objects_leave_each_others_private_attributes_alone():
    found = {}
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.rglob("unstable.py")):
        if names := set(private_reaches(ast.parse(path.read_text("utf-8")))):
            found[path.relative_to(PACKAGE).as_posix()] = names
    assert found == PRIVATE_REACHES


def test_only_the_unstable_files_decide_by_the_call_stack():
    walks = re.compile(r"is_called_from|callers\(|walk_stack|inspect\.stack")
    found = {path.name for path in PACKAGE.rglob("*.py") if walks.search(path.read_text("utf-8"))}
    assert found == {"unstable.py", "_frameworks.py"}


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


@pytest.mark.slow
def test_keras_on_a_missing_backend_gets_one_sentence():
    installed = os.environ["KERAS_BACKEND"]
    other = "torch" if installed == "tensorflow" else "tensorflow"
    last = python("import cdp_channel.layers", KERAS_BACKEND=other).stderr.splitlines()[-1]
    assert last.startswith("ImportError") and f"KERAS_BACKEND={installed}" in last


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="nothing"):
        _ = cdp.nothing
