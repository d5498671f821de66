"""The collapsed move of MFAMD's Gibbs sampler: all parameters at once, on the marginal posterior.

Given every row's class, traits and latent responses, the parameters are known far better than the
answers allow, so the full conditionals take small steps. This move sums those variables out, as
the likelihood does, and then draws them afresh under the new parameters.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int

from latentzoo.backend import marginal
from latentzoo.backend.chunks import Part, accumulate
from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.placement import PLACEMENT, fetch
from latentzoo.backend.quadrature import Quadrature
from latentzoo.backend.reading.densities import unconstrain
from latentzoo.inference.problems.rows import Padding, Problem
from latentzoo.inference.sampling.conditionals import Chain, Data
from latentzoo.inference.sampling.dynamics import Point, trajectory
from latentzoo.inference.sampling.modes import Modes
from latentzoo.inference.sampling.target import MOST_WHITENED, Target
from latentzoo.models.latents import Latents

_LENGTH = 2.5  # of the mean trajectory, in standard deviations of the normal approximation
_MOST_STEPS = 16
_MOST_ERROR = 0.1  # the largest standard deviation of the log-likelihood's quadrature error
_CHUNK = 4096  # rows in a chunk, for each of which the table of nodes is computed again
_WINNER_NODES = 48


class Collapsed(NamedTuple):
    """The inputs of the collapsed move at one mode."""

    target: Target
    unwhitening: AnyArray  # (free, site): the inverse of the target's whitening
    respondents: Rows  # in chunks, and in the order of the sampler's `Data`


def is_affordable(problem: Problem, budget: float, level: int | None = None) -> bool:
    """Return whether the quadrature is non-adaptive, and a gradient costs at most the `budget`."""
    quadrature, size = Quadrature.of(problem.program), problem.tuning.n_coordinates
    level = quadrature.first if level is None else level
    cost = quadrature.cost(problem.program, level, len(problem.weights)) + size**2
    return not quadrature.adaptive and size <= MOST_WHITENED and cost <= budget


def prepare(problem: Problem, modes: Modes, rows: np.ndarray) -> dict[int, Collapsed]:
    """Return each whitened mode's move, by its optimum's number, or none if the quadrature is too
    coarse to replace the exact integral. `rows` indexes each respondent's distinct row."""
    rng, copy, found = problem.rng(20), PLACEMENT.get().copy, {}
    respondents = problem.rows._replace(values=None, answered=None).take(rows)
    chunks = respondents.chunked(_CHUNK, Padding(*problem.pad_to).rows)
    for mode in modes.each:
        outskirts = mode.target.outskirts(rng)
        errors = [problem.quadrature_error(params, modes.level) for params in outskirts]
        if not np.std(errors) < _MOST_ERROR:
            return {}
        unwhitening = copy(np.linalg.pinv(fetch(mode.target.whitening)))
        found[mode.optimum] = Collapsed(mode.target, unwhitening, chunks)
    return found


