"""Settings that name items or covariates, as values that a frozen model can hold."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from latentzoo.data.frames import as_names
from latentzoo.data.messages import listing, suggestion
from latentzoo.data.responses import Responses


class Frozen(dict):
    """A mapping that can be hashed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def as_mapping(setting: str, given: Any, example: str, value: Any = as_names) -> Frozen | None:
    """Return a setting as a hashable mapping, or None if empty. `value` converts each value."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{setting} takes a mapping, as in {example}, not {given!r}.")
    return Frozen({key: value(entry) for key, entry in given.items()}) if given else None


def as_pairs(given: Any) -> tuple[tuple[Hashable, ...], ...]:
    pairs = tuple(map(as_names, as_names(given)))
    for pair in pairs:
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                "dependent_pairs takes pairs of two different items, as in "
                f"[('a', 'b'), ('c', 'd')], not {pair!r}."
            )
    return pairs


def check_apart(pairs: Iterable[tuple[Hashable, ...]]) -> None:
    """Refuse pairs that share an item."""
    names = [name for pair in pairs for name in pair]
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise ValueError(f"{listing(repeated)} is in more than one of the dependent_pairs.")


def item_places(responses: Responses, setting: str, names: Iterable[Hashable]) -> tuple[int, ...]:
    places = {item.name: place for place, item in enumerate(responses.items)}
    for name in (names := list(names)):
        if name not in places:
            raise ValueError(
                f"{setting} names {name!r}, which is not an item with answers."
                f"{suggestion(name, places)} The items are {listing(places, 10)}."
            )
    return tuple(places[name] for name in names)


def check_covariates(responses: Responses, setting: str, names: Iterable[Hashable]) -> None:
    if absent := [name for name in names if name not in responses._roles.get("covariates", ())]:
        raise ValueError(
            f"{setting} names {listing(absent)}. Declare it in "
            "lz.Responses(frame, covariates=[...]) too."
        )
