"""What an item is: its kind and levels, inferred from a column or matched against one."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from math import isinf
from sys import float_info
from typing import Any, Literal
from unicodedata import normalize

import numpy as np
import pandas as pd

from latentzoo.data.messages import listing

Kind = Literal["binary", "nominal", "ordinal", "coded", "continuous", "count"]

GAP = -1
"""The code of a missing answer."""

MOST_LEVELS = 5000
MOST_INFERRED_LEVELS = 30
_LONGEST_SCALE = 11  # from 0 to 10
_GLANCE = 1000  # how many first rows `factorised` checks for an example of every value
_FEWEST_ROWS_OF_AN_ID = 6
POLARITY = dict.fromkeys(["n", "no", "false"], -1) | dict.fromkeys(["y", "yes", "true"], 1)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2018\u2019\u02bc\u00b4\u2032`", "'")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff\u00ad", "")
    | {"\u2026": "..."}
)

Distinct = tuple[np.ndarray, list[Any]]
"""A pair: each row's position among a column's distinct values (-1 if empty), and those values."""


@dataclass(frozen=True)
class Item:
    """One question.

    `levels` are in order; of two, the second counts as 1. The kind "coded" marks undeclared whole
    numbers, which a family may read as ordered or not. Continuous and count items have no levels.
    A continuous item has a `centre` and a `spread`: its mean and standard deviation in training.
    """

    name: Hashable
    kind: Kind
    levels: tuple[Any, ...] = ()
    centre: float | None = None
    spread: float | None = None

    @property
    def categorical(self) -> bool:
        return self.kind not in ("continuous", "count")


@dataclass(frozen=True)
class Column:
    """A column as its distinct answers, and each row's position among them (`GAP` for none)."""

    name: Hashable
    answers: list[Any]
    positions: np.ndarray
    index: pd.Index
    categories: list[Any] | None = None
    ordered: bool = False
    floats: np.ndarray | None = None  # the answers, where they are known to be many numbers

    @classmethod
    def parse(cls, name: Hashable, series: pd.Series, missing: Collection[Any] = ()) -> "Column":
        """Tidy the values of `series`, and turn blanks and the `missing` codes into gaps."""
        try:
            positions, distinct = factorised(series)
        except TypeError as error:
            raise ValueError(
                f"Column {name!r} holds lists or other containers. Give each answer a column of "
                "its own, or leave this one out with items=[...]."
            ) from error
        gaps = {"", *(as_number(tidy(code)) for code in missing)}
        if len(distinct) > MOST_LEVELS and series.dtype in (np.float64, np.int64):
            floats = distinct.to_numpy(float)
            kept = ~np.isin(floats, [code for code in gaps if _is_number(code)])
            positions = np.append(np.where(kept, kept.cumsum() - 1, GAP), GAP)[positions]
            return cls(name, distinct[kept].tolist(), positions, series.index, floats=floats[kept])
        values = [tidy(value) for value in distinct]
        if any(not isinstance(value, str) for value in values):
            values = [as_number(value) for value in values]
        answers = list(dict.fromkeys(value for value in values if as_number(value) not in gaps))
        place = {answer: position for position, answer in enumerate(answers)}
        positions = recoded(positions, [place.get(value, GAP) for value in values], len(answers))
        if not isinstance(series.dtype, pd.CategoricalDtype):
            return cls(name, answers, positions, series.index)
        categories = dict.fromkeys(tidy(value) for value in series.dtype.categories)
        declared = [value for value in categories if as_number(value) not in gaps]
        return cls(name, answers, positions, series.index, declared, series.dtype.ordered)

    def encode(self, item: Item, owner: str) -> np.ndarray:
        """Return each row's numeric value or, for a categorical item, its position among the
        levels. `owner` is the phrase for those levels in the error about an unknown answer."""
        if not item.categorical:
            if item.kind == "count":
                _check_counts(self)
            return self.numbers()
        levels = item.levels
        place = {as_number(level): code for code, level in enumerate(levels)}
        place |= {level: code for code, level in enumerate(levels)}
        found = [place.get(answer, place.get(as_number(answer))) for answer in self.answers]
        unknown = [a for a, code in zip(self.answers, found, strict=True) if code is None]
        if unknown:
            raise ValueError(
                f"Column {self.name!r} holds {listing(unknown)}, which is not among {owner} "
                f"({listing(levels, 10)}). Recode it, or make it a gap."
            )
        return recoded(self.positions, found, len(levels))

    def numbers(self) -> np.ndarray:
        """Return each row's answer as a float, with NaN for a gap."""
        if self.floats is not None and np.isfinite(self.floats).all():
            return np.append(self.floats, np.nan)[self.positions]
        values = [as_number(answer) for answer in self.answers]
        if wrong := [value for value in values if not _is_number(value) or isinf(value)]:
            raise ValueError(
                f"Column {self.name!r} must hold numbers, but holds {listing(wrong)}. Recode it, "
                "or list it in missing=[...]."
            )
        return np.array([*values, np.nan], dtype=float)[self.positions]


