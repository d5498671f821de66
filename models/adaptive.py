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
from latentzoo.models.family import Family, Params
from latentzoo.models.linalg import Matrices, Vectors
from latentzoo.models.quadrature import Lattice

Density = Callable[[Vectors], Float[Array, "cls row"]]


def place_nodes(
    family: Family, params: Params, lattice: Lattice, features: Array
) -> tuple[Float[Array, "cls row node trait"], Float[Array, "cls row node"], Float[Array, " row"]]:
    """Nodes and log-weights for the traits' prior, and the log of their normaliser.

    Dividing by the normaliser makes the rule exact for a row whose posterior is normal.
    """
    density = partial(_log_posterior, family, params, features)
    start = jnp.zeros((family.n_classes, family.n_traits, len(features)))
    frozen = partial(_log_posterior, family, jax.lax.stop_gradient(params), features)
    mode, covariance = _find_mode(frozen, start)
    mode += linalg.apply(covariance, _gradient(density, mode))  # carries the mode's derivative
    covariance, log_precision = linalg.invert(_curvature(density, mode))

    standard, log_proposal = _standard_nodes(family, lattice, features)
    offsets = jnp.einsum("gijn,nqj->gnqi", linalg.cholesky(covariance), standard)
    traits = mode.mT[:, :, None] + offsets
    log_weights = -0.5 * ((traits**2).sum(-1) + log_precision[..., None]) - log_proposal
    normaliser = jax.nn.logsumexp(-0.5 * (standard**2).sum(-1) - log_proposal, -1)
    return family.locate(params, traits, family.coding.cases(features)), log_weights, normaliser


def _log_posterior(family: Family, params: Params, features: Array, traits: Vectors) -> Array:
    located = family.locate(params, traits.mT[:, :, None], family.coding.cases(features))
    given = family.log_conditional(params, located, features)
    return given[..., 0] - 0.5 * (traits**2).sum(1)


def _gradient(density: Density, traits: Vectors) -> Vectors:
    return jax.grad(lambda these: density(these).sum())(traits)


def _curvature(density: Density, traits: Vectors) -> Matrices:
    def along(axis: Array) -> Vectors:
        direction = jnp.broadcast_to(axis[:, None], traits.shape)
        return jax.jvp(partial(_gradient, density), (traits,), (direction,))[1]

    return -jax.vmap(along, out_axes=1)(jnp.eye(traits.shape[1]))


def _find_mode(density: Density, start: Vectors) -> tuple[Vectors, Matrices]:
    """Newton's method, with each row halving its own step until that goes uphill."""
    precision = float(jnp.finfo(start.dtype).eps) ** 0.5

    def unsettled(state: tuple[Array, ...]) -> Array:
        count, *_, step = state
        return (count == 0) | ((count < 60) & (jnp.abs(step).max() > 100 * precision))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, traits, height, covariance, step = state
        trial = traits + step
        trial_height = density(trial)
        trial_covariance, _ = linalg.invert(_curvature(density, trial))
        trial_step = linalg.apply(trial_covariance, _gradient(density, trial))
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
