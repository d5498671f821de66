"""Recognise the rows above the answers: a title, the columns' names, and question texts."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate, zip_longest
from typing import NamedTuple

from latentzoo.data.files.sample import (
    Row,
    Rows,
    answers_by_column,
    holds_numbers,
    is_gap,
    is_number,
    to_float,
)
from latentzoo.data.files.source import Source
from latentzoo.data.messages import listing

_QUALTRICS = {("StartDate", "Start Date"), ("ResponseId", "Response ID"), ("V1", "ResponseID")}
_SURVEYMONKEY = ("Response", "Open-Ended Response")
_MOST_LABEL_ROWS = 3


class Header(NamedTuple):
    names: Sequence[Hashable]
    start: int  # the position of the first row of answers
    rows: Rows = ()  # from the names to the last row before the answers
    item_labels: dict[Hashable, str] = {}  # noqa: RUF012


def find_header(rows: Rows, lines: Sequence[int], source: Source) -> Header:
    """Find the header in the first `rows` of a file, which start on these `lines`."""
    filled = [place for place, row in enumerate(rows) if any(row)]
    if not filled:
        raise ValueError(f"{source} is empty: it has no header and no rows.")
    rows, lines = [rows[place] for place in filled], [lines[place] for place in filled]
    given = source.options.header_row
    if given == 0 or (given is None and _has_no_header(rows, lines[0], source)):
        if source.options.label_rows:
            raise ValueError(f"label_rows= counts rows under a header, and {source} has none.")
        return Header(range(len(rows[0])), 0)
    if given is not None and given not in lines:
        raise ValueError(f"header_row={given}, but {source} has no names there.")
    at = _below_title(rows, filled, lines, source) if given is None else lines.index(given)
    head, *body = rows[at:]
    if _has_row_names(head, body):
        counted = all(row[0].isdigit() for row in body)
        advice = "If the header lacks another name, add it." * (not counted)
        source.note("Took the first cell of each line for row names, as R writes them", advice)
        return Header(["", *head], filled[at] + 1)
    count, names, texts = _label_rows(head, body, lines[at + 1 :], source)
    labels: dict[Hashable, str] = {
        name: text for name, text in zip(names, texts, strict=False) if text and text != name
    }
    return Header(names, filled[at + count] + 1, [head, *body[:count]], labels)


# No header


def _has_no_header(rows: Rows, line: int, source: Source) -> bool:
    """Return whether the first row, which is on this `line`, holds answers and not names. If it
    could be either, a warning says which was assumed."""
    row, *below = rows
    if not below or len(row) != len(below[0]) or (share := _share_of_answers(row, below)) <= 0.5:
        return False
    cells = [cell for cell in row if cell]
    shown = f"Line {line} looks like answers"
    if len(cells) == 1 and len(row) > 2 and not is_number(cells[0]):
        return False  # a title
    if len(set(cells)) < len(cells) or any(cell and is_gap(cell) for cell in row):
        source.note(f"{shown}, so there is no header, and the columns are numbered from 0")
        return True
    numbers = [to_float(cell) for cell in cells if is_number(cell)]
    counting = len(numbers) > 1 and numbers[0] in (0, 1)
    counting = counting and all(n == numbers[0] + at for at, n in enumerate(numbers))
    if numbers and not counting:
        source.note(
            f"{shown}, so the file was read without a header",
            f"If it holds the names, give header_row={line}; header_row=0 says that it does not.",
        )
        return True
    if share == 1:
        source.note(
            f"{shown}, but was taken for the header",
            f"If there is no header, give header_row=0; header_row={line} says that there is.",
        )
    return False


def _share_of_answers(row: Row, below: Rows) -> float:
    """Return the share of a row's cells that are like the answers under them. It is 0 if any cell
    is a word above numbers."""
    could_be_names = len(set(row)) == len(row) and (len(row) > 2 or not is_number(row[0]))
    # Copies of what could be names are no evidence, since a header may recur.
    others = [other for other in below if other != row or not could_be_names] or below
    found = []
    for cell, answers in _with_answers(row, others):
        if holds_numbers(answers) and not is_number(cell) and cell not in answers:
            return 0
        # In a column of tick boxes, the only answer may be its name.
        recurs = cell in answers and (len(answers) > 1 or is_number(cell))
        found.append(recurs or (is_number(cell) and _is_in_range(to_float(cell), answers)))
    return sum(found) / len(found) if found else float(len(row) > 1 and all(map(is_gap, row)))


def _with_answers(row: Row, below: Rows) -> list[tuple[str, Counter[str]]]:
    """Pair each non-missing cell with the counts of the answers under it, if there are any."""
    pairs = zip(row, answers_by_column(below, len(row)), strict=False)
    return [(cell, answers) for cell, answers in pairs if answers and not is_gap(cell)]


def _is_in_range(number: float, answers: Counter[str]) -> bool:
    values = [to_float(cell) for cell in answers if is_number(cell)]
    whole = sum(value.is_integer() for value in values)
    if not values or (whole == 0 if number.is_integer() else whole == len(values) > 1):
        return False
    margin = (max(values) - min(values)) * (len(values) > 10 or whole < len(values))
    return min(values) - margin <= number <= max(values) + margin


# A title, and R's row names


def _below_title(rows: Rows, places: list[int], lines: Sequence[int], source: Source) -> int:
    """Return the header's index in the non-empty `rows`, whose `places` count empty rows too."""
    uses = Counter(column for row in rows for column, cell in enumerate(row) if cell)
    width = sum(count > 1 or len(rows) < 3 for count in uses.values())
    length = Counter(map(len, rows[1:] or rows)).most_common(1)[0][0]

    def is_header(at: int) -> bool:
        row, *body = rows[at:]
        if not _is_title(row, width, length, min(uses)):
            return True
        return _has_row_names(row, body) or (places[at] + 1 in places and _is_continued(row, body))

    header = next(filter(is_header, range(len(rows))), 0)
    if header == 0:
        return header
    head, *below = rows[header:]
    if not below or _share_of_answers(head, below) > 0.5:
        raise ValueError(
            f"Line {lines[0]} of {source} does not name every column, and line {lines[header]} "
            "looks like answers. Name the columns, or give their line in header_row= (0 if there "
            "is none)."
        )
    title = [cell for row in rows[:header] for cell in row if cell]
    source.note(
        f"Took line {lines[header]} for the header, and passed over {listing(title, 3)} above it",
        "header_row= names another.",
    )
    return header


