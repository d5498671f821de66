"""Read a table of answers from a file."""

from collections.abc import Collection, Hashable
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from latentzoo.data.files import cells, formats
from latentzoo.data.files.delimited import read_delimited
from latentzoo.data.files.options import GAPS, FileOptions
from latentzoo.data.frames import as_frame, column_names
from latentzoo.data.messages import warn
from latentzoo.data.responses import Responses
from latentzoo.data.roles import DESIGN_ROLES

_READERS = (
    dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], formats.read_workbook)
    | dict.fromkeys([".parquet", ".pq"], formats.read_parquet)
    | dict.fromkeys([".sav", ".zsav", ".por", ".dta"], formats.read_labelled)
)
_OWN_OPTIONS: dict[Any, set[str]] = {
    read_delimited: {"sep", "encoding", "header_row"},
    formats.read_workbook: {"sheet", "header_row"},
    formats.read_parquet: set(),
    formats.read_labelled: {"encoding", "value_labels"},
}


def read(
    path: str | PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    index: Hashable | None = None,
    na_values: Collection[str] = GAPS,
    keep_empty_rows: bool = False,
    fold_case: bool = True,
    value_labels: bool = True,
    **roles: Any,
) -> Responses:
    """Read CSV or TSV, Excel, Parquet, SPSS or Stata. The options are needed only where the file is
    ambiguous, and then an error or a warning names them.

    Args:
        path: The file. Its extension says which kind it is; an unknown one is read as text.
        sep: The character between cells.
        decimal: The decimal mark, "." or ",".
        encoding: The text's encoding, such as "cp1250".
        header_row: The line that names the columns, counting from 1; or 0 if none does.
        sheet: The name of a workbook's sheet, or its position from 0.
        index: The column that identifies the rows.
        na_values: The texts that stand for a gap, besides an empty cell.
        keep_empty_rows: Whether a row of empty cells is a respondent who answered nothing.
        fold_case: Whether "Yes", "yes" and "YES" in one column are one answer.
        value_labels: Whether SPSS's and Stata's labels take the place of their codes.
        **roles: The arguments of `Responses`.

    Returns:
        The `Responses`.

    Example:
        >>> votes.to_csv("votes.csv", index_label="member")
        >>> lz.read("votes.csv", index="member")
    """
    options = FileOptions(
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        header_row=header_row,
        sheet=sheet,
        index=index,
        na_values=na_values,
        keep_empty_rows=keep_empty_rows,
        fold_case=fold_case,
        value_labels=value_labels,
        missing=roles.get("missing", ()),
    )
    labels = [roles.get(role) for role in ("case", "situation", *DESIGN_ROLES)]
    return Responses(read_frame(path, options, labels), **roles)


def read_frame(
    path: str | PathLike[str], options: FileOptions, labels: Collection[Hashable] = ()
) -> pd.DataFrame:
    """The file as a DataFrame, or an error where it would be misread.

    The columns in `labels` name things, so that their spellings are kept apart.
    """
    path = Path(path).expanduser()
    path.open("rb").close()  # one plain error for an absent file, whichever library reads it
    reader = _READERS.get(path.suffix.lower(), read_delimited)
    for name in sorted(set().union(*_OWN_OPTIONS.values()) - _OWN_OPTIONS[reader]):
        if getattr(options, name) != getattr(FileOptions, name):
            warn(f"{name}= has no effect on a file of this kind ({path.name}).")
    frame = reader(path, options)
    frame = cells.tidied(frame, path, options, [*labels, options.index])
    if frame.empty:
        raise ValueError(f"{path} has a header, but no rows.")
    frame = as_frame(frame)
    if options.index is not None:
        frame = frame.set_index(column_names(frame, "index=", [options.index]))
    return frame
