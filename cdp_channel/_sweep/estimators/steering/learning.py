"""Finding the causes that explain which examples failed.

Causes and features are added greedily, each at a price in log-likelihood, and are dropped again
once they no longer earn it. A plain link ends with one cause of one feature.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from . import causes, parts
from .causes import Cause, Evidence
from .contest import CAUSE_PRICE, total_price
from .search import WIDE_DB, WORTH_ANOTHER_PASS, search_for

MAX_CAUSES = 6

_LEAST_USUAL_CEILING = 0.5  # That of a header of one bit.


def _may_improve(cause: Cause) -> bool:
    """A low ceiling, like a wide step, can stand for a feature that misses what decides."""
    return cause.width_db > WIDE_DB or cause.ceiling < _LEAST_USUAL_CEILING


def _merit(known: Sequence[Cause], seen: Evidence) -> float:
    likelihood = causes.log_likelihoods(seen.beside(known).spared, seen.failed).sum()
    return float(likelihood) - sum(map(total_price, known))


def _best_of(seen: Evidence, *options: list[Cause]) -> list[Cause]:
    """A search leaves out some examples, so its result is judged on all."""
    return max(filter(None, options), key=lambda each: _merit(each, seen), default=[])


def refitted(known: Sequence[Cause], seen: Evidence, searches: bool = False) -> list[Cause]:
    """Each in turn, beside the others. One that no longer earns its price is dropped."""
    found = list(known)
    for cause in sorted(known, key=lambda cause: -cause.width_db):
        others = [each for each in found if each is not cause]
        search = search_for(cause, others, seen)
        fits = [search.fitted(cause)]
        if searches and search.has_news_for(fits[0]):
            fits.insert(0, search.improved(fits[0]))
        better = (fit.cause for fit in fits if fit.merit > -np.inf)
        options = [[each if x is cause else x for x in found] for each in better]
        found = _best_of(seen, *options, found, others)
    return found


def _with_another(known: list[Cause], seen: Evidence, leads: Sequence[parts.Part]) -> list[Cause]:
    """The same list, unless a further cause earns its price."""
    if len(known) >= MAX_CAUSES:
        return known
    search, options = search_for(None, known, seen), [known]
    for fit in sorted(search.new(leads), key=lambda fit: -fit.merit):
        if fit.merit > search.without_it - CAUSE_PRICE:
            own = search_for(fit.cause, known, seen)
            better = own.improved(own.fitted(fit.cause))
            options += [[*known, each.cause] for each in (better, fit) if each.merit > -np.inf]
            is_clear = better.merit > own.without_it + WORTH_ANOTHER_PASS
            if is_clear and not _may_improve(better.cause):
                break  # The other starts would find the same.
    return _best_of(seen, *options)


def _with_more(known: list[Cause], seen: Evidence, leads: Sequence[parts.Part]) -> list[Cause]:
    if (found := _with_another(known, seen, leads)) is known or len(found) == len(known):
        return known
    return _with_another(refitted(found, seen, searches=len(found) > 1), seen, leads)


def _without_replaced(known: list[Cause], seen: Evidence) -> list[Cause]:
    """Two causes may share the failures that one would explain, once it is fitted alone."""
    for index in reversed(range(len(known))):
        if index < len(known):
            known = _best_of(seen, known, refitted(known[:index] + known[index + 1 :], seen))
    return known


def _with_wide_ones_anew(
    known: list[Cause], seen: Evidence, leads: Sequence[parts.Part]
) -> list[Cause]:
    """A greedy search may have taken a wrong turn early on."""
    for cause in filter(_may_improve, known):
        others = [each for each in known if each is not cause]
        if (search := search_for(cause, others, seen)).has_news_for(search.fitted(cause)):
            known = _best_of(seen, known, _with_another(others, seen, leads))
    return known


def learn(known: Sequence[Cause], seen: Evidence, leads: Sequence[parts.Part] = ()) -> list[Cause]:
    """The causes of those failures. `leads` are parts of the channel that are under suspicion."""
    found = refitted(known, seen, searches=True)
    found = _with_more(_with_wide_ones_anew(found, seen, leads), seen, leads)
    if seen.is_erased[-1]:  # An old cause may have bent to take the failures of a new one.
        found = _best_of(seen, found, _with_more(list(known), seen, leads))
    return _without_replaced(found, seen)
