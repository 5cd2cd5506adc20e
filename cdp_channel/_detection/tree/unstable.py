"""What the search needs of Numba's private names. Without them it is slower, and as exact."""

from __future__ import annotations

from typing import Any

from ..._frameworks import private_name


def known_options(**options: Any) -> dict[str, Any]:
    """Those of some undocumented options of `njit` that this Numba takes."""
    declared = private_name("numba.core.cpu:CPUTargetOptions")
    return {name: value for name, value in options.items() if hasattr(declared, name)}


def compile_once_for_all_constants(compiled: Any) -> None:
    """Numba would compile a function again for each constant that it is called with."""
    for_types = private_name("numba.core.dispatcher:Dispatcher.get_call_template")
    plain_type = private_name("numba.core.types:unliteral")
    if for_types and plain_type:
        compiled.get_call_template = lambda args, named: for_types(
            compiled, tuple(map(plain_type, args)), named
        )
