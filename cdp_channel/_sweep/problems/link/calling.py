"""Building a user's link, and passing it its two arguments as `sim_ber` does."""

from __future__ import annotations

import inspect
import re
from typing import Any

from .... import _checks

_SNR_NAMES = "ebno_db", "snr_db"  # `sim_ber` uses the first.
# Where a wrapper keeps what it calls: Sionna's and Keras's blocks, a module, and `tf.function`.
_INNER = "python_function", "call", "forward"
_MAX_WRAPPERS = 8
_OPEN = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
_WRONG_ARGUMENTS = re.compile("unexpected keyword|missing .*required|positional-only")


def _parameters(function: Any, depth: int = 0) -> list[inspect.Parameter] | None:
    """The named parameters of the function within any wrappers, or None if those hide it."""
    is_object = not (inspect.isroutine(function) or inspect.isclass(function))
    for name in _INNER if is_object and depth < _MAX_WRAPPERS else ():
        inner = getattr(function, name, None)
        if callable(inner) and (found := _parameters(inner, depth + 1)):
            return found
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    named = [each for each in parameters if each.kind not in _OPEN]
    takes_any_name = any(each.kind == inspect.Parameter.VAR_KEYWORD for each in parameters)
    return None if takes_any_name and len(named) < 2 else named


class NamedCall:
    """`sim_ber` names the arguments, so a link may take them in any order and among others."""

    def __init__(self, link: Any) -> None:
        self._link = link
        self._snr_names: list[str | None] = [*_SNR_NAMES, None]  # None passes both by place.
        if (parameters := _parameters(link)) is not None:
            names = [p.name for p in parameters if p.kind != inspect.Parameter.POSITIONAL_ONLY]
            known = [name for name in _SNR_NAMES if {name, "batch_size"} <= set(names)]
            self._snr_names = [*known[:1], None]

    def __call__(self, batch_size: int, snr_db: Any) -> Any:
        while (name := self._snr_names[0]) is not None:
            try:
                outputs = self._link(batch_size=batch_size, **{name: snr_db})
            except TypeError as error:
                if len(self._snr_names) == 1 or not _WRONG_ARGUMENTS.search(str(error)):
                    raise
                self._snr_names.pop(0)
            else:
                self._snr_names = [name]
                return outputs
        return self._link(batch_size, snr_db)


def _not_a_maker(make_link: Any) -> ValueError:
    advice = " If that is the link itself, build it inside such a function, on the given channel."
    return ValueError(
        "make_link must be a function that takes a channel and returns the link, or a dict of "
        f"them, got {_checks.brief(make_link)}.{advice if callable(make_link) else ''}"
    )


def require_maker(make_link: Any) -> None:
    if not callable(make_link):
        raise _not_a_maker(make_link)
    first = [each.name for each in _parameters(make_link) or []][:1]
    if first and first[0] in ("batch_size", *_SNR_NAMES):
        raise _not_a_maker(make_link)


def built_link(make_link: Any, channel: Any) -> NamedCall:
    try:
        link = make_link(channel)
    except TypeError as error:
        is_of_this_call = error.__traceback__ is not None and error.__traceback__.tb_next is None
        if not is_of_this_call:
            raise
        raise _not_a_maker(make_link) from error
    if not callable(link):
        raise ValueError(
            "make_link must return a link, which is called as link(batch_size, snr_db), got "
            f"{_checks.brief(link)}."
        )
    return NamedCall(link)
