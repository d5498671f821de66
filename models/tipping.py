"""Tipping's variational bound for binary items whose logits are linear in normal traits.

Jaakkola and Jordan bound each logistic likelihood by a Gaussian that touches it where the logit is
+-xi. The traits then have a normal posterior and the integral a closed form. The best xi squared is
the logit's mean square under that posterior, so a row's state is just the second moments of
(1, traits), from which xi is worked out when needed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models import linalg
from latentzoo.models.blocks import BlockCoding
from latentzoo.models.chunks import Part, accumulate
from latentzoo.models.coding import Coding
from latentzoo.models.family import TINY, Params
from latentzoo.models.kernel import Rows
from latentzoo.models.linalg import Matrices, Vectors
from latentzoo.models.logistic import LogisticFamily, Statistics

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


def prior_moments(family: LogisticFamily, params: Params, features: Array) -> Moments:
    """The moments of the rows, had they given no answers."""
    shape = (family.n_classes, family.n_traits, len(features))
    means, covariances = jnp.zeros(shape), jnp.eye(family.n_traits)[None, ..., None]
    if (prior := family.trait_prior(params, family.coding.cases(features))) is not None:
        means += prior.means
        covariances = (prior.factors[:, :, None] * prior.factors[:, None]).sum(3)
    return Posterior(means, covariances, jnp.zeros(shape[::2])).moments


def best_xi(coefficients: Coefficients, moments: Moments) -> Xi:
    first, second = np.triu_indices(coefficients.shape[-1])
    squares = (_pairs(coefficients) * np.where(first == second, 1, 2)) @ moments
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).eps ** 0.5))


def converged_xi(family: LogisticFamily, params: Params, features: Array, tolerance: float) -> Xi:
    """The xi that maximises the bound. It carries no gradient, and at a maximum needs none."""
    params = jax.lax.stop_gradient(params)
    coefficients = family.coefficients(params)
    tolerance = max(tolerance, 100 * float(jnp.finfo(coefficients.dtype).eps))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, moments, last_move, last = state
        updated = posterior(family, params, best_xi(coefficients, moments), features).moments
        move = updated - moments
        errors = (jnp.abs(move) / jnp.maximum(1, jnp.abs(moments))).max(1, keepdims=True)
        # A secant step for each class and row (Anderson's), which saves two rounds in three.
        bend = move - last_move
        reach = -(bend * move).sum(1, keepdims=True) / (bend**2).sum(1, keepdims=True)
        reach = jnp.where((errors > tolerance) & (reach > 0), jnp.minimum(reach, 10), 0)
        return count + 1, errors.max(), updated + reach * (updated - last), move, updated

    prior = prior_moments(family, params, features)
    first: tuple[Array, ...] = jnp.array(0), jnp.array(jnp.inf), prior, 0 * prior, prior
    *_, moments = jax.lax.while_loop(lambda at: (at[0] < 500) & (at[1] > tolerance), advance, first)
    return best_xi(coefficients, moments)


def tangent(xi: Array) -> tuple[Array, Array]:
    """The offset, and the curvature (minus the paper's lambda), in the bound

    log p(x | logit) >= offset + (x - 1/2) logit - curvature logit^2
    """
    decay = jnp.exp(-xi)
    curvature = (1 - decay) / (4 * xi * (1 + decay))
    return xi * (curvature * xi - 0.5) - jnp.log(1 + decay), curvature


def posterior(family: LogisticFamily, params: Params, xi: Xi, features: Array) -> Posterior:
    coefficients = family.coefficients(params)
    centred, answered = _answers(family.coding, features, xi.dtype)
    offset, curvature = tangent(xi)
    linear = jnp.einsum("gmt,mn->gtn", coefficients, centred)
    quadratic = _pairs(coefficients).mT @ (answered * curvature)
    place = _pair_index(coefficients.shape[-1])

    precision = jnp.eye(family.n_traits)[..., None]
    pull = linear[:, 1:] - 2 * quadratic[:, 1 : len(place)]
    constant = (answered * offset).sum(1) + linear[:, 0] - quadratic[:, 0]
    if (prior := family.trait_prior(params, family.coding.cases(features))) is not None:
        precision, own_pull = prior.precisions, linalg.apply(prior.precisions, prior.means)
        pull += own_pull
        constant -= (prior.means * own_pull).sum(1) / 2
        constant -= jnp.log(prior.factors.diagonal(axis1=1, axis2=2)).sum(-1)
    covariances, log_precision = linalg.invert(precision + 2 * quadratic[:, place[1:, 1:]])
    means = linalg.apply(covariances, pull)
    return Posterior(means, covariances, constant + ((means * pull).sum(1) - log_precision) / 2)


def row_bounds(family: LogisticFamily, params: Params, features: Array) -> Float[Array, " row"]:
    """The bound on log p(row), at the best xi."""
    xi = converged_xi(family, params, features, 1e-8)
    log_evidence = posterior(family, params, xi, features).log_evidence
    return jax.nn.logsumexp(jnp.log(params["weights"])[:, None] + log_evidence, axis=0)


def em_step(
    family: LogisticFamily,
    params: Params,
    moments: Float[Array, "chunk cls pair row"],
    rows: Rows,
    constraints: Any,
) -> tuple[Array, Params, Array]:
    """One cycle of variational EM: the bound at `params`, then new parameters and moments.

    Any `moments` give a valid bound, and the next cycle's bound is no lower.
    """
    place = _pair_index(family.n_traits + 1)

    def statistics(params: Params, chunk: Rows, moments: Moments) -> Part:
        features, weights, _ = chunk
        xi = best_xi(family.coefficients(params), moments)
        traits = posterior(family, params, xi, features)
        joint = jnp.log(params["weights"])[:, None] + traits.log_evidence
        bounds = jax.nn.logsumexp(joint, axis=0)
        weighted = traits.moments * (weights * jnp.exp(joint - bounds))[:, None]
        centred, answered = _answers(family.coding, features, xi.dtype)
        linear = jnp.einsum("gtn,mn->gmt", weighted[:, : family.n_traits + 1], centred)
        quadratic = (answered * tangent(xi)[1]) @ weighted.mT
        by_block = None
        if isinstance(family.coding, BlockCoding):
            terms = weighted[:, place[[0, 0, -1], [0, -1, -1]]].sum(0).T
            cases = family.coding.cases(features)
            by_block = jax.ops.segment_sum(terms, cases, family.coding.n_blocks)
        sums = Statistics(linear, quadratic, weighted.sum(-1), by_block)
        return Part(bounds, sums, traits.moments)

    bound, sums, moments = accumulate(statistics, params, rows, moments)
    sums = sums._replace(quadratic=sums.quadratic[..., place], moments=sums.moments[..., place])
    updated, shift = family.maximise_bound(params, sums, constraints)
    sizes, moments = sums.moments[:, 0, 0], moments if shift is None else _shifted(moments, shift)
    return bound, updated | {"weights": jnp.maximum(sizes / sizes.sum(), TINY)}, moments


def _shifted(moments: Float[Array, "chunk cls pair row"], shift: Array) -> Array:
    """The moments of the traits plus their class's `shift`."""
    shift = jnp.pad(shift, ((0, 0), (1, 0)))[..., None]
    first, second = np.triu_indices(shift.shape[1])
    means = moments[:, :, : shift.shape[1]]
    return (
        moments
        + shift[:, first] * (means + shift)[:, :, second]
        + means[:, :, first] * shift[:, second]
    )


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
