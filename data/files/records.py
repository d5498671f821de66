"""Files with typed columns, through their own libraries: Arrow's, SPSS's, Stata's and SAS's."""

from functools import partial
from typing import Any

import pandas as pd

from latentzoo.data.files.source import Source, Table
from latentzoo.data.files.value_labels import with_value_labels
from latentzoo.data.items import tidy

MOST_CELLS = 2_000_000_000
_READSTAT = {".zsav": "sav", ".xpt": "xport"}
_EXTRAS = {"dta": "stata", "sas7bdat": "sas", "xport": "sas"}


def read_arrow(source: Source) -> Table:
    kind = "parquet" if source.suffix in (".parquet", ".pq") else "feather"
    with source.for_library("pyarrow", "parquet") as path:
        from pyarrow import feather
        from pyarrow.dataset import dataset

        shape = 0, 0  # the first version of Feather has no compression, and no such summary
        if source.read(4) != b"FEA1":
            summary = dataset(path, format=kind)
            shape = summary.count_rows(), len(summary.schema)
    source.check_size(*shape, MOST_CELLS)
    with source.for_library("pyarrow", "parquet") as path:
        if kind == "feather":  # a damaged one would otherwise crash the interpreter
            feather.read_table(path).validate(full=True)
        frame = getattr(pd, f"read_{kind}")(path)
    frame.attrs = {}
    return Table(frame, records=True)


def read_labelled(source: Source) -> Table:
    """Read a file of SPSS, Stata or SAS."""
    kind = _READSTAT.get(source.suffix, source.suffix[1:])
    library = "pyreadstat", _EXTRAS.get(kind, "spss")
    settings: dict[str, Any] = {} if kind == "por" else {"encoding": source.options.encoding}
    with source.for_library(*library) as path:
        import pyreadstat

        read = partial(getattr(pyreadstat, f"read_{kind}"), **settings)
        about = read(str(path), metadataonly=True)[1]
    source.check_size(about.number_rows or 0, about.number_columns, MOST_CELLS)
    with source.for_library(*library) as path:
        frame, about = read(str(path), **{} if kind in ("por", "xport") else {"user_missing": True})
    columns = {
        name: _without_declared_gaps(column, about, source) for name, column in frame.items()
    }
    labels = {name: text for name, text in about.column_names_to_labels.items() if text}
    return with_value_labels(
        columns, labels, about.variable_value_labels, about.variable_measure, source
    )


def _without_declared_gaps(column: pd.Series, about: Any, source: Source) -> pd.Series:
    """Turn the file's own missing values into gaps. SPSS declares codes and ranges of them. Stata
    and SAS have letters among the numbers."""
    letters = about.missing_user_values.get(column.name, [])
    ranges = about.missing_ranges.get(column.name, [])
    if not letters and not ranges:
        return column
    gaps = column.isin([*letters, *(span["lo"] for span in ranges)])
    for span in ranges if column.dtype.kind in "if" else ():
        gaps |= column.between(span["lo"], span["hi"])
    for code in column[gaps].unique():
        shown = f".{code}" if letters else tidy(code)
        source.note_column(column.name, f"Took the file's missing value {shown!r} for a gap")
    return column.mask(gaps).infer_objects()
