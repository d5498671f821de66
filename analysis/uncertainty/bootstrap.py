"""The bootstrap: intervals from resampled rows, cases or clusters."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtrit

from latentzoo.analysis.uncertainty.standard_errors import warn_if_shrunk
from latentzoo.backend.coding import Params
from latentzoo.data.messages import share, warn, whole_number
from latentzoo.inference.draws import stack
from latentzoo.inference.optimize.optimizer import Start, maximize_together
from latentzoo.inference.problems.base import Run
from latentzoo.inference.results import labels
from latentzoo.inference.results.curvature import objective_of
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.records import describe_fits
from latentzoo.inference.running.checkpoints import Record
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.running.resources import Directory, Resources
from latentzoo.inference.running.threads import in_float64
from latentzoo.inference.running.vectorised import Job

_MOST_REFITS = 64  # in one task, on a CPU


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes:
        table: A row for each parameter: its `estimate`, `std_error`, and percentile interval.
        estimates: Each refit's `params`, along `replicate`, with the fit's labels and orientation.
        coverage: The share of the refits between `lower` and `upper`.
        n_failed: The refits that collapsed, and are left out.

    Example:
        >>> lz.bootstrap(fit, n=20).estimates["weights"]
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


@in_float64
def bootstrap(
    fit: Fit,
    n: int = 200,
    *,
    coverage: float = 0.95,
    seed: int = 0,
    progress: bool = True,
    device: Any = None,
    dtype: Any = "float64",
    executor: Executor | None = None,
    checkpoint: Directory | None = None,
) -> Bootstrap:
    """Refit a model to resamples of its respondents or cases, which keep any survey weights.

    Each refit starts at the estimate, and is then relabelled and rotated to match it. With strata
    or clusters it is Rao and Wu's bootstrap, which resamples the clusters within each stratum; the
    intervals are then widened as Student's t is for the design's degrees of freedom.

    Args:
        fit: A point estimate: not a posterior, nor a fit of `LLS` by "moments".
        n: The number of resamples.
        coverage: The level of the percentile intervals.
        seed: The seed of the resampling.
        progress, device, dtype, executor, checkpoint: As in `fit_many`.

    Returns:
        A `Bootstrap`, with each parameter's standard error and interval.

    Example:
        >>> lz.bootstrap(fit, n=20).table
    """
    resources = Resources.of(progress, device, dtype, executor, checkpoint)
    n, tail = whole_number("n", n, 2), (1 - share("coverage", coverage)) / 2
    seed, program = whole_number("seed", seed, 0), fit._program
    if fit._draws is not None:
        raise ValueError("The bootstrap is for point estimates, and this fit has draws.")
    warn_if_shrunk(fit)
    runs = resources.run(
        partial(_refit_all, fit, n, seed, resources),
        lambda: describe_fits("bootstrap", [fit], n=n, seed=seed),
    )
    runs = [run for run in runs if np.isfinite(run.value)]
    if len(runs) < 2:
        raise FloatingPointError("The refits collapsed. Fit fewer classes.")
    if (unfinished := sum(not run.converged for run in runs)) or len(runs) < n:
        warn(
            f"Of {n} refits, {n - len(runs)} collapsed and are left out; "
            f"{unfinished} stopped early."
        )
    params = fit._alignment.align(stack([run.params for run in runs]), fit._estimate)
    reported = program.report(params)
    values = labels.as_vector(program, reported)
    columns = {
        "estimate": labels.as_vector(program, fit._reported),
        "std_error": values.std(0, ddof=1),
    }
    # With Weibull's quantiles, a further refit falls in the interval at the stated rate, for any n.
    low, middle, high = np.quantile(values, [tail, 0.5, 1 - tail], axis=0, method="weibull")
    widening = stdtrit(fit._units.df, tail) / ndtri(tail) - 1
    columns |= {
        "lower": low + widening * (low - middle),
        "upper": high + widening * (high - middle),
    }
    table = pd.DataFrame(columns, labels.vector_names(program))
    estimates = labels.as_dataset(program, reported, ("replicate",))
    return Bootstrap(table, estimates, coverage, n - len(runs), params)


def _refit_all(fit: Fit, n: int, seed: int, resources: Resources) -> list[Run]:
    budget = int(resources.memory // (32 * len(fit._units.weights)))
    count = -(-n // max(1, min(_MOST_REFITS * resources.breadth, budget)))
    parts = [part.tolist() for part in np.array_split(range(n), count)]
    runs: dict[int, Run] = {}
    with progress_bar("Bootstrap", n, resources.progress) as bar:
        # A worker gets the fit without its cached values, and cannot update the progress bar.
        sent, report = (replace(fit), None) if resources.executor else (fit, bar.update)
        tasks = [partial(_refit, sent, seed, part, report) for part in parts]
        for number, found in resources.results(tasks):
            if isinstance(found, MemoryError):
                raise found
            runs |= {at: Run(*run) for at, run in zip(parts[number], found, strict=True)}
            bar.update(len(runs) - bar.n)
    return [runs[at] for at in range(n)]


def _refit(fit: Fit, seed: int, numbers: list[int], report: Any) -> Record:
    objective, units = objective_of(fit), fit._units
    start, jobs = Start(fit._estimate, 2000, 1e-4), []
    for number in numbers:
        factors = units.factors(units.resampled(np.random.default_rng([seed, number])))
        jobs.append(Job(objective.scaled(factors), start, report or (lambda count: None)))
    return maximize_together(jobs)
