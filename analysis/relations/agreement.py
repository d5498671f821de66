"""How well two partitions of the rows agree."""

from typing import Any

import numpy as np
import pandas as pd

from latentzoo.analysis.relations.matching import by_unit
from latentzoo.data.messages import listing
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit


def adjusted_rand_index(first: Any, second: Any, *, draws: bool = False) -> Any:
    """Hubert and Arabie's agreement between two partitions of the rows.

    Args:
        first, second: Labels, or a fit, which stands for the likeliest classes of its training rows
            or cases, with their weights. A Series is matched by its index, others by position.
            Labels for the rows of a hierarchical mixture must agree within each case.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        The index: 1 if the partitions are equal, and about 0 if they agree only by chance.

    Example:
        >>> lz.adjusted_rand_index(fit, party)
    """
    if draws:
        if not isinstance(first, Fit) or (isinstance(second, Fit) and first._draws is None):
            first, second = second, first
        if not isinstance(first, Fit):
            raise TypeError("draws=True needs a fit, and these are labels.")
        labels = second.predict() if isinstance(second, Fit) else second
        return by_draw(first, lambda one: adjusted_rand_index(one, labels), "adjusted_rand_index")
    if isinstance(second, Fit) and not isinstance(first, HierarchicalFit):
        first, second = second, first
    fit, weights = first, first._units.weights if isinstance(first, Fit) else None
    first, second = (one.predict() if isinstance(one, Fit) else one for one in (first, second))
    if isinstance(fit, HierarchicalFit):
        labels = second if isinstance(second, pd.Series) else _as_series(second).to_numpy()
        second = by_unit(fit, labels, "To compare states, pass fit.predict_state().").iloc[:, 0]
    rows = _as_series(first)
    labelled = isinstance(first, pd.Series) and isinstance(second, pd.Series)
    if labelled and len(first) != len(second) and first.index.name != second.index.name:
        raise ValueError(
            f"There are {len(first):,} labels and {len(second):,}, under indexes of different "
            "names, so they may be of different things, as of cases and their rows. Give each one "
            "line for each case or row."
        )
    others = row_labels(second, rows.index, by_index=isinstance(first, pd.Series))
    codes = [pd.factorize(column)[0] for column in (row_labels(rows, rows.index), others)]

    def pairs(groups: np.ndarray) -> float:
        sizes = np.bincount(pd.factorize(groups)[0], weights)
        return float(sizes @ (sizes - 1) / 2)

    both, one, other = pairs(codes[0] * len(rows) + codes[1]), pairs(codes[0]), pairs(codes[1])
    chance = one * other / max(pairs(0 * codes[0]), 1e-300)
    if np.isclose(one + other, 2 * chance, rtol=1e-12):  # both are one group, or all single rows
        return 1.0
    return (both - chance) / ((one + other) / 2 - chance)


def row_labels(labels: Any, index: pd.Index, by_index: bool = True) -> pd.Series:
    """Return a label for each row of `index`, or raise an error if the labels do not match."""
    series = _as_series(labels)
    if by_index and isinstance(labels, pd.Series) and not series.index.equals(index):
        if not series.index.is_unique:
            raise ValueError("The labels' index has duplicates, so they cannot be matched to rows.")
        series = series.reindex(index)
    if len(series) != len(index):
        raise ValueError(f"There are {len(series):,} labels for {len(index):,} rows.")
    if (absent := series.isna().to_numpy()).any():
        raise ValueError(f"There is no label for row(s) {listing(index[absent])}.")
    return series.set_axis(index)


def _as_series(labels: Any) -> pd.Series:
    if isinstance(labels, str) or len(getattr(labels, "shape", [0])) != 1 or not len(labels):
        raise TypeError(f"Expected one label for each row, but got {type(labels).__name__}.")
    return labels if isinstance(labels, pd.Series) else pd.Series(list(labels))
