"""Tidy what a reader gave: its rows, gaps and spellings, numbers in text, and nameless columns.

Each distinct value of a column is looked at once.
"""

import re
from collections.abc import Collection, Hashable
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data.files.rows import respondents
from latentzoo.data.files.sample import tidy_cell
from latentzoo.data.files.source import Source, Table
from latentzoo.data.files.spellings import Texts, with_one_spelling, without_gaps
from latentzoo.data.items import Distinct, as_number, factorised, recoded

_POINT_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COMMA_DECIMAL = re.compile(r"[-+]?(\d+|\d{1,3}([. \u202f']\d{3})+)?(,\d+)?([eE][-+]?\d+)?(?<=\d)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # thousands, or three decimals
_WHOLE = re.compile(r"^(-?\d+)\.0+$")
_TRUTHS = {"true": True, "false": False}


def tidied(table: Table, source: Source, ids: Collection[Hashable]) -> pd.DataFrame:
    """Return the respondents' rows, with gaps, numbers and spellings settled.

    The columns in `ids` keep their spellings, and a file's own categories stay as they are.
    """
    frame, names = table.frame, list(table.frame.columns)
    columns, texts = _split(frame, table.records)
    if not (kept := respondents(table, texts, source)).all():
        counted = isinstance(frame.index, pd.RangeIndex)
        frame = frame[kept].reset_index(drop=True) if counted else frame[kept]
        columns, texts = _split(frame, table.records)
    texts = without_gaps(texts, names, _is_number, source)
    decimal = source.options.decimal or table.decimal
    decimal = decimal or _decimal_mark(texts, names, table.separator, source)
    answers = {place: column for place, column in texts.items() if names[place] not in ids}
    for place, (positions, values) in (texts | with_one_spelling(answers, names, source)).items():
        columns[place] = pd.Series(_typed(values, positions, decimal), frame.index, copy=False)
    return _named(columns, names, source)


def _split(frame: pd.DataFrame, records: bool) -> tuple[dict[int, pd.Series], Texts]:
    """Return every column by position, and those of text as their distinct values."""
    columns = dict(enumerate(column for _, column in frame.items()))
    return columns, {
        place: _distinct(column)
        for place, column in columns.items()
        if column.dtype.kind in "OSU" and not (records and column.dtype == "category")
    }


def _distinct(column: pd.Series) -> Distinct:
    try:
        positions, distinct = factorised(column)
    except TypeError:  # lists, which `Responses` refuses by name if the column is an item
        positions, distinct = pd.factorize(column.map(str, na_action="ignore"))
    values = [tidy_cell(value) for value in distinct.tolist()]
    if "" in values:
        blank = np.array([*(value == "" for value in values), True])
        positions = np.where(blank[positions], -1, positions)
    return positions, [None if value == "" else value for value in values]


def _is_number(value: Any) -> bool:
    """Return whether it is a number, or spells one with either decimal mark."""
    if not isinstance(value, str):
        return type(as_number(value)) in (int, float)
    text = value.replace("\u2212", "-")
    return any(form.fullmatch(text) for form in (_POINT_NUMBER, _COMMA_DECIMAL, _GROUPED))


def _decimal_mark(texts: Texts, names: list, sep: str | None, source: Source) -> str | None:
    """Infer it from the columns that hold only numbers. None leaves cells with commas as text."""
    marked: dict[str, list[tuple[Hashable, str]]] = {",": [], ".": []}
    for place, (_, values) in texts.items():
        cells = [value for value in values if isinstance(value, str)]
        if all(map(_is_number, cells)):
            for cell in cells:
                if (last := max(cell.rfind(","), cell.rfind("."))) >= 0:
                    marked[cell[last]].append((names[place], cell))
    sure = {
        mark: [
            pair for pair in pairs if pair[1].count(mark) == 1 and not _AMBIGUOUS.fullmatch(pair[1])
        ]
        for mark, pairs in marked.items()
    }
    if not marked[","]:
        return "."
    if sep not in (";", "\t", " "):
        for name, cell in dict(reversed(marked[","])).items():
            source.note_column(
                name,
                f"Found {cell!r}, which was left as text,",
                "If it is a number, say which mark is decimal=.",
            )
        return None
    if not sure["."] and (sure[","] or (sep == ";" and not marked["."])):
        return ","
    if sure["."] and not sure[","] and sep != ";":
        return "."
    name, cell = (sure[","] or marked[","])[0]
    other = f", beside {marked['.'][0][1]!r} in {marked['.'][0][0]!r}" if marked["."] else ""
    raise ValueError(
        f"Column {name!r} of {source} holds {cell!r}{other}, so it is not clear whether a comma "
        "marks decimals. Say decimal=',' or decimal='.'."
    )


def _typed(values: list[Any], positions: np.ndarray, decimal: str | None) -> Any:
    """Return a column of numbers or truth values if all are such, and otherwise the values as they
    are."""
    parsed = (_number(value, decimal) for value in values)
    numbers = list(takewhile(lambda number: number is None or type(number) in (int, float), parsed))
    if len(numbers) == len(values):
        gaps = None in numbers or positions.min(initial=0) < 0
        return np.array([*numbers, None] if gaps else numbers, float if gaps else None)[positions]
    if all(value is None or str(value).casefold() in _TRUTHS for value in values):
        values = [None if value is None else _TRUTHS[str(value).casefold()] for value in values]
    elif all(isinstance(value, str | int | float | None) for value in values):
        values = [value if value is None else _WHOLE.sub(r"\1", str(value)) for value in values]
        # Sorted as `Responses` sorts text, so that the categories add no order of their own.
        if len(distinct := {*values} - {None}) <= 12:
            levels = sorted(distinct, key=lambda level: (level.casefold(), level))
            codes = [levels.index(value) if value is not None else -1 for value in values]
            return pd.Categorical.from_codes(recoded(positions, codes, len(levels)), levels)
    return pd.Series([*values, None], dtype=object).to_numpy()[positions]


def _number(value: Any, decimal: str | None) -> Any:
    if not isinstance(value, str):
        return as_number(value)
    text = value.replace("\u2212", "-")
    if decimal == "," and _COMMA_DECIMAL.fullmatch(text):
        text = re.sub(r"[. \u202f']", "", text).replace(",", ".")
    elif decimal == "." and _GROUPED.fullmatch(text):
        text = text.replace(",", "")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 300 else as_number(text)


def _named(columns: dict[int, pd.Series], names: list, source: Source) -> pd.DataFrame:
    """Drop the columns with neither name nor answers, and make a nameless first one the index."""
    named = [place for place in columns if names[place] != ""]
    frame = pd.DataFrame({place: columns[place] for place in named}, copy=False)
    frame.columns = pd.Index([names[place] for place in named], tupleize_cols=False)
    for place, column in columns.items():
        if names[place] == "" and column.notna().any():
            if place > min(named, default=0) or not column.dropna().is_unique:
                raise ValueError(
                    f"Column {place + 1} of {source} has no name. Name it in the header, or give "
                    "header_row= if the names are on another line."
                )
            frame.index = pd.Index(column.array)
    return frame
