"""What the longitudinal models say about their cases: growth curves and transitions."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array

from latentzoo.analysis.averaging import MOST_DRAWS
from latentzoo.backend import sequences
from latentzoo.backend.coding import Params
from latentzoo.backend.panel import Chunk
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.inference.draws import unstack
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64


@in_float64
def growth_coefficients(fit: Fit, data: Any = None, *, draws: bool = False) -> Any:
    """Each case's own polynomial: the posterior mean of its coefficients, over its classes.

    Args:
        fit: A fit of `GrowthMixture`. A posterior is averaged over 200 evenly spaced draws.
        data: Cases in the same form as the training data, which are the default.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A DataFrame of cases by powers of time: 0 for the intercept, 1 for the slope.

    Example:
        >>> scores = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 4)).cumsum(1))
        >>> lz.growth_coefficients(lz.fit(lz.GrowthMixture(1), scores))
    """
    if draws:
        return by_draw(fit, lambda one: growth_coefficients(one, data), "coefficient")
    check_growth(fit)
    program, problem = fit._program, fit._problem(fit._like(data))
    chunks, order = problem.panel.chunks, problem.data.appearance
    each = [_coefficients(program, one, chunks) for one in unstack(fit._ensemble, MOST_DRAWS)]
    shift, factor = program.units["means"]
    values = shift + factor * problem.panel.by_case(np.mean(each, 0))
    return pd.DataFrame(values[order], problem.data.labels[order], fit._coordinates["power"])


@in_float64
def transition_counts(fit: Fit, *, draws: bool = False) -> xr.DataArray:
    """How many of the cases are expected to have made each transition, given their answers.

    Args:
        fit: A fit of `LatentTransition`. A posterior is averaged over 200 evenly spaced draws.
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
    if not fit._program.layout.is_chain:
        raise TypeError(f"This is for a fit of LatentTransition, not of {fit.model!r}.")
    chunks, axes = fit._problem().panel.chunks, ("to_time", "state", "state2")
    each = [_transitions(fit._program, one, chunks) for one in unstack(fit._ensemble, MOST_DRAWS)]
    return xr.DataArray(np.mean(each, 0), [fit._coordinates[dim] for dim in axes], name="count")


def check_growth(fit: Fit) -> None:
    if not fit._program.layout.in_waves or fit._program.layout.is_chain:
        raise TypeError(f"This is for a fit of GrowthMixture, not of {fit.model!r}.")


@partial(jax.jit, static_argnums=0)
def _coefficients(program: SizedModel, params: Params, chunks: Chunk) -> Array:
    """Posterior mean coefficients. They are linear in the random effects, whose means suffice."""

    def of_case(member: Any, standard: Array, side: Params) -> Array:
        found = program.run(params | {"class": member, "random_effects": standard}, side=side)
        return found["coefficients"]["value"].ravel()

    def of_chunk(chunk: Chunk) -> Array:
        log_joint, means, _ = sequences.effects(program, params, chunk)
        each = jax.vmap(jax.vmap(of_case, (None, 1, 0)), (0, 0, None))
        values = each(np.arange(program.n_classes), means, chunk.case_side)
        return jnp.einsum("kn,knp->np", jax.nn.softmax(log_joint, 0), values)

    return jax.lax.map(of_chunk, chunks)


@partial(jax.jit, static_argnums=0)
def _transitions(program: SizedModel, params: Params, chunks: Chunk) -> Array:
    counts = jax.lax.map(lambda own: sequences.chain_posterior(program, params, own)[2], chunks)
    return counts.sum(0)
