"""What a model's priors imply, before any fit."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from latentzoo.data.messages import share, whole_number
from latentzoo.data.responses import as_responses
from latentzoo.inference.priors import prior_draws
from latentzoo.inference.registry import resolve
from latentzoo.inference.results import export
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.loading import result_type
from latentzoo.inference.results.predictive import check_table
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.base import Model


@in_float64
def sample_prior(
    model: Model, data: Any, *, draws: int = 500, by_item: bool = False, seed: int = 0
) -> Any:
    """Draw parameters from the prior, and a copy of the data from each draw, for ArviZ.

    Args:
        model: Any model.
        data: The table to be fitted. It gives the items, any covariates and cases, and the gaps.
        draws: How many.
        by_item: As in `Fit.to_arviz`.
        seed: The seed of the simulation.

    Returns:
        What the installed ArviZ takes, with `prior`, `prior_predictive` and `observed_data`.

    Example:
        >>> lz.sample_prior(lz.LTA(1), votes, draws=50).prior["slopes"]
    """
    prior = fit_of_prior(model, data, whole_number("draws", draws, 1), seed)
    return export.to_arviz(prior, ["prior"], by_item, seed)


@in_float64
def prior_predictive_check(
    model: Model,
    data: Any,
    statistic: str | Callable[..., Any] = "correlations",
    *,
    n: int = 200,
    coverage: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Compare a statistic of the data with its values in copies that are drawn from the prior.

    Intervals that miss the data, or that reach absurd values, call for other priors.

    Args:
        model: Any model.
        data: The table to be fitted. The copies have its covariates, cases and gaps.
        statistic, n, coverage, seed, progress: As in `predictive_check`.

    Returns:
        A DataFrame as from `predictive_check`, which `plot_predictive_check` draws.

    Example:
        >>> lz.prior_predictive_check(lz.LTA(1), votes, "means", n=20)
    """
    n, coverage = whole_number("n", n, 2), share("coverage", coverage)
    prior = fit_of_prior(model, data, n, seed)
    return check_table(prior, statistic, n, coverage, seed, progress, True)


def fit_of_prior(model: Model, data: Any, count: int, seed: int) -> Fit:
    """Return a `Fit` whose draws come from the prior."""
    resolve(model, None, {})
    if getattr(model, "n_types", 0) is None:
        raise ValueError("The prior needs a number of types, as in lz.LLS(3).")
    responses, seed = model._counted(as_responses(data)), whole_number("seed", seed, 0)
    draws = prior_draws(model._checked(responses), count, seed)
    blank: dict[str, Any] = dict.fromkeys(["bound", "_estimate", "_draws", "_starts", "_optima"])
    blank |= {"log_likelihood": 0.0, "log_likelihood_error": 0.0, "converged": True, "warnings": ()}
    blank |= {"_options": {"draws": count}, "_sample_stats": {}}
    fit = result_type(model, responses)(
        model=model, method="prior", responses=responses, seed=seed, **blank
    )
    return fit._with_draws(draws)
