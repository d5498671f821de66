"""Pieces of NumPyro that several families' programs share."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from latentzoo.backend.coding import AnyArray, Coding, Params, scatter
from latentzoo.backend.parameters.ranges import Simplex
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.parameters.sized import EFFECT_SCALE, EFFECTS


class Levels(NamedTuple):
    """Which probabilities a site of `sample_levels` holds."""

    parameter: str
    coding: Coding
    items: tuple[int, ...]


def each(distribution: dist.Distribution, *shape: int) -> dist.Distribution:
    """An array of this `shape`, of independent draws from the `distribution`."""
    return distribution.expand(shape).to_event()


def observe(name: str, distribution: dist.Distribution, answers: Any, items: np.ndarray) -> None:
    """The site of the answers to these `items`, which are along the `distribution`'s last axis."""
    numpyro.sample(name, distribution.to_event(1), obs=answers[..., items])


def class_probabilities(weights: Array, covariates: Array | None) -> Float[Array, "... cls"]:
    """The `weights`, or a multinomial logistic regression on any standardised `covariates`."""
    if covariates is None:
        return weights
    effects = Regression.on_classes(len(weights), covariates.shape[-1]).sample(EFFECT_SCALE)
    return jax.nn.softmax(jnp.log(weights) + covariates @ effects[EFFECTS])


def sample_correlations(name: str, n_sets: int, size: int) -> Float[Array, "set size size"]:
    """Uniform over the correlation matrices."""
    if size < 2:
        return jnp.ones((n_sets, size, size))
    return numpyro.sample(name, each(dist.LKJ(size), n_sets))


def sample_levels(
    name: str, coding: Coding, items: np.ndarray, n_groups: int, concentration: float
) -> Float[Array, "group response"]:
    """A symmetric Dirichlet over the levels of each of these `items`, and 1 for any other item.

    Items with equally many levels share a site, such as "probs_of_2_levels".
    """
    parts, places = [jnp.zeros((n_groups, 0))], [np.zeros(0, int)]
    for site, own, responses in _by_size(name, coding, items):
        prior = each(dist.Dirichlet(np.full(responses.shape[1], concentration)), n_groups, len(own))
        levels = Levels(name, coding, tuple(own.tolist()))
        drawn = numpyro.sample(site, prior, infer={"levels": levels})
        parts.append(drawn.reshape(n_groups, -1))
        places.append(responses.ravel())
    return scatter(jnp.hstack(parts), np.concatenate(places), sum(coding.sizes), 1.0)


def level_sites(name: str, coding: Coding, items: np.ndarray, probs: AnyArray) -> Params:
    """The inverse of `sample_levels`: the values of its sites that give `probs`."""
    return {site: probs[..., responses] for site, _, responses in _by_size(name, coding, items)}


def level_range(name: str, coding: Coding, items: np.ndarray, concentration: float) -> Simplex:
    """The range of the probabilities from `sample_levels`, for constraints on them."""
    free = np.isin(coding.item_of, items) & np.isin(coding.item_of, coding.varying)
    return Simplex(np.where(free, coding.item_of, -1), concentration, sources=(name,))


def _by_size(name: str, coding: Coding, items: np.ndarray) -> Iterator[tuple[str, Any, Any]]:
    """Each site, its items, and their (item, level) responses."""
    sizes = np.array(coding.sizes, int)
    for size in np.unique(sizes[items][sizes[items] > 1]):
        own = items[sizes[items] == size]
        yield f"{name}_of_{size}_levels", own, (sizes.cumsum() - sizes)[own, None] + np.arange(size)
