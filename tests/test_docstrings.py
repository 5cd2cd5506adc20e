"""Every public name has a docstring that is enough to use it. pytest runs their examples."""

import functools
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from public import own_members, public_objects, unnamed_classes

ROOT = Path(__file__).parents[1]


def described_arguments(text):
    section = re.search(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", text, re.M)
    return re.findall(r"^    \*{0,2}(\w+): ", section[1], re.M) if section else []


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def gives_a_result(function):
    return function.__annotations__["return"] != "None"


@pytest.mark.parametrize(
    ("name", "value"), list(public_objects().items()), ids=list(public_objects())
)
def test_a_public_name_describes_each_argument_and_has_an_example(name, value):
    text = inspect.cleandoc(value.__doc__)
    assert ">>>" in text
    if inspect.isfunction(value):
        assert described_arguments(text) == arguments(value)
        assert ("Returns:" in text) == gives_a_result(value)
    elif not issubclass(value, Warning):
        assert described_arguments(text) == arguments(value.__init__)


def test_every_method_and_property_is_described():
    kinds = [kind for kind in public_objects().values() if inspect.isclass(kind)]
    for kind in [*kinds, *unnamed_classes()]:
        for name, member in own_members(kind).items():
            where = f"{kind.__name__}.{name}"
            if isinstance(member, property | functools.cached_property):
                assert member.__doc__, where
            elif inspect.isroutine(member):
                function = inspect.unwrap(getattr(member, "__func__", member))
                text = inspect.cleandoc(function.__doc__ or "")
                assert text and described_arguments(text) == arguments(function), where
                assert ("Returns:" in text) == gives_a_result(function), where


@pytest.mark.slow
def test_a_type_checker_finds_the_slips_in_a_users_program_and_nothing_else(tmp_path):
    program = ROOT / "tests" / "typed_program.py"
    lines = enumerate(program.read_text("utf-8").splitlines(), 1)
    marked = {(n, line.split("# error: ")[1]) for n, line in lines if "# error: " in line}
    command = [sys.executable, "-m", "mypy", "--cache-dir", str(tmp_path), str(program)]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    found = re.findall(r"typed_program.py:(\d+): error: .*\[([\w-]+)\]$", report, re.M)
    assert marked and {(int(n), code) for n, code in found} == marked, report
