"""Observed against expected patterns of answers.

Rows with gaps are compared among those with the same gaps, on the items they answered. That takes
the gaps to be completely at random, and leaves no row out.
"""

from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from latentzoo.data.items import GAP
from latentzoo.data.messages import listing, warn
from latentzoo.data.patterns import Patterns, collapse
from latentzoo.inference.result import Fit

_FEWEST_PER_CELL = 5


class ChiSquare(NamedTuple):
    """Pearson's test. `p_value` is None where there are no degrees of freedom."""

    statistic: float
    df: int
    p_value: float | None


def pattern_table(fit: Fit, min_count: float = 0) -> pd.DataFrame:
    """The patterns seen at least `min_count` times, commonest first.

    The index holds the answers; the columns are `observed`, `expected` and Pearson's `residual`.
    """
    codes, observed, expected, _ = _counts(fit)
    order = np.argsort(-observed, kind="stable")
    order = order[observed[order] >= min_count]
    answers = fit.responses._decode(codes[order].T, pd.RangeIndex(len(order)))
    residual = (observed - expected) / np.sqrt(expected)
    columns = {
        "observed": observed[order],
        "expected": expected[order],
        "residual": residual[order],
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(answers))


def sspr(fit: Fit, min_count: float = 10) -> float:
    """The sum of squared Pearson residuals over the patterns seen at least `min_count` times.

    This is the truncated SSPR of Erosheva, Fienberg and Joutard (2007), for sparse tables.
    """
    _, observed, expected, _ = _counts(fit)
    common = observed >= min_count
    if not common.any():
        warn(f"No pattern was seen {min_count:g} times; the commonest has {observed.max():g}.")
    return float(((observed - expected) ** 2 / expected)[common].sum())


def chi_square(fit: Fit) -> ChiSquare:
    """Pearson's test over all possible patterns. It warns where the p-value means little."""
    _, observed, expected, gaps = _counts(fit)
    statistic = float(((observed - expected) ** 2 / expected).sum() + (observed - expected).sum())
    sizes = np.array(fit._family.coding.sizes)
    n_cells = sum(prod(sizes[answered == 1].tolist()) for answered in gaps.codes)
    df = n_cells - len(gaps.codes) - fit.n_parameters
    if df <= 0:
        warn(f"The test has {df} degrees of freedom, so it has no p-value.")
        return ChiSquare(statistic, df, None)
    if fit.responses.sample_size < _FEWEST_PER_CELL * min(n_cells, 10**300):
        warn(
            f"There are fewer than {_FEWEST_PER_CELL} rows for each possible pattern, so the "
            "p-value is not reliable. Compare models by lz.sspr instead."
        )
    elif fit.responses._weight_kind == "survey":
        warn("The p-value takes no account of the survey weights' effect on the variance.")
    return ChiSquare(statistic, df, float(chdtrc(float(min(df, 10**300)), statistic)))


def _counts(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray, Patterns]:
    """The patterns seen, their observed and expected counts, and the patterns of gaps."""
    if continuous := [item.name for item in fit.responses.items if not item.categorical]:
        raise ValueError(
            f"Patterns are counted for categorical items, but {listing(continuous)} are "
            "continuous. Check the fit with lz.cross_validate_cells."
        )
    codes, observed, _ = fit.responses._patterns
    log_likelihood = fit._predict(None)[1].log_likelihood[observed > 0]
    codes, observed = codes[observed > 0], observed[observed > 0]
    gaps = collapse((codes != GAP).astype(np.int8), observed)
    expected = gaps.weights[gaps.of_row] * np.exp(log_likelihood)
    return codes, observed, np.maximum(expected, 1e-290), gaps
