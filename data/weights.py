"""Row weights: frequencies, which count rows, and survey weights, which only rebalance them."""

from math import prod
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.messages import listing

WeightKind = Literal["frequency", "survey"]

_LARGE_COUNT = 10
_ROWS_TO_LOOK_AT = 10_000


class Weighting(NamedTuple):
    """The weights of a table's rows.

    Attributes:
        values: (row,). In a multilevel table, each row has its case's weight.
        kind: "frequency" or "survey"; None if the user gave no weights.
        within: (row,): the weights of rows within their case, if they have any.
        counts_empty_rows: Whether a gap is an answer, so that a row of gaps counts too.
    """

    values: np.ndarray
    kind: WeightKind | None = None
    within: np.ndarray | None = None
    counts_empty_rows: bool = False

    @property
    def of_rows(self) -> np.ndarray:
        return self.values if self.within is None else self.values * self.within

    def scaled(self, answered: np.ndarray, cases: np.ndarray | None) -> "Weighting":
        """Scale survey weights to sum to the number of rows with an answer and a weight. Weights
        within each of the `cases` are scaled to sum to that case's number of such rows."""
        if not (counted := answered & (self.of_rows > 0)).any():
            raise ValueError("Every row with an answer has a weight of 0, so no row counts.")
        if self.kind != "survey":
            return self
        within = self.within
        if within is not None and cases is not None:
            sizes, totals = (np.bincount(cases + 1, counted * part) for part in (1.0, within))
            within = within * (sizes / np.where(totals > 0, totals, 1))[cases + 1]
        values = self.values * (counted.sum() / self._replace(within=within).of_rows[counted].sum())
        return self._replace(values=values, within=within)


def checked_weights(column: pd.Series) -> np.ndarray:
    weights = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for wrong, fault in [
        (~np.isfinite(weights), "missing or not a finite number"),
        (weights < 0, "negative"),
    ]:
        if wrong.any():
            raise ValueError(
                f"The weights in column {column.name!r} are {fault} in row "
                f"{listing(column.index[wrong], 3)}: {listing(column[wrong], 3)}. Give every row a "
                "weight of 0 or more."
            )
    if not weights.any():
        raise ValueError(f"The weights in column {column.name!r} are all 0, so no row counts.")
    return weights.copy()


def infer_kind(weights: np.ndarray, others: pd.DataFrame) -> tuple[WeightKind, list[str]]:
    """Infer the kind of the weights, and return any warning. `others` has the other columns."""
    positive = weights[weights > 0]
    n_fractions = np.count_nonzero(positive % 1)
    # Small weights are more likely a survey's, so fewer of them may be fractions.
    if n_fractions > (max(1, len(positive) / 10) if positive.mean() >= 2 else len(positive) / 50):
        return "survey", []
    advice = "Pass weight_kind='survey' if they are sampling weights, or else 'frequency'."
    if np.median(positive) >= _LARGE_COUNT and not _is_frequency_table(weights, others):
        return "frequency", [
            f"The weights are taken as frequencies, so these {len(positive):,} rows count as "
            f"{positive.sum():,.0f} respondents; but they look like population weights, which "
            f"would make every standard error far too small. {advice}"
        ]
    note = f"All but {n_fractions:,} of the weights are whole, so they are taken as frequencies."
    return "frequency", [f"{note} {advice}"] if n_fractions else []


def _is_frequency_table(weights: np.ndarray, others: pd.DataFrame) -> bool:
    """Return whether the table looks like response patterns with their frequencies: its rows seldom
    repeat, and either most possible patterns occur or some have a small frequency."""
    some = others.iloc[:_ROWS_TO_LOOK_AT].astype(str)
    sizes = some.nunique(dropna=False)
    if (repeats := sizes < len(some)).any():  # an ID would make any rows differ
        some, sizes = some.loc[:, repeats], sizes[repeats]
    sparse = 2 * len(others) < prod(sizes.tolist())
    none_rare = np.quantile(weights[weights > 0], 0.05) > 3
    return some.duplicated().mean() < 0.1 and not (sparse and none_rare)
