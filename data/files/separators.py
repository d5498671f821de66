"""Find what divides the cells of a text file."""

import csv
import re
from collections import Counter
from io import StringIO
from itertools import islice

from latentzoo.data.files.options import WHITESPACE
from latentzoo.data.files.sample import HEAD_ROWS, JUDGED_COLUMNS, Rows, is_gap, is_number
from latentzoo.data.files.source import Source
from latentzoo.data.messages import listing

_SEPARATORS = ",;\t|"
_WORD = re.compile(rb'"(?:[^"\\]|\\.|"")*+"|[^ \t\n]+|\n')


def first_rows(head: str, sep: str) -> tuple[list[list[str]], list[int]]:
    """Return the first rows as trimmed cells, and the line on which each starts and then the next
    line."""
    if sep == WHITESPACE:
        head, sep = single_spaced(head.encode()).decode(), " "
    reader = csv.reader(StringIO(head), delimiter=sep, skipinitialspace=sep != " ")
    rows, lines = [], [1]
    for row in islice(reader, HEAD_ROWS):
        rows.append([cell.strip() for cell in row])
        lines.append(reader.line_num + 1)
    return rows, lines


def single_spaced(data: bytes) -> bytes:
    """Leave one space between cells and none around a line, and write R's escaped quotes as CSV
    does."""
    if b'"' not in data:
        return b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
    spaced = b" ".join(_WORD.findall(data)).replace(b'\\"', b'""')
    return spaced.replace(b" \n", b"\n").replace(b"\n ", b"\n")


def separator(head: str, source: Source, given: str | None) -> str:
    """Return the separator that gives the most lines the same number of cells. In a tie, one that
    makes the cells numbers wins, and then the one that gives the most cells."""
    if given == " " and _even_lines(rows := _filled(head, WHITESPACE)) == len(rows):
        return WHITESPACE
    if given is not None:
        return given
    scores = {}
    for sep in filter(head.__contains__, _SEPARATORS):
        rows = _filled(head, sep)
        count = _even_lines(rows, row_names=sep != ",")
        # Decimal commas can make a single column look like two, below a header of one.
        if count and not (sep == "," and len(rows[0]) == 1 and _one_decimal_column(head)):
            numbers = all(is_number(cell) or is_gap(cell) for cell in rows[-1][:JUDGED_COLUMNS])
            scores[sep] = count, numbers, _usual_length(rows), count == len(rows)
    count, *_, even = max(scores.values(), default=(0, False, 0, False))
    for sep in () if even else (WHITESPACE, " "):
        rows = _filled(head, sep)
        if _even_lines(rows) > count and _are_cells(rows, head, source.suffix):
            return sep
    if not scores:
        return ";" if _one_decimal_column(head) else ","
    best, *rivals = [sep for sep in scores if scores[sep] == max(scores.values())]
    if rivals:
        source.note(
            f"Cut the lines at {best!r}", f"If they divide at {listing(rivals)}, give sep=."
        )
    return best


def _filled(head: str, sep: str) -> Rows:
    return [row for row in first_rows(head, sep)[0] if any(row)]


def _usual_length(rows: Rows) -> int:
    return max(Counter(map(len, rows)).items(), key=lambda pair: pair[::-1], default=(1, 0))[0]


def _even_lines(rows: Rows, row_names: bool = True) -> int:
    """Return how many rows have the usual number of cells, if that is several. R's header may lack
    one."""
    length = _usual_length(rows)
    if length == 1:
        return 0
    short = row_names and len(rows[0]) == length - 1 and all(row[0].isdigit() for row in rows[1:])
    return sum(len(row) == length for row in rows) + short


def _are_cells(rows: Rows, head: str, suffix: str) -> bool:
    """Return whether the words of these lines are cells, and not those of answers in a single
    column."""
    length = _usual_length(rows)
    even = [row for row in rows if len(row) == length]
    cells = [cell for row in even[-20:] for cell in row]
    if 2 * sum(map(is_number, cells)) > len(cells) or '" "' in head:
        return len(even) > 0.7 * len(rows)
    if len(rows[0]) == length - 1:  # under R's header, each line starts with its own name
        return len({row[0] for row in even}) == len(rows) - 1 > 2
    numbers = any(all(map(is_number, column[1:])) for column in zip(*even, strict=True))
    return len(even) == len(rows) > 2 and (length > 2 or numbers or suffix in (".txt", ".dat"))


def _one_decimal_column(head: str) -> bool:
    lines = head.split()[1:]
    return bool(lines) and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines)
