"""R's data frames and matrices, as `saveRDS` and `save` write them. No code in a file is run."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.files.source import Source, Table
from latentzoo.data.files.value_labels import with_value_labels
from latentzoo.data.items import tidy

Attributes = Mapping[str, Any]


class _Labelled(NamedTuple):
    """A data frame or one of its columns, with the attributes that R's haven gives a column."""

    values: Any
    attributes: Attributes


def read_r(source: Source) -> Table:
    import rdata

    def data_frame(columns: dict[str, Any], attributes: Attributes) -> _Labelled:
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
    return _as_table(*tables[source.choose("sheet", "data frame", [*tables], [*tables])], source)


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    """Convert an R factor. A gap is NA, or from some writers 0, which rdata would take for a
    level."""
    levels, ordered = [*attributes["levels"]], "ordered" in attributes["class"]
    known = [at for at, level in enumerate(levels, 1) if level is not None]
    positions = pd.Index(known).get_indexer(np.ma.filled(codes, 0))
    return pd.Categorical.from_codes(positions, [str(levels[at - 1]) for at in known], ordered)


def _dates(numbers: Any, unit: str) -> Any:
    return pd.to_datetime(np.ma.filled(numbers * 1.0, np.nan), unit=unit).array


def _as_table(frame: pd.DataFrame, attributes: Attributes, source: Source) -> Table:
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
