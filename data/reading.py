"""Read a table of answers from a file."""

import csv
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from latentzoo.data.frames import as_frame
from latentzoo.data.responses import Responses

_GAPS = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", ".", "?"]
_ENCODING = "utf-8-sig"


def read(path: str | PathLike[str], **roles: Any) -> Responses:
    """Read a comma-separated UTF-8 file whose first line names the columns.

    An empty cell, `NA`, `N/A`, `n/a`, `#N/A`, `NaN`, `.` and `?` are gaps. The other arguments are
    those of `Responses`.
    """
    return Responses(read_frame(path), **roles)


def read_frame(path: str | PathLike[str]) -> pd.DataFrame:
    """The file as a DataFrame, or an error where it would be misread."""
    path = Path(path).expanduser()
    try:
        header = _checked_header(path)
        frame = pd.read_csv(
            path,
            encoding=_ENCODING,
            keep_default_na=False,
            na_values=_GAPS,
            skipinitialspace=True,
            low_memory=False,
        )
    except UnicodeDecodeError as error:
        raise _not_utf8(path) from error
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"{path} is not well-formed CSV: {error}") from error
    if frame.empty:
        raise ValueError(f"{path} has a header, but no rows.")
    frame.columns = header
    for position, name in enumerate(header):
        if not name and frame.iloc[:, position].notna().any():
            raise ValueError(
                f"Column {position + 1} of {path} has no name. Name it in the first line, or "
                "remove it if it only numbers the rows."
            )
    return as_frame(frame.loc[:, frame.columns != ""])


def _checked_header(path: Path) -> list[str]:
    """The column names, once every line is known to have as many cells: pandas would pad them."""
    with path.open(encoding=_ENCODING, newline="") as file:
        lines = csv.reader(file, skipinitialspace=True)
        header = [name.strip() for name in next(filter(None, lines), [])]
        if not header:
            raise ValueError(f"{path} is empty: it has no header and no rows.")
        if "\0" in "".join(header):
            raise _not_utf8(path)
        if len(header) == 1 and (marks := [mark for mark in ";\t|" if mark in header[0]]):
            raise ValueError(
                f"{path} seems to be separated by {marks[0]!r}. Save it with commas, or read it "
                f"with pandas.read_csv(path, sep={marks[0]!r}) and pass the DataFrame."
            )
        for cells in lines:
            if len(cells) != len(header) and (len(cells) > 1 or "".join(cells).strip()):
                raise ValueError(
                    f"Line {lines.line_num} of {path} has {len(cells)} cell(s), but the header has "
                    f"{len(header)}. The first line must name the columns, and every other line "
                    "needs one cell for each."
                )
    return header


def _not_utf8(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not UTF-8 text. Save it as 'CSV UTF-8', or read it with pandas and pass the "
        "DataFrame."
    )
