"""Tidy a table that was read: its rows, gaps, spellings, numbers in text and nameless columns.

Each distinct value of a column is looked at once.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data.files.rows import respondents
from latentzoo.data.files.sample import tidy_cell
from latentzoo.data.files.source import Source, Table
from latentzoo.data.gaps import GAP_AMONG_NUMBERS
from latentzoo.data.items import (
    POLARITY,
    Distinct,
    as_number,
    factorised,
    plain_text,
    recoded,
    tally,
)
from latentzoo.data.messages import listing

_POINT_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COMMA_DECIMAL = re.compile(r"[-+]?(\d+|\d{1,3}([. \u202f']\d{3})+)?(,\d+)?([eE][-+]?\d+)?(?<=\d)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # thousands, or three decimals
_WHOLE = re.compile(r"^(-?\d+)\.0+$")
# As spreadsheets write them in English, German, French, Spanish, Italian, Portuguese, Dutch,
# Swedish, Polish and Russian.
_TRUE = "true wahr vrai verdadero vero verdadeiro waar sant prawda истина 1"
_FALSE = "false falsch faux falso onwaar falskt fałsz ложь 0"
_TRUTHS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)

Texts = dict[int, Distinct]
"""A table's columns of text, by their position."""


def tidied(
    table: Table, source: Source, ids: Collection[Hashable], covariates: Collection[Hashable]
) -> pd.DataFrame:
    """Return the respondents' rows, with gaps, numbers and spellings settled.

    The columns in `ids` keep their spellings, and a file's own categories stay as they are. In a
    file whose columns have types, `covariates` that are text stay text, as in a DataFrame.
    """
    frame, names = table.frame, list(table.frame.columns)
    columns, texts = _split(frame, table.records)
    if not (kept := respondents(table, texts, source)).all():
        counted = isinstance(frame.index, pd.RangeIndex)
        frame = frame[kept].reset_index(drop=True) if counted else frame[kept]
        columns, texts = _split(frame, table.records)
    texts = _without_gaps(texts, names, source)
    decimal = source.options.decimal or table.decimal
    decimal = decimal or _decimal_mark(texts, names, table.separator, source)
    answers = {place: column for place, column in texts.items() if names[place] not in ids}
    for place, (positions, values) in (texts | _with_one_spelling(answers, names, source)).items():
        is_text = table.records and names[place] in covariates
        typed = _typed(values, positions, decimal, is_text)
        columns[place] = pd.Series(typed, frame.index, copy=False)
    return _named(columns, names, source)


def _split(frame: pd.DataFrame, records: bool) -> tuple[dict[int, pd.Series], Texts]:
    """Return all the columns by position, and the text columns again in `Distinct` form."""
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
    """Return whether a value is a number, or spells one with either decimal mark."""
    if not isinstance(value, str):
        return type(as_number(value)) in (int, float)
    text = value.replace("\u2212", "-")
    return any(form.fullmatch(text) for form in (_POINT_NUMBER, _COMMA_DECIMAL, _GROUPED))


def _decimal_mark(texts: Texts, names: list, sep: str | None, source: Source) -> str | None:
    """Infer the decimal mark from the columns that hold only numbers. Return None if cells with
    commas are to stay text."""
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


def _typed(values: list[Any], positions: np.ndarray, decimal: str | None, is_text: bool) -> Any:
    """Return the column as numbers or booleans if all its values are such, or else as labels. If
    it `is_text`, numbers that are spelt out stay so."""
    parsed = (_number(value, decimal) for value in values)
    numbers = list(takewhile(lambda number: number is None or type(number) in (int, float), parsed))
    if len(numbers) == len(values):
        if is_text and all(isinstance(value, str | None) for value in values):
            spelt = [None if number is None else str(number) for number in numbers]
            return np.array([*spelt, None], object)[positions]
        gaps = None in numbers or positions.min(initial=0) < 0
        return np.array([*numbers, None] if gaps else numbers, float if gaps else None)[positions]
    if all(value is None or str(value).casefold() in ("true", "false") for value in values):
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


