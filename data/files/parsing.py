"""The body of a delimited file as a table: by pandas in pieces, or else line by line."""

import csv
import re
from collections.abc import Iterator
from io import BytesIO, StringIO
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from latentzoo.data.files.rows import MOST_FOOTER_ROWS, is_footnote
from latentzoo.data.files.sample import HEAD_ROWS, answers_by_column, is_number
from latentzoo.data.files.source import Source
from latentzoo.data.frames import in_order
from latentzoo.data.messages import listing

_PIECE_BYTES = 2**23


def parse(
    data: bytes, start: int, sep: str, width: int, sample: list[list[str]], source: Source
) -> tuple[pd.DataFrame | None, str | None]:
    """Parse with pandas. A long file is parsed in pieces on threads, each stored in compact types.

    Returns:
        The table, or None if some line may be empty or have too few or too many cells; and the
        decimal mark, if it was taken to be a comma.
    """
    options = source.options
    columns = [{cell for row in sample for cell in row[at : at + 1]} for at in range(width)]
    # Where there are commas besides the separator, the file as a whole settles the decimal mark.
    unsettled = sep != "," and options.decimal is None and b"," in data
    commas = sep != "," and options.decimal == ","
    if unsettled and sep in ";\t":
        marked = [c for cells in columns for c in cells if re.fullmatch(r"-?\d+[.,]\d+", c)]
        commas = "." not in "".join(marked) and any(cell[-4:-3] != "," for cell in marked)
    dotted = [at for at, cells in enumerate(columns) if "." in "".join(cells - {"."})]
    as_text = dotted if unsettled or options.decimal == "," else []
    settings = {"dtype": dict.fromkeys(as_text, object) or None, "decimal": "," if commas else "."}
    # pandas does not say which gaps it met, so it is told only of those that are known to occur.
    gaps = {*filter(options.is_gap, set().union(*columns)), *filter(is_number, options.na_values)}
    cuts = list(_cuts(data, start, max(_PIECE_BYTES, 2**13 * width)))
    several = len(cuts) > 1

    def parsed(cut: slice) -> list[pd.Series] | None:
        """Parse a piece. If it shows new spellings of a gap, add them to `gaps` and parse again."""
        known = list(gaps)
        piece = _parse_piece(data[cut], sep, width, known, settings, several)
        if found := set(options.na_values).difference(known).intersection(_texts(piece or [])):
            gaps.update(found)
            piece = _parse_piece(data[cut], sep, width, list(gaps), settings, several)
        return piece

    pieces = list(in_order(parsed, cuts, several))
    if not pieces or None in pieces:
        return None, None
    if gaps - {""}:
        source.note(f"Took {listing(sorted(gaps - {''}), 12)} for gaps")
    frame = pd.DataFrame(dict(enumerate(map(_joined, zip(*pieces, strict=True)))), copy=False)
    return frame, "," if commas else None


def parse_by_line(
    text: str, skipped: int, sep: str, width: int, source: Source
) -> tuple[pd.DataFrame, int]:
    """Parse with the csv module, all as text. Empty cells past the last column are dropped.

    Returns:
        The table; and the number of lines from the first one with too few or too many cells to the
        end. Those lines must be a footer, or an error is raised.
    """
    lines = islice(StringIO(text), skipped, None)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=sep != " ")
    rows, n_footer, after_blank = list[list[str]](), source.options.footer_rows, False
    n_notes, fault = 0, ""
    for row in reader:
        if any(cell.count("\n") > 1 and cell.count(sep) >= width for cell in row):
            raise ValueError(
                f"A quote above line {skipped + reader.line_num} of {source} never closes."
            )
        if len(row) > width and not "".join(row[width:]).strip():
            row = row[:width]
        if len(row) == width and not fault:
            rows.append(row)
        elif note := sep.join(row).strip(f"{sep} \t"):
            if not fault:
                fault = f"Line {skipped + reader.line_num} of {source} has {len(row)} cell(s)"
                answers = answers_by_column(rows[:HEAD_ROWS], 1)[0]
                start = note if sep == " " else row[0].strip()
                starts_footer = len(rows) > 1 and is_footnote(start, answers, after_blank)
            n_notes += 1
            # Under the first note, a full line that starts like the others is a respondent's.
            is_note = starts_footer and (
                len(row) != width or is_footnote(row[0].strip(), answers, False)
            )
            if n_notes > (MOST_FOOTER_ROWS * is_note if n_footer is None else n_footer):
                raise ValueError(
                    f"{fault}, but the header has {width}. Every line needs one cell for each "
                    f"column; if the header or the separator {sep!r} was mistaken, give "
                    "header_row= or sep=. For notes at the end, give their number in footer_rows=."
                )
            rows.append([note, *[""] * (width - 1)])
        after_blank = not any(row)
    return pd.DataFrame(rows, columns=range(width), dtype=object), n_notes


