"""Tipping's variational bound for binary items whose logits are linear in normal traits.

Jaakkola and Jordan bound each logistic likelihood by a Gaussian that touches it where the logit is
+-xi. The traits then have a normal posterior and the integral a closed form. The best xi squared is
the logit's mean square under that posterior, so a row's state is just the second moments of
(1, traits), from which xi is worked out when needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models import linalg
from latentzoo.models.coding import Coding
from latentzoo.models.family import TINY, LogisticFamily, Params
from latentzoo.models.kernel import Rows, accumulate
from latentzoo.models.linalg import Matrices, Vectors

Coefficients = Float[Array, "cls item term"]
Moments = Float[Array, "cls pair row"]  # the upper triangle of E[(1, traits)(1, traits)']
Xi = Float[Array, "cls item row"]


class Posterior(NamedTuple):
    """Under the bound: the traits given class and row, and log p(row | class)."""

    means: Vectors
    covariances: Matrices
    log_evidence: Float[Array, "cls row"]

    @property
    def moments(self) -> Moments:
        first, second = np.triu_indices(self.means.shape[1])
        products = self.covariances + linalg.outer(self.means)
        ones = jnp.ones_like(self.log_evidence)[:, None]
        return jnp.concatenate([ones, self.means, products[:, first, second]], axis=1)


def prior_moments(n_traits: int) -> np.ndarray:
    """(pair, 1): the moments of a row with no answers."""
    return np.eye(n_traits + 1)[np.triu_indices(n_traits + 1)][:, None]


def best_xi(coefficients: Coefficients, moments: Moments) -> Xi:
    first, second = np.triu_indices(coefficients.shape[-1])
    squares = (_pairs(coefficients) * np.where(first == second, 1, 2)) @ moments
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).eps ** 0.5))


def converged_xi(
    coding: Coding, coefficients: Coefficients, features: Array, tolerance: float
) -> Xi:
    """The xi that maximises the bound. It carries no gradient, and at a maximum needs none."""
    coefficients = jax.lax.stop_gradient(coefficients)
    prior = prior_moments(coefficients.shape[-1] - 1)

    def advance(state: tuple[Array, Array, Moments]) -> tuple[Array, Array, Moments]:
        count, _, moments = state
        updated = posterior(coding, coefficients, best_xi(coefficients, moments), features).moments
        return count + 1, jnp.abs(updated - moments).max(), updated

    start = jnp.broadcast_to(prior, (len(coefficients), len(prior), len(features)))
    *_, moments = jax.lax.while_loop(
        lambda state: (state[0] < 500) & (state[1] > tolerance),
        advance,
        (jnp.array(0), jnp.array(jnp.inf), start),
    )
    return best_xi(coefficients, moments)


def tangent(xi: Array) -> tuple[Array, Array]:
    """The offset, and the curvature (minus the paper's lambda), in the bound

    log p(x | logit) >= offset + (x - 1/2) logit - curvature logit^2
    """
    decay = jnp.exp(-xi)
    curvature = (1 - decay) / (4 * xi * (1 + decay))
    return xi * (curvature * xi - 0.5) - jnp.log(1 + decay), curvature


def posterior(coding: Coding, coefficients: Coefficients, xi: Xi, features: Array) -> Posterior:
    centred, answered = _answers(coding, features, xi.dtype)
    offset, curvature = tangent(xi)
    linear = jnp.einsum("gmt,mn->gtn", coefficients, centred)
    quadratic = _pairs(coefficients).mT @ (answered * curvature)
    place = _pair_index(coefficients.shape[-1])

    precision = jnp.eye(len(place) - 1)[..., None] + 2 * quadratic[:, place[1:, 1:]]
    pull = linear[:, 1:] - 2 * quadratic[:, 1 : len(place)]
    covariances, log_precision = linalg.invert(precision)
    means = linalg.apply(covariances, pull)
    constant = (answered * offset).sum(1) + linear[:, 0] - quadratic[:, 0]
    return Posterior(means, covariances, constant + ((means * pull).sum(1) - log_precision) / 2)


def row_bounds(family: LogisticFamily, params: Params, features: Array) -> Float[Array, " row"]:
    """The bound on log p(row), at the best xi."""
    coefficients = family.coefficients(params)
    xi = converged_xi(family.coding, coefficients, features, 1e-8)
    log_evidence = posterior(family.coding, coefficients, xi, features).log_evidence
    return jax.nn.logsumexp(jnp.log(params["weights"])[:, None] + log_evidence, axis=0)


def em_step(
    family: LogisticFamily, params: Params, moments: Float[Array, "chunk cls pair row"], rows: Rows
) -> tuple[Array, Params, Array]:
    """One cycle of variational EM: the bound at `params`, then new parameters and moments.

    Any `moments` give a valid bound, and the next cycle's bound is no lower.
    """
    coefficients = family.coefficients(params)

    def statistics(chunk: tuple[Moments, Rows]) -> tuple[tuple[Array, ...], Moments]:
        moments, (features, weights, _) = chunk
        xi = best_xi(coefficients, moments)
        traits = posterior(family.coding, coefficients, xi, features)
        joint = jnp.log(params["weights"])[:, None] + traits.log_evidence
        bounds = jax.nn.logsumexp(joint, axis=0)
        weighted = traits.moments * (weights * jnp.exp(joint - bounds))[:, None]
        centred, answered = _answers(family.coding, features, xi.dtype)
        linear = jnp.einsum("gtn,mn->gmt", weighted[:, : family.n_traits + 1], centred)
        quadratic = (answered * tangent(xi)[1]) @ weighted.mT
        return (weights @ bounds, weighted[:, 0].sum(-1), linear, quadratic), traits.moments

    (bound, sizes, linear, quadratic), moments = accumulate(statistics, (moments, rows))
    updated = family.maximise_quadratic(linear, quadratic[..., _pair_index(family.n_traits + 1)])
    return bound, updated | {"weights": jnp.maximum(sizes / sizes.sum(), TINY)}, moments


def _answers(coding: Coding, features: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """(item, row): x - 1/2, or 0 for a gap; and whether the item was answered."""
    chosen, answered = coding.split(features.astype(dtype))
    return (chosen - answered / 2).T, answered.T


def _pairs(coefficients: Coefficients) -> Float[Array, "cls item pair"]:
    first, second = np.triu_indices(coefficients.shape[-1])
    return coefficients[..., first] * coefficients[..., second]


def _pair_index(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix stands in its upper triangle."""
    place = np.zeros((size, size), int)
    place[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(place, place.T)
