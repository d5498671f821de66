"""Find rows under the header that are not respondents: repeated headers, footers and empty rows."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.files.sample import (
    HEAD_ROWS,
    JUDGED_COLUMNS,
    Row,
    answers_by_column,
    as_text,
    holds_numbers,
    is_gap,
    is_number,
    to_float,
)
from latentzoo.data.files.source import Source, Table
from latentzoo.data.gaps import USUAL_CODE, means_nonresponse
from latentzoo.data.items import Distinct
from latentzoo.data.messages import listing

MOST_FOOTER_ROWS = 20

_SUMMARY = re.compile(
    r"(?i)((grand|column|overall|item) )?((sub-?)?totals?|sums?|means?|averages?|avg|gesamt|summe"
    r"|mittelwert|durchschnitt|moyenne|somme|totale|totaal|promedio)\b"
)
_STATISTIC = re.compile(  # words that may also be a name or an answer
    r"(?i)(n|m|sd|se|std\.?( ?dev\w*)?|st\.?dev|standard deviation|var(iance)?|median|mode|media"
    r"|min(imum)?|max(imum)?|count|valid( n)?|all|overall|%|percent(age)?)\W*"
)
_NOTE = re.compile(
    r"(?i)(notes?|sources?|base|anmerkung(en)?|hinweis|quelle|nota|fuente)\s*(:|\. )"
    r"|n\s*=\s*\d|[*†©#]+\s*[^\W\d]+ |\(\d+ rows?"
)


def respondents(table: Table, texts: dict[int, Distinct], source: Source) -> np.ndarray:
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


def _repeated_headers(table: Table, texts: dict[int, Distinct], source: Source) -> np.ndarray:
    """Return whether each row repeats a header row, as where exports were pasted together."""
    found = np.zeros(len(table.frame), bool)
    head = table.header[0] if table.header else ()
    names = {name.casefold() for name in head if not is_gap(name)}
    # Find a column whose answers differ from the names, which tick boxes and ranks may not.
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
        count = max(_footer_length(table.frame, filled), table.n_notes)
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
    """Warn of a "Total" among the IDs. Its row is kept, as nothing shows which rows it sums."""
    positions, values = ids
    if len(values) < max(6, len(kept) / 2):
        return
    matches = [
        at for at, value in enumerate(values) if type(value) is str and _SUMMARY.fullmatch(value)
    ]
    if len(places := np.flatnonzero(np.isin(positions, matches) & kept)):
        source.note(
            f"Kept row(s) {listing(places + 1)} under the header, starting with "
            f"{values[positions[places[0]]]!r}",
            "Remove any totals from among the respondents; footer_rows=0 says that there are none.",
        )


# The shapes of a footer: totals, means and notes


class _Above(NamedTuple):
    """The rows above a possible footer."""

    frame: pd.DataFrame
    places: np.ndarray
    answers: list[Counter[str]]  # by column: the count of each answer in a subset of those rows


def _footer_length(frame: pd.DataFrame, filled: np.ndarray) -> int:
    """Return how many of the last `filled` rows are a footer. The footer starts at the first row
    that is clearly no respondent, provided that no row under it looks like one."""
    start = max(2, len(filled) - MOST_FOOTER_ROWS)
    tail = as_text(frame, filled[start:])
    answers = answers_by_column(as_text(frame, filled[: min(start, HEAD_ROWS)]), frame.shape[1])
    for at, row in enumerate(tail):
        above = _Above(frame, filled[: start + at], answers)
        set_apart = filled[start + at] > filled[start + at - 1] + 1
        if _is_footer(row, above, set_apart) and all(
            _is_footer(later, above, set_apart=True) for later in tail[at + 1 :]
        ):
            return len(tail) - at
        for cell, seen in zip(row, answers, strict=True):
            seen.update([] if is_gap(cell) else [cell])
    return 0


def is_footnote(text: str, answers: Counter[str], set_apart: bool) -> bool:
    """Return whether a row's only cell is a remark, rather than one of its column's `answers`."""
    words = len(re.findall(r"\b[^\W\d_]{2,}\b", text))
    if text in answers or is_gap(text) or (words < 5 and means_nonresponse(text)):
        return False
    if _NOTE.match(text) or _SUMMARY.match(text):
        return True
    if words and (set_apart or (holds_numbers(answers) and len(text) > 7)):
        return True
    return words > 2 and len(text) > 1.5 * max(map(len, answers), default=0)


def _is_footer(row: Row, above: _Above, set_apart: bool) -> bool:
    """Return whether a row is a footer. Weaker evidence will do if it is `set_apart` by an empty
    row or by a footer above it."""
    cells = {at: cell for at, cell in enumerate(row) if not is_gap(cell)}
    numbers = {at: cell for at, cell in cells.items() if is_number(cell)}
    words = {at: cell for at, cell in cells.items() if not is_number(cell.rstrip("% "))}
    return (
        _is_note(cells, above, set_apart)
        or _is_labelled_summary(words, numbers, len(cells), above, set_apart)
        or (len(words) < 3 and _is_bare_summary(numbers, above))
        or (len(words) < 2 and _is_off_every_scale(cells, words, above))
    )


def _is_note(cells: dict[int, str], above: _Above, set_apart: bool) -> bool:
    """Return whether the row is a remark in the first column, or "Source:" and its text."""
    used = [at for at, answers in enumerate(above.answers) if answers]
    if not cells or not used or ((first := min(cells)) > used[0] and not set_apart):
        return False
    text, answers = cells[first], above.answers[first]
    if len(cells) == 1 and len(used) > 1:
        return is_footnote(text, answers, set_apart)
    return len(cells) < 3 and text not in answers and bool(_NOTE.match(text))


def _is_labelled_summary(
    words: dict[int, str], numbers: dict[int, str], n_cells: int, above: _Above, set_apart: bool
) -> bool:
    """Return whether the row has numbers beside a label such as "Total" that is not an answer."""
    if len(words) != 1 or n_cells < 2:
        return False
    ((place, label),) = words.items()
    answers, plain = above.answers[place], _SUMMARY.match(label)
    if label in answers or not (plain or _STATISTIC.fullmatch(label)):
        return False
    among_ids = holds_numbers(answers) or len(answers) == answers.total()
    off_scale = len(words) + len(numbers) < n_cells or any(
        cell not in (seen := above.answers[at]) and 2 * len(seen) <= seen.total()
        for at, cell in numbers.items()
    )
    if set_apart or (plain and (among_ids or off_scale)):
        return True
    statistics = ["sum", "mean", "median", "std", "count"] + ["min", "max"] * off_scale
    return len(numbers) > 2 and _are_statistics(numbers, statistics, above)


def _is_bare_summary(numbers: dict[int, str], above: _Above) -> bool:
    """Return whether the row holds column sums or means without a label. A cheap comparison with
    `above.answers` rules out most rows before the whole columns are summed."""
    outside, central, least = 0, 0, max(2, len(numbers) / 2)
    new = {at: cell for at, cell in numbers.items() if cell not in above.answers[at]}
    if len(new) < least / 2 or len(numbers) < 2 or len(above.places) < 4:
        return False
    for at, cell in numbers.items():
        counts = {
            to_float(answer): n for answer, n in above.answers[at].items() if is_number(answer)
        }
        value, values = to_float(cell), np.repeat([*counts], [*counts.values()])
        if counts:
            with np.errstate(all="ignore"):
                outside += not values.min() <= value <= values.max()
                near = abs(value - values.mean()) < 0.3 * values.std()
                # Among a few measurements, a respondent may hit the means by chance.
                central += near and (len(numbers) > 3 or not (values % 1).any())
    statistics = ["sum"] if outside >= least else []
    statistics += ["mean"] if central >= max(2, 0.75 * len(numbers)) else []
    return bool(statistics) and _are_statistics(numbers, statistics, above)


def _is_off_every_scale(cells: dict[int, str], words: dict[int, str], above: _Above) -> bool:
    """Return whether the row holds counts or percentages, under items with only a few levels."""
    figures = {at: cell for at, cell in cells.items() if at not in words}
    if len(figures) < 2 or all(map(USUAL_CODE.fullmatch, figures.values())):
        return False
    for at, cell in figures.items():
        answers = above.answers[at]
        if cell in answers or not 0 < 4 * len(answers) <= answers.total():
            return False
        levels = [to_float(answer) for answer in answers if is_number(answer)]
        if is_number(cell) and levels and to_float(cell) <= 2 * max(levels) + 2:
            return False
    return all(word not in above.answers[at] for at, word in words.items())


def _are_statistics(numbers: dict[int, str], statistics: Sequence[str], above: _Above) -> bool:
    """Return whether 75% or more of the `numbers` equal, up to rounding, the same one of these
    `statistics` of their columns."""
    hits = Counter[str]()
    for done, (place, cell) in enumerate(numbers.items()):
        if done - max(hits.values(), default=0) > 0.25 * len(numbers):
            return False
        column = above.frame.iloc[above.places, place]
        if column.dtype.kind not in "iuf":
            column = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
        decimals = len(re.split("[.,]", f"{cell}.")[1])
        error = 0.51 * 10.0 ** -min(decimals, 9) if decimals else 0.01
        with np.errstate(all="ignore"):
            found = column.astype(float).agg(statistics)
            hits.update(found.index[abs(found - to_float(cell)) <= error])
    return max(hits.values(), default=0) >= 0.75 * len(numbers)
