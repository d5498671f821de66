"""Multivariate normal answers in blocks of rows, with any gaps integrated out.

`spread` is (state, item, item), or (state, item) for independent items. `observed` is
(block, item), or None where nothing is missing.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from latentzoo.models.linalg import product

Means = Float[Array, "block state item"]
Values = Float[Array, "block item slot"]


def log_density(
    means: Means, spread: Array, values: Values, observed: Array | None
) -> Float[Array, "block state slot"]:
    """Without the constants."""
    residuals = _residuals(means, values)
    if spread.ndim == 2:
        logs = ~jnp.isnan(values)[:, None] * jnp.log(spread)[..., None]
        return -0.5 * (residuals**2 / spread[..., None] + logs).sum(2)
    whiteners = _whiteners(spread, observed)
    log_determinant = jnp.log(jnp.linalg.diagonal(whiteners)).sum(-1)
    return log_determinant[..., None] - 0.5 * (product(whiteners, residuals) ** 2).sum(2)


def fill(
    means: Means, spread: Array, values: Values, observed: Array | None
) -> Float[Array, "block state item slot"]:
    """The values, with each gap at its mean given the others."""
    residuals = _residuals(means, values)
    if spread.ndim == 3:
        residuals = product(spread @ precisions(spread, observed), residuals)
    return means[..., None] + residuals


def precisions(covariances: Array, observed: Array | None) -> Float[Array, "block state item item"]:
    """Of the observed items, with zeros for the others."""
    whiteners = _whiteners(covariances, observed)
    if observed is not None:
        whiteners *= observed[:, None, None]
    return whiteners.mT @ whiteners


def _residuals(means: Means, values: Values) -> Array:
    return ~jnp.isnan(values)[:, None] * (jnp.nan_to_num(values)[:, None] - means[..., None])


def _whiteners(covariances: Array, observed: Array | None) -> Array:
    """Inverse Cholesky factors. A missing item becomes an independent one of variance 1."""
    identity, covariances = np.eye(covariances.shape[-1]), covariances[None]
    if observed is not None:
        both = observed[:, None, :, None] & observed[:, None, None]
        covariances = jnp.where(both, covariances, identity)
    factors = jnp.linalg.cholesky(covariances)
    return solve_triangular(factors, jnp.broadcast_to(identity, factors.shape), lower=True)
