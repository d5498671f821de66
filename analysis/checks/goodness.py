"""Compare observed with expected counts, of single answers and of whole patterns.

As in the fit, gaps are taken to be missing at random. So an expected count is the count that the
model expects in the complete table, less the count that it expects among the missing answers.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import chdtrc

from latentzoo.analysis.readouts.averaging import class_priors, has_class_profiles
from latentzoo.analysis.readouts.blocks import probabilities_by_block
from latentzoo.analysis.readouts.profiles import class_expectations
from latentzoo.analysis.uncertainty.standard_errors import is_shrunk
from latentzoo.backend.coding import Coding
from latentzoo.backend.indicators import row_slices
from latentzoo.data.items import GAP
from latentzoo.data.messages import listing, warn
from latentzoo.data.patterns import collapse
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.lls import LLSFit
from latentzoo.inference.results.replicates import replicates

_FEWEST_PER_CELL = 5
_MOST_DESIGN_CELLS = 2000  # past this, the cells are given the fit's design effect
_COPIES = 100  # data sets to simulate where expected counts have no closed form
_MOST_CELLS = 2**14  # the most cells that the saturated model enumerates
_MOST_DENSE = 4e6  # entries of a matrix whose rank is computed exactly
_MOST_EM_STEPS = 5000


class ChiSquare(NamedTuple):
    """The result of `chi_square`.

    Attributes:
        statistic: Pearson's statistic; for a survey, over the cells' mean design effect.
        df: Its degrees of freedom.
        p_value: From the chi-square distribution, for a survey with Rao and Scott's second-order
            correction; None where there are no degrees of freedom.

    Example:
        >>> statistic, df, p_value = lz.chi_square(fit)
    """

    statistic: float
    df: int
    p_value: float | None


def item_counts(fit: Fit, *, draws: bool = False) -> Any:
    """Compare the observed and expected counts of each level of each categorical item.

    Args:
        fit: A fit with categorical items; not a `HierarchicalFit` or `LLSFit`. A posterior is
            checked at the maximum of the likelihood.
        draws: Whether to give a DataArray of the expected counts under each draw of a posterior.

    Returns:
        A DataFrame by item and level: the count `observed`, that `expected` among the rows that
        answered the item, and the `residual`, their difference in standard deviations.

    Example:
        >>> lz.item_counts(fit)
    """
    if draws:
        found = by_draw(fit, lambda one: _item_counts(one, 1)["expected"].to_numpy(), "expected")
        return found.rename(dim_0="response").assign_coords(response=fit._coordinates["response"])
    return _item_counts(fit._at_maximum, fit.design_effect)


def _item_counts(fit: Fit, design_effect: float) -> pd.DataFrame:
    coding, (codes, weights, _, cases, _) = fit._row_program.layout, fit.responses._patterns
    size = weights.sum()
    if coding.n_blocks and coding.covariates is None:
        assert cases is not None
        expected = np.full(len(coding.item_of), size)
        expected[coding.others] = weights @ probabilities_by_block(fit._estimate)[cases]
        expected[coding.others - 1] -= expected[coding.others]
    elif not has_class_profiles(fit):
        copies = (copy._patterns for copy in replicates(fit, _COPIES, 0, with_gaps=False))
        expected = np.mean(
            [c.weights @ (c.codes[:, coding.item_of] == coding.level_of) for c in copies], 0
        )
    else:
        expected = weights @ class_priors(fit) @ class_expectations(fit)
    hidden = (~coding.answered(codes) * weights[:, None])[:, coding.item_of]
    guessed = fit._expectations(None)[1] if hidden.any() else 0
    shares, totals = expected / size, np.maximum(size - hidden.sum(0), 1e-300)
    expected = expected - (hidden * guessed).sum(0)
    observed = weights @ (codes[:, coding.item_of] == coding.level_of)
    # This is the variance of a count in which each gap is replaced by its expected answer.
    variances = (
        expected * (1 - 2 * shares) + totals * shares**2 + (hidden * (guessed - shares) ** 2).sum(0)
    )
    kept = ~np.isin(coding.item_of, coding.measured)
    observed, expected = observed[kept], expected[kept]
    variances = np.maximum(variances[kept] * design_effect, 1e-9)
    levels = [(item.name, level) for item in fit.responses.items for level in item.levels]
    if not levels:
        raise ValueError("Counts are of categorical items, and this fit has none.")
    residual = (observed - expected) / np.sqrt(variances)
    columns = {"observed": observed, "expected": expected, "residual": residual}
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(levels, names=["item", "level"]))


def pattern_table(fit: Fit, min_count: float = 0, *, draws: bool = False) -> Any:
    """Compare the observed and expected counts of whole patterns of answers.

    Args:
        fit: A fit as for `chi_square`.
        min_count: Only the patterns seen at least this often are shown.
        draws: Whether to give a DataArray of the expected counts under each draw of a posterior.

    Returns:
        A DataFrame of `observed`, `expected` and Pearson's `residual`, commonest pattern first. Its
        index holds the answers. With gaps, the expected count is the observed one times the
        pattern's probability under the model, over that under the saturated model.

    Example:
        >>> lz.pattern_table(fit, min_count=5)
    """
    codes, observed, expected, *_ = counts = _counts(fit)
    order = np.argsort(-observed, kind="stable")
    order = order[observed[order] >= min_count]
    answers = fit.responses._decode(codes[order].T, pd.RangeIndex(len(order)))
    if draws:
        found = _expected_by_draw(fit, counts, order)
        return found.assign_coords(pattern=pd.MultiIndex.from_frame(answers).to_flat_index())
    residual = (observed - expected) / np.sqrt(expected * fit.design_effect)
    table = pd.DataFrame({"observed": observed, "expected": expected, "residual": residual})
    return table.iloc[order].set_axis(pd.MultiIndex.from_frame(answers))


def sspr(fit: Fit, min_count: float = 10, *, draws: bool = False) -> Any:
    """The truncated sum of squared Pearson residuals (Erosheva, Fienberg and Joutard, 2007).

    Args:
        fit: A fit as for `chi_square`.
        min_count: Only the patterns seen at least this often count.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        The sum over those patterns; lower is better. It suits tables too sparse for `chi_square`.

    Example:
        >>> lz.sspr(fit, min_count=5)
    """
    _, observed, expected, *_ = counts = _counts(fit)
    common = observed >= min_count
    if not common.any():
        warn(f"No pattern was seen {min_count:g} times; the commonest has {observed.max():g}.")
    if draws:
        each = _expected_by_draw(fit, counts, np.flatnonzero(common))
        squares = (observed[common] - each) ** 2 / each
        return (squares.sum("pattern") / fit.design_effect).rename("sspr")
    return float(((observed - expected) ** 2 / expected)[common].sum() / fit.design_effect)


def chi_square(fit: Fit) -> ChiSquare:
    """Pearson's test over all possible patterns. It warns where the p-value means little.

    With gaps it tests the model against the saturated one, both with answers missing at random.

    Args:
        fit: A fit to categorical items only, without covariates, groups, known classes or blocks;
            not a `HierarchicalFit`. A posterior is checked at the maximum of the likelihood.

    Returns:
        A `ChiSquare`.

    Example:
        >>> lz.chi_square(lz.fit(lz.LCA(2), votes.iloc[:, :4].dropna()))
    """
    counts = _counts(fit)
    excess = counts.observed - counts.expected
    effect, satterthwaite = _rao_scott(fit, counts) if fit._units.is_survey else (1.0, 1.0)
    statistic = float((excess**2 / counts.expected).sum() + max(excess.sum(), 0)) / effect
    n_cells, df = counts.n_saturated + 1, counts.n_saturated - fit.n_parameters
    if df <= 0:
        warn(f"The test has {df} degrees of freedom, so it has no p-value.")
        return ChiSquare(statistic, df, None)
    if fit.responses.sample_size / effect < _FEWEST_PER_CELL * min(n_cells, 10**300):
        warn(
            f"There are fewer than {_FEWEST_PER_CELL} rows for each possible pattern, so the "
            "p-value is not reliable. Compare models by lz.sspr instead."
        )
    elif is_shrunk(fit._at_maximum):
        warn(f"The p-value is too small, since {fit.method!r} maximised a bound. Use method='ml'.")
    p_value = chdtrc(satterthwaite * min(df, 10**300), satterthwaite * statistic)
    return ChiSquare(statistic, df, float(p_value))


class _Counts(NamedTuple):
    """The patterns of answers that were seen, with their observed and expected counts."""

    codes: np.ndarray  # (pattern, item)
    observed: np.ndarray
    expected: np.ndarray
    places: np.ndarray  # the pattern of each of the fit's distinct rows; -1 if it has no weight
    n_saturated: int  # the number of parameters of the saturated model
    examples: np.ndarray  # a row that has each pattern


def _expected_by_draw(fit: Fit, counts: _Counts, chosen: np.ndarray) -> xr.DataArray:
    """Return the expected counts of the `chosen` patterns, as (chain, draw, pattern)."""
    rows = counts.examples[chosen]
    factors = counts.expected[chosen] / np.exp(fit._at_maximum.score_samples().to_numpy()[rows])
    found = by_draw(fit, lambda one: np.exp(one.score_samples().to_numpy()[rows]), "expected")
    return found.rename(dim_0="pattern") * factors


def _rao_scott(fit: Fit, counts: _Counts) -> tuple[float, float]:
    """Return the cells' mean design effect, and the multiplier that Satterthwaite's correction
    applies to the degrees of freedom."""
    if not 1 < len(counts.observed) <= _MOST_DESIGN_CELLS:
        return fit.design_effect, 1.0
    units, shares = fit._units, counts.observed / counts.observed.sum()
    values = (np.eye(len(shares))[counts.places] - shares) / np.sqrt(counts.expected)
    roots = units.root(values), values * np.sqrt(units.totals)[:, None]
    design, simple = (np.linalg.svd(root, compute_uv=False) ** 2 for root in roots)
    effect = design.sum() / simple.sum()
    return float(effect), float(min(1, effect**2 * (simple @ simple) / (design @ design)))


def _counts(fit: Fit) -> _Counts:
    if continuous := [item.name for item in fit.responses.items if not item.categorical]:
        raise ValueError(
            f"Patterns are counted for categorical items, but {listing(continuous)} are "
            "continuous. Check the fit with lz.bivariate_residuals."
        )
    if isinstance(fit, LLSFit):
        if fit._program.layout.sizes != fit._coding.sizes:
            raise ValueError("Patterns are compared with gaps at random, and not gaps='level'.")
    elif fit._row_program.layout.blank_side():
        raise ValueError(
            "With a block effect, groups, known classes or covariates, a pattern has no one "
            "probability. Check the fit with lz.bivariate_residuals, lz.predictive_check or "
            "lz.cross_validate_cells."
        )
    fit, patterns = fit._at_maximum, fit.responses._patterns
    # The fit keeps equal rows apart if they belong to different cases, so merge them here.
    codes, observed, places, *_ = collapse(patterns.codes, patterns.weights)
    example = np.empty(len(codes), int)
    example[places[patterns.of_row]] = np.arange(len(patterns.of_row))
    seen = observed > 0
    codes, observed, example = codes[seen], observed[seen], example[seen]
    saturated, n_saturated = _saturated(fit, codes, observed, example)
    expected = observed * np.exp(fit.score_samples().to_numpy()[example]) / saturated
    places = np.where(seen, np.cumsum(seen) - 1, -1)[places]
    return _Counts(codes, observed, np.maximum(expected, 1e-290), places, n_saturated, example)


def _saturated(
    fit: Fit, codes: np.ndarray, counts: np.ndarray, examples: np.ndarray
) -> tuple[np.ndarray, int]:
    """Fit the saturated model to the patterns by EM, with gaps at random (Fuchs, 1982). Return each
    pattern's probability, and the number of parameters that the patterns identify."""
    coding, complete = fit._coding, (codes != GAP).all(1)
    n_cells = int(coding.n_patterns)
    if complete.all():
        return counts / counts.sum(), n_cells - 1
    if n_cells <= _MOST_CELLS:
        agree = _agreement(coding, codes, np.array(list(product(*map(range, coding.sizes)))))
        n_cells = _n_distinguished(agree, complete)
    else:  # too many cells to list, so use only the observed patterns, with gaps imputed
        _, expected, of_row = fit._expectations(None)
        imputed = np.where(codes == GAP, coding.best_guess(expected)[of_row[examples]], codes)
        agree = _agreement(coding, codes, np.unique(imputed, axis=0))
    probs, log_likelihood = np.full(agree.shape[1], 1 / agree.shape[1]), -np.inf
    for _ in range(_MOST_EM_STEPS):
        margins = agree @ probs
        before, log_likelihood = log_likelihood, counts @ np.log(margins)
        if log_likelihood - before < 1e-7:
            break
        probs *= (counts / margins) @ agree / counts.sum()
    return margins, n_cells - 1


def _agreement(coding: Coding, codes: np.ndarray, cells: np.ndarray) -> sparse.csr_array:
    """Return a sparse (pattern, cell) matrix: 1 where the cell has all the pattern's answers."""
    given, held = (
        (part[:, coding.item_of] == coding.level_of).astype(np.float32) for part in (codes, cells)
    )
    parts = [
        sparse.csr_array(given[rows] @ held.T == given[rows].sum(1, keepdims=True))
        for rows in row_slices(len(codes), len(cells), 2**22)
    ]
    return sparse.vstack(parts, "csr").astype(float)


def _n_distinguished(agree: sparse.csr_array, complete: np.ndarray) -> int:
    """Count the cells of the full table. Cells that only appear together in the observed patterns,
    as behind a skipped question, count as one."""
    never, seen = agree.sum(0) == 0, agree[complete].sum(0) > 0
    rest = agree[~complete][:, ~never & ~seen]
    if 0 < np.prod(rest.shape) <= _MOST_DENSE:
        return int(never.sum() + seen.sum() + np.linalg.matrix_rank(rest.toarray()))
    return int(never.sum() + seen.sum() + min(rest.shape))
