"""Match a table of other variables to the rows or the cases of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from latentzoo.data.frames import as_frame
from latentzoo.data.messages import listing
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit


def by_unit(fit: Fit, given: Any, advice: str) -> pd.DataFrame:
    """Return the `given` table with a line for each of the fit's rows or cases. A case may be given
    as several rows that agree; if they do not, the error ends with `advice`."""
    frame, labelled = _as_table(given)
    index, rows = fit._units.index, fit.responses.index
    if not isinstance(fit, HierarchicalFit):
        return _aligned(frame, labelled, index, "row")
    of_cases = labelled and (frame.index.name == index.name or frame.index.equals(index))
    if not of_cases and len(frame) == len(rows) and (labelled or len(rows) > len(index)):
        groups = _aligned(frame, labelled, rows, "row").groupby(fit._case_of_row)
        if (varies := (groups.nunique() > 1).any(axis=1).to_numpy()).any():
            raise ValueError(
                f"The table has a line for each row, and they differ within case "
                f"{listing(index[varies])}; but classes belong to cases, so it needs one line for "
                f"each case. {advice}"
            )
        return groups.first().set_axis(index)
    if labelled and not of_cases and len(strays := frame.index.difference(index)):
        raise ValueError(
            f"The table needs one line for each case, and {listing(strays)} in its index are not "
            f"cases. Index it by {index.name!r}. {advice}"
        )
    return _aligned(frame, labelled, index, "case")


def by_row(fit: HierarchicalFit, given: Any) -> pd.DataFrame:
    """Return a line for each row, from a table with one for each row or each case."""
    (frame, labelled), rows, cases = _as_table(given), fit.responses.index, fit._units.index
    if len(frame) != len(rows) and (len(frame) == len(cases) or frame.index.name == cases.name):
        return _aligned(frame, labelled, cases, "case").iloc[fit._case_of_row].set_axis(rows)
    return _aligned(frame, labelled, rows, "row")


def _as_table(given: Any) -> tuple[pd.DataFrame, bool]:
    """Return the table, and whether to match it by its index rather than by position."""
    if isinstance(given, pd.Series):
        return given.to_frame(given.name or 0), True
    if not hasattr(given, "columns") and np.ndim(given) == 1:
        return pd.DataFrame({0: list(given)}), False
    return as_frame(given), isinstance(given, pd.DataFrame)


def _aligned(frame: pd.DataFrame, labelled: bool, index: pd.Index, name: str) -> pd.DataFrame:
    if labelled and not frame.index.equals(index):
        if not frame.index.is_unique:
            raise ValueError(
                f"The table's index has duplicates; it needs one line for each {name}."
            )
        if len(absent := index[~index.isin(frame.index)]):
            raise ValueError(f"The table has no line for {name}(s) {listing(absent)}.")
        frame = frame.reindex(index)
    if len(frame) != len(index):
        raise ValueError(f"The table has {len(frame):,} lines, for {len(index):,} {name}s.")
    return frame.set_axis(index)
