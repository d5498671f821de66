"""Adaptive quadrature: importance sampling around a normal approximation to each row's traits.

The proposal is logistic and wider than that approximation. Its heavy tails cover skewed
posteriors, and make the integrand periodic on the unit cube, where lattices converge fast. The
nodes follow the parameters smoothly, so the result is an ordinary differentiable function.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import linalg
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.quadrature import Lattice
from latentzoo.backend.reading.observed import softplus_sum
from latentzoo.backend.reading.reader import SizedProgram, TraitPrior


def at_each_node(
    function: Callable[[Params, Rows], Any],
    traits: Float[Array, "cls row node trait"],
    rows: Rows,
) -> Float[Array, "cls row node ..."]:
    """Apply a `function` of one row and its latent variables. All rows may share their `traits`."""

    def at_node(member: Any, at: Array, row: Rows) -> Any:
        return function({"class": member, "traits": at}, row)

    shared = traits.shape[1] == 1
    over_rows = jax.vmap(jax.vmap(at_node, (None, 0, None)), (None, None if shared else 0, 0))
    members, rows = np.arange(len(traits)), rows._replace(features=None, copies=None)
    return jax.vmap(over_rows, (0, 0, None))(members, traits[:, 0] if shared else traits, rows)


def log_conditional(
    program: SizedProgram, params: Params, traits: Float[Array, "cls row node trait"], rows: Rows
) -> Float[Array, "cls row node"]:
    """Return log p(row | class, traits)."""
    if program.is_logistic:
        coefficients = program.coefficients(params)
        intercepts = coefficients[:, None, :, 0]
        flat = intercepts + jax.lax.collapse(traits, 1, 3) @ coefficients[..., 1:].mT
        logits = flat.reshape(*traits.shape[:-1], -1)
        chosen, answered = program.tabulated.split(rows.features.astype(logits.dtype)[:, None])
        return (chosen * logits).sum(-1) - softplus_sum(logits, answered, -1)

    def at_node(latents: Params, row: Rows) -> Array:
        fns = program.distributions(params, latents, row.side)
        return program.log_prob(fns, row.values, row.answered)

    return at_each_node(at_node, traits, rows)


def log_joint(
    program: SizedProgram, params: Params, lattice: Lattice, rows: Rows, proposal: TraitPrior
) -> tuple[Float[Array, "cls row node trait"], Float[Array, "cls row node"], Float[Array, " row"]]:
    """Return the nodes' traits, log p(row, node | class), and its log normaliser.

    Dividing by the normaliser makes the quadrature exact if a row's posterior is the `proposal`.
    """
    standard, log_proposal = _standard_nodes(program, lattice, rows)
    normaliser = jax.nn.logsumexp(-0.5 * (standard**2).sum(1) - log_proposal, -1) + np.log(2)
    means, offsets = proposal.means.mT[..., None], jnp.moveaxis(proposal.factors, -1, 1) @ standard
    log_volume = jnp.log(proposal.factors.diagonal(0, 1, 2)).sum(-1, keepdims=True)
    even = log_volume - log_proposal - 0.5 * ((means**2).sum(2) + (offsets**2).sum(2))
    odd = (means.mT @ offsets)[:, :, 0]
    nodes = jnp.concatenate([means + offsets, means - offsets], -1).mT
    traits = program.locate(params, nodes, rows.side)
    if program.is_logistic and standard.dtype == np.float64:
        given = _logistic_conditional(program, params, proposal, standard, rows)
    else:
        given = log_conditional(program, params, traits, rows)
    return traits, given + jnp.concatenate([even - odd, even + odd], -1), normaliser


def _logistic_conditional(
    program: SizedProgram, params: Params, proposal: TraitPrior, standard: Array, rows: Rows
) -> Float[Array, "cls row node"]:
    """Return `log_conditional` at the proposal's `standard` nodes and at their mirror images."""
    (means, factors), coefficients = proposal, program.coefficients(params)
    if (prior := program.trait_prior(params, rows.side)) is not None:
        means = prior.means + linalg.apply(prior.factors, means)
        factors = linalg.multiply(prior.factors, factors)
    chosen, answered = program.tabulated.split(rows.features.astype(coefficients.dtype))
    signs, slopes = 2 * chosen - answered, coefficients[..., 1:]
    centres = signs * (coefficients[..., :1] + slopes @ means).mT
    changes = (signs[..., None] * jnp.einsum("gmi,gijn->gnmj", slopes, factors)) @ standard
    # A gap has a sign of 0, and so a probability of a half.
    return _mirrored_sums(centres, changes) + np.log(2) * (1 - answered).sum(1, keepdims=True)


@jax.custom_jvp
def _mirrored_sums(
    centres: Float[Array, "cls row item"], changes: Float[Array, "cls row item point"]
) -> Float[Array, "cls row node"]:
    """Return the sums over items of log sigmoid(centres + changes), then of the same with minus."""
    logs = [jnp.log(ratio.prod(2)) for ratio in _ratios(centres, changes)[1]]
    return jax.nn.log_sigmoid(centres).sum(2, keepdims=True) - jnp.concatenate(logs, -1)


@_mirrored_sums.defjvp
def _mirrored_sums_jvp(point: Any, tangents: Any) -> tuple[Array, Array]:
    probs, ratios = _ratios(*point)
    slopes = [
        ((1 - probs / ratio) * (tangents[0][..., None] + sign * tangents[1])).sum(2)
        for sign, ratio in zip((1, -1), ratios, strict=True)
    ]
    return _mirrored_sums(*point), jnp.concatenate(slopes, -1)


def _ratios(centres: Array, changes: Array) -> tuple[Array, tuple[Array, Array]]:
    """Return the probabilities at `centres`, and their ratios to those at `centres` plus and minus
    `changes`. One exponential gives both ratios. A product of ratios can leave float64's range only
    at a node of negligible weight."""
    probs, others = (jax.nn.sigmoid(sign * centres)[..., None] for sign in (1, -1))
    growth = jnp.exp(jnp.clip(changes, -700, 700))
    return probs, (probs + others / growth, probs + others * growth)


def _standard_nodes(
    program: SizedProgram, lattice: Lattice, rows: Rows
) -> tuple[Float[Array, "row trait point"], Float[Array, "row point"]]:
    """Return one of each mirrored pair of nodes, and its log-density up to a constant. The lattice
    is shifted by a hash of each row's answers, so that the rows' errors are independent."""
    answers = rows.values if rows.features is None else program.tabulated.split(rows.features)[0]
    hashes = np.random.default_rng(0).random((answers.shape[1] + 1, program.n_traits))
    shifts = (answers.astype(float) @ hashes[1:] + hashes[0]) % 1
    margin = jnp.finfo(shifts.dtype).eps
    unit = jnp.clip((lattice.points.mT + shifts[..., None]) % 1, margin, 1 - margin)
    return lattice.width * jnp.log(unit / (1 - unit)), jnp.log(unit * (1 - unit)).sum(1)
