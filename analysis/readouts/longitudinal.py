"""What the longitudinal models say about their cases: growth curves and transitions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array

from latentzoo.analysis.readouts.averaging import MOST_DRAWS
from latentzoo.backend import nested_posterior
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.inference.draws import unstack
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.growth import GrowthMixture


@in_float64
def growth_coefficients(fit: Fit, data: Any = None, *, draws: bool = False) -> Any:
    """Each case's own polynomial: the posterior mean of its coefficients, over its classes.

    Args:
        fit: A fit of `GrowthMixture`. A posterior is averaged over 200 evenly spaced draws.
        data: Cases in the same form as the training data, which are the default.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A DataFrame of cases by powers of time: 0 for the intercept, 1 for the slope. With
        several outcomes, the columns are labelled as in "outcome:power".

    Example:
        >>> scores = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 4)).cumsum(1))
        >>> lz.growth_coefficients(lz.fit(lz.GrowthMixture(1), scores))
    """
    if draws:
        return by_draw(fit, lambda one: growth_coefficients(one, data), "coefficient")
    check_growth(fit)
    problem, (shift, factor) = fit._problem(fit._like(data)), fit._program.units["means"]
    found = problem.predict(unstack(fit._ensemble, MOST_DRAWS), _coefficients)
    order, axis = problem.data.appearance, "power" if factor.ndim == 1 else "coefficient"
    values = shift.ravel() + factor.ravel() * found.expectation[problem.data.firsts[order]]
    return pd.DataFrame(values, problem.data.labels[order], fit._coordinates[axis])


def transition_counts(fit: Fit, *, draws: bool = False) -> xr.DataArray:
    """How many of the cases are expected to have made each transition, given their answers.

    Args:
        fit: A fit of `LatentTransition`, or of a `Program` with a `MarkovChain`. A posterior is
            averaged over 200 evenly spaced draws.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A (to_time, state, state2) DataArray of weighted counts, from `state` to `state2`.

    Example:
        >>> waves = {1: list(votes.columns[:4]), 2: list(votes.columns[4:8])}
        >>> panel = lz.Responses(votes.iloc[:, :8], time=waves)
        >>> lz.transition_counts(lz.fit(lz.LatentTransition(2), panel, starts=2))
    """
    if draws:
        return by_draw(fit, transition_counts, "count")
    counts, axes = expected_moves(fit), ("to_time", "state", "state2")
    return xr.DataArray(counts, [fit._coordinates[dim] for dim in axes], name="count")


@in_float64
def expected_moves(fit: Fit, n_waves: int = 0) -> np.ndarray:
    """Return the values of `transition_counts`, continued to any greater number of waves."""
    if not fit._program.has_chain:
        raise TypeError(f"This is for a fit of LatentTransition, not of {fit.model!r}.")
    problem = replace(fit._problem(), pad_to=(0, n_waves, 0, 0, 0))
    chosen = unstack(fit._ensemble, MOST_DRAWS)
    found = problem.over_chunks(nested_posterior.transition_counts, chosen, None)
    return np.mean([counts.sum(0) for counts in found], 0)


def check_growth(fit: Fit) -> None:
    if not isinstance(fit.model, GrowthMixture):
        raise TypeError(f"This is for a fit of GrowthMixture, not of {fit.model!r}.")


def _coefficients(program: SizedProgram, params: Params, latents: Params, row: Rows) -> Array:
    return program.run(params | latents, side=row.side)["coefficients"]["value"].ravel()