def tidy(value: Any) -> Any:
    """Return a plain Python value: text without padding and with accents composed, and 2.0 as 2."""
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        value = value.item()
    if isinstance(value, str):
        return normalize("NFC", value.strip())
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def as_number(value: Any) -> Any:
    """Convert a Decimal, or text that spells a number, to int or float; leave other values."""
    if isinstance(value, Decimal) and value.is_finite():
        return int(value) if value == int(value) else float(value)
    if not isinstance(value, str) or "_" in value:
        return value
    try:
        number = float(value)
    except ValueError:
        return value
    return tidy(number) if np.isfinite(number) else value


def infer_item(
    column: Column, kind: Kind | None, order: Sequence[Any] | None, weights: np.ndarray
) -> Item:
    """Describe a column, given the kind and the order of levels that the user declared, if any."""
    name, answers = column.name, column.answers
    if column.floats is not None and kind in (None, "continuous") and (column.floats % 1 > 0).any():
        return _measurement(column, weights)
    if infinite := [a for a in answers if _is_number(a) and abs(a) > float_info.max]:
        raise ValueError(
            f"Column {name!r} holds {listing(infinite)}. Recode it, or list it in missing=[...]."
        )
    if kind == "count":
        return Item(name, kind)
    if kind == "continuous":
        return _measurement(column, weights)
    ordered_categories = (column.ordered and column.categories) or ()
    n_levels = max(len(answers), len(ordered_categories), 0 if order is None else len(order))
    if n_levels > MOST_LEVELS and (kind is not None or column.ordered):
        raise ValueError(
            f"Column {name!r} has {n_levels:,} levels, and an item can have {MOST_LEVELS:,}. Merge "
            "some, or declare it continuous."
        )
    if order is not None:
        return Item(name, "ordinal", _declared_levels(name, order))
    if ordered_categories and kind != "nominal":
        return Item(name, "ordinal", tuple(ordered_categories))

    numeric = all(_is_number(as_number(answer)) for answer in answers)
    whole = numeric and all(isinstance(as_number(answer), int) for answer in answers)
    if kind is None and len(answers) > 2:
        if numeric and not whole and column.categories is None:
            return _measurement(column, weights)
        _refuse_identifier(column)
    levels = _ordered_levels(column, numeric)
    if len(levels) <= 2:
        return Item(name, "binary", levels)
    if kind == "ordinal" and not numeric:
        raise ValueError(
            f"Column {name!r} is declared ordinal, but its text levels ({listing(levels)}) have no "
            f"order of their own. Give it: ordinal={{{name!r}: [lowest, ..., highest]}}."
        )
    return Item(name, kind or ("coded" if whole else "nominal"), levels)


def likely_scores(items: Sequence[Item]) -> list[str]:
    """Return a warning about undeclared whole numbers with more values than a rating scale."""
    names = [it.name for it in items if it.kind == "coded" and len(it.levels) > _LONGEST_SCALE]
    note = (
        f"Each whole number in {listing(names)} is taken for a level with parameters of its own, "
        f"and there are more than {_LONGEST_SCALE}. Name scores in continuous= or counts=, and "
        "levels in ordinal= or nominal=."
    )
    return [note] if names else []


def is_negative(level: Any) -> bool:
    """Return whether a level such as 0 or "no" counts as 0 when it is its item's only level."""
    return as_number(level) == 0 or POLARITY.get(str(level).casefold()) == -1


def plain_text(text: str) -> str:
    """Straighten quotes, make dashes hyphens, collapse spaces and drop invisible characters."""
    plain = text if text.isascii() and "`" not in text else text.translate(_PLAIN)
    return " ".join(plain.split())


def spelling(level: Any) -> str:
    """Return a key that is equal for levels that differ only in case, form or a final full stop."""
    return normalize("NFKC", plain_text(str(level))).casefold().rstrip(".")


