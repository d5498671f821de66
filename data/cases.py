"""The groups of rows that a `case` column defines."""

from typing import NamedTuple

import numpy as np
import pandas as pd

UNKNOWN = -1


class Cases(NamedTuple):
    column: pd.Series  # each row's label, under the column's name
    labels: pd.Index  # the cases that have an informative row, sorted
    codes: np.ndarray  # (row,): the position among `labels`, or UNKNOWN

    @classmethod
    def of(cls, column: pd.Series, informative: np.ndarray) -> "Cases":
        """Return the cases that have at least one `informative` row."""
        _, distinct = pd.factorize(column[informative], sort=True)
        labels = pd.Index(distinct.tolist(), tupleize_cols=False)
        return cls(column, labels, labels.get_indexer(column.astype(object)))

    def like(self, column: pd.Series) -> "Cases":
        """Return these cases with a new `column` of rows, which is coded by the same labels."""
        return Cases(column, self.labels, label_codes(self.labels, column))


def label_codes(labels: pd.Index, column: pd.Series) -> np.ndarray:
    """Return each row's position among `labels`, or UNKNOWN. Text "1" matches the number 1."""
    codes = labels.get_indexer(column.astype(object))
    by_text = {str(label): code for code, label in enumerate(labels)}
    unmatched = (codes == UNKNOWN) & column.notna().to_numpy()
    codes[unmatched] = [by_text.get(str(label), UNKNOWN) for label in column[unmatched]]
    return codes
