"""Relate the classes to other variables after the fit, allowing for errors of classification."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import chdtrc, fdtrc

from latentzoo.analysis.relations import matching
from latentzoo.analysis.relations.classification import is_about_states
from latentzoo.analysis.relations.misclassification import Data, Density, Steps
from latentzoo.analysis.uncertainty.odds import contrasts, odds_table, reference_place
from latentzoo.analysis.uncertainty.standard_errors import holm, wald_table
from latentzoo.backend.coding import Params
from latentzoo.data.covariates import Covariates, describe, with_gaps, with_text_as_levels
from latentzoo.data.items import GAP, Column
from latentzoo.data.messages import listing, share, warn
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit
from latentzoo.inference.running.threads import in_float64


@in_float64
def three_step_covariates(
    fit: Fit,
    covariates: Any,
    method: str = "ml",
    *,
    assignment: str = "modal",
    reference: Any = 0,
    coverage: float = 0.95,
    missing_covariates: str = "error",
    level: str = "class",
) -> pd.DataFrame:
    """Relate covariates to class membership after the fit, with the classes left as fitted.

    The errors allow for the uncertainty of the fit itself, and for any survey design.

    Args:
        fit: A fit without covariates.
        covariates: A table with a line for each of its rows or cases; pandas matches by index.
        method: "ml" (Vermunt's) or "bch" (Bolck, Croon and Hagenaars'), which allow for errors of
            classification; or "naive", which takes the assigned classes for true and is biased.
        assignment: "modal" puts a row in its likeliest class; "proportional" shares it out.
        reference: The class to compare with.
        coverage: The level of the intervals.
        missing_covariates: For rows that lack one: "error" names them, and "drop" leaves them out
            of this step with a warning.
        level: "class", or for the rows of a hierarchical mixture "state".

    Returns:
        A DataFrame of odds ratios, as from `odds_ratios`.

    Example:
        >>> lz.three_step_covariates(fit, party)
    """
    of_states = is_about_states(fit, level)
    classes = fit._coordinates[level]
    reference = reference_place(classes, reference)
    frame = _covariates(fit, covariates, of_states)
    steps = Steps.of(fit, method, assignment, of_states)
    known = _complete(frame, steps.weights > 0, missing_covariates)
    design, values = _encoded(frame, steps.weights, known)

    def effects(params: Params) -> Array:
        return jnp.pad(params["membership"][1:] / design.spreads[:, None], [(0, 0), (1, 0)])

    start = {"membership": np.zeros((1 + values.shape[1], len(classes) - 1))}
    estimate, root = steps.solve(None, start, steps.data(known, values, values), effects)
    errors = np.linalg.norm(contrasts(np.moveaxis(root, -1, 0), reference), axis=0)
    coefficients, others = contrasts(estimate, reference), classes.delete(reference)
    table = odds_table(coefficients, errors, design.labels, others, coverage, steps.units.df)
    return table.rename_axis([level, "covariate"])


@in_float64
def three_step_outcomes(
    fit: Fit,
    outcomes: Any,
    method: str = "bch",
    *,
    assignment: str = "modal",
    coverage: float = 0.95,
    covariates: Any = None,
    missing_covariates: str = "error",
    pairwise: bool = False,
    level: str = "class",
) -> pd.DataFrame:
    """Compare the classes on distal outcomes, allowing for errors of classification.

    Args:
        outcomes: A table with a line for each of the fit's rows or cases. A row that lacks an
            outcome is left out for it, with a warning. How often that happens may differ by class.
        method: "bch" assumes no distribution; "ml" takes a number with more than two values to be
            normal within classes; "naive" takes the assigned classes for true and is biased.
        covariates: A table of variables to adjust for, with effects that are alike in all classes.
            Each mean is then what the class would have with the whole sample's covariates.
        pairwise: Whether to give the differences between each two classes instead.
        fit, assignment, coverage, missing_covariates, level: As in `three_step_covariates`.

    Returns:
        A DataFrame by outcome and class: the `mean` (if not numeric, each level's share), its
        `std_error`, `lower` and `upper`, and the `p_value` of Wald's test that all classes are
        alike. With `pairwise` it is by outcome and two classes, and has the first's mean less the
        second's, `difference`, with its own test and Holm's adjustment of that, `p_holm`.

    Example:
        >>> lz.three_step_outcomes(fit, party, pairwise=True)
    """
    of_states, coverage = is_about_states(fit, level), share("coverage", coverage)
    reference_place(fit._coordinates[level], 0)  # refuses a single class
    frame, steps = _matched(fit, outcomes, of_states), Steps.of(fit, method, assignment, of_states)
    others = frame.iloc[:, :0] if covariates is None else _covariates(fit, covariates, of_states)
    if covariates is None and missing_covariates == "drop":
        warn("missing_covariates='drop' has no effect, since there are no covariates=.")
    usable, df = _complete(others, steps.weights > 0, missing_covariates), steps.units.df
    tables = {
        label: (_pairs if pairwise else _means)(means, root, coverage, df)
        for name, series in frame.items()
        for label, (means, root) in _class_means(steps, name, series, others, usable).items()
    }
    names = dict(enumerate(fit._coordinates[level]))
    tables = {label: table.rename(index=names) for label, table in tables.items()}
    return pd.concat(tables, names=["outcome", level, f"{level}2"][: 2 + bool(pairwise)])


def _matched(fit: Fit, given: Any, of_states: bool) -> pd.DataFrame:
    if of_states and isinstance(fit, HierarchicalFit):
        return matching.by_row(fit, given)
    return matching.by_unit(fit, given, "For the rows' states, pass level='state'.")


def _covariates(fit: Fit, given: Any, of_states: bool) -> pd.DataFrame:
    frame, notes = with_text_as_levels(_matched(fit, given, of_states))
    for note in notes:
        warn(note)
    return frame


def _complete(covariates: pd.DataFrame, counted: np.ndarray, policy: str) -> np.ndarray:
    """Return which rows or cases to use. Under "error", `Covariates` later refuses any gap."""
    lines = covariates.reset_index(drop=True)[counted]
    kept, dropped = with_gaps(lines, dict.fromkeys(lines, ()), policy)
    if len(dropped):
        warn(
            f"Left out {len(dropped):,} row(s) that lack a covariate: "
            f"{listing(covariates.index[dropped])}."
        )
    return np.isin(np.arange(len(counted)), kept.index)


def _encoded(
    covariates: pd.DataFrame, weights: np.ndarray, known: np.ndarray
) -> tuple[Covariates, np.ndarray]:
    """Return the covariates' coding, and their standardised values, which are 0 unless `known`."""
    design = Covariates.of(covariates[known], weights[known])
    values = np.zeros((len(known), len(design.labels)))
    values[known] = design.encode(covariates[known])
    design.check_rank(values[known], None)
    return design, values


def _class_means(
    steps: Steps, name: Hashable, series: pd.Series, others: pd.DataFrame, usable: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return, for the outcome or each of its levels, the (class,) means and a (class, direction)
    square root of their covariance."""
    known, size = usable & (Column.parse(name, series).positions != GAP), steps.shares.shape[1]
    if (lacking := usable & ~known).any():
        warn(
            f"{lacking.sum():,} row(s) lack {name!r}, and are left out for it: "
            f"{listing(series.index[lacking])}."
        )
    weights = steps.weights * known / (steps.weights @ known)
    item, codes = describe(name, series[known], weights[known]), np.zeros((len(known), 1))
    codes[known, 0] = Column.parse(name, series[known]).encode(item, "its levels")
    labels = [f"{name}={level}" for level in item.levels] or [str(name)]
    values = (codes == np.arange(len(item.levels))) * 1.0 if item.levels else codes
    levels, (_, covariates) = np.unique(values[known]), _encoded(others, steps.weights, usable)
    centre = weights @ values
    spread = np.sqrt(weights @ (values - centre) ** 2) + 1e-300
    by_likelihood = steps.method in ("ml", "two-step")
    logistic = by_likelihood and len(levels) == 2
    scale = np.eye(len(labels)) if item.levels else levels[:, None]

    def means(params: Params) -> Array:
        if not logistic:
            return centre + spread * params["means"]
        shares = jnp.exp(_log_shares(params, covariates))
        return jnp.average(shares, 0, steps.weights * usable) @ scale

    density: Density = _squares
    modelled, width = (values - centre) / spread, len(labels)
    if logistic:
        density, modelled = _categorical, values if item.levels else (values == levels) * 1.0
        width = modelled.shape[1] - 1
    start: Params = {
        "means": np.zeros((size, width)),
        "slopes": np.zeros((covariates.shape[1], width)),
    }
    # The class shares among the rows or cases that are used may differ from the fit's.
    if by_likelihood and (covariates.size or (steps.weights[~known] > 0).any()):
        start["membership"] = np.zeros((1 + covariates.shape[1], size - 1))
    data = steps.data(known, modelled, covariates)
    if by_likelihood and not logistic:
        density, start = _normal, _normal_start(steps, start, data, name)
    found, root = steps.solve(density, start, data, means)
    return {label: (found[:, place], root[:, place]) for place, label in enumerate(labels)}


def _normal_start(steps: Steps, start: Params, data: Data, name: Hashable) -> Params:
    """Return starting values with a variance for each class, or a common one if any collapses."""
    common = steps.maximize(_normal, start | {"log_scales": np.zeros(1)}, data)[0]
    by_class = {"log_scales": np.repeat(common["log_scales"], len(start["means"]))}
    free, finite = steps.maximize(_normal, common | by_class, data)
    if finite:
        return free
    warn(
        f"A class's variance of {name!r} goes to 0, as on tied values, so the classes are given "
        "one variance. method='bch' assumes no distribution."
    )
    return common


def _predictors(params: Params, covariates: Any) -> Array:
    """Return the linear predictors, as (line, class, column)."""
    return params["means"] + (covariates @ params["slopes"])[:, None]


def _squares(params: Params, values: Array, covariates: Array) -> Array:
    return -((values[:, None] - _predictors(params, covariates)) ** 2).sum(-1) / 2


def _normal(params: Params, values: Array, covariates: Array) -> Array:
    means = _predictors(params, covariates)[..., 0]
    return jax.scipy.stats.norm.logpdf(values, means, jnp.exp(params["log_scales"]))


def _log_shares(params: Params, covariates: Any) -> Array:
    return jax.nn.log_softmax(jnp.pad(_predictors(params, covariates), [(0, 0), (0, 0), (1, 0)]))


def _categorical(params: Params, chosen: Array, covariates: Array) -> Array:
    return (chosen[:, None] * _log_shares(params, covariates)).sum(-1)


def _means(means: np.ndarray, root: np.ndarray, coverage: float, df: float) -> pd.DataFrame:
    """Tabulate the classes' means, with one test that they are all equal."""
    differences, count = np.diff(root, axis=0), len(means) - 1
    wald = np.diff(means) @ np.linalg.pinv(differences @ differences.T) @ np.diff(means)
    df2 = df - count + 1  # with clusters, the test is Korn and Graubard's F
    if df2 < 1:
        warn(f"With {df} degree(s) of freedom, {count + 1} classes cannot be tested at once.")
    p_value = chdtrc(count, wald) if np.isinf(df) else fdtrc(count, df2, wald * df2 / (count * df))
    errors = np.linalg.norm(root, axis=1)
    return wald_table("mean", means, errors, coverage, df).assign(p_value=p_value)


def _pairs(means: np.ndarray, root: np.ndarray, coverage: float, df: float) -> pd.DataFrame:
    first, second = np.triu_indices(len(means), 1)
    errors = np.linalg.norm(root[first] - root[second], axis=1)
    table = wald_table("difference", means[first] - means[second], errors, coverage, df)
    table["p_holm"] = holm(table["p_value"])
    return table.set_axis(pd.MultiIndex.from_arrays([first, second]))