def _cuts(data: bytes, start: int, size: int) -> Iterator[slice]:
    """Yield slices of about `size` bytes that end at a line's end, outside any quoted cell."""
    while start < len(data):
        stop = data.find(b"\n", start + size) + 1 or len(data)
        while data.find(b'"', start, stop) >= 0 and data.count(b'"', start, stop) % 2:
            if (quote := data.find(b'"', stop)) < 0:
                break
            stop = data.find(b"\n", quote) + 1
        yield slice(start, stop)
        start = stop


def _texts(columns: list[pd.Series]) -> Iterator[Any]:
    """Yield the distinct values of the columns that are not numbers."""
    for column in columns:
        if column.dtype.kind == "O":
            distinct = column.dtype.categories if column.dtype == "category" else column.unique()
            yield from distinct.tolist()


def _parse_piece(
    text: bytes, sep: str, width: int, gaps: list[str], settings: dict[str, Any], downcast: bool
) -> list[pd.Series] | None:
    """Return the columns, or None if some line may be empty or have too few or too many cells."""
    try:
        frame = pd.read_csv(
            BytesIO(text),
            sep=sep,
            header=None,
            keep_default_na=False,
            na_values=["", *gaps],
            skipinitialspace=sep != " " and b" " in text,
            low_memory=False,
            **settings,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError, OverflowError):
        return None
    if frame.shape[1] != width:
        return None
    # pandas pads a short line, and makes the same of "NA" and of an empty cell.
    if len(empty := np.flatnonzero(frame[width - 1].isna())):
        count = np.count_nonzero(np.frombuffer(text, np.uint8) == ord(sep))
        if count - (_quoted(frame, sep) if b'"' in text else 0) != (width - 1) * len(frame):
            return None
        for _, column in frame.items():
            empty = empty[pd.isna(column.array.take(empty))] if len(empty) else empty
        if len(empty):
            return None
    return [_downcast(column) if downcast else column for _, column in frame.items()]


def _downcast(column: pd.Series) -> pd.Series:
    """Store small whole numbers as bytes, and text as categories."""
    if column.dtype.kind == "O":
        positions, distinct = pd.factorize(column)
        categories = pd.Categorical.from_codes(positions, distinct.astype(object), validate=False)
        return pd.Series(categories, copy=False)
    values = column.to_numpy()
    with np.errstate(invalid="ignore"):
        small, gaps = values.astype(np.int8), values != values
    if column.dtype.kind == "b" or not ((small == values) | gaps).all():
        return column
    return pd.Series(pd.arrays.IntegerArray(small * ~gaps, gaps), copy=False)


def _joined(parts: tuple[pd.Series, ...]) -> pd.Series:
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        return pd.Series(union_categoricals(parts), copy=False)
    if len({part.dtype.name for part in parts}) > 1:
        kind = float if all(part.dtype.kind in "if" for part in parts) else object
        parts = tuple(part.astype(kind) for part in parts)
    return pd.concat(parts, ignore_index=True)


def _quoted(frame: pd.DataFrame, sep: str) -> int:
    """Return how often the separator occurs inside cells."""
    return sum(
        count * cell.count(sep)
        for _, column in frame.select_dtypes(exclude="number").items()
        for cell, count in column.value_counts().items()
        if isinstance(cell, str)
    )
