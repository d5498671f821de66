"""Simulation-based calibration (Talts and others, 2018; Modrák and others, 2025)."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from latentzoo.analysis.checks.prior import fit_of_prior
from latentzoo.analysis.refits import outcomes_line, replicate, report_outcomes
from latentzoo.data.messages import whole_number
from latentzoo.inference.draws import stack, unstack
from latentzoo.inference.estimation import Request, checked_settings
from latentzoo.inference.registry import gives_draws
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import describe
from latentzoo.inference.results.replicates import replicates
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.base import Model

N_DRAWS, N_BINS = 39, 5


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationStudy:
    """The result of `calibration_study`.

    Attributes:
        ranks: A line for each fit, and a column for each statistic: how many of 39 draws lie below
            the truth. They are uniform from 0 to 39 if the posteriors are right.
        p_values: For each statistic, that of Pearson's test that its ranks fill five bins evenly.
        fits: A line for each fit: whether it `failed` or `converged`, and its `warnings`.

    Example:
        >>> lz.calibration_study(lz.LCA(2), votes.iloc[:50, :4], 25, "gibbs").p_values
    """

    ranks: pd.DataFrame
    p_values: pd.Series
    fits: pd.DataFrame

    def __repr__(self) -> str:
        table = self.p_values.to_frame().to_string(float_format="{:.3f}".format)
        return f"{table}\n\n{outcomes_line(self.fits)}"


@in_float64
def calibration_study(
    model: Model,
    data: Any,
    replications: int = 200,
    method: str = "hmc",
    *,
    seed: int = 0,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    executor: Executor | None = None,
    checkpoint: Directory | None = None,
    **options: Any,
) -> CalibrationStudy:
    """Check a model and its sampler: draws from the prior must rank evenly in their posteriors.

    It draws parameters from the prior, simulates a table from each draw, and fits them all. The
    statistics that it ranks do not depend on labels or rotations: the log-likelihood of the table
    and of its first row or case, each parameter that is one number, and every other one's sum of
    squares.

    Args:
        model: Any model with proper priors.
        data: A table whose items, size, gaps, covariates and cases the simulated ones get.
        replications: The number of tables, at least 25.
        method: One that gives draws.
        seed, progress, device, dtype, executor, checkpoint, **options: As in `fit_many`.

    Returns:
        A `CalibrationStudy`, which `plot_study` draws.

    Example:
        >>> lz.calibration_study(lz.LCA(2), votes.iloc[:50, :4], 25, "gibbs")
    """
    count = whole_number("replications", replications, 5 * N_BINS)
    settings = checked_settings(model, method, seed, options)
    if not gives_draws(method, options):
        raise ValueError(f"Calibration is of draws, and {method!r} gives none. Use method='hmc'.")
    resources = Resources.of(progress, device, dtype, executor, checkpoint)
    prior = fit_of_prior(model, data, count, seed)
    units, truths = prior._units, unstack(prior._ensemble)
    weighted = units.is_survey or (units.name != "row" and units.kind) or units.weights % 1
    if np.any(weighted) or prior._program.layout.n_known:
        raise ValueError(
            "The tables are simulated one respondent at a time, so calibration takes no survey "
            "design, no weights but whole frequencies of rows, and no known classes."
        )

    def ranks(number: int, fit: Fit) -> pd.Series:
        if len(draws := unstack(fit._ensemble, N_DRAWS)) < N_DRAWS:
            raise ValueError(f"Calibration needs at least {N_DRAWS} draws. Raise draws=.")
        values = _statistics(fit._with_draws(stack([truths[number], *draws])))
        # Ties, as of a statistic that is fixed, are broken at random.
        order = np.random.default_rng([seed, number]).permutation(len(values))
        return values.round(10).iloc[order].rank(method="first").loc[0] - 1

    tables = replicates(prior, count, seed)
    requests = (Request.of(model, table, method, seed, options) for table in tables)
    found, fits = resources.run(
        lambda: replicate(requests, count, ranks, resources),
        lambda: describe("calibration_study", [model], [prior.responses], n=count, **settings),
    )
    report_outcomes(fits := fits.rename_axis("replication"))
    table = pd.concat(found, axis=1).T.astype(int).rename_axis("replication")
    expected = len(table) / N_BINS
    p_values = chdtrc(N_BINS - 1, ((binned(table) - expected) ** 2).sum() / expected)
    return CalibrationStudy(table, p_values.rename("p_value").rename_axis("statistic"), fits)


def binned(ranks: pd.DataFrame) -> pd.DataFrame:
    """Count each statistic's ranks in each bin."""
    return ranks.apply(lambda column: np.bincount(column * N_BINS // (N_DRAWS + 1), None, N_BINS))


def _statistics(fit: Fit) -> pd.DataFrame:
    """Return, for each of a fit's draws, statistics that no relabelling or rotation changes."""
    program, units, terms = fit._program, fit._units, fit._pointwise()
    found = {
        "log-likelihood": terms @ units.totals,
        f"log-likelihood of the first {units.name}": terms[:, units.places[units.weights > 0][0]],
    }
    # If the slopes can undo any linear map of the traits, two fits' traits are not comparable.
    for name in ["weights"] if program.model._oblique else program.names:
        values = fit._ensemble[name].reshape(len(terms), -1)
        if values.size and not program.is_constant(name):
            is_plain = values.shape[1] == 1 and name not in fit._alignment.symmetries.rotated
            label = name if is_plain else f"sum of squared {name}"
            found[label] = values[:, 0] if is_plain else (values**2).sum(1)
    return pd.DataFrame(found)
