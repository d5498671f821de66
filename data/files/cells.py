"""Tidy what a reader gave: gaps, numbers in text, spellings, and empty rows and columns.

Each distinct value of a column is looked at once.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data.files.options import FileOptions
from latentzoo.data.items import POLARITY, as_number, factorised, recoded, tidy
from latentzoo.data.messages import listing, warn

_POINT_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COMMA_DECIMAL = re.compile(r"[-+]?(\d+|\d{1,3}([. \u202f']\d{3})+)?(,\d+)?([eE][-+]?\d+)?(?<=\d)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"^(-?\d+)\.0+$")
_TRUTHS = {"true": True, "false": False}

Distinct = tuple[np.ndarray, list[Any]]
"""Each row's position, -1 for an empty cell, among the distinct values."""


def tidied(
    frame: pd.DataFrame, path: Path, options: FileOptions, labels: Collection[Hashable]
) -> pd.DataFrame:
    """A column in `labels` keeps its spellings. One that a reader has labelled stays as it is."""
    names, kept = list(frame.columns), frame.attrs.get("labelled", ())
    columns = dict(enumerate(column for _, column in frame.items()))
    places = [at for at in columns if columns[at].dtype.kind in "OSU" and names[at] not in kept]
    texts = {place: _distinct(columns[place]) for place in places}
    empty = np.ones(len(frame), bool)
    for place, column in columns.items():
        if empty.any():
            empty &= texts[place][0] < 0 if place in texts else column.isna().to_numpy()
    decimal = options.decimal or frame.attrs.get("decimal")
    decimal = decimal or _decimal_mark(texts, names, frame.attrs.get("separator"), path, options)
    for place, (positions, values) in texts.items():
        values = [None if value in options.na_values else value for value in values]
        if options.fold_case and names[place] not in labels:
            values = _folded(names[place], values, positions)
        columns[place] = pd.Series(_typed(values, positions, decimal), frame.index, copy=False)
    keep, frame = options.keep_empty_rows or "records" in frame.attrs, _named(columns, names, path)
    if empty.any() and not keep:
        warn(
            f"Passed over {empty.sum():,} empty row(s) of {path}. If they are respondents who "
            "answered nothing, give keep_empty_rows=True."
        )
        counted = isinstance(frame.index, pd.RangeIndex)
        frame = frame[~empty].reset_index(drop=True) if counted else frame[~empty]
    if frame.size and str(last := frame.iloc[-1, 0]).casefold().rstrip(":") in ("total", "sum"):
        warn(f"The last row of {path} begins with {last!r}. Remove it if it is no respondent.")
    return frame


def _distinct(column: pd.Series) -> Distinct:
    try:
        positions, distinct = factorised(column)
    except TypeError:  # lists, which `Responses` refuses by name if the column is an item
        positions, distinct = pd.factorize(column.map(str, na_action="ignore"))
    values = [tidy(value) for value in distinct.tolist()]
    if "" in values:
        blank = np.array([*(value == "" for value in values), True])
        positions = np.where(blank[positions], -1, positions)
    return positions, [None if value == "" else value for value in values]


def _decimal_mark(
    texts: dict[int, Distinct], names: list, sep: str | None, path: Path, options: FileOptions
) -> str | None:
    """From the columns that hold only numbers; None where commas in them are left as text."""
    marked: dict[str, list[tuple[Hashable, str]]] = {",": [], ".": []}
    for place, (_, values) in texts.items():
        cells = [v for v in values if isinstance(v, str) and v not in options.na_values]
        if all(
            _POINT_NUMBER.fullmatch(c) or _COMMA_DECIMAL.fullmatch(c) or _GROUPED.fullmatch(c)
            for c in cells
        ):
            for cell in cells:
                if (last := max(cell.rfind(","), cell.rfind("."))) >= 0:
                    marked[cell[last]].append((names[place], cell))
    sure = {
        mark: [
            pair for pair in pairs if pair[1].count(mark) == 1 and not _EITHER.fullmatch(pair[1])
        ]
        for mark, pairs in marked.items()
    }
    if not marked[","]:
        return "."
    name, cell = (sure[","] or marked[","])[0]
    if sep != ";" and sep != "\t":
        warn(
            f"Column {name!r} of {path} holds {cell!r}, which was left as text. If it is a number, "
            "say which mark is decimal=."
        )
        return None
    if not sure["."] and (sure[","] or (sep == ";" and not marked["."])):
        return ","
    if sure["."] and not sure[","] and sep != ";":
        return "."
    other = f", beside {marked['.'][0][1]!r} in {marked['.'][0][0]!r}" if marked["."] else ""
    raise ValueError(
        f"Column {name!r} of {path} holds {cell!r}{other}, so it is not clear whether a comma "
        "marks decimals. Say decimal=',' or decimal='.'."
    )