# Gaps that were spelt out, and one answer that was typed in several ways


def _without_gaps(texts: Texts, names: list, source: Source) -> Texts:
    """Replace each spelling of a gap with None. A placeholder such as a dash is a gap among
    numbers. In a column of placeholders alone, it is a gap only if it is one in another column."""
    options, gaps, alone = source.options, {}, {}
    for place, (_, values) in texts.items():
        gaps[place] = {text for text in values if isinstance(text, str) and options.is_gap(text)}
        rest = [value for value in values if value is not None and value not in gaps[place]]
        if options.finds_gaps and all(_is_number(value) or _is_sign(value) for value in rest):
            if any(map(_is_number, rest)):
                gaps[place].update(filter(_is_sign, rest))
            else:
                alone[place] = set(rest)
    known = set().union(*gaps.values())
    gaps |= {place: gaps[place] | signs for place, signs in alone.items() if signs <= known}
    found = {}
    for place, (positions, values) in texts.items():
        for text in sorted(gaps[place]):
            source.note_column(names[place], f"Took {text!r} for a gap")
        found[place] = positions, [None if value in gaps[place] else value for value in values]
    return found


def _is_sign(value: Any) -> bool:
    return isinstance(value, str) and bool(GAP_AMONG_NUMBERS.fullmatch(value))


def _with_one_spelling(texts: Texts, names: list, source: Source) -> Texts:
    """Return each answer in its commonest spelling. Variants of apostrophes, quotes, dashes and
    spaces are merged across the file, and upper and lower case within a column."""
    usual = _commonest_forms(texts.values(), plain_text)
    found = {}
    for place, (positions, values) in texts.items():
        for text in filter(usual.__contains__, values):
            if usual[text] != text:
                source.note_column(names[place], f"Took {text!r} for {usual[text]!r}")
        values = [usual.get(value, value) for value in values] if usual else values
        if source.options.fold_case:
            cased = _commonest_forms([(positions, values)], _without_case)
            if words := [text for text in cased if text.casefold() not in POLARITY]:
                source.note_column(
                    names[place],
                    f"Took {listing(words)} for the same answers in another case",
                    "fold_case=False keeps them apart.",
                )
            values = [cased.get(value, value) for value in values] if cased else values
        found[place] = positions, _in_one_language(names[place], values, source)
    return found


def _commonest_forms(columns: Collection[Distinct], key: Callable[[str], str]) -> dict[str, str]:
    """Map each text that has the same `key` as another to the commonest of those texts."""
    keys = {text: key(text) for _, values in columns for text in values if isinstance(text, str)}
    sizes, groups = Counter(keys.values()), defaultdict(list)
    for text, shared in keys.items():
        if sizes[shared] > 1:
            groups[shared].append(text)
    forms = {text: group for group in groups.values() for text in group}
    uses = Counter[str]()
    for positions, values in columns if forms else ():
        if not forms.keys().isdisjoint(values):
            for value, count in zip(values, tally(positions, len(values)), strict=True):
                uses[value] += count
    return {
        text: max(group, key=lambda form: (uses[form], form == keys[form], form))
        for text, group in forms.items()
    }


def _without_case(text: str) -> str:
    """Return the text in lower case, unless it is a short code such as "Aa" or "AA"."""
    return text.casefold() if len(text) > 2 or text.casefold() in POLARITY else text


def _in_one_language(name: Hashable, values: list[Any], source: Source) -> list[Any]:
    """Turn mixed spellings of true and false, such as TRUE, WAHR and 1, into booleans. A column
    with only one spelling of each, such as WAHR and FALSCH, keeps its words."""
    if not all(value is None or str(value).casefold() in _TRUTHS for value in values):
        return values
    words = {str(value).casefold() for value in values if value is not None}
    others = words - {"true", "false"}
    if not others or (others == words and len({_TRUTHS[word] for word in words}) == len(words)):
        return values
    source.note_column(name, f"Took {listing(sorted(map(str.upper, others)))} for true or false")
    return [None if value is None else _TRUTHS[str(value).casefold()] for value in values]
