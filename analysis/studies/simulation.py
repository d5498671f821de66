"""Simulation studies: bias, coverage and the choice of model, at one sample size or several."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from latentzoo.analysis.refits import outcomes_line, replicate, report_outcomes
from latentzoo.analysis.selection.comparison import INFORMATION_CRITERIA, check_comparable
from latentzoo.backend.parameters.sized import EFFECTS
from latentzoo.data.messages import share, warn, whole_number
from latentzoo.inference.estimation import Request, checked_settings
from latentzoo.inference.registry import gives_draws
from latentzoo.inference.results import labels
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import describe_fits
from latentzoo.inference.running.checkpoints import digest
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.models.base import Model

_COLUMNS = ["truth", "estimate", "lower", "upper"]


@dataclass(frozen=True, eq=False, repr=False)
class SimulationStudy:
    """The result of `simulation_study`.

    Attributes:
        table: A line for each sample size and parameter: its `truth`; the estimates' `bias` and
            `rmse`; and the intervals' `coverage` and mean `width`. Each figure has its Monte Carlo
            error, such as `bias_error`. `n_intervals` counts the fits with a finite interval.
        choices: With `models=`: a line for each sample size and criterion, with the share of the
            tables in which it picks each model, the share that is `correct`, and its `error`.
        estimates: Each fit's `estimate`, `lower` and `upper` of each parameter, and the `truth`.
        fits: A line for each fit: whether it `failed` or `converged`, and its `warnings`.
        coverage: The level of the intervals.

    Example:
        >>> lz.simulation_study(fit, n=200, replications=10).table
    """

    table: pd.DataFrame
    choices: pd.DataFrame | None
    estimates: pd.DataFrame
    fits: pd.DataFrame
    coverage: float

    @property
    def _shown(self) -> list[pd.DataFrame]:
        figures = self.table[["truth", "bias", "rmse", "coverage", "width"]]
        return [figures] if self.choices is None else [figures, self.choices]

    def __repr__(self) -> str:
        tables = (t.to_string(float_format="{:.3f}".format, max_rows=40) for t in self._shown)
        return "\n\n".join([*tables, outcomes_line(self.fits)])

    def _repr_html_(self) -> str:
        tables = (t.to_html(float_format="{:.3f}".format, max_rows=40) for t in self._shown)
        return f"{''.join(tables)}<p>{outcomes_line(self.fits)}</p>"


def simulation_study(
    truth: Fit,
    n: int | Iterable[int] | None = None,
    replications: int = 200,
    method: str | None = None,
    *,
    models: Iterable[Model] = (),
    coverage: float = 0.95,
    seed: int = 0,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    executor: Executor | None = None,
    checkpoint: Directory | None = None,
    **options: Any,
) -> SimulationStudy:
    """Simulate tables from known parameters, fit them all, and see how well the fits do.

    Each table is from `truth.simulate`, and so is a simple random sample without gaps, though a
    panel's cases miss waves as in the truth's data. Its fit's classes and traits are matched to the
    true ones. The intervals are a posterior's, or Wald's after "ml".

    Args:
        truth: A fit, or values of your own from `with_params`. A posterior stands for its mean.
        n: The number of rows or cases, or several such numbers. By default it is that of the data.
        replications: The number of tables of each size.
        models: Rivals of the true model, to see how often each criterion picks each.
        coverage: The level of the intervals.
        method, seed, progress, device, dtype, executor, checkpoint, **options: As in `fit_many`.

    Returns:
        A `SimulationStudy`, which `plot_study` draws.

    Example:
        >>> lz.simulation_study(fit, n=[100, 400], replications=10).table.loc[400]
    """
    if not isinstance(truth, Fit):
        raise TypeError(f"The truth is a fit, not {type(truth).__name__}. See lz.with_params.")
    if truth._draws is not None:
        values = {str(name): array.to_numpy() for name, array in truth._as_start.items()}
        truth = replace(truth, _estimate=truth._program.recover(values), _draws=None, _modes=None)
    n = int(truth._units.counts.sum()) if n is None else n
    sizes = sorted({whole_number("n", one, 2) for one in (n if isinstance(n, Iterable) else [n])})
    if not sizes:
        raise ValueError("n= names no sample size.")
    count, coverage = whole_number("replications", replications, 2), share("coverage", coverage)
    candidates = list(dict.fromkeys([truth.model, *models]))
    settings, *_ = [checked_settings(model, method, seed, options) for model in candidates]
    resources = Resources.of(progress, device, dtype, executor, checkpoint)
    check_comparable(candidates, truth.responses)
    criteria = [*INFORMATION_CRITERIA] if len(candidates) > 1 else []
    if criteria and gives_draws(settings["method"], options):
        criteria.append("loo")
    cells = list(product(sizes, range(count), map(repr, candidates)))
    _warn_of_design(truth)

    def requests() -> Iterator[Request]:
        for size, number in product(sizes, range(count)):
            table_seed = np.random.default_rng([settings["seed"], size, number]).integers(2**31)
            table = truth._like(truth.simulate(size, int(table_seed)))
            yield from (Request.of(model, table, method, seed, options) for model in candidates)

    def summarise(number: int, fit: Fit) -> tuple[pd.DataFrame | None, list[float]]:
        """Return the estimates if the fit is of the true model, and its criteria."""
        scores = [fit._loo.deviance if name == "loo" else getattr(fit, name) for name in criteria]
        return None if number % len(candidates) else _estimates(truth, fit, coverage), scores

    found, fits = resources.run(
        lambda: replicate(requests(), len(cells), summarise, resources),
        lambda: describe_fits("simulation_study", [truth], design=digest(cells), **settings),
    )
    fits.index = pd.MultiIndex.from_tuples(cells, names=["n", "replication", "model"])
    report_outcomes(fits, len(candidates))
    estimates = {cells[at][:2]: table for at, (table, _) in found.items() if table is not None}
    stacked = pd.concat(estimates, names=["n", "replication", "parameter"])
    scores = pd.DataFrame({cells[at]: values for at, (_, values) in found.items()}, criteria)
    choices = _choices(scores.T.astype(float), candidates) if criteria else None
    return SimulationStudy(_table(stacked), choices, stacked, fits, coverage)


def _warn_of_design(truth: Fit) -> None:
    layout = truth._program.layout
    if truth._has_rows and truth._units.is_survey:
        warn("The simulated tables are simple random samples, without the data's survey design.")
    beyond_weights = layout.is_nested or layout.direct_effects or layout.trait_covariates
    if layout.is_standardised and beyond_weights and "covariates" in truth.responses._roles:
        warn(
            "Parameters that hold at the covariates' means are estimated at each table's own "
            "means. That adds to their errors, and lowers their coverage."
        )


def _estimates(truth: Fit, fit: Fit, coverage: float) -> pd.DataFrame:
    """Tabulate the true value, estimate and interval of each parameter."""
    fit, program, true = fit.relabel(like=truth), truth._program, dict(truth._reported)
    original, simulated = program.layout.covariates, fit._program.layout.covariates
    if program.layout.is_standardised and original and simulated:
        # The weights are those at the covariates' means, which differ from table to table.
        shift = simulated.centres - original.centres
        true["weights"] = softmax(np.log(true["weights"]) + shift @ true[EFFECTS], axis=-1)
    if fit._draws is None:
        table = fit.summary(prob=coverage if fit.method == "ml" else 0.95)
        table = table.drop(columns="standard_error", errors="ignore")
    else:
        draws = labels.as_vector(fit._program, fit._program.report(fit._ensemble))
        ends = np.quantile(draws, [0.5 - coverage / 2, 0.5 + coverage / 2], axis=0)
        table = pd.DataFrame(np.c_[draws.mean(0), ends.T], labels.vector_names(fit._program))
    table = table.set_axis(_COLUMNS[1 : 1 + table.shape[1]], axis=1)
    table = table.reindex(labels.vector_names(program), columns=_COLUMNS)
    return table.assign(truth=labels.as_vector(program, true))


def _table(estimates: pd.DataFrame) -> pd.DataFrame:
    """Summarise the estimates, with the Monte Carlo errors of Morris, White and Crowther (2019)."""
    truth, estimate, lower, upper = (estimates[name] for name in _COLUMNS)
    finite = np.isfinite(upper - lower)
    terms = {
        "truth": truth,
        "bias": estimate - truth,
        "rmse": (estimate - truth) ** 2,
        "coverage": (1.0 * truth.between(lower, upper)).where(finite),
        "width": (upper - lower).where(finite),
    }
    groups = pd.DataFrame(terms).groupby(["n", "parameter"], sort=False)
    table, errors = groups.mean(), groups.sem().drop(columns="truth")
    table["rmse"] **= 0.5
    errors["rmse"] /= 2 * table["rmse"]
    table = table.join(errors.add_suffix("_error")).assign(n_intervals=groups["width"].count())
    return table[table["rmse"] > 1e-12]  # the others are fixed


def _choices(scores: pd.DataFrame, candidates: list[Model]) -> pd.DataFrame:
    """Tabulate how often each criterion picks each model. `scores` holds the criteria's values,
    with a column for each criterion and a line for each sample size, replication and model."""
    names = [*map(repr, candidates)]
    picks = scores.groupby(level=[0, 1]).idxmin().map(lambda cell: cell[-1]).stack()
    groups = picks.rename_axis(["n", "replication", "criterion"]).groupby(level=[0, 2], sort=False)
    table = pd.DataFrame({name: groups.agg(lambda v, k=name: (v == k).mean()) for name in names})
    correct = table[names[0]]
    return table.assign(correct=correct, error=(correct * (1 - correct) / groups.size()) ** 0.5)
