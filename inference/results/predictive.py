"""Compare a statistic of the data with its values in simulated copies of the data."""

from collections.abc import Callable
from inspect import signature
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.backend.coding import Params
from latentzoo.data.messages import choice
from latentzoo.data.responses import Responses
from latentzoo.inference.results import labels
from latentzoo.inference.results.replicates import (
    completions,
    has_gaps_at_random,
    replicates,
    respondents,
    some_draws,
)
from latentzoo.inference.results.result import Result
from latentzoo.inference.running.progress import progress_bar


def check_table(
    fit: Result,
    statistic: str | Callable[..., Any],
    n: int,
    coverage: float,
    seed: int,
    progress: bool,
    of_prior: bool = False,
) -> pd.DataFrame:
    """Return the table of `predictive_check`. If `of_prior`, the draws are from the prior and
    cannot impute the missing answers, so the simulated copies get the data's gaps instead."""
    data, tail = respondents(fit)[1], (1 - coverage) / 2
    if not callable(statistic):
        choice("statistic", statistic, list(_STATISTICS))
    edges = np.cumsum(data._weights)
    picks = edges.searchsorted((np.arange(count := round(edges[-1])) + 0.5) * edges[-1] / count)

    def compute(table: Responses, params: Params) -> pd.Series:
        if not callable(statistic):
            return _STATISTICS[statistic](*_numbers(table))
        more = [labels.as_dataset(fit._program, fit._program.report(params))] if realised else []
        return pd.Series(statistic(table.to_frame().iloc[picks], *more), dtype=float)

    incomplete = not of_prior and has_gaps_at_random(fit) and data._gap_counts.any()
    realised = callable(statistic) and _takes_parameters(statistic)
    observed, copies, baselines = compute(data, fit._estimate), [], []
    filled = completions(fit, n, seed) if incomplete else repeat(data)
    each = zip(replicates(fit, n, seed, not incomplete), filled, some_draws(fit, n), strict=False)
    with progress_bar("Copies", n, progress) as bar:
        for copy, real, params in each:
            copies.append(compute(copy, params))
            baselines.append(compute(real, params) if incomplete or realised else observed)
            bar.update()
    table = pd.concat([observed, *copies, *baselines], axis=1, ignore_index=True)
    table = table.fillna(0).sort_index() if statistic == "totals" else table
    observed, baseline = table.pop(0), table.iloc[:, n:]
    observed = baseline.mean(axis=1) if statistic == "totals" or realised else observed
    differences = table.iloc[:, :n] - baseline.to_numpy()
    if not of_prior and (factor := _spread_factor(fit, data)) != 1:
        centre = differences.mean(axis=1)
        differences = (differences.sub(centre, axis=0) * factor).add(centre, axis=0)
    drawn = differences.add(observed, axis=0)
    found = pd.DataFrame(
        {
            "observed": observed,
            "mean": drawn.mean(axis=1),
            "lower": drawn.quantile(tail, axis=1),
            "upper": drawn.quantile(1 - tail, axis=1),
            "p_value": (np.sign(differences.round(12)).mean(axis=1) + 1) / 2,
        }
    )
    name = statistic if isinstance(statistic, str) else "statistic"
    found.attrs = {"statistic": name, "coverage": coverage, "of_prior": of_prior}
    if not callable(statistic) and not of_prior:
        fit._checks[name] = (
            f"{is_outside(found).sum()} of {len(found)} {name} lie outside their "
            f"{100 * coverage:g}% posterior predictive intervals"
        )
    return found


def _takes_parameters(statistic: Callable[..., Any]) -> bool:
    """Return whether the statistic is a discrepancy, which also takes the parameters."""
    try:
        signature(statistic).bind(None)
    except (TypeError, ValueError) as error:  # ValueError means that the function has no signature
        return isinstance(error, TypeError)
    return False


def is_outside(table: pd.DataFrame) -> pd.Series:
    """Return which observed values lie outside their intervals."""
    return (table["observed"] < table["lower"] - 1e-9) | (table["observed"] > table["upper"] + 1e-9)


def _spread_factor(fit: Result, data: Responses) -> float:
    """Return a multiplier for the spread of the copies' statistics about their mean. It corrects
    for the copies having no clusters, and for a case with a frequency being simulated only once."""
    units, ratio = fit._units, 1.0
    if units.clusters is not None:
        ratio = max(fit.design_effect / units.weighting_effect, 1)
    if units.name != "row" and units.kind == "frequency":
        ratio *= data._weights.sum() / (data._weights**2).sum()
    return ratio**0.5


def _numbers(table: Responses) -> tuple[pd.DataFrame, np.ndarray]:
    categorical = np.array([item.categorical for item in table.items])
    values = np.where(categorical & (table._codes < 0), np.nan, table._codes)
    return pd.DataFrame(values, columns=table._item_index), table._weights


def _means(values: pd.DataFrame, weights: np.ndarray) -> pd.Series:
    return values.mul(weights, axis=0).sum() / values.notna().mul(weights, axis=0).sum()


def _correlations(values: pd.DataFrame, weights: np.ndarray) -> pd.Series:
    """Return the correlation of each two items, over the rows that answered both."""
    asked = values.notna().to_numpy(float)
    x = (values - _means(values, weights)).fillna(0).to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        totals = weights * asked.T @ asked
        means, squares = (weights * part.T @ asked / totals for part in (x, x**2))
        variances = squares - means**2
        found = (weights * x.T @ x / totals - means * means.T) / np.sqrt(variances * variances.T)
    first, second = np.triu_indices(x.shape[1], 1)
    names = [values.columns[first], values.columns[second]]
    return pd.Series(
        found[first, second], pd.MultiIndex.from_arrays(names, names=["item", "item2"])
    )


def _totals(values: pd.DataFrame, weights: np.ndarray) -> pd.Series:
    if (values % 1 > 0).any(axis=None):
        raise ValueError(
            "Totals are for categorical items and counts. Pass a function of your own."
        )
    totals = values.sum(axis=1).astype(int).rename("total")
    return pd.Series(weights / weights.sum()).groupby(totals).sum()


_STATISTICS = {"means": _means, "correlations": _correlations, "totals": _totals}
