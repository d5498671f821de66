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

from latentzoo.backend import linalg
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.linalg import Matrices, Vectors
from latentzoo.backend.reading.reader import SizedProgram, TraitPrior

Coefficients = Float[Array, "cls item term"]
Moments = Float[Array, "cls pair row"]  # the upper triangle of E[(1, traits)(1, traits)']
Xi = Float[Array, "cls item row"]


class Logistic(NamedTuple):
    """A logistic program at given parameters, with some rows."""

    log_weights: Float[Array, "cls row"]
    prior: TraitPrior | None
    coefficients: Coefficients
    centred: Float[Array, "item row"]  # the answer less 1/2, or 0 for a gap
    answered: Float[Array, "item row"]

    @classmethod
    def of(cls, program: SizedProgram, params: Params, rows: Rows) -> "Logistic":
        coefficients = program.coefficients(params)
        chosen, answered = program.tabulated.split(rows.features.astype(coefficients.dtype))
        latents = program.class_log_probs(params, rows.side), program.trait_prior(params, rows.side)
        return cls(*latents, coefficients, (chosen - answered / 2).T, answered.T)


class Posterior(NamedTuple):
    """The traits' posterior given each class and row, and log p(row | class), under the bound."""

    means: Vectors
    covariances: Matrices
    log_evidence: Float[Array, "cls row"]

    @property
    def moments(self) -> Moments:
        first, second = np.triu_indices(self.means.shape[1])
        products = self.covariances + linalg.outer(self.means)
        ones = jnp.ones_like(self.log_evidence)[:, None]
        return jnp.concatenate([ones, self.means, products[:, first, second]], axis=1)


def prior_moments(model: Logistic) -> Moments:
    """Return the second moments of (1, traits) under the prior, for each class and row."""
    n_classes, _, n_terms = model.coefficients.shape
    shape = (n_classes, n_terms - 1, model.centred.shape[1])
    means, covariances = jnp.zeros(shape), jnp.eye(n_terms - 1)[None, ..., None]
    if (prior := model.prior) is not None:
        means += prior.means
        covariances = _covariances(prior)
    return Posterior(means, covariances, jnp.zeros(shape[::2])).moments


def best_xi(coefficients: Coefficients, moments: Moments) -> Xi:
    first, second = np.triu_indices(coefficients.shape[-1])
    squares = (_pairs(coefficients) * np.where(first == second, 1, 2)) @ moments
    return jnp.sqrt(jnp.maximum(squares, jnp.finfo(squares.dtype).eps ** 0.5))


def converged_xi(model: Logistic, tolerance: float) -> Xi:
    """Return the xi that maximises the bound. No gradient flows through it, and none is needed,
    because the bound is stationary in xi there."""
    model = jax.lax.stop_gradient(model)
    coefficients = model.coefficients
    tolerance = max(tolerance, 100 * float(jnp.finfo(coefficients.dtype).eps))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, moments, last_move, last = state
        updated = posterior(model, best_xi(coefficients, moments)).moments
        move = updated - moments
        errors = (jnp.abs(move) / jnp.maximum(1, jnp.abs(moments))).max(1, keepdims=True)
        # A secant step for each class and row (Anderson's), which saves two rounds in three.
        bend = move - last_move
        reach = -(bend * move).sum(1, keepdims=True) / (bend**2).sum(1, keepdims=True)
        reach = jnp.where((errors > tolerance) & (reach > 0), jnp.minimum(reach, 10), 0)
        return count + 1, errors.max(), updated + reach * (updated - last), move, updated

    prior = prior_moments(model)
    first: tuple[Array, ...] = jnp.array(0), jnp.array(jnp.inf), prior, 0 * prior, prior
    *_, moments = jax.lax.while_loop(lambda at: (at[0] < 500) & (at[1] > tolerance), advance, first)
    return best_xi(coefficients, moments)


def tangent(xi: Array) -> tuple[Array, Array]:
    """Return the offset, and the curvature (minus the paper's lambda), in the bound

    log p(x | logit) >= offset + (x - 1/2) logit - curvature logit^2
    """
    decay = jnp.exp(-xi)
    curvature = (1 - decay) / (4 * xi * (1 + decay))
    return xi * (curvature * xi - 0.5) - jnp.log(1 + decay), curvature


def posterior(model: Logistic, xi: Xi) -> Posterior:
    _, prior, coefficients, centred, answered = model
    offset, curvature = tangent(xi)
    linear = jnp.einsum("gmt,mn->gtn", coefficients, centred)
    quadratic = _pairs(coefficients).mT @ (answered * curvature)
    place = pair_index(coefficients.shape[-1])

    precision = jnp.eye(len(place) - 1)[..., None]
    pull = linear[:, 1:] - 2 * quadratic[:, 1 : len(place)]
    constant = (answered * offset).sum(1) + linear[:, 0] - quadratic[:, 0]
    if prior is not None:
        precision, log_determinant = linalg.invert(_covariances(prior))
        own_pull = linalg.apply(precision, prior.means)
        pull += own_pull
        constant -= ((prior.means * own_pull).sum(1) + log_determinant) / 2
    covariances, log_precision = linalg.invert(precision + 2 * quadratic[:, place[1:, 1:]])
    means = linalg.apply(covariances, pull)
    return Posterior(means, covariances, constant + ((means * pull).sum(1) - log_precision) / 2)


def row_bounds(program: SizedProgram, params: Params, rows: Rows) -> Float[Array, " row"]:
    """Return the bound on log p(row), at the best xi."""
    model = Logistic.of(program, params, rows)
    log_evidence = posterior(model, converged_xi(model, 1e-8)).log_evidence
    return jax.nn.logsumexp(model.log_weights + log_evidence, axis=0)


def _covariances(prior: TraitPrior) -> Matrices:
    return (prior.factors[:, :, None] * prior.factors[:, None]).sum(3)


def _pairs(coefficients: Coefficients) -> Float[Array, "cls item pair"]:
    first, second = np.triu_indices(coefficients.shape[-1])
    return coefficients[..., first] * coefficients[..., second]


def pair_index(size: int) -> np.ndarray:
    """Return where each entry of a symmetric matrix stands in its upper triangle."""
    place = np.zeros((size, size), int)
    place[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(place, place.T)
