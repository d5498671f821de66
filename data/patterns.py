"""Collapse repeated rows into patterns with weights."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Patterns(NamedTuple):
    """The distinct rows of a table, sorted, so that the order of the rows cannot matter."""

    codes: np.ndarray  # (pattern, item)
    weights: np.ndarray  # (pattern,)
    of_row: np.ndarray  # (row,): each row's pattern
    cases: np.ndarray | None = None  # (pattern,), where rows are grouped
    columns: pd.DataFrame | None = None  # for each pattern: its covariates, group and known class


def collapse(
    codes: np.ndarray,
    weights: np.ndarray,
    cases: np.ndarray | None = None,
    columns: pd.DataFrame | None = None,
) -> Patterns:
    """Sum the weights of equal rows of `codes`, a (row, item) table.

    It holds integers from -1 or, where some items are continuous, any floats. Rows of
    different `cases` or other `columns` are kept apart.
    """
    keys, capacity = np.zeros(len(codes), np.int64), 1
    apart = [] if columns is None else [_ranks(column) for _, column in columns.items()]
    for column in [*([] if cases is None else [cases]), *codes.T, *apart]:
        if codes.dtype.kind == "f":
            column = pd.factorize(column, sort=True)[0]
        radix = int(column.max()) + 2
        if capacity * radix >= 2**62:
            keys, distinct = pd.factorize(keys, sort=True)
            capacity = len(distinct)
        keys, capacity = keys * radix + column + 1, capacity * radix
    of_row, distinct = pd.factorize(keys, sort=True)
    example = np.empty(len(distinct), np.intp)
    example[of_row] = np.arange(len(codes))
    cases = None if cases is None else cases[example]
    columns = None if columns is None else columns.iloc[example]
    return Patterns(codes[example], np.bincount(of_row, weights), of_row, cases, columns)


def _ranks(column: pd.Series) -> np.ndarray:
    return pd.factorize(column if column.dtype.kind in "biuf" else column.astype(str), sort=True)[0]
