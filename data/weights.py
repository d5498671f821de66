"""Row weights: frequencies, which count rows, and survey weights, which only rebalance them."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.messages import listing

WeightKind = Literal["frequency", "survey"]


class Units(NamedTuple):
    """The independent observations of a fit, in the user's order: its rows, or its cases."""

    name: str
    index: pd.Index
    weights: np.ndarray
    places: np.ndarray  # among the distinct units that the fitters see
    kind: WeightKind | None

    @property
    def squares(self) -> np.ndarray:
        """Each one's share in the variance of a weighted sum: a frequency stands for many."""
        return self.weights**2 if self.kind == "survey" else self.weights

    @property
    def counts(self) -> np.ndarray:
        """How many respondents each stands for."""
        whole = self.kind != "survey" and not (self.weights % 1).any()
        return (self.weights if whole else self.weights > 0).astype(int)


def row_weights(column: pd.Series, kind: WeightKind | None) -> tuple[np.ndarray, WeightKind]:
    """Check a column of weights; scale survey weights to sum to the number of weighted rows."""
    if kind not in (None, "frequency", "survey"):
        raise ValueError(f"weight_kind must be 'frequency' or 'survey', not {kind!r}.")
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
    kind = kind or ("survey" if (weights % 1).any() else "frequency")
    if kind == "survey":
        return weights * (np.count_nonzero(weights) / weights.sum()), kind
    return weights.copy(), kind
