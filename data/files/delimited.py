"""CSV and its relatives: find the separator and the header, then let pandas parse."""

import csv
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO, StringIO
from itertools import islice

from latentzoo.data.files.header import find_header
from latentzoo.data.files.parsing import parse, parse_by_line
from latentzoo.data.files.sample import HEAD_ROWS, JUDGED_COLUMNS, Rows, is_gap, is_number
from latentzoo.data.files.source import WHITESPACE, Source, Table
from latentzoo.data.messages import listing

MOST_COLUMNS = 200_000
MOST_LINE_BYTES = 2**26
_HEAD_BYTES = 2**21
_FEWEST_HEAD_LINES = 12
_SEPARATORS = ",;\t|"
_WORD = re.compile(rb'"(?:[^"\\]|\\.|"")*+"|[^ \t\n]+|\n')
_UTF8_ACCENT = re.compile(rb"[\xc3-\xc5][\x80-\xbf]")


def read_delimited(source: Source) -> Table:
    """Read a text file. A column of only numbers becomes numeric, and an empty cell NaN."""
    data, sep = as_utf8(source), source.options.sep
    if hint := re.match(rb'"?sep=([^"\n\x80-\xff])"?[,;\t]*(?=\n)', data):  # Excel's own first line
        data, sep = data[hint.end() :], sep or hint[1].decode()
    with _long_cells(source):
        if (sep := _separator(_head(data, source), source, sep)) == WHITESPACE:
            data, sep = _single_spaced(data), " "
        elif _escapes_quotes(data, sep):
            data = data.replace(b'\\"', b'""')
        rows, lines = _first_rows(_head(data, source), sep)
        if (width := max(map(len, rows))) > MOST_COLUMNS:
            raise ValueError(
                f"{source} has {width:,} columns, and the limit is {MOST_COLUMNS:,}. If the "
                "respondents are in the columns, transpose the table."
            )
        header = find_header(rows, lines, source)
        skipped, width = lines[header.start] - 1, len(header.names)
        start = sum(map(len, islice(BytesIO(data), skipped)))
        frame, decimal = parse(data, start, sep, width, rows[header.start :], source)
        n_notes = 0
        if frame is None:
            frame, n_notes = parse_by_line(data.decode(), skipped, sep, width, source)
    frame = frame.set_axis(header.names, axis=1)
    return Table(
        frame, header.item_labels, header.rows, separator=sep, decimal=decimal, n_notes=n_notes
    )


def _escapes_quotes(data: bytes, sep: str) -> bool:
    """Return whether quotes within cells are escaped by a backslash, as by R's `write.table`. The
    evidence is text straight after such a quote, which standard CSV would not allow."""
    within = re.compile(rb'\\"[^\s"' + re.escape(sep.encode()) + b"]")
    return b"\\" in data and within.search(data) is not None


def _head(data: bytes, source: Source) -> str:
    """Return the whole lines at the start of the file, and at least a few if they are long."""
    end = 0
    for line in range(1, _FEWEST_HEAD_LINES + 1):
        stop = data.find(b"\n", end) + 1 or end
        if stop - end > MOST_LINE_BYTES:
            raise ValueError(
                f"Line {line} of {source} is longer than the limit of {MOST_LINE_BYTES >> 20} MB."
            )
        end = stop
    return data[: max(end, data.rfind(b"\n", 0, _HEAD_BYTES) + 1)].decode()


@contextmanager
def _long_cells(source: Source) -> Iterator[None]:
    """Raise the csv module's size limit, since a wrong separator makes a whole line one cell."""
    before = csv.field_size_limit(MOST_LINE_BYTES)
    try:
        yield
    except csv.Error as error:
        raise ValueError(f"{source} is not well-formed CSV: {error}") from error
    finally:
        csv.field_size_limit(before)


def as_utf8(source: Source, declared: str | None = None) -> bytes:
    """Return the content as UTF-8 with Unix line endings. `declared` is a web page's charset."""
    data, encoding = source.read(), source.options.encoding or declared
    if encoding is not None or not data.isascii() or b"\0" in data:
        text = _decoded(data, encoding, source)
        data = text.replace("\ufeff", "").replace("\xa0", " ").encode()
    if b"\r" in data:
        data = re.sub(rb"\r\r?\n?", b"\n", data) if b"\r\r\n" in data else data
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    return data if data.endswith(b"\n") else data + b"\n"


def _decoded(data: bytes, named: str | None, source: Source) -> str:
    """Decode the bytes by the `named` encoding, or else as UTF or as Excel's Windows-1252."""
    encoding = named or json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError) as error:
        if named or encoding != "utf-8" or _UTF8_ACCENT.search(data):
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise ValueError(
                f"Line {line} of {source} is not {encoding} text ({error}). Mend it, or name its "
                "encoding=."
            ) from error
        text = _decoded(data, "cp1252", source)
        word = next(word for word in re.split(r'[\n\r\t ,;"|]', text) if not word.isascii())
        advice = f"If {word[:40]!r} is misspelt, name its encoding=."
        source.note("Read the text as Windows-1252, since it is not UTF-8", advice)
    if "\0" in text:
        raise ValueError(f"{source} is not {encoding} text: it has zero bytes. Name its encoding=.")
    return text


# The separator


def _first_rows(head: str, sep: str) -> tuple[list[list[str]], list[int]]:
    """Return the first rows as trimmed cells, and the line number at which each starts. One extra
    number at the end gives the line after those rows."""
    if sep == WHITESPACE:
        head, sep = _single_spaced(head.encode()).decode(), " "
    reader = csv.reader(StringIO(head), delimiter=sep, skipinitialspace=sep != " ")
    rows, lines = [], [1]
    for row in islice(reader, HEAD_ROWS):
        rows.append([cell.strip() for cell in row])
        lines.append(reader.line_num + 1)
    return rows, lines


def _single_spaced(data: bytes) -> bytes:
    """Leave one space between cells and none at a line's ends; make R's escaped quotes CSV's."""
    if b'"' not in data:
        return b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
    spaced = b" ".join(_WORD.findall(data)).replace(b'\\"', b'""')
    return spaced.replace(b" \n", b"\n").replace(b"\n ", b"\n")


def _separator(head: str, source: Source, given: str | None) -> str:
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
    return [row for row in _first_rows(head, sep)[0] if any(row)]


def _usual_length(rows: Rows) -> int:
    return max(Counter(map(len, rows)).items(), key=lambda pair: pair[::-1], default=(1, 0))[0]


def _even_lines(rows: Rows, row_names: bool = True) -> int:
    """Return how many rows have the commonest number of cells, or 0 if that number is 1. A header
    above R's row names counts too, although it is one cell short."""
    length = _usual_length(rows)
    if length == 1:
        return 0
    short = row_names and len(rows[0]) == length - 1 and all(row[0].isdigit() for row in rows[1:])
    return sum(len(row) == length for row in rows) + short


def _are_cells(rows: Rows, head: str, suffix: str) -> bool:
    """Return whether white space divides these lines into cells. Otherwise they are a single column
    whose answers have several words."""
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
