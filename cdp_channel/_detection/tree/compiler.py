"""How Numba compiles the search, and keeps it on disk for the next program."""

from __future__ import annotations

import contextlib
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from . import unstable

# Infinities and NaN keep their meaning. A product may be fused with a sum.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}
_OPTIONS |= unstable.known_options(_nrt=False)  # Arrays have no reference counts.
_PYTHON = "py{}{}".format(*sys.version_info[:2])


def step(function: Callable[..., Any], forceinline: bool = False) -> Any:
    """Compile a step of the search, which only compiled code calls, and which allocates nothing."""
    options = unstable.known_options(
        forceinline=forceinline, no_cpython_wrapper=True, no_cfunc_wrapper=True
    )
    compiled = numba.njit(**options, **_OPTIONS)(function)
    unstable.compile_once_for_all_constants(compiled)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A step that is too small to be worth a call."""
    return step(function, forceinline=True)


def pasted(function: Callable[..., Any]) -> Any:
    """A step that is pasted into its one caller, as each level of calls takes time to compile."""
    return numba.njit(inline="always")(function)


def _digest(cache_folder: Path) -> bytes:
    """A checksum of the search's source, and of the files that Numba has cached for it."""
    files = [*Path(__file__).parent.glob("*.py"), *cache_folder.glob(f"*.{_PYTHON}*.nb[ic]")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).digest()


def _through_cache(function: Callable[..., Any], signature: Any) -> Any:
    # Numba trusts its cache: it would run damaged machine code, and it sees a change of source only
    # in the file of `function` itself. A checksum beside the cache guards against both.
    compiled = numba.njit(cache=True, **_OPTIONS)(function)
    folder = Path(compiled.stats.cache_path)
    checksum = folder / f"search.{_PYTHON}.sha256"
    is_sound = checksum.is_file() and checksum.read_bytes() == _digest(folder)
    if not is_sound:
        compiled.recompile()  # With nothing compiled yet, this only empties the cache.
    compiled.compile(signature)
    if compiled.stats.cache_misses:
        with contextlib.suppress(OSError):
            checksum.write_bytes(_digest(folder))
    return compiled


def compile_or_load(function: Callable[..., Any], signature: Any) -> Any:
    """`function` in machine code: from the cache if that is sound, and otherwise compiled now."""
    try:
        compiled = _through_cache(function, signature)
    except (RuntimeError, OSError):  # There is no folder to keep it in.
        compiled = numba.njit(signature, **_OPTIONS)(function)
    compiled.disable_compile()
    return compiled
