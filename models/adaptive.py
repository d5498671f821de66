"""Adaptive quadrature: importance sampling around the mode of each row's traits.

The proposal is logistic and wider than the normal approximation. Its heavy tails cover skewed
posteriors, and make the integrand periodic on the unit cube, where lattices converge fast. The
nodes follow the parameters smoothly, so the result is an ordinary differentiable function.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models import linalg
from latentzoo.models.coding import softplus_sum
from latentzoo.models.family import Family, Params
from latentzoo.models.linalg import Matrices, Vectors
from latentzoo.models.logistic import LogisticFamily
from latentzoo.models.quadrature import Lattice

Local = tuple[Float[Array, "cls row"], Vectors, Matrices]
"""A log-density at one point for each class and row, its gradient, and minus its Hessian."""


def place_nodes(
    family: Family, params: Params, lattice: Lattice, features: Array
) -> tuple[Float[Array, "cls row node trait"], Float[Array, "cls row node"], Float[Array, " row"]]:
    """Nodes and log-weights for the traits' prior, and the log of their normaliser.

    Dividing by the normaliser makes the rule exact for a row whose posterior is normal.
    """
    start = jnp.zeros((family.n_classes, family.n_traits, len(features)))
    frozen = partial(_local, family, jax.lax.stop_gradient(params), features)
    mode, covariance = _find_mode(frozen, start)
    _, gradient, _ = _local(family, params, features, mode)
    mode += linalg.apply(covariance, gradient)  # carries the mode's derivative
    covariance, log_precision = linalg.invert(_local(family, params, features, mode)[2])

    standard, log_proposal = _standard_nodes(family, lattice, features)
    offsets = jnp.einsum("gijn,nqj->gnqi", linalg.cholesky(covariance), standard)
    traits = mode.mT[:, :, None] + offsets
    log_weights = -0.5 * ((traits**2).sum(-1) + log_precision[..., None]) - log_proposal
    normaliser = jax.nn.logsumexp(-0.5 * (standard**2).sum(-1) - log_proposal, -1)
    return family.locate(params, traits, family.coding.cases(features)), log_weights, normaliser


def _local(family: Family, params: Params, features: Array, traits: Vectors) -> Local:
    """Of the log-posterior of the standardised traits."""
    if isinstance(family, LogisticFamily):
        return _logistic_local(family, params, features, traits)

    def density(these: Vectors) -> Array:
        located = family.locate(params, these.mT[:, :, None], family.coding.cases(features))
        return family.log_conditional(params, located, features)[..., 0] - 0.5 * (these**2).sum(1)

    gradient, along = jax.linearize(jax.grad(lambda these: density(these).sum()), traits)
    columns = jax.vmap(lambda axis: along(jnp.broadcast_to(axis[:, None], traits.shape)), 0, 1)
    return density(traits), gradient, -columns(jnp.eye(traits.shape[1]))


def _logistic_local(
    family: LogisticFamily, params: Params, features: Array, traits: Vectors
) -> Local:
    """In closed form, which is several times quicker to compile and to run."""
    coefficients = family.coefficients(params)
    slopes, located = coefficients[..., 1:], traits
    if (prior := family.trait_prior(params, family.coding.cases(features))) is not None:
        located = prior.means + linalg.apply(prior.factors, traits)
    logits = coefficients[..., :1] + slopes @ located
    chosen, answered = (part.T for part in family.coding.split(features.astype(traits.dtype)))
    probs = jax.nn.sigmoid(logits)
    height = (chosen * logits).sum(1) - softplus_sum(logits, answered, 1)
    gradient = slopes.mT @ (chosen - answered * probs)
    pairs = jax.lax.collapse(linalg.outer(slopes.mT), 1, 3)
    curvature = (pairs @ (answered * probs * (1 - probs))).reshape(linalg.outer(traits).shape)
    if prior is not None:
        gradient = linalg.apply(prior.factors.swapaxes(1, 2), gradient)
        for _ in range(2):
            curvature = (curvature[:, :, None] * prior.factors[:, :, :, None]).sum(1).swapaxes(1, 2)
    identity = jnp.eye(family.n_traits)[..., None]
    return height - 0.5 * (traits**2).sum(1), gradient - traits, curvature + identity


def _find_mode(local: Callable[[Vectors], Local], start: Vectors) -> tuple[Vectors, Matrices]:
    """Newton's method, with each row halving its own step until that goes uphill."""
    precision = float(jnp.finfo(start.dtype).eps) ** 0.5

    def unsettled(state: tuple[Array, ...]) -> Array:
        count, *_, step = state
        return (count == 0) | ((count < 60) & (jnp.abs(step).max() > 100 * precision))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, traits, height, covariance, step = state
        trial = traits + step
        trial_height, gradient, curvature = local(trial)
        trial_covariance, _ = linalg.invert(curvature)
        trial_step = linalg.apply(trial_covariance, gradient)
        better = trial_height > height - 1e3 * precision**2 * jnp.abs(height)
        return (
            count + 1,
            jnp.where(better[:, None], trial, traits),
            jnp.where(better, trial_height, height),
            jnp.where(better[:, None, None], trial_covariance, covariance),
            jnp.where(better[:, None], trial_step, step / 2),
        )

    lowest = jnp.full_like(start[:, 0], -jnp.inf)
    state: tuple[Array, ...] = (jnp.array(0), start, lowest, linalg.outer(start), start)
    _, mode, _, covariance, _ = jax.lax.while_loop(unsettled, advance, state)
    return mode, covariance


def _standard_nodes(
    family: Family, lattice: Lattice, features: Array
) -> tuple[Float[Array, "row node trait"], Float[Array, "row node"]]:
    """The lattice, shifted by a hash of each row's answers so that rows err independently."""
    n_logits = family.coding.n_logits
    hashes = np.random.default_rng(0).random((n_logits + 1, family.n_traits))
    shifts = (features[:, :n_logits].astype(float) @ hashes[1:] + hashes[0]) % 1
    margin = jnp.finfo(shifts.dtype).eps
    unit = jnp.clip((lattice.points + shifts[:, None]) % 1, margin, 1 - margin)
    below, above = jnp.log(unit), jnp.log(1 - unit)
    nodes, log_proposal = lattice.width * (below - above), (below + above).sum(-1)
    return jnp.concatenate([nodes, -nodes], axis=1), jnp.tile(log_proposal, 2)