def _folded(name: Hashable, values: list[Any], positions: np.ndarray) -> list[Any]:
    """Spell a word one way. Short codes such as "Aa" and "AA" may differ, and are left."""
    groups: dict[str, list[int]] = defaultdict(list)
    for place, value in enumerate(values):
        if isinstance(value, str) and (len(value) > 2 or value.casefold() in POLARITY):
            groups[value.casefold()].append(place)
    groups = {key: own for key, own in groups.items() if len({values[at] for at in own}) > 1}
    if not groups:
        return values
    values, counts = (
        values.copy(),
        np.bincount(positions.astype(int) + 1, minlength=len(values) + 1)[1:],
    )
    if words := [values[at] for key, own in groups.items() if key not in POLARITY for at in own]:
        warn(
            f"Took {listing(words)} in column {name!r} for the same answers in another case. "
            "fold_case=False keeps them apart."
        )
    for own in groups.values():
        usual = max((counts[at], values[at]) for at in own)[1]
        for at in own:
            values[at] = usual
    return values


def _typed(values: list[Any], positions: np.ndarray, decimal: str | None) -> Any:
    """Numbers or truth values if all are such, and otherwise the values as they are."""
    numbers = [_number(value, decimal) for value in values]
    present = [number for number in numbers if number is not None]
    if all(type(number) in (int, float) for number in present):
        gaps = len(present) < len(numbers) or positions.min(initial=0) < 0
        return np.array([*numbers, None] if gaps else numbers, float if gaps else None)[positions]
    if all(str(value).casefold() in _TRUTHS for value in present):
        values = [None if value is None else _TRUTHS[str(value).casefold()] for value in values]
    elif all(isinstance(value, str | int | float | None) for value in values):
        values = [value if value is None else _WHOLE.sub(r"\1", str(value)) for value in values]
        # Sorted as `Responses` sorts text, so that the categories add no order of their own.
        levels = sorted({*values} - {None}, key=lambda level: (level.casefold(), level))
        if len(levels) <= 12:
            codes = [levels.index(value) if value is not None else -1 for value in values]
            return pd.Categorical.from_codes(recoded(positions, codes, len(levels)), levels)
    return pd.Series([*values, None], dtype=object).to_numpy()[positions]


def _number(value: Any, decimal: str | None) -> Any:
    if not isinstance(value, str):
        return value
    text = value.replace("\u2212", "-")
    if decimal == "," and _COMMA_DECIMAL.fullmatch(text):
        text = re.sub(r"[. \u202f']", "", text).replace(",", ".")
    elif decimal == "." and _GROUPED.fullmatch(text):
        text = text.replace(",", "")
    return int(text) if text.isascii() and text.isdigit() else as_number(text)


def _named(columns: dict[int, pd.Series], names: list, path: Path) -> pd.DataFrame:
    """Without the columns that have neither name nor answers. A nameless first one is the index."""
    named = [place for place in columns if names[place] != ""]
    frame = pd.DataFrame({place: columns[place] for place in named}, copy=False)
    frame.columns = pd.Index([names[place] for place in named], tupleize_cols=False)
    for place, column in columns.items():
        if names[place] == "" and column.notna().any():
            if place > min(named, default=0) or not column.dropna().is_unique:
                raise ValueError(
                    f"Column {place + 1} of {path} has no name. Name it in the header, or give "
                    "header_row= if the names are on another line."
                )
            frame.index = pd.Index(column.array)
    return frame
