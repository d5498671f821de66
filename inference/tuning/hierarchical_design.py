"""The design matrices and the complete-data information for the hierarchical mixture's M-step."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend.coding import Params
from latentzoo.backend.panel import Chunk
from latentzoo.backend.parameters.regression import Regression
from latentzoo.inference.tuning.hierarchical import HierarchicalTuning
from latentzoo.models.distributions import PAIR_CELLS
from latentzoo.models.hierarchical import state_covariances
from latentzoo.models.terms import with_associations

Design = Float[Array, "unit group column"]


class Units(NamedTuple):
    """Sets of terms that are independent of all others given the state, and of one size."""

    terms: np.ndarray  # (unit, place)
    information: Float[Array, "group state unit place place"]  # had the states been observed
    cells: np.ndarray | None  # (cell, place): each cell's logit; None if the density is quadratic


def units(
    tuning: HierarchicalTuning,
    params: Params,
    chunk: Chunk,
    weights: Float[Array, "group state slot"],
) -> Iterator[Units]:
    """The curvature of the log-density, summed over rows with these `weights` in each state."""
    terms, layout, side = tuning.terms, tuning.program.layout, chunk.side

    def totals(items: np.ndarray) -> Float[Array, "group state item"]:
        """The total weight of the rows that answered any of each (item, ...) set."""
        if chunk.answered is None:
            return weights.sum(-1, keepdims=True) * np.ones(len(items))
        answered = chunk.answered[:, items.reshape(len(items), -1)].any(2)
        return weights @ answered.astype(weights.dtype).mT

    states = np.arange(weights.shape[1])
    given = states, side["situation"][:, None], side["mean_covariates"][:, None]
    predictors = params["intercepts"] + tuning.regressions[2].predict(params, *given)
    predictors = with_associations(predictors, params.get("associations"))
    means, sizes = terms.means(predictors), np.array(terms.singles.sizes)
    for size in np.unique(sizes[sizes > 1]):
        items = np.flatnonzero(sizes == size)
        own = terms.of_items(items).reshape(-1, size - 1)
        information = multinomial_information(totals(items), means[..., own])
        yield Units(own, information, np.eye(size)[:, 1:])
    if layout.pairs:
        cells, probs = PAIR_CELLS * 1.0, terms.cell_probs(predictors)
        information = multinomial_information(totals(np.array(layout.pairs)), probs)
        yield Units(terms.of_pairs, cells.T @ information @ cells, cells)
    places, covariances = np.arange(len(terms)), state_covariances(params)
    if len(layout.counts):
        expected = totals(layout.counts) * means[..., terms.of_counts]
        yield Units(places[terms.of_counts, None], expected[..., None, None], np.eye(2, 1, -1))
    if tuning.covariance and tuning.covariance.is_diagonal:
        precisions = totals(layout.continuous) / jnp.linalg.diagonal(covariances)
        yield Units(places[terms.of_continuous, None], precisions[..., None, None], None)
    elif tuning.covariance:
        both: Any = True
        if chunk.answered is not None:  # a group's rows lack the same values
            seen = chunk.answered[:, None, layout.continuous, 0]
            both = seen[..., None] & seen[..., None, :]
        observed = jnp.where(both, covariances, np.eye(len(layout.continuous)))
        precisions = both * jnp.linalg.inv(observed)
        information = weights.sum(-1)[..., None, None] * precisions
        yield Units(places[None, terms.of_continuous], information[:, :, None], None)


def multinomial_information(totals: Array, probs: Array) -> Array:
    """(..., level, level): the curvature in the logits of so many draws with these `probs`."""
    spread = probs[..., None] * (np.eye(probs.shape[-1]) - probs[..., None, :])
    return totals[..., None, None] * spread


def n_columns(regression: Regression) -> int:
    """The number of columns of its `design_matrix`."""
    return regression.n_groups + _n_situation_columns(regression) + regression.n_covariates


def design_matrix(
    regression: Regression, situations: Array | None, covariates: Array
) -> Float[Array, "unit group column"]:
    """The design matrix, with a column for every group and every situation."""
    shape, groups = (len(covariates), regression.n_groups), jnp.eye(regression.n_groups)[None]
    parts = [groups]
    if regression.n_situations:
        own = jax.nn.one_hot(situations, regression.n_situations)[:, None]
        crossed = (groups[..., None] * own[:, :, None]).reshape(*shape, -1)
        parts.append(crossed if regression.by_group else own)
    parts.append(covariates[:, None, : regression.n_covariates])
    return jnp.concat([jnp.broadcast_to(p, (*shape, p.shape[-1])) for p in parts], axis=-1)


def shifted(
    regression: Regression, intercepts: Array, params: Params, step: Float[Array, "column term"]
) -> tuple[Array, Params]:
    """The intercepts and effects after adding `step` to the coefficients of `design_matrix`."""
    if regression.relative:
        step -= step.mean(-1, keepdims=True)
    own, situations, covariates = jnp.split(
        step, np.cumsum([regression.n_groups, _n_situation_columns(regression)])
    )
    steps = {regression.of_covariates: covariates}
    if regression.n_situations:
        situations = situations.reshape(params[regression.of_situations].shape)
        own += situations.mean(-2)
        steps[regression.of_situations] = situations - situations.mean(-2, keepdims=True)
    return intercepts + own, {name: params[name] + steps[name] for name in regression.dims}


def _n_situation_columns(regression: Regression) -> int:
    return regression.n_situations * (regression.n_groups if regression.by_group else 1)
