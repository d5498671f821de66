"""Read a table of answers from a file."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import pandas as pd

from latentzoo.data.files import cells, records, sheets
from latentzoo.data.files.containers import unpack
from latentzoo.data.files.delimited import read_delimited
from latentzoo.data.files.source import FileOptions, Source, Table
from latentzoo.data.formulas import named_columns
from latentzoo.data.frames import as_frame, as_names, column_names
from latentzoo.data.gaps import GAPS
from latentzoo.data.items import as_number
from latentzoo.data.messages import warn
from latentzoo.data.responses import SIDE_ROLES, WEIGHT_ROLES, Responses
from latentzoo.data.roles import DESIGN_ROLES, checked_labels

_READERS = (
    dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], sheets.read_workbook)
    | dict.fromkeys([".html", ".htm"], sheets.read_web_page)
    | dict.fromkeys([".parquet", ".pq", ".feather", ".arrow"], records.read_arrow)
    | dict.fromkeys([".sav", ".zsav", ".por", ".dta", ".sas7bdat", ".xpt"], records.read_labelled)
    | dict.fromkeys([".rds", ".rda", ".rdata"], records.read_r)
)
_OWN_OPTIONS: dict[Any, set[str]] = {
    read_delimited: {"sep", "encoding", "header_row", "label_rows"},
    sheets.read_workbook: {"sheet", "header_row", "label_rows"},
    sheets.read_web_page: {"sheet", "encoding", "header_row", "label_rows"},
    records.read_arrow: set(),
    records.read_labelled: {"encoding", "value_labels"},
    records.read_r: {"sheet", "encoding", "value_labels"},
}
_ID_ROLES = ("case", "situation", *DESIGN_ROLES)


def read(
    path: str | PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    label_rows: int | None = None,
    footer_rows: int | None = None,
    sheet: str | int | None = None,
    member: str | int | None = None,
    index: Hashable | None = None,
    na_values: Collection[str] = GAPS,
    keep_empty_rows: bool = False,
    fold_case: bool = True,
    value_labels: bool = True,
    **roles: Any,
) -> Responses:
    """Read text such as CSV, a workbook, Parquet, Feather, or a file of SPSS, Stata, SAS or R.

    The options are needed only where the file is ambiguous, and then an error or a warning names
    them. Print the result to see what was passed over or taken for a gap.

    Args:
        path: The file, which may be compressed. Its first bytes or its extension say which kind it
            is; an unknown one is read as text.
        sep: The character between cells, or "whitespace" for any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        encoding: The text's encoding, such as "cp1250".
        header_row: The line that names the columns, counting from 1; or 0 if none does.
        label_rows: How many rows under the header are no respondents. The first has the question
            texts, which become `item_labels`.
        footer_rows: How many rows at the end are totals or notes, not counting empty ones.
        sheet: A workbook's sheet, a web page's table or an R file's data frame: its name, or its
            position from 0.
        member: The file to read from a zip archive, likewise.
        index: The column that identifies the rows.
        na_values: The texts that stand for a gap, besides an empty cell. With the default, so do
            other usual spellings, such as "n.a." and a dash among numbers.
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
    source = Source(path, locals() | {"missing": roles.get("missing", ())})
    # An iterator could be read only once.
    roles = {role: list(v) if isinstance(v, Iterator) else v for role, v in roles.items()}
    return to_responses(read_table(source, roles), source, **roles)


def read_table(source: Source, roles: Mapping[str, Any]) -> Table:
    """Return the file's table, or raise an error where it would be misread.

    The index, and the columns that `roles` makes identifiers, keep spellings such as "ab1" and
    "AB1" apart.
    """
    options = source.options
    unpack(source)
    reader = _READERS.get(source.suffix, read_delimited)
    for name in sorted(set().union(*_OWN_OPTIONS.values()) - _OWN_OPTIONS[reader]):
        if getattr(options, name) != getattr(FileOptions, name):
            warn(f"{name}= has no effect on a file of this kind ({source.path.name}).")
    table = reader(source)
    source.unpacked = None  # free the memory
    index = find_column(table.frame, options.index)
    ids = [find_column(table.frame, roles.get(role)) for role in _ID_ROLES]
    covariates = as_names(named_columns(roles.get("covariates"), table.frame))
    frame = cells.tidied(table, source, [index, *ids], covariates)
    if frame.empty:
        raise ValueError(f"{source} has a header, but no rows.")
    frame = as_frame(frame)
    if index is not None:
        frame = frame.set_index(column_names(frame, "index=", [index]))
    return replace(table, frame=frame)


def find_column(frame: pd.DataFrame, name: Any) -> Any:
    """Return the name as the table has it: without a header, "0" stands for the column 0."""
    numbered = isinstance(name, str) and name not in frame and as_number(name) in frame
    return as_number(name) if numbered else name


def to_responses(table: Table, source: Source, **roles: Any) -> Responses:
    """Make `Responses` that carry the file's question texts, order of levels and notes."""
    frame = table.frame.copy(deep=False)
    ordinal = roles.get("ordinal")
    for name in as_names(ordinal):
        in_order = name in table.in_code_order and name in frame and frame[name].nunique() > 2
        if in_order and not (isinstance(ordinal, Mapping) and ordinal[name] is not None):
            frame[name] = frame[name].cat.as_ordered()
    for name, codes in source.far_codes.items():
        is_scale = name in frame and getattr(frame[name].dtype, "ordered", False)
        for code, label in codes.items() if is_scale else ():
            source.note_column(
                name,
                f"Took the code {code} ({label}) for an end of the scale",
                f"If it is a missing value, give missing=[{code}].",
            )
    unused = set()
    if roles.get("items") is not None:
        named = ("items", "time", *SIDE_ROLES, *WEIGHT_ROLES, *_ID_ROLES)
        unused = set(frame).difference(*(as_names(roles.get(role)) for role in named))
        unused -= set(as_names(named_columns(roles.get("covariates"), frame)))
    notes = source.notes(unused)
    labels = {name: text for name, text in table.item_labels.items() if name in frame}
    roles["item_labels"] = labels | checked_labels(roles.get("item_labels"))
    responses = Responses(frame, **roles)
    responses._file_notes = notes
    return responses
