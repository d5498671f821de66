"""A user's ideal profiles, matched to the items."""

from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from latentzoo.data.items import Item, as_number
from latentzoo.data.messages import listing, suggestion
from latentzoo.models.ideal_profiles import Profiles


def as_probabilities(profiles: Profiles, items: Sequence[Item], means: np.ndarray) -> np.ndarray:
    """Return the profiles as (type, response) probabilities. Levels that a profile omits share the
    remaining probability in proportion to the observed `means`."""
    starts = np.cumsum([0, *(len(item.levels) for item in items)])
    places = {item.name: place for place, item in enumerate(items)}
    responses = {
        f"{item.name}={level}": starts[place] + code
        for place, item in enumerate(items)
        for code, level in enumerate(item.levels)
    }
    table = np.full((len(profiles), len(means)), np.nan)
    for row, (name, entries) in zip(table, profiles, strict=True):
        if entries and entries[0][0] is None and len(entries) != len(means):
            raise ValueError(
                f"The ideal profile {name!r} has {len(entries)} numbers, but there are "
                f"{len(means)} responses: one for each level of each item."
            )
        for position, (key, value) in enumerate(entries):
            if key in places:
                for code, share in _shares(name, items[places[key]], value):
                    row[starts[places[key]] + code] = _probability(name, key, share)
            elif key is None or key in responses:
                row[responses.get(key, position)] = _probability(name, key or position, value)
            else:
                raise ValueError(
                    f"The ideal profile {name!r} names {key!r}, which is not an item."
                    f"{suggestion(key, [*places, *responses])} The items are {listing(places, 10)}."
                )
        for item, start, stop in zip(items, starts, starts[1:], strict=False):
            _complete(name, item, row[start:stop], means[start:stop])
    return table


def _shares(name: Hashable, item: Item, value: Any) -> list[tuple[int, Any]]:
    """Return (level, probability) pairs from an answer, such pairs, or a binary item's P(1)."""
    codes = {as_number(level): code for code, level in enumerate(item.levels)}
    if not isinstance(value, tuple):
        if len(codes) == 2 and as_number(value) not in codes and isinstance(value, Real):
            return [(1, value)]
        value = ((value, 1.0),)
    if unknown := [level for level, _ in value if as_number(level) not in codes]:
        raise ValueError(
            f"The ideal profile {name!r} gives {item.name!r} the answer {listing(unknown)}, which "
            f"is not among its levels ({listing(item.levels, 10)})."
        )
    return [(codes[as_number(level)], share) for level, share in value]


def _probability(name: Hashable, key: Hashable, value: Any) -> float:
    if not isinstance(value, Real) or not -1e-9 <= float(value) <= 1 + 1e-9:
        raise ValueError(
            f"The ideal profile {name!r} gives {key!r} the value {value!r}, which is neither an "
            "answer nor a probability."
        )
    return float(value)


def _complete(name: Hashable, item: Item, given: np.ndarray, means: np.ndarray) -> None:
    left, blank = 1 - np.nansum(given), np.isnan(given)
    if left < -1e-3 or (left > 1e-3 and not blank.any()):
        raise ValueError(
            f"In the ideal profile {name!r}, the probabilities of {item.name!r} sum to "
            f"{1 - left:.3g}, not 1."
        )
    given[blank] = max(left, 0) * (means[blank] + 1e-300) / (means[blank] + 1e-300).sum()