def factorised(series: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return codes and distinct values as `pd.factorize` does, but in no promised order. This lets
    a long Categorical or Int8 column skip the hashing."""
    if len(series) > _GLANCE and isinstance(series.dtype, pd.CategoricalDtype):
        codes, distinct = series.array.codes, series.dtype.categories
    elif len(series) > _GLANCE and series.dtype == "Int8" and series.head(_GLANCE).notna().any():
        low, codes = series.head(_GLANCE).min(), series.to_numpy(np.int16, na_value=-999)
        if ((codes < low) & (codes > -999)).any():
            return pd.factorize(series)
        codes = np.maximum(codes - low, -1)
        distinct = pd.Index(np.arange(codes.max() + 1) + low)
    else:
        return pd.factorize(series)
    # The shortcut holds only if every value occurs, which the first rows must show.
    if np.isin(range(len(distinct)), codes[:_GLANCE]).all():
        return codes, distinct
    return pd.factorize(series)


def tally(positions: np.ndarray, n_values: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the number of rows that hold each value, or the sum of their `weights`."""
    return np.bincount(positions.astype(int) + 1, weights, n_values + 1)[1:]


def recoded(positions: np.ndarray, codes: Sequence[Any], n_codes: int) -> np.ndarray:
    """Return `codes[positions]` in the smallest integer type that fits. Gaps stay gaps."""
    dtype = np.min_scalar_type(-n_codes - 1)
    if list(codes) == list(range(len(codes))):
        return positions.astype(dtype)
    return np.array([*codes, GAP], dtype).take(positions)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def _measurement(column: Column, weights: np.ndarray) -> Item:
    """Return a continuous item, or a one-level item for a constant, which has no density."""
    answered = column.positions != GAP
    values, place = np.unique(column.numbers()[answered], return_inverse=True)
    if len(values) == 1:
        return Item(column.name, "binary", (column.answers[0],))
    mass = np.bincount(place, weights[answered])
    mass = mass if np.count_nonzero(mass) > 1 else np.bincount(place)
    centre = np.average(values, weights=mass)
    spread = np.sqrt(np.average((values - centre) ** 2, weights=mass))
    return Item(column.name, "continuous", (), float(centre), float(spread))


def _ordered_levels(column: Column, numeric: bool) -> tuple[Any, ...]:
    if numeric:
        return tuple(sorted(column.answers, key=as_number))
    levels = sorted(column.answers, key=lambda level: (str(level).casefold(), str(level)))
    if column.categories is not None:
        rank = {as_number(level): place for place, level in enumerate(column.categories)}
        levels.sort(key=lambda level: rank[as_number(level)])
    if len(levels) == 2:
        levels.sort(key=lambda level: POLARITY.get(str(level).casefold(), 0))
    return tuple(levels)


def _declared_levels(name: Hashable, order: Sequence[Any]) -> tuple[Any, ...]:
    levels = tuple(tidy(level) for level in order)
    if isinstance(order, str | set) or len(set(levels)) < len(levels) or not levels:
        raise ValueError(
            f"The levels of ordinal column {name!r} must be a list without repeats, not {order!r}."
        )
    return levels


def _check_counts(column: Column) -> None:
    values = column.numbers()
    if (wrong := (values < 0) | (values % 1 > 0)).any():
        raise ValueError(
            f"Column {column.name!r} is declared a count, but holds "
            f"{listing(np.unique(values[wrong]))} in row(s) {listing(column.index[wrong])}. Counts "
            "are whole numbers from 0; list codes for a gap in missing=[...]."
        )


def _refuse_identifier(column: Column) -> None:
    n_levels, n_answers = len(column.answers), int((column.positions != GAP).sum())
    all_differ = n_levels == n_answers >= _FEWEST_ROWS_OF_AN_ID
    most_differ = n_levels > max(12, 0.75 * n_answers)
    if all_differ or most_differ or n_levels > MOST_INFERRED_LEVELS:
        if sum(_is_number(as_number(answer)) for answer in column.answers) > n_levels / 2:
            column.numbers()  # names any stray text among the numbers
        raise ValueError(
            f"Column {column.name!r} has {n_levels} different values in {n_answers} answers "
            f"({listing(column.answers, 3)}), so it looks like an ID, free text or a measurement. "
            "Drop it, leave it out with items=[...] (--exclude on the command line), or declare "
            "its type with nominal=, ordinal=, continuous= or counts=."
        )
