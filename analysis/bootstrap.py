"""The bootstrap: intervals from resampled rows, and a test of the number of classes."""

from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.analysis.curvature import objective_of
from latentzoo.analysis.replicates import replicates
from latentzoo.data.messages import share, warn, whole_number
from latentzoo.data.responses import Responses
from latentzoo.inference import labels
from latentzoo.inference.alignment import align, stack
from latentzoo.inference.fitting import fit_quietly
from latentzoo.inference.problem import Run
from latentzoo.inference.progress import progress_bar, tracked_map
from latentzoo.inference.result import Fit
from latentzoo.inference.runtime import in_float64, parallel_map
from latentzoo.models.family import Params

_ROUND = 16  # simulated tables held at once


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes:
        table: A row for each parameter: its `estimate`, `std_error`, and percentile interval.
        estimates: Each refit's `params`, along `replicate`, with the fit's labels and orientation.
        coverage: The share of the refits between `lower` and `upper`.
        n_failed: The refits that collapsed, and are left out.
    """

    table: pd.DataFrame
    estimates: xr.Dataset
    coverage: float
    n_failed: int
    _params: Params

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3f}".format, max_rows=60)

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.3f}".format, max_rows=60)


class LikelihoodRatioTest(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and its values in the simulated tables."""

    statistic: float
    p_value: float
    simulated: np.ndarray


@in_float64
def bootstrap(
    fit: Fit, n: int = 200, *, coverage: float = 0.95, seed: int = 0, progress: bool = True
) -> Bootstrap:
    """Refit a point estimate to `n` resamples of its respondents or cases, which keep any survey
    weights. Each refit climbs from the estimate, and is then relabelled and turned to match it."""
    n, tail = whole_number("n", n, 2), (1 - share("coverage", coverage)) / 2
    seed, family, units = whole_number("seed", seed, 0), fit._family, fit._units
    if fit._draws is not None:
        raise ValueError("The bootstrap is for point estimates, and this fit has draws.")
    objective, counts = objective_of(fit), units.counts
    totals = np.maximum(np.bincount(units.places, units.weights), 1e-300)

    def refit(number: int) -> Run:
        drawn = np.random.default_rng([seed, number]).multinomial(
            counts.sum(), counts / counts.sum()
        )
        weights = np.bincount(units.places, drawn * units.weights / np.maximum(counts, 1))
        return objective.scaled(weights / totals).climb(fit._estimate, 2000, 1e-4)

    runs = [
        run for run in tracked_map("Bootstrap", refit, range(n), progress) if np.isfinite(run.value)
    ]
    if len(runs) < 2:
        raise FloatingPointError("The refits collapsed. Fit fewer classes.")
    if (unfinished := sum(not run.converged for run in runs)) or len(runs) < n:
        warn(
            f"Of {n} refits, {n - len(runs)} collapsed and are left out; "
            f"{unfinished} stopped early."
        )
    params = align(family, stack([run.params for run in runs]), fit._estimate)
    items, reported = fit.responses.items, family.report(params)
    values = labels.as_vector(family, reported)
    columns = {
        "estimate": labels.as_vector(family, fit._reported),
        "std_error": values.std(0, ddof=1),
    }
    columns["lower"], columns["upper"] = np.quantile(values, [tail, 1 - tail], axis=0)
    table = pd.DataFrame(columns, labels.vector_names(family, items))
    estimates = labels.as_dataset(family, items, reported, ("replicate",))
    return Bootstrap(table, estimates, coverage, n - len(runs), params)


def likelihood_ratio_test(
    null: Fit,
    alternative: Fit,
    n: int = 99,
    *,
    starts: int = 12,
    seed: int = 0,
    progress: bool = True,
) -> LikelihoodRatioTest:
    """Whether the `alternative`, with more classes or traits, gains more than chance would give.

    Both models are refitted, with so many `starts`, to `n` tables simulated from the `null`. Both
    must be fitted by "ml" to the same data.
    """
    _check_comparable(null, alternative)
    n, options = whole_number("n", n, 1), {"starts": whole_number("starts", starts, 1)}
    statistic = 2 * (alternative.log_likelihood - null.log_likelihood)

    def gain(table: Responses) -> float:
        try:
            low, high = (
                fit_quietly(fit.model, table, "ml", fit.seed, False, fit._options | options)
                for fit in (null, alternative)
            )
        except (ValueError, FloatingPointError):
            return np.nan
        return max(2 * (high.log_likelihood - low.log_likelihood), 0)

    tables, gains = replicates(null, n, whole_number("seed", seed, 0)), list[float]()
    with progress_bar("Simulated tables", n, progress) as bar:
        while some := list(islice(tables, _ROUND)):
            gains += parallel_map(gain, some)
            bar.update(len(some))
    simulated = np.array(gains)
    if failed := np.isnan(simulated).sum():
        warn(f"{failed} of the {n} refits failed, and count against the alternative.")
    return LikelihoodRatioTest(
        statistic, float(1 + (~(simulated < statistic)).sum()) / (n + 1), simulated
    )


def _check_comparable(null: Fit, alternative: Fit) -> None:
    if {null.method, alternative.method} != {"ml"}:
        raise ValueError("The test compares maximised likelihoods: fit both with method='ml'.")
    first, second = null.responses, alternative.responses
    same = first.items == second.items and np.array_equal(first._weights, second._weights)
    if not same or not np.array_equal(first._codes, second._codes, equal_nan=True):
        raise ValueError("The two fits are to different data.")
    if first._roles.keys() != second._roles.keys():
        raise ValueError("The two fits' data must have the same covariates and cases.")
    if null.n_parameters >= alternative.n_parameters:
        raise ValueError(
            "The null comes first, and must have fewer parameters than the alternative."
        )
    units = null._units
    if units.kind == "survey" or (units.weights % 1).any():
        raise ValueError(
            "The test simulates a simple random sample, so it takes no survey weights."
        )
    if units.name != "row" and (units.weights != 1).any():
        raise ValueError("The test takes no weights for cases. Repeat the cases instead.")
