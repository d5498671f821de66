"""A few rows of a file as text, by which its header and its footer are judged."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd

from latentzoo.data.gaps import GAP_AMONG_NUMBERS, GAPS, SPELT_GAP
from latentzoo.data.items import tidy

HEAD_ROWS = 300
JUDGED_COLUMNS = 200
"""The checks for a header and a footer look at this many rows and columns."""

_NUMBER = re.compile(r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")

Row = Sequence[str]
Rows = Sequence[Row]


def tidy_cell(value: Any) -> Any:
    """Apply `tidy`, and replace non-breaking spaces with ordinary ones."""
    return tidy(value.replace("\xa0", " ") if isinstance(value, str) else value)


def as_text(frame: pd.DataFrame, places: Any, width: int | None = JUDGED_COLUMNS) -> list[Row]:
    """Return the rows at these positions as lists of text, with "" for a missing value."""
    cells = frame.iloc[:, :width].iloc[places].to_numpy(object)
    return [
        ["" if gap else str(tidy_cell(cell)) for cell, gap in zip(row, gaps, strict=True)]
        for row, gaps in zip(cells, pd.isna(cells), strict=True)
    ]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Return whether a cell is empty, or any spelling of a missing value."""
    spelt = SPELT_GAP, GAP_AMONG_NUMBERS
    return not cell or cell in GAPS or any(pattern.fullmatch(cell) for pattern in spelt)


def to_float(cell: str) -> float:
    return float(cell.replace(",", ".").replace("\u2212", "-"))


def answers_by_column(rows: Rows, width: int) -> list[Counter[str]]:
    """Return how often each answer occurs in each column, up to `JUDGED_COLUMNS` of them."""
    width = min(width, JUDGED_COLUMNS)
    counts = [
        Counter(column) for column in zip_longest(*(row[:width] for row in rows), fillvalue="")
    ]
    found = [
        Counter({cell: n for cell, n in column.items() if not is_gap(cell)}) for column in counts
    ]
    return found + [Counter() for _ in range(width - len(found))]


def holds_numbers(answers: Counter[str]) -> bool:
    """Return whether most answers are numbers. Notes and header rows may be among the rest."""
    return sum(n for cell, n in answers.items() if is_number(cell)) > 0.7 * answers.total()
