"""Files with typed columns, through their own libraries: Arrow, SPSS, Stata, SAS and R."""

import warnings
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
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


class _Labelled(NamedTuple):
    """A data frame or one of its columns, with the attributes that R's haven gives a column."""

    values: Any
    attributes: Mapping[str, Any]


def read_r(source: Source) -> Table:
    """Read a data frame or a matrix that `saveRDS` or `save` wrote. No code in the file is run."""
    import rdata

    def data_frame(columns: dict[str, Any], attributes: Mapping[str, Any]) -> _Labelled:
        marked = {name: column for name, column in columns.items() if isinstance(column, _Labelled)}
        plain = columns | {name: column.values for name, column in marked.items()}
        frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](plain, attributes)
        return _Labelled(frame, {str(name): column.attributes for name, column in marked.items()})

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": data_frame,
        "factor": _factor,
        "ordered": _factor,
        "haven_labelled": _Labelled,
        "Date": lambda days, _: _dates(days, "D"),
        "POSIXct": lambda seconds, _: _dates(seconds, "s"),
    }
    encoding = source.options.encoding or "utf-8"
    with source.for_library("rdata", "files"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about classes, such as a tibble's, that add nothing
        parsed = rdata.parser.parse_data(source.read())
        found = rdata.conversion.convert(parsed, classes, default_encoding=encoding)
    tables = {}
    for name, table in (found if isinstance(found, dict) else {source.path.stem: found}).items():
        if isinstance(table, _Labelled) and isinstance(table.values, pd.DataFrame):
            tables[str(name)] = table
        elif getattr(table, "ndim", 0) == 2:
            matrix = table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)
            tables[str(name)] = _Labelled(matrix.rename_axis(None), {})
    return _r_table(*tables[source.choose("sheet", "data frame", [*tables], [*tables])], source)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """Convert an R factor. A gap is NA or, in some files, 0, which rdata would make a level."""
    levels, ordered = [*attributes["levels"]], "ordered" in attributes["class"]
    known = [at for at, level in enumerate(levels, 1) if level is not None]
    positions = pd.Index(known).get_indexer(np.ma.filled(codes, 0))
    return pd.Categorical.from_codes(positions, [str(levels[at - 1]) for at in known], ordered)


def _dates(numbers: Any, unit: str) -> Any:
    return pd.to_datetime(np.ma.filled(numbers * 1.0, np.nan), unit=unit).array


def _r_table(frame: pd.DataFrame, attributes: Mapping[str, Any], source: Source) -> Table:
    if frame.index.equals(pd.RangeIndex(1, len(frame) + 1)):
        frame = frame.reset_index(drop=True)
    columns = {tidy(name): column for name, column in frame.items()}
    texts: dict[Hashable, str] = {}
    labels: dict[Hashable, dict] = {}
    for name, given in attributes.items():
        if "label" in given:
            texts[name] = str(np.ravel(given["label"])[0])
        if hasattr(given.get("labels"), "to_series"):
            labels[name] = {code: text for text, code in given["labels"].to_series().items()}
    table = with_value_labels(columns, texts, labels, {}, source)
    table.in_code_order |= {name for name, column in columns.items() if _has_explicit_order(column)}
    return table


def _has_explicit_order(column: pd.Series) -> bool:
    """Return whether a factor's levels were put in order by hand, since R otherwise sorts them."""
    levels = [*map(str, column.cat.categories)] if column.dtype == "category" else []
    return levels != sorted(levels, key=str.casefold)
