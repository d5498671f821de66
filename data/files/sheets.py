"""Grids of cells with no fixed place for the header: workbooks, and tables in web pages."""

import re
from html.parser import HTMLParser
from importlib.util import find_spec
from pathlib import Path
from zipfile import ZipFile, is_zipfile

import pandas as pd

from latentzoo.data.files.delimited import as_utf8
from latentzoo.data.files.header import find_header
from latentzoo.data.files.sample import HEAD_ROWS, as_text
from latentzoo.data.files.source import Source, Table

MOST_CELLS = 200_000_000
_MOST_SPAN = 16_384  # the columns of a sheet
_ERROR_CELL = re.compile(rb'<c [^>]*\bt="e"[^>]*>.*?<v>([^<]*)', re.DOTALL)


def read_workbook(source: Source) -> Table:
    fallback = source.suffix in (".xlsx", ".xlsm") and not find_spec("python_calamine")
    engine = "openpyxl" if fallback and find_spec("openpyxl") else "calamine"
    library = engine.replace("calamine", "python_calamine"), "excel"
    with source.for_library(*library) as path:
        extents, errors = _scan_sheets(path)
    for extent in extents:
        source.check_size(*extent, MOST_CELLS)
    with source.for_library(*library) as path:
        sheets = pd.read_excel(
            path, None, header=None, dtype=object, na_filter=False, engine=engine
        )
    if errors:
        source.note(f"Took the workbook's error cells ({', '.join(errors)}) for gaps")
    return _as_table(sheets, "sheet", source)


def read_web_page(source: Source) -> Table:
    """Read a table from a web page, or from Excel 2003's XML, which differs only in its tags."""
    parser = _Tables(source)
    declared = re.search(
        rb"""(?:charset|encoding)=["']?((?i:windows|iso)[-\w]+)""", source.read(2048)
    )
    text = as_utf8(source, declared[1].decode() if declared else None).decode()
    try:
        parser.feed(text)
        parser.close()
    except AssertionError as error:  # how the parser refuses a declaration
        raise ValueError(f"{source} is not a well-formed web page: {error}") from error
    tables = {}
    for number, rows in enumerate(parser.tables):
        source.check_size(len(rows), width := max(map(len, rows), default=0), MOST_CELLS)
        cells = [[" ".join("".join(cell).split()) for cell in row] for row in rows]
        padded = [row + [""] * (width - len(row)) for row in cells]
        tables[str(number)] = pd.DataFrame(padded, dtype=object)
    if not tables:
        raise ValueError(f"{source} is a web page (HTML) or XML, and holds no table.")
    return _as_table(tables, "HTML table", source)


def _as_table(grids: dict[str, pd.DataFrame], what: str, source: Source) -> Table:
    filled = [name for name, grid in grids.items() if not grid.empty]
    grid = grids[source.choose("sheet", what, list(grids), filled)]
    rows = as_text(grid, slice(HEAD_ROWS), None)
    header = find_header(rows, range(1, len(rows) + 1), source)
    frame = grid.iloc[header.start :].reset_index(drop=True).set_axis(header.names, axis=1)
    return Table(frame, header.item_labels, header.rows)


def _scan_sheets(path: Path) -> tuple[list[tuple[int, int]], list[str]]:
    """Return the shape of any .xlsx sheet that may be huge, and the error values in the cells.

    This runs first, as the libraries allocate every cell up to the last and read errors as blanks.
    """
    extents, errors = list[tuple[int, int]](), set[bytes]()
    if not is_zipfile(path):
        return extents, []
    with ZipFile(path) as archive:
        for name in filter(re.compile(r"xl/worksheets/[^/]+\.xml").fullmatch, archive.namelist()):
            xml = archive.read(name)
            errors.update(_ERROR_CELL.findall(xml) if b't="e"' in xml else ())
            stated = _extent(re.findall(rb'<dimension ref="\w+:([A-Z]+)(\d+)', xml[:4096]))
            if not 0 < stated[0] * stated[1] <= MOST_CELLS:  # it counts cells with only a format
                extents.append(_extent(re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*>', xml)))
    return extents, sorted(error.decode() for error in errors)


def _extent(cells: list[tuple[bytes, bytes]]) -> tuple[int, int]:
    last = max((letters for letters, _ in cells), key=lambda name: (len(name), name), default=b"")
    n_columns = sum((letter - 64) * 26**at for at, letter in enumerate(reversed(last)))
    return max((int(row) for _, row in cells), default=0), n_columns


class _Tables(HTMLParser):
    """A parser that collects each table's rows, each row's cells, and each cell's pieces of text. A
    merged cell's text goes in its first position, as in a workbook."""

    def __init__(self, source: Source) -> None:
        super().__init__()
        self.source = source
        self.tables: list[list[list[list[str]]]] = []
        self._open: list[tuple[list[list[list[str]]], dict[int, int]]] = []
        self._cell: list[str] | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append([])
            self._open.append((self.tables[-1], {}))
        if tag in ("table", "tr", "row", "script", "style"):
            self._cell = None
        if tag in ("tr", "row") and self._open:
            self._open[-1][0].append([])
        elif tag in ("td", "th", "cell") and self._open and self._open[-1][0]:
            sizes = {key: int(v) for key, v in attrs if v and re.fullmatch(r"[0-9]{1,9}", v)}
            self._start_cell({key: min(size, _MOST_SPAN) for key, size in sizes.items()})
        elif tag in ("br", "p", "div"):
            self.handle_data(" ")

    def _start_cell(self, sizes: dict[str, int]) -> None:
        rows, covered = self._open[-1]  # by column, the last row that a merged cell reaches
        row, self._cell = rows[-1], []
        while covered.get(len(row), 0) >= len(rows) or len(row) + 1 < sizes.get("ss:index", 0):
            row.append([])
        across = max(sizes.get("colspan", 1), sizes.get("ss:mergeacross", 0) + 1)
        self.source.check_size(len(rows), len(row) + across, MOST_CELLS)
        if (down := sizes.get("rowspan", 1)) > 1:
            covered |= dict.fromkeys(range(len(row), len(row) + across), len(rows) + down - 1)
        row += [self._cell, *[[]] * (across - 1)]

    def handle_endtag(self, tag: str) -> None:
        if tag in ("td", "th", "cell", "tr", "row", "table"):
            self._cell = None
        if tag == "table" and self._open:
            self._open.pop()

    def handle_data(self, data: str) -> None:
        if self._cell is not None:
            self._cell.append(data)