def move(
    key: Array, collapsed: Collapsed, data: Data, chain: Chain, step: Array
) -> tuple[Chain, Array]:
    """Make one HMC move and then `draw_rows`. Return the chain and the acceptance probability.

    The target fixes one rotation of each class's loadings, so they are rotated to it and back.
    """
    program, target = collapsed.target.program, collapsed.target
    rotations = _rotations(chain.params, target)
    rotated = chain.params | {"loadings": chain.params["loadings"] @ rotations}
    sites = unconstrain(program, program.sites(rotated))
    z = collapsed.unwhitening @ (ravel_pytree(sites)[0] - ravel_pytree(target.origin)[0])
    first, second, third = jax.random.split(key, 3)
    end, log_ratio = _proposal(first, target, z, step)
    proposal = target.params_at(end)
    # Reject a proposal that reflects the loadings, since the reverse move would not lead back here.
    traces = jnp.trace(_rotations(proposal, target), axis1=1, axis2=2)
    allowed = (traces > program.n_traits - 1).all() & jnp.isfinite(log_ratio)
    chance = jnp.where(allowed, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    proposal["loadings"] @= rotations.mT
    taken = jax.random.uniform(second) < chance
    params = jax.tree.map(partial(jnp.where, taken), proposal, chain.params)
    return draw_rows(third, collapsed, data, chain._replace(params=params)), chance


def draw_rows(key: Array, collapsed: Collapsed, data: Data, chain: Chain) -> Chain:
    """Draw each row's class and traits from the quadrature nodes, and then the largest latent
    response of each nominal item, given only the parameters and the answers. The caller must redraw
    the other latent responses next."""
    (target, _, chunks), params, (first, second) = collapsed, chain.params, jax.random.split(key)
    program, rule = target.program, target.likelihood.rule  # type: ignore[attr-defined]

    def pick(given: tuple, chunk: Rows, uniform: Array) -> Part:
        _, probs = marginal.node_posterior(program.unconstrained, given[0], given[1], chunk)
        return Part(stacked=_quantiles(uniform, probs.T))

    uniforms, n_rows = jax.random.uniform(first, chunks.weights.shape), len(chain.classes)
    picks = accumulate(pick, (rule, params), chunks, uniforms).stacked.ravel()
    picks = jnp.pad(picks, (0, n_rows))[:n_rows].astype(chain.classes.dtype)
    classes, nodes = jnp.divmod(picks, len(rule.nodes))

    centres = params["means"][:, None] + rule.nodes @ params["loadings"].mT  # (class, node, latent)
    centres, responses = jax.lax.collapse(centres, 0, 2), chain.responses
    for size, latents in Latents(program.layout).choices_by_size.items():
        winners = jnp.maximum(data.codes[latents[:, 0]] - 1, 0)
        best = _draw_largest(jax.random.fold_in(second, size), centres[:, latents], picks, winners)
        responses = responses.at[latents].set(best[:, None])
    return Chain(params, classes, jnp.asarray(rule.nodes)[nodes].T, responses)


def _proposal(key: Array, target: Target, z: Array, step: Array) -> tuple[Array, Array]:
    """Return the end of a trajectory of random length from `z`, and its log Metropolis ratio."""
    first, second = jax.random.split(key)
    length = _LENGTH * jax.random.uniform(first, minval=0.4, maxval=1.6)
    n_steps = jnp.minimum(jnp.ceil(length / step), _MOST_STEPS)
    _, end, error = trajectory(
        jax.value_and_grad(target.potential),
        Point(z, jnp.zeros((), z.dtype), jnp.zeros_like(z)),
        jax.random.normal(second, z.shape),
        jnp.minimum(length / n_steps, step),
        n_steps.astype(int),
        evaluated=False,
    )
    return end.position, -error


def _rotations(params: Params, target: Target) -> Float[Array, "cls trait trait"]:
    """Return the orthogonal matrices that bring the loadings nearest to the target's origin."""
    loadings = params["loadings"]
    overlap = loadings.mT @ target.origin.get("loadings", loadings)  # no site without traits
    if overlap.shape[-1] < 2:
        return jnp.where(overlap < 0, -1, jnp.ones_like(overlap))
    left, _, right = jnp.linalg.svd(overlap)
    return left @ right


def _draw_largest(
    key: Array,
    centres: Float[Array, "node item latent"],
    nodes: Int[Array, " row"],
    winners: Int[Array, "item row"],
) -> Float[Array, "item row"]:
    """Draw the largest of several normals with unit variance and each row's `centres`, given which
    one it is and that it is positive. The draw is among Gauss-Legendre quadrature nodes."""
    points, weights = np.polynomial.legendre.leggauss(_WINNER_NODES)
    values = (jnp.maximum(centres.max(-1), 0) + 6) * ((points[:, None, None] + 1) / 2)
    excess = values[..., None] - centres  # (point, node, item, latent)
    below = log_ndtr(excess)
    logs = below.sum(-1, keepdims=True) - below - excess**2 / 2
    probs = jax.nn.softmax(logs + np.log(weights)[:, None, None, None], axis=0)
    items = np.arange(len(winners))[:, None]
    cells = jnp.ravel_multi_index((nodes, items, winners), centres.shape, "clip")
    uniform = jax.random.uniform(key, winners.shape)
    return values[_quantiles(uniform, probs.reshape(len(points), -1), cells), nodes, items]


def _quantiles(uniform: Array, probs: Array, columns: Array | slice = np.s_[:]) -> Array:
    """Return the `uniform` quantiles of these `columns` of `probs`, reading one row at a time."""

    def add(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        left = state[0] - row[columns]
        return (left, state[1] + (left >= 0)), None

    return jax.lax.scan(add, (uniform, jnp.zeros(uniform.shape, jnp.int32)), probs[:-1])[0][1]
