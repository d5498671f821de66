"""Predictive checks: a statistic of the data beside its values in simulated copies."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from latentzoo.data.messages import share, whole_number
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.predictive import check_table


def predictive_check(
    fit: Fit,
    statistic: str | Callable[..., Any] = "correlations",
    *,
    n: int = 200,
    coverage: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Compare a statistic of the data with its values in simulated copies of the data.

    The copies have the same covariates. For a posterior, each copy comes from a different draw,
    which makes this a posterior predictive check. If there are gaps, each complete copy is compared
    with the data as that same draw completes them, which holds if answers are missing at random;
    the copy's value is then the observed one plus their difference.

    Args:
        fit: Any fit.
        statistic: "means" of the items, "correlations" between them, or the shares of each of the
            rows' "totals", all with levels counted from 0. Or a function from a table of answers to
            a number or a Series; it gets one row per respondent, or under survey weights a sample
            of the rows in proportion to them. A function of two arguments is a discrepancy: it also
            gets each draw's parameters, in the form of `fit.params`.
        n: The number of copies.
        coverage: The share of them between `lower` and `upper`.
        seed: The seed of the simulation.
        progress: Whether to show a progress bar.

    Returns:
        A DataFrame of the `observed` values and the copies' `mean`, `lower` and `upper`. `p_value`
        is the share of copies above the observed value, counting ties as half; near 0 or 1 is
        misfit. With gaps, the `observed` "totals" are the mean over the completed data. An
        `observed` discrepancy is the mean over the draws, each of which judges its own copy.

    Example:
        >>> lz.predictive_check(fit, "totals", n=20)
    """
    n, seed = whole_number("n", n, 2), whole_number("seed", seed, 0)
    return check_table(fit, statistic, n, share("coverage", coverage), seed, progress)
