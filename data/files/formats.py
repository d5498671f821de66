"""Workbooks, Parquet, and the labelled files of SPSS and Stata, through their own libraries."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data.files.header import find_header
from latentzoo.data.files.options import FileOptions
from latentzoo.data.items import MOST_INFERRED_LEVELS, as_number, tidy
from latentzoo.data.messages import listing

_HEAD_ROWS = 300


def read_workbook(path: Path, options: FileOptions) -> pd.DataFrame:
    fallback = path.suffix.lower() in (".xlsx", ".xlsm") and not find_spec("python_calamine")
    engine = "openpyxl" if fallback and find_spec("openpyxl") else "calamine"
    with _reading(path, engine.replace("calamine", "python_calamine"), "excel"):
        sheets = pd.read_excel(
            path, None, header=None, dtype=object, na_filter=False, engine=engine
        )
    grid = sheets[_sheet(sheets, path, options.sheet)]
    rows = [[str(tidy(cell)) for cell in row] for row in grid.head(_HEAD_ROWS).to_numpy()]
    place = find_header(rows, range(1, len(rows) + 2), path, options)
    names = rows[place] if place >= 0 else range(grid.shape[1])
    return grid.iloc[place + 1 :].reset_index(drop=True).set_axis(names, axis=1)


def read_parquet(path: Path, options: FileOptions) -> pd.DataFrame:
    with _reading(path, "pyarrow", "parquet"):
        frame = pd.read_parquet(path)
    frame.attrs = {"labelled": list(frame.select_dtypes("category")), "records": True}
    return frame


def read_labelled(path: Path, options: FileOptions) -> pd.DataFrame:
    """The library turns declared missing codes into gaps."""
    kind = path.suffix.lower().lstrip(".z")
    with _reading(path, "pyreadstat", "stata" if kind == "dta" else "spss"):
        import pyreadstat

        settings = {} if kind == "por" else {"encoding": options.encoding}
        frame, about = getattr(pyreadstat, f"read_{kind}")(str(path), **settings)
    frame.attrs = {"labelled": [], "records": True}
    for name, labels in about.variable_value_labels.items() if options.value_labels else ():
        given = options.missing
        given = given.get(name, ()) if isinstance(given, Mapping) else given
        gaps = [
            as_number(code) for code in (given if pd.api.types.is_list_like(given) else [given])
        ]
        column = frame[name].mask(frame[name].isin([*gaps, ""]))
        if (labelled := _with_labels(column, labels, about.variable_measure.get(name))) is not None:
            frame[name] = labelled
            frame.attrs["labelled"].append(name)
    return frame


def _with_labels(column: pd.Series, labels: dict, measure: str | None) -> pd.Categorical | None:
    """Levels in the order of their codes, or None for a measurement with a few labelled values."""
    positions, codes = pd.factorize(column, sort=True)
    codes, labels = [*map(tidy, codes)], {tidy(code): tidy(text) for code, text in labels.items()}
    bare = [code for code in codes if not labels.get(code)]
    if len(bare) == len(codes) or len(bare) > MOST_INFERRED_LEVELS // 2:
        return None
    if any(isinstance(code, float) for code in bare):
        return None
    texts = [labels.get(code) or str(code) for code in codes]
    uses = Counter(texts)
    levels = [t if uses[t] == 1 else f"{t} ({code})" for t, code in zip(texts, codes, strict=True)]
    ordered = len(levels) > 2 and measure != "nominal" and not isinstance(codes[0], str)
    return pd.Categorical.from_codes(np.asarray(positions), levels, ordered)


def _sheet(sheets: dict[str, pd.DataFrame], path: Path, chosen: Any) -> str:
    names = list(sheets)
    if chosen is None:
        used = [name for name in names if not sheets[name].empty]
        if len(used) > 1:
            raise ValueError(f"{path} has the sheets {listing(used, 12)}. Name one with sheet=.")
        return (used or names)[0]
    if chosen in names:
        return chosen
    if as_number(chosen) not in range(len(names)):
        raise ValueError(f"{path} has no sheet {chosen!r}, only {listing(names, 12)}.")
    return names[as_number(chosen)]


@contextmanager
def _reading(path: Path, module: str, extra: str) -> Iterator[None]:
    if not find_spec(module):
        raise ImportError(
            f"Reading {path.suffix} files needs the extra {extra!r}: pip install "
            f"{module.replace('_', '-')}"
        )
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # each library has errors of its own
        raise ValueError(f"{path} is damaged, or not a {path.suffix} file: {error}") from error
