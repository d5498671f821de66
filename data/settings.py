"""Settings that name items or covariates, as values that a frozen model can hold."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from latentzoo.data.frames import as_frame, as_names
from latentzoo.data.messages import listing, suggestion
from latentzoo.data.responses import Responses


class Frozen(dict):
    """A mapping that can be hashed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


class ItemTable(Frozen):
    """A table with a line of numbers for each item, as a mapping from its columns to their values
    by item, or in the items' order. Categories have become dummy variables."""

    setting = ""

    @classmethod
    def of(cls, setting: str, given: Any, with_categories: bool = True) -> "ItemTable":
        """Convert a table whose lines are named by its index or by a column "item"."""
        frame = as_frame(pd.DataFrame(given) if isinstance(given, Mapping) else given)
        if isinstance(given, Mapping):
            is_named = any(isinstance(column, Mapping | pd.Series) for column in given.values())
        else:
            is_named = not frame.index.identical(pd.RangeIndex(len(frame)))
        convert = Frozen if is_named or "item" in frame else lambda column: tuple(column.values())
        frame = (frame.set_index("item") if "item" in frame else frame).infer_objects()
        if frame.index.has_duplicates:
            repeated = frame.index[frame.index.duplicated()].unique()
            raise ValueError(f"{setting} has more than one line for {listing(repeated)}.")
        if (lacking := frame.isna() | frame.isin([np.inf, -np.inf])).any(axis=None):
            lines = listing(frame.index[lacking.any(axis=1)])
            raise ValueError(f"{setting} needs a finite value in every column for {lines}.")
        text = frame.select_dtypes(exclude=["number", "bool"])
        idle = frame.columns[frame.nunique() < 2] if with_categories else text.columns
        if len(idle) or not frame.size:
            kind = "that vary" if with_categories else "of numbers"
            raise ValueError(f"{setting} takes columns {kind}, and has {listing(idle) or 'none'}.")
        for name, column in text.items():
            frame[name] = column.astype("category").cat.remove_unused_categories()
        numbers = pd.get_dummies(frame, prefix_sep="=", drop_first=True)
        table = cls({name: convert(v.astype(float).to_dict()) for name, v in numbers.items()})
        table.setting = setting
        return table

    @property
    def scales(self) -> np.ndarray:
        """Return the (2, column) means and standard deviations over all the lines."""
        values = pd.DataFrame(self).to_numpy()
        return np.array([values.mean(0), values.std(0)])

    def lines(self, responses: Responses, centres: Any = 0, spreads: Any = 1) -> tuple[Any, ...]:
        """Return the line of each item that varies, less the `centres` and over the `spreads`."""
        frame, names = (pd.DataFrame(self) - centres) / spreads, list(responses._missing)
        varying = [item.name for item in responses.items if len(item.levels) > 1]
        is_named = isinstance(next(iter(self.values())), Mapping)
        if not is_named and len(frame) == len(names):
            frame.index = names
        elif absent := [name for name in varying if not is_named or name not in frame.index]:
            raise ValueError(
                f"Of the {len(frame)} lines of {self.setting}, none names {listing(absent)}. Put "
                "the items' names in its index, or in a column 'item'."
            )
        return tuple(map(tuple, frame.loc[varying].to_numpy().tolist()))

    def __repr__(self) -> str:
        """Name the columns, with a checksum that tells tables with the same columns apart."""
        return f"<table {crc32(str(dict(self)).encode()):08x} of {listing(self)}>"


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


def check_covariates(
    responses: Responses, setting: str, names: Iterable[Hashable]
) -> tuple[Hashable, ...]:
    """Return the columns of covariates that a setting names. A formula's term may have several."""
    terms: dict[Any, Any] = responses._formula.terms if responses._formula else {}
    columns = tuple(column for name in names for column in terms.get(name, [name]))
    if absent := [name for name in columns if name not in responses._roles.get("covariates", ())]:
        advice = "Declare it in lz.Responses(frame, covariates=[...]) too."
        advice = f"The formula's terms are {listing(terms, 20)}." if terms else advice
        raise ValueError(f"{setting} names {listing(absent)}. {advice}")
    return columns