def _is_title(row: Row, width: int, length: int, first: int) -> bool:
    count = sum(map(bool, row))
    if row[0].startswith("#") and len(row) != length:  # a comment
        return True
    if count == 1 and width > 1:
        return bool(row[first:][:1] != [""] or width > 2)
    return 2 * count < width or (len(row) < length and count < width - 1)


def _has_row_names(head: Row, body: Rows) -> bool:
    """Return whether each line but the header starts with a name, as R's `write.table` makes it."""
    longer = len(body) > 1 and all(len(row) == len(head) + 1 for row in body)
    if not longer or not all(head) or not any(row[-1] for row in body):
        return False
    names = {row[0] for row in body}
    return len(names) == len(body) and (len(head) > 1 or all(map(str.isdigit, names)))


# Further header rows


def _label_rows(
    head: Row, body: Rows, lines: Sequence[int], source: Source
) -> tuple[int, Row, Row]:
    """Return how many header rows follow `head`, the columns' names, and the question texts."""
    count, advice = source.options.label_rows, ""
    if count is not None and count > len(body):
        raise ValueError(f"label_rows={count}, but {source} has no such rows under its header.")
    qualtrics = _qualtrics_rows(head, body)
    surveymonkey = not qualtrics and _is_surveymonkey(head, body)
    if count is None:
        count = qualtrics or int(_is_continued(head, body)) or _question_rows(head, body)
        if not (qualtrics or surveymonkey):
            advice = f"If a respondent is there, give label_rows=0; label_rows={count} confirms it."
    if not count:
        return 0, head, ()
    place = f"line {lines[0]}" if count == 1 else f"lines {lines[0]} to {lines[count - 1]}"
    what = "second header row" if count == 1 else "further header rows"
    shown = listing(filter(None, body[0]), 2)
    whose = "Qualtrics'" if qualtrics else "SurveyMonkey's" if surveymonkey else "the"
    source.note(f"Took {place} ({shown}) for {whose} {what}", advice)
    if surveymonkey or _fills_blanks(head, body[0]):
        return count, *_joined(head, body[0])
    return count, head, () if _is_import_ids(body[0]) else body[0]


