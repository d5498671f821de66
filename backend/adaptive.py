"""Adaptive quadrature: importance sampling around the mode of each row's traits.

The proposal is logistic and wider than the normal approximation. Its heavy tails cover skewed
posteriors, and make the integrand periodic on the unit cube, where lattices converge fast. The
nodes follow the parameters smoothly, so the result is an ordinary differentiable function.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import linalg
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.linalg import Matrices, Vectors
from latentzoo.backend.observed import softplus_sum
from latentzoo.backend.quadrature import Lattice
from latentzoo.backend.reader import SizedProgram, TraitPrior

Local = tuple[Float[Array, "cls row"], Vectors, Matrices]
"""A log-density at one point for each class and row, its gradient, and minus its Hessian."""


def at_each_node(
    function: Callable[[Params, Rows], Any],
    traits: Float[Array, "cls row node trait"],
    rows: Rows,
) -> Float[Array, "cls row node ..."]:
    """Apply a `function` of one row and its latent variables. All rows may share their `traits`."""

    def at_node(member: Any, own: Array, row: Rows) -> Any:
        return function({"class": member, "traits": own}, row)

    shared = traits.shape[1] == 1
    over_rows = jax.vmap(jax.vmap(at_node, (None, 0, None)), (None, None if shared else 0, 0))
    members, rows = np.arange(len(traits)), rows._replace(features=None, copies=None)
    return jax.vmap(over_rows, (0, 0, None))(members, traits[:, 0] if shared else traits, rows)


def log_conditional(
    program: SizedProgram, params: Params, traits: Float[Array, "cls row node trait"], rows: Rows
) -> Float[Array, "cls row node"]:
    """log p(row | class, traits)."""
    if program.is_logistic:
        coefficients = program.coefficients(params)
        flat = (
            coefficients[:, None, :, 0] + jax.lax.collapse(traits, 1, 3) @ coefficients[..., 1:].mT
        )
        logits = flat.reshape(*traits.shape[:-1], -1)
        chosen, answered = program.tabulated.split(rows.features.astype(logits.dtype)[:, None])
        return (chosen * logits).sum(-1) - softplus_sum(logits, answered, -1)

    def at_node(latents: Params, row: Rows) -> Array:
        fns = program.distributions(params, latents, row.side)
        return program.log_prob(fns, row.values, row.answered)

    return at_each_node(at_node, traits, rows)


def place_nodes(
    program: SizedProgram, params: Params, lattice: Lattice, rows: Rows
) -> tuple[Float[Array, "cls row node trait"], Float[Array, "cls row node"], Float[Array, " row"]]:
    """Nodes and log-weights for the traits' prior, and the log of their normaliser.

    Dividing by the normaliser makes the rule exact for a row whose posterior is normal.
    """
    start = jnp.zeros((program.n_classes, program.n_traits, len(rows.weights)))
    make_local = _logistic_local if program.is_logistic else _local
    mode, covariance = _find_mode(make_local(program, jax.lax.stop_gradient(params), rows), start)
    local = jax.jit(make_local(program, params, rows))  # traced once for both calls
    mode += linalg.apply(covariance, local(mode)[1])  # carries the mode's derivative
    covariance, log_precision = linalg.invert(local(mode)[2])
    standard, log_proposal = _standard_nodes(program, lattice, rows)
    offsets = jnp.einsum("gijn,nqj->gnqi", linalg.cholesky(covariance), standard)
    traits = mode.mT[:, :, None] + offsets
    log_weights = -0.5 * ((traits**2).sum(-1) + log_precision[..., None]) - log_proposal
    normaliser = jax.nn.logsumexp(-0.5 * (standard**2).sum(-1) - log_proposal, -1)
    return program.locate(params, traits, rows.side), log_weights, normaliser


def _local(program: SizedProgram, params: Params, rows: Rows) -> Callable[[Vectors], Local]:
    """Of the log-posterior of the standardised traits."""

    def density(traits: Vectors) -> tuple[Array, Array]:
        located = program.locate(params, traits.mT[:, :, None], rows.side)
        each = log_conditional(program, params, located, rows)[..., 0] - 0.5 * (traits**2).sum(1)
        return each.sum(), each

    def local(traits: Vectors) -> Local:
        gradient, along, height = jax.linearize(
            jax.grad(density, has_aux=True), traits, has_aux=True
        )
        identity = jnp.eye(traits.shape[1])
        columns = jax.vmap(lambda axis: along(jnp.broadcast_to(axis[:, None], traits.shape)), 0, 1)
        curvature = -columns(identity)
        # Where the density is not log-concave, the prior's curvature stands in.
        concave = jnp.isfinite(linalg.invert(jax.lax.stop_gradient(curvature))[1])
        return height, gradient, jnp.where(concave[:, None, None], curvature, identity[..., None])

    return local


def _logistic_local(
    program: SizedProgram, params: Params, rows: Rows
) -> Callable[[Vectors], Local]:
    """In closed form, which is several times quicker to compile and to run."""
    coefficients, prior = program.coefficients(params), program.trait_prior(params, rows.side)
    answers = program.tabulated.split(rows.features.astype(coefficients.dtype))
    return partial(_logistic, coefficients, prior, *(part.T for part in answers))


def _logistic(
    coefficients: Array, prior: TraitPrior | None, chosen: Array, answered: Array, traits: Vectors
) -> Local:
    slopes = coefficients[..., 1:]
    located = traits if prior is None else prior.means + linalg.apply(prior.factors, traits)
    logits = coefficients[..., :1] + slopes @ located
    probs = jax.nn.sigmoid(logits)
    height = (chosen * logits).sum(1) - softplus_sum(logits, answered, 1)
    gradient = slopes.mT @ (chosen - answered * probs)
    pairs = jax.lax.collapse(linalg.outer(slopes.mT), 1, 3)
    curvature = (pairs @ (answered * probs * (1 - probs))).reshape(linalg.outer(traits).shape)
    if prior is not None:
        gradient = linalg.apply(prior.factors.swapaxes(1, 2), gradient)
        for _ in range(2):
            curvature = (curvature[:, :, None] * prior.factors[:, :, :, None]).sum(1).swapaxes(1, 2)
    identity = jnp.eye(traits.shape[1])[..., None]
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
    program: SizedProgram, lattice: Lattice, rows: Rows
) -> tuple[Float[Array, "row node trait"], Float[Array, "row node"]]:
    """The lattice, shifted by a hash of each row's answers so that rows err independently."""
    answers = rows.values if rows.features is None else program.tabulated.split(rows.features)[0]
    hashes = np.random.default_rng(0).random((answers.shape[1] + 1, program.n_traits))
    shifts = (answers.astype(float) @ hashes[1:] + hashes[0]) % 1
    margin = jnp.finfo(shifts.dtype).eps
    unit = jnp.clip((lattice.points + shifts[:, None]) % 1, margin, 1 - margin)
    below, above = jnp.log(unit), jnp.log(1 - unit)
    nodes, log_proposal = lattice.width * (below - above), (below + above).sum(-1)
    return jnp.concatenate([nodes, -nodes], axis=1), jnp.tile(log_proposal, 2)
