"""CSV and its relatives: find the encoding, the separator and the header, then let pandas parse."""

import codecs
import csv
import gzip
import re
from collections import Counter
from io import BytesIO, StringIO
from itertools import islice
from pathlib import Path

import pandas as pd

from latentzoo.data.files.header import find_header
from latentzoo.data.files.options import FileOptions
from latentzoo.data.files.parsing import parse, parse_by_line
from latentzoo.data.messages import listing, warn

_SEPARATORS = ",;\t|"
_HEAD_BYTES = 2**21
_HEAD_ROWS = 300
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY = {
    b"PK\x03\x04": ".xlsx",
    b"\xd0\xcf\x11\xe0": ".xls",
    b"PAR1": ".parquet",
    b"$FL2": ".sav",
    b"$FL3": ".zsav",
    b"<stata_dta>": ".dta",
}


def read_delimited(path: Path, options: FileOptions) -> pd.DataFrame:
    """Numbers where a whole column has only those, NaN for an empty cell, and otherwise text."""
    data, sep = _as_utf8(path, options.encoding), options.sep
    if hint := re.match(rb'"?sep=(.)"?[,;\t]*(?=\n)', data):  # Excel's own first line
        data, sep = data[hint.end() :], sep or hint[1].decode()
    head = data[: data.rfind(b"\n", 0, _HEAD_BYTES) + 1 or None].decode()
    try:
        sep = sep or _separator(head, path)
        rows, lines = _first_rows(head, sep)
        place = find_header(rows, lines, path, options)
        names = rows[place] if place >= 0 else list(range(len(next(filter(any, rows)))))
        skipped = lines[place + 1] - 1
        start = sum(map(len, islice(BytesIO(data), skipped)))
        frame = parse(data, start, sep, len(names), rows[place + 1 :], options)
        if frame is None:
            frame = parse_by_line(data.decode(), skipped, sep, len(names), path)
    except csv.Error as error:
        raise ValueError(f"{path} is not well-formed CSV: {error}") from error
    frame.attrs["separator"] = sep
    return frame.set_axis(names, axis=1)


def _as_utf8(path: Path, encoding: str | None) -> bytes:
    """With every line ended by a line feed."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (EOFError, OSError) as error:
            raise ValueError(f"{path} is damaged or cut short: {error}") from error
    for start, suffix in _BINARY.items():
        if data.startswith(start):
            raise ValueError(f"{path} is not text. If it is a {suffix} file, end its name so.")
    if encoding is not None or not data.isascii() or b"\0" in data:
        text = _decoded(data, encoding or _encoding(data, path), path)
        data = text.replace("\ufeff", "").replace("\xa0", " ").encode()
    if b"\r" in data:
        data = re.sub(rb"\r\r?\n?", b"\n", data) if b"\r\r\n" in data else data
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.removesuffix(b"\x1a")
    return data if data.endswith(b"\n") else data + b"\n"


def _encoding(data: bytes, path: Path) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    if 5 * data[:1000].count(0) > len(data[:1000]):
        return "utf-16-le" if data[1:1000:2].count(0) > data[:1000:2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        if re.search(rb"[\xc3-\xc5][\x80-\xbf]", data):  # an accent in UTF-8
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"{path} seems to be UTF-8, but line {line} is not. Mend it, or name the encoding=."
            ) from error
        word = re.split(r'[\s,;"|]', data[error.start :][:20].decode("cp1252", "replace"))[0]
        before = re.split(r'[\s,;"|]', data[: error.start][-20:].decode("cp1252", "replace"))[-1]
        warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If {before + word!r} is misspelt, "
            "name its encoding=."
        )
        return "cp1252"
    return "utf-8"


def _decoded(data: bytes, encoding: str, path: Path) -> str:
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"{path} is not {encoding} text ({error}). Name its encoding=.") from error
    if "\0" in text:
        raise ValueError(f"{path} is not {encoding} text: it has zero bytes. Name its encoding=.")
    return text


def _first_rows(head: str, sep: str) -> tuple[list[list[str]], list[int]]:
    """Trimmed cells; the line on which each row starts, and then the next line."""
    reader = csv.reader(StringIO(head), delimiter=sep, skipinitialspace=sep != " ")
    rows, lines = [], [1]
    for row in islice(reader, _HEAD_ROWS):
        rows.append([cell.strip() for cell in row])
        lines.append(reader.line_num + 1)
    return rows, lines


def _separator(head: str, path: Path) -> str:
    """The one that most evenly cuts the first lines in several cells; of those, in the most."""
    scores = {}
    for sep in _SEPARATORS:
        lengths = [len(row) for row in _first_rows(head, sep)[0] if any(row)]
        length, count = max(Counter(lengths).items(), key=lambda pair: pair[::-1], default=(1, 0))
        # Decimal commas can make a single column look like two, below a header of one.
        if length > 1 and not (sep == "," and lengths[0] == 1 and _one_decimal_column(head)):
            scores[sep] = count, length
    if not scores:
        return ";" if _one_decimal_column(head) else ","
    best, *rivals = [sep for sep in scores if scores[sep] == max(scores.values())]
    if rivals:
        warn(
            f"Cut the lines of {path} at {best!r}. If they divide at {listing(rivals)}, give sep=."
        )
    return best


def _one_decimal_column(head: str) -> bool:
    lines = head.split()[1:]
    return bool(lines) and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines)
