"""Compute standard errors from the observed information, the sandwich or the jackknife, and the
Wald tests and intervals that follow from them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr, stdtrit

from latentzoo.data.messages import choice, listing, share, warn, whole_number
from latentzoo.data.units import Units
from latentzoo.inference.lbfgs import Evaluation, maximize
from latentzoo.inference.results import labels
from latentzoo.inference.results.curvature import Curvature, reported
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.progress import tracked_map
from latentzoo.inference.running.threads import in_float64

_METHODS = ("information", "sandwich", "jackknife")


@in_float64
def standard_errors(
    fit: Fit,
    method: str | None = None,
    *,
    groups: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> xr.Dataset:
    """The standard errors of the estimates; for a posterior, its standard deviations.

    With several traits, the errors are those of the slopes after Procrustes rotation.

    Args:
        fit: Any fit but one of `LLS` by "moments", which has no likelihood.
        method: "information" inverts the curvature of what the fit maximised. "sandwich" corrects
            that by the scatter of the rows' scores, for a model that is wrong or, by linearisation,
            for a survey's design. "jackknife" refits without each row, case or cluster in turn.
            The default is "sandwich" with survey weights, strata or clusters, else "information".
        groups: Leave out each of so many random groups of them instead, for a quicker jackknife.
        seed: The seed of those groups.
        progress: Whether to show a progress bar.

    Returns:
        A Dataset in the shape of `fit.params`. A parameter that is at a limit, or that the data do
        not determine, gets infinity, with a warning.

    Example:
        >>> lz.standard_errors(fit)["weights"]
    """
    if method is not None:
        choice("method", method, _METHODS)
    if whole_number("seed", seed, 0) and groups is None:
        warn("seed= has no effect without groups=.")
    if groups is not None and method != "jackknife":
        raise ValueError("groups= belongs to method='jackknife'.")
    groups = None if groups is None else whole_number("groups", groups, 2)
    program = fit._program
    if fit._draws is not None:
        if method not in (None, "information"):
            raise ValueError(f"The {method} is for point estimates, and this fit has draws.")
        deviations = {name: draws.std(0) for name, draws in program.report(fit._ensemble).items()}
        return labels.as_dataset(program, deviations)

    warn_if_shrunk(fit)
    if not fit.converged:
        warn("The fit did not converge; these are the errors at a better point near it.")
    curvature = Curvature.of(fit)
    if method == "jackknife":
        errors = np.sqrt(_jackknife(fit, curvature, groups, seed, progress))
    else:
        errors = curvature.errors(covariance_root(fit, curvature, method))
    if (infinite := curvature.at_limit | curvature.undetermined).any():
        warn(
            "These parameters are at a limit or not determined by the data, so their standard "
            f"errors are infinite: {listing(labels.vector_names(program)[infinite])}."
        )
    errors = np.where(infinite, np.inf, errors)
    return labels.as_dataset(program, labels.from_vector(program, errors))


def covariance_root(fit: Fit, curvature: Curvature, method: str | None = None) -> np.ndarray:
    """Return a square root of the covariance along `curvature.axes`, by "information" or
    "sandwich". The default is the sandwich for a survey."""
    if method == "information" and fit._units.is_survey:
        warn("The information takes no account of the survey's design. Use 'sandwich'.")
    robust = fit._units.is_survey if method is None else method == "sandwich"
    return curvature.sandwich(fit) if robust else np.eye(curvature.axes.shape[1])


def wald_table(
    name: str, estimates: np.ndarray, errors: np.ndarray, coverage: float, df: float
) -> pd.DataFrame:
    """Tabulate `estimates` as `name`, with Wald intervals and tests on `df` degrees of freedom."""
    margin = stdtrit(df, 0.5 + share("coverage", coverage) / 2) * errors
    table = pd.DataFrame({name: estimates, "std_error": errors})
    p_value = 2 * stdtr(df, -table[name].abs() / errors)
    return table.assign(lower=estimates - margin, upper=estimates + margin, p_value=p_value)


def holm(p_values: pd.Series) -> pd.Series:
    """Adjust the p-values for multiple tests, by Holm's method."""
    ranked = p_values.sort_values()
    return (ranked * np.arange(len(ranked), 0, -1)).cummax().clip(upper=1)


def is_shrunk(fit: Fit) -> bool:
    """Return whether the fit maximised Tipping's bound, which biases the estimates towards 0."""
    return fit.bound is not None and fit._program.is_logistic and fit._program.is_vetted


def warn_if_shrunk(fit: Fit) -> None:
    if is_shrunk(fit):
        warn(
            f"Method {fit.method!r} maximises a bound, so the estimates themselves are shrunk "
            "towards 0, the slopes most. These errors leave out that bias, and intervals from them "
            "miss the true values. Use method='ml'."
        )


def _jackknife(
    fit: Fit, curvature: Curvature, groups: int | None, seed: int, progress: bool
) -> np.ndarray:
    """Return the jackknife variances. Each refit moves only in the span of `curvature.axes`."""
    units, (_, copies, strata) = fit._units, fit._units.primary
    removed, counts, factors = _deletions(units, groups, seed)
    ones = np.ones(curvature.axes.shape[1])

    def refit(deletion: int) -> np.ndarray:
        kept = copies - removed(deletion)
        kept = kept * units.primary.stratum_sizes / np.maximum(np.bincount(strata, kept), 1)[strata]
        objective = curvature.objective.scaled(units.factors(kept))

        def evaluate(shift: np.ndarray) -> Evaluation:
            value, gradient, _ = objective(curvature.point + curvature.axes @ shift)
            return Evaluation(value, gradient @ curvature.axes, ones)

        shift = maximize(evaluate, 0 * ones, 100, 1e-8).point
        return reported(fit._alignment, curvature.point + curvature.axes @ shift, fit._estimate)

    estimates = np.array(tracked_map("Jackknife", refit, range(len(counts)), progress))
    deviations = estimates - np.average(estimates, axis=0, weights=counts)
    return factors * counts @ deviations**2


def _deletions(
    units: Units, groups: int | None, seed: int
) -> tuple[Callable[[int], np.ndarray], np.ndarray, np.ndarray]:
    """Return the jackknife's distinct deletions as three things: a function from a deletion's
    number to how many copies of each primary sampling unit it removes; how often each deletion
    occurs; and each one's multiplier in the variance."""
    (_, copies, strata), sizes = units.primary, units.primary.stratum_sizes
    if groups is not None:
        dealt = units.dealt(groups, np.random.default_rng(seed), "groups")
        if groups > (fewest := int(sizes[copies > 0].min())):
            raise ValueError(f"groups={groups} is more than the {fewest} units of some stratum.")
        return dealt.__getitem__, np.ones(groups), np.full(groups, 1 - 1 / groups)
    chosen = np.flatnonzero(copies * (sizes > 1))
    counts = copies[chosen]
    if units.clusters is None:
        alike = np.column_stack([units.places, units.reweighted(np.ones(len(copies))), strata])
        _, firsts, kinds = np.unique(alike[chosen], True, True, axis=0)
        chosen, counts = chosen[firsts], np.bincount(kinds.ravel(), counts)
    return lambda at: np.arange(len(copies)) == chosen[at], counts, 1 - 1 / sizes[chosen]
