"""Pieces of NumPyro that several families' programs share."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from latentzoo.backend.coding import Coding, scatter
from latentzoo.backend.parameters.ranges import Simplex
from latentzoo.backend.parameters.regression import Regression
from latentzoo.backend.reading.sites import computed

Part = Callable[[], Any]
"""A callable that is passed to a family's function and samples some of its parameters. Most return
a function of a row's latent variables, to be called within the plate of the rows."""


class Levels(NamedTuple):
    """A record of the parameter and the items whose probabilities a `sample_levels` site holds."""

    parameter: str
    coding: Coding
    items: tuple[int, ...]


def each(distribution: dist.Distribution, *shape: int) -> dist.Distribution:
    """Return the distribution of an array of this `shape`, of independent draws."""
    return distribution.expand(shape).to_event()


def observe(name: str, fn: Any, answers: Any, items: np.ndarray, n_axes: int = 1) -> None:
    """Observe the answers to these `items`, which lie along the last dimension of the distribution
    `fn`. Its last `n_axes` dimensions become event dimensions, outside any plate."""
    numpyro.sample(name, fn.to_event(n_axes), obs=answers[..., items])


def class_probabilities(weights: Array, covariates: Array | None) -> Float[Array, "... cls"]:
    """In a program, let the classes' probabilities follow a multinomial logistic regression.

    Call it once, outside the plate of the rows. It samples the contrasts between the classes from
    Normal(0, 2), and records the effects, which sum to 0, as "class_covariate_effects".

    Args:
        weights: The classes' probabilities where all the covariates are 0.
        covariates: A (row, column) array. With None, it samples nothing and returns the `weights`.

    Returns:
        The (row, class) probabilities.

    Example:
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     lz.class_probabilities(jnp.array([0.3, 0.7]), jnp.ones((5, 1)))
    """
    if covariates is None:
        return weights
    log_odds = Regression.on_classes(len(weights), covariates.shape[-1]).sample()
    return jax.nn.softmax(jnp.log(weights) + log_odds(covariates))


def latent_regression(
    covariates: Array | None, n_traits: int, n_classes: int = 1
) -> Callable[[Any], Any]:
    """In a program, let the traits' means follow a linear regression without an intercept.

    Call it once, outside the plate of the rows. It samples "trait_covariate_effects", of the shape
    (class, covariate, trait), from Normal(0, 1).

    Args:
        covariates: A (row, column) array. With None, it samples nothing and the means are 0.
        n_traits: The number of traits.
        n_classes: The number of classes that have effects of their own.

    Returns:
        A function of the rows' classes that gives their (row, trait) means.

    Example:
        >>> with numpyro.handlers.seed(rng_seed=0):
        ...     lz.latent_regression(jnp.ones((5, 1)), n_traits=2)(0)
    """
    if covariates is None:
        return lambda member: np.zeros(n_traits)
    prior = each(dist.Normal(0, 1), n_classes, covariates.shape[-1], n_traits)
    effects = numpyro.sample("trait_covariate_effects", prior)
    return lambda member: (covariates[..., None] * effects[member]).sum(-2)


def sample_correlations(name: str, n_sets: int, size: int) -> Float[Array, "set size size"]:
    """Sample correlation matrices, under a prior that is uniform over all of them."""
    if size < 2:
        return jnp.ones((n_sets, size, size))
    return numpyro.sample(name, each(dist.LKJ(size), n_sets))


def sample_levels(
    name: str,
    coding: Coding,
    items: np.ndarray,
    n_groups: int,
    concentration: float,
    complete: Callable[[Array], Array] = lambda probs: probs,
) -> Float[Array, "group response"]:
    """Sample the probabilities of each of these `items`' levels from a symmetric Dirichlet. Those
    of any other item are 1, unless the function `complete` fills them in.

    Items with equally many levels share a site, such as "probs_of_2_levels".
    """
    sites, parts, places = {}, [jnp.zeros((n_groups, 0))], [np.zeros(0, int)]
    for site, alike, responses in _by_size(name, coding, items):
        prior = dist.Dirichlet(np.full(responses.shape[1], concentration))
        levels, sites[site] = Levels(name, coding, tuple(alike.tolist())), responses
        drawn = numpyro.sample(site, each(prior, n_groups, len(alike)), infer={"levels": levels})
        parts.append(drawn.reshape(n_groups, -1))
        places.append(responses.ravel())
    free = np.isin(coding.item_of, items) & np.isin(coding.item_of, coding.varying)
    return computed(
        name,
        complete(scatter(jnp.hstack(parts), np.concatenate(places), sum(coding.sizes), 1.0)),
        lambda params: {site: params[name][..., responses] for site, responses in sites.items()},
        lambda: Simplex(np.where(free, coding.item_of, -1), concentration, sources=(name,)),
    )


def _by_size(name: str, coding: Coding, items: np.ndarray) -> Iterator[tuple[str, Any, Any]]:
    """Yield, for each number of levels, a site's name, its items and their responses' positions."""
    sizes = np.array(coding.sizes, int)
    for size in np.unique(sizes[items][sizes[items] > 1]):
        alike = items[sizes[items] == size]
        yield (
            f"{name}_of_{size}_levels",
            alike,
            (sizes.cumsum() - sizes)[alike, None] + np.arange(size),
        )
