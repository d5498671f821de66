"""Bivariate residuals: the associations between two items that a model misses."""

import numpy as np
import pandas as pd

from latentzoo.analysis.readouts import averaging
from latentzoo.backend.coding import Coding
from latentzoo.backend.indicators import Indicators, item_sums, row_slices
from latentzoo.data.responses import Responses
from latentzoo.inference.problems import completion
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.lls import LLSFit
from latentzoo.inference.results.replicates import has_gaps_at_random, replicates
from latentzoo.inference.running.threads import in_float64

_MOST_RESPONSES = 5000
_SIMULATED_ROWS = 2e6  # where expected counts have no closed form
_PRODUCTS = 3e10  # the most multiplications to spend on a sum over the latent variables


@in_float64
def bivariate_residuals(fit: Fit) -> pd.DataFrame:
    """For each two items: Pearson's statistic for their table, over its degrees of freedom.

    Values well above 1, by custom above 4, show an association that the model misses. They rank the
    pairs; for a test, use `predictive_check`. Where an item has gaps, or is continuous or a count,
    the statistic comes from the products of the two items' residuals given the latent variables,
    which holds if answers are missing at random. The values are divided by `fit.design_effect`.

    Args:
        fit: A fit with at least two items that vary. A posterior is checked at the maximum of the
            likelihood.

    Returns:
        A symmetric DataFrame of items by items. It has NaN on the diagonal, for items that nobody
        answered together, and for continuous or incomplete items that the model draws together.

    Example:
        >>> lz.bivariate_residuals(fit).stack().nlargest(6)
    """
    fit, responses = fit._at_maximum, fit.responses
    kept = np.array([len(item.levels) != 1 for item in responses.items])
    if kept.sum() < 2:
        raise ValueError("Bivariate residuals need two items that vary.")
    if (width := np.array(fit._coding.sizes)[kept].sum()) > _MOST_RESPONSES:
        raise ValueError(
            f"Bivariate residuals are for up to {_MOST_RESPONSES:,} responses, not {width:,}."
        )
    tabled = kept & ~fit._coding.is_measured
    if has_gaps_at_random(fit):
        tabled &= ~np.array([gaps[responses._weights > 0].any() for gaps in responses._gaps()])
    statistics = np.full((len(kept), len(kept)), np.nan)
    if (kept & ~tabled).any():
        statistics = _from_products(fit)
    if tabled.sum() > 1:
        statistics[np.ix_(tabled, tabled)] = _from_tables(fit, tabled)
    np.fill_diagonal(statistics, np.nan)
    df = np.maximum(np.array(fit._coding.sizes) - 1, 1)
    statistics = (statistics + statistics.T) / (2 * np.outer(df, df) * fit.design_effect)
    names = responses._item_index[kept]
    return pd.DataFrame(statistics[np.ix_(kept, kept)], names, names.rename("item2"))


def _by_pair(coding: Coding, cells: np.ndarray) -> np.ndarray:
    return item_sums(coding, item_sums(coding, cells).T)


def _from_tables(fit: Fit, items: np.ndarray) -> np.ndarray:
    """Return Pearson's statistic for the table of each two of these categorical `items`."""
    responses, coding = fit.responses, fit._coding.subset(np.flatnonzero(items))

    def counts(table: Responses) -> np.ndarray:
        codes, weights = table._patterns[:2]
        answers, everything = Indicators(coding, codes[:, items]), np.arange(len(coding.item_of))
        parts = (
            (rows, answers.dense(everything, rows) * 1.0)
            for rows in row_slices(len(codes), len(everything), 2**22)
        )
        return sum((weights[rows] * part.T @ part for rows, part in parts), np.zeros(()))

    observed, expected = counts(responses), _pair_probabilities(fit, items[fit._coding.item_of])
    if expected is None:
        copies = int(np.clip(_SIMULATED_ROWS / responses.sample_size, 10, 100))
        expected = sum(map(counts, replicates(fit, copies, 0)), np.array(0.1))
    totals = _by_pair(coding, observed)
    factors = totals / np.maximum(_by_pair(coding, expected), 1e-300)
    expected = expected * factors[np.ix_(coding.item_of, coding.item_of)]
    statistics = _by_pair(coding, (observed - expected) ** 2 / np.maximum(expected, 1e-9))
    return np.where(totals > 0, statistics, np.nan)


def _pair_probabilities(fit: Fit, responses: np.ndarray) -> np.ndarray | None:
    """Return the (response, response) joint probabilities, up to a multiplier for each pair of
    items, or None if they have no closed form."""
    if isinstance(fit, LLSFit):
        if fit._program.layout.sizes != fit._coding.sizes:
            return None
        centre, directions = (part[responses] for part in fit._plane)
        return np.maximum(np.outer(centre, centre) + directions @ directions.T, 0)
    if not averaging.has_class_profiles(fit):
        return None
    rule, total = averaging.prior_rule(fit), np.zeros(())
    sizes = fit.responses._patterns.weights @ averaging.class_priors(fit)
    for values, weights in averaging.expectations(fit._row_program, fit._estimate, rule):
        probs = values[..., responses].reshape(-1, responses.sum())
        total = total + np.outer(sizes, weights).ravel() * probs.T @ probs
    return total


def _from_products(fit: Fit) -> np.ndarray:
    """Return (item, item) statistics from the products of two responses' residuals, summed over the
    posterior of the rows' latent variables. That sum is a score statistic for association, with
    mean 0 if answers are missing at random. For LCA without gaps, it is observed less expected."""
    problem, layout = fit._problem(), fit._program.layout
    weights = np.bincount(problem.by_row.of_row, fit.responses._weights)
    measured = layout.is_measured[layout.item_of]
    least = float(np.clip(weights.sum() * len(measured) ** 2 / _PRODUCTS, 0.005, 0.1))
    excess, observed, expected = np.zeros((3, len(measured), len(measured)))
    for rows, shares, found in completion.residuals(problem, fit._estimate, weights, least):
        codes = layout.encode(problem.by_row.codes[rows])
        answered, codes = layout.answered(codes)[:, layout.item_of], codes[:, layout.item_of]
        values = np.where(measured, codes, codes == layout.level_of)
        errors = np.where(answered, values, found[:, 1]) - found[:, 0]
        excess += shares * errors.T @ errors
        for total, part in [(observed, values), (expected, found[:, 0])]:
            part = np.where(measured, errors**2, part * answered)
            total += shares * part.T @ part
    # If only selected rows answer both items, either estimate of the variance can be too small.
    variances = np.maximum(observed - excess * np.outer(~measured, ~measured), expected)
    statistics = _by_pair(layout, excess**2 / np.maximum(variances, 1e-9))
    answered = layout.answered(problem.by_row.codes)
    statistics[weights * answered.T @ answered == 0] = np.nan
    for site in fit._program.outline.observed:
        for together in site.columns.reshape(-1, site.n_joined):
            statistics[np.ix_(together, together)] = np.nan
    return statistics
