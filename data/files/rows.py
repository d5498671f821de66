"""Rows under the header that are no respondents: repeated headers, a footer, and empty rows."""

import numpy as np

from latentzoo.data.files.footers import SUMMARY, footer_length
from latentzoo.data.files.sample import JUDGED_COLUMNS, Row, as_text, is_gap
from latentzoo.data.files.source import Source, Table
from latentzoo.data.files.spellings import Texts
from latentzoo.data.items import Distinct
from latentzoo.data.messages import listing


def respondents(table: Table, texts: Texts, source: Source) -> np.ndarray:
    """Return whether each row holds a respondent's answers."""
    frame = table.frame
    empty = np.ones(len(frame), bool)
    for place in range(frame.shape[1]):
        if not empty.any():
            break
        empty &= texts[place][0] < 0 if place in texts else frame.iloc[:, place].isna().to_numpy()
    kept = ~_repeated_headers(table, texts, source)
    filled = np.flatnonzero(kept & ~empty)
    if count := _footer_rows(table, filled, source):
        kept[filled[-count - 1] + 1 :] = False
    if 0 in texts and source.options.footer_rows != 0:
        _point_out_subtotals(texts[0], kept, source)
    if (empty := empty & kept).any() and not (source.options.keep_empty_rows or table.records):
        source.note(
            f"Passed over {empty.sum():,} empty row(s)",
            "If they are respondents who answered nothing, give keep_empty_rows=True.",
        )
        kept &= ~empty
    return kept


def _repeated_headers(table: Table, texts: Texts, source: Source) -> np.ndarray:
    """Return whether each row repeats a header row, as where exports were pasted together."""
    found = np.zeros(len(table.frame), bool)
    head = table.header[0] if table.header else ()
    names = {name.casefold() for name in head if not is_gap(name)}
    # A column in which a name stands out, as it would not among tick boxes or ranks.
    for place in (at for at, name in enumerate(head[:JUDGED_COLUMNS]) if not is_gap(name)):
        if place not in texts:
            return found
        positions, values = texts[place]
        matches = [at for at, value in enumerate(values) if str(value).casefold() in names]
        if not matches:
            return found
        if sum(value is not None for value in values) > len(matches):
            break
    else:
        return found
    places = np.flatnonzero(np.isin(positions, matches))
    rows = as_text(table.frame, places, None)
    if not all(2 * len(names.intersection(map(str.casefold, row))) > len(names) for row in rows):
        return found
    for at, row in zip(places, rows, strict=True):
        if not _is_copy(row, head):
            raise ValueError(
                f"Row {at + 1:,} under the header of {source} is another header, whose columns "
                f"differ: {listing(row)}. Give the parts the same columns in the same order."
            )
        following = as_text(table.frame, slice(at + 1, at + len(table.header)), None)
        found[at] = True
        found[at + 1 : at + 1 + len(following)] = [*map(_is_copy, following, table.header[1:])]
    source.note(f"Passed over the header where it recurs, in row(s) {listing(places + 1)} under it")
    return found


def _is_copy(row: Row, original: Row) -> bool:
    return all(
        a.casefold() == b.casefold() or (not a and is_gap(b))
        for a, b in zip(row, original, strict=False)
    )


def _footer_rows(table: Table, filled: np.ndarray, source: Source) -> int:
    """Return how many of the last `filled` rows are totals, means or notes."""
    count, advice = source.options.footer_rows, ""
    if count is None:
        count = max(footer_length(table.frame, filled), table.n_notes)
        advice = f"footer_rows=0 keeps every row, and footer_rows={count} confirms this."
    if not count:
        return 0
    if count >= len(filled):
        raise ValueError(f"footer_rows={count} leaves none of the rows of {source}.")
    starts = [next(filter(None, row), "") for row in as_text(table.frame, filled[-count:])]
    which = "row as a total or a note" if count == 1 else f"{count} rows as totals or notes"
    source.note(f"Passed over the last {which}, starting with {listing(starts, 3)}", advice)
    return count


def _point_out_subtotals(ids: Distinct, kept: np.ndarray, source: Source) -> None:
    """Warn of a "Total" among the IDs. It stays, since nothing shows which rows it would sum."""
    positions, values = ids
    if len(values) < max(6, len(kept) / 2):
        return
    matches = [
        at for at, value in enumerate(values) if type(value) is str and SUMMARY.fullmatch(value)
    ]
    if len(places := np.flatnonzero(np.isin(positions, matches) & kept)):
        source.note(
            f"Kept row(s) {listing(places + 1)} under the header, starting with "
            f"{values[positions[places[0]]]!r}",
            "Remove any totals from among the respondents; footer_rows=0 says that there are none.",
        )
