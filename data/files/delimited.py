"""CSV and its relatives: find the separator and the header, then let pandas parse."""

import csv
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from itertools import islice

from latentzoo.data.files.header import find_header
from latentzoo.data.files.options import WHITESPACE
from latentzoo.data.files.parsing import parse, parse_by_line
from latentzoo.data.files.separators import first_rows, separator, single_spaced
from latentzoo.data.files.source import Source, Table

MOST_COLUMNS = 200_000
MOST_LINE_BYTES = 2**26
_HEAD_BYTES = 2**21
_FEWEST_HEAD_LINES = 12
_UTF8_ACCENT = re.compile(rb"[\xc3-\xc5][\x80-\xbf]")


def read_delimited(source: Source) -> Table:
    """Read a text file. A column of only numbers becomes numeric, and an empty cell NaN."""
    data, sep = as_utf8(source), source.options.sep
    if hint := re.match(rb'"?sep=([^"\n\x80-\xff])"?[,;\t]*(?=\n)', data):  # Excel's own first line
        data, sep = data[hint.end() :], sep or hint[1].decode()
    with _long_cells(source):
        if (sep := separator(_head(data, source), source, sep)) == WHITESPACE:
            data, sep = single_spaced(data), " "
        elif _escapes_quotes(data, sep):
            data = data.replace(b'\\"', b'""')
        rows, lines = first_rows(_head(data, source), sep)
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
    """Return whether quotes within cells have a backslash before them, as R's `write.table` puts
    it. In CSV no text could follow such a quote."""
    within = re.compile(rb'\\"[^\s"' + re.escape(sep.encode()) + b"]")
    return b"\\" in data and within.search(data) is not None


def _head(data: bytes, source: Source) -> str:
    """Return the first whole lines: a few, however long they are."""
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
    """Raise the csv module's limit on a cell: under a wrong separator, a whole line is one."""
    before = csv.field_size_limit(MOST_LINE_BYTES)
    try:
        yield
    except csv.Error as error:
        raise ValueError(f"{source} is not well-formed CSV: {error}") from error
    finally:
        csv.field_size_limit(before)


def as_utf8(source: Source, declared: str | None = None) -> bytes:
    """Return the content as UTF-8, each line ended by a line feed. `declared` is a web page's
    charset."""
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
    """Return the text. Unless an encoding is `named`, it is a UTF, or Excel's Windows-1252."""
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