def _is_import_ids(row: Row) -> bool:
    return any(re.match(r"""\{\s*["']ImportId["']""", cell) for cell in row)


def _qualtrics_rows(head: Row, body: Rows) -> int:
    """Count Qualtrics' extra header rows: question texts and, in text files, ImportIds."""
    for count, row in enumerate(body[:2], 1):
        if _is_import_ids(row):
            return count
    return int(bool(body) and not _QUALTRICS.isdisjoint(zip(head, body[0], strict=False)))


def _is_surveymonkey(head: Row, body: Rows) -> bool:
    """Return whether the header is SurveyMonkey's, whose second row says "Response" under a
    question and nothing under the respondent's ID."""
    if len(body) < 2 or len(body[0]) != len(head):
        return False
    if head[0].replace(" ", "") == "RespondentID" and not body[0][0] and body[1][0]:
        return any(name.replace(" ", "") == "CollectorID" for name in head)
    marked = [at for at, cell in enumerate(body[0]) if cell in _SURVEYMONKEY]
    others = _without_repeats(head, body)[1:]
    return bool(marked) and not any(
        row[at] == body[0][at] for row in others for at in marked if at < len(row)
    )


def _is_continued(head: Row, body: Rows) -> bool:
    """Return whether questions or groups span columns, whose own names are in the next row."""
    if _is_surveymonkey(head, body):
        return True
    spans = sum(map(bool, head)) > 1 or head[0].endswith("?")  # and so is no title
    if len(body) < 2 or not spans or not _fills_blanks(head, body[0]):
        return False
    return _is_unlike_answers(body[0], _without_repeats(head, body)[1:], least_words=1)


def _fills_blanks(head: Row, second: Row) -> bool:
    """Return whether the second row has a cell under a blank of `head`, past the first name."""
    first = next(at for at, cell in enumerate(head) if cell)
    return any(b and not a for a, b in zip(head[first:], second[first:], strict=False))


def _question_rows(head: Row, body: Rows) -> int:
    """Count the rows under the names that look like question texts, from any software."""
    body, count = _without_repeats(head, body), 0
    while count < min(_MOST_LABEL_ROWS, len(body) - 2) and len(body[count]) == len(head):
        texts = [cell for cell in body[count] if not is_gap(cell)]
        varied = len(set(texts)) > max(1, len(texts) / 2)  # and so not "Refused" throughout
        if not varied or not _is_unlike_answers(body[count], body[count + 1 :], least_words=3):
            break
        count += 1
    return count


def _is_unlike_answers(row: Row, below: Rows, least_words: int) -> bool:
    """Return whether a row looks like question texts. None of its cells may recur below it, and
    enough must be words above numbers, or phrases above a column with few levels."""
    found = []
    for cell, answers in _with_answers(row, below):
        if cell in answers or (holds_numbers(answers) and is_number(cell)):
            return False
        if holds_numbers(answers):
            found.append(True)
        elif 2 * len(answers) <= answers.total():
            found.append(cell.endswith("?") or len(cell.split()) >= least_words)
    asks = any(cell.endswith("?") and not is_gap(cell) for cell in row)
    enough = sum(found) >= max(1 if asks else 2, len(found) / 2)
    return enough or (len(found) > 2 and len(below) > 9)


def _without_repeats(head: Row, body: Rows) -> Rows:
    """Return the rows before any repeat of the header, as in exports that were pasted together."""
    return body[: body.index(head)] if head in body[3:] and head not in body[:3] else body


def _joined(head: Row, second: Row) -> tuple[Row, Row]:
    """Return names and question texts from a header of two rows, in which `head` has questions that
    span several columns and `second` has each column's part of its question."""
    questions: Iterable[str] = accumulate(head, lambda last, cell: cell or last)
    parts = ["" if cell in _SURVEYMONKEY else cell for cell in second]
    texts = [
        " - ".join(filter(None, [question, part])) if cell or part else ""
        for question, cell, part in zip_longest(questions, head, parts, fillvalue="")
    ]
    # Where the second row names every column by itself, those are the names.
    named = [part for part, text in zip(parts, texts, strict=False) if text]
    alone = len(parts) == len(texts) and all(named) and len(set(named)) == len(named)
    return parts if alone else texts, texts
