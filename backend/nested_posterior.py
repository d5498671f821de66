"""Posterior expectations, draws, forecasts and simulated answers for rows nested in cases."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import linalg, markov
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.layout import Side
from latentzoo.backend.nested import AXES, Sums, at_nodes, row_log_prior
from latentzoo.backend.panel import Chunk
from latentzoo.backend.quadrature import Grids
from latentzoo.backend.reading.densities import responses
from latentzoo.backend.reading.hierarchy import STANDARD_TRAITS
from latentzoo.backend.reading.reader import SizedProgram

Statistic = Callable[[SizedProgram, Params, Params, Rows], Array]
"""Computes a vector from the parameters and one row's latent variables and data."""


class Posterior(NamedTuple):
    log_likelihood: Float[Array, " case"]
    classes: Float[Array, "case cls"]
    pairs: Float[Array, "group pair slot"]  # P(case's class, if any, and row's state)
    expectation: Float[Array, "group statistic slot"]


def moments(program: SizedProgram, params: Params, latents: Params, row: Rows) -> Array:
    """Return the traits and the random effects, and then their squares."""
    roles = "traits", "random_effects"
    values = jnp.hstack([program.values_of(role, params | latents, row.side) for role in roles])
    return jnp.append(values, values**2)


def posterior(sums: Sums, statistic: Statistic | None) -> Posterior:
    """Return the posterior of a chunk's cases, and each row's expectation of any `statistic`."""
    (log_joint, effects), (program, params, *_) = sums.log_joint(), sums
    log_likelihood = jax.nn.logsumexp(log_joint, (0, 1))
    of_cases = jnp.exp(log_joint - log_likelihood)
    of_rows = _by_row(of_cases, sums)[:, :, :, None, None] * sums.given_case()
    pairs = jax.lax.collapse(of_rows.sum((2, 4)), 1, 3)
    classes = pairs[0].T if program.class_is_first_state else of_cases.sum(1).T
    if statistic is None:
        return Posterior(log_likelihood, classes, pairs, pairs[:, :1])

    def of_row(row: Rows, *placed: Array) -> Array:
        def at_node(latents: Params) -> Array:
            if placed:  # the nodes are moved to the case's posterior
                mean, factor = (part[latents.get("class", 0)] for part in placed)
                latents = latents | {"random_effects": mean + factor @ latents["random_effects"]}
            return statistic(program, params, latents, row)

        return sums.at_nodes(used, at_node)

    used = program.parents() if statistic is responses and effects is None else AXES
    values = sums.over_rows(of_row, *(_by_row(part, sums) for part in effects or ()))
    unused = tuple(axis for axis in range(1, 5) if values.shape[axis] == 1)
    shares = of_rows.sum(unused, keepdims=True)[..., None, :]
    return Posterior(log_likelihood, classes, pairs, (shares * values).sum((1, 2, 3, 4)))


def draw(sums: Sums, key: Array, spacings: tuple[float, float]) -> Params:
    """Draw (group, size, slot) latent variables jointly, given each case's answers. Normal ones are
    jittered uniformly around their quadrature nodes, which have these `spacings`."""
    (log_joint, effects), keys = sums.log_joint(), jax.random.split(key, 5)
    (n_classes, n_nodes, n_cases), (of_cases, of_rows) = log_joint.shape, sums.grids
    of_case = jax.random.categorical(keys[0], log_joint.reshape(-1, n_cases), 0)
    member, node = divmod(of_case, n_nodes)
    shape = n_cases, sums.program.n_effects
    if effects is None:
        noise = spacings[0] * (jax.random.uniform(keys[1], shape) - 0.5)
        standard = jnp.asarray(of_cases.nodes)[node] + noise
    else:
        noise = jax.random.normal(keys[1], effects.means.shape)
        noise = noise if sums.program.is_linear else jnp.asarray(of_cases.nodes)[node].T[None]
        drawn = effects.means + linalg.apply(effects.factors, noise)
        standard = drawn[member, :, np.arange(n_cases)]
    at_case = of_case == np.arange(n_classes * n_nodes).reshape(n_classes, n_nodes, 1)
    probs = (_by_row(at_case, sums)[:, :, :, None, None] * sums.given_case(keys[2])).sum((1, 2))
    chosen = jax.random.categorical(keys[3], jnp.log(jax.lax.collapse(probs, 1, 3)), 1)
    state, node = divmod(chosen, probs.shape[2])
    traits = jnp.asarray(of_rows.nodes)[node].mT
    return {
        "class": _by_row(member[None], sums),
        "random_effects": _by_row(standard.T, sums),
        "state": state[:, None],
        STANDARD_TRAITS: traits + spacings[1] * (jax.random.uniform(keys[4], traits.shape) - 0.5),
    }


@partial(jax.jit, static_argnums=(0, 1))
def ahead(
    program: SizedProgram, count: int, draws: Any, chunk: Chunk, waves: Array, side: Side
) -> Any:
    """Return (draw, case, time, ...) forecasts: the states' probabilities and then the answers'
    expectations or, at a `count` of draws of the latent variables, the means and standard
    deviations of the continuous and count items.

    Args:
        draws: Each one's parameters, quadrature rule and uniform offset for systematic sampling.
        waves: For each time, the wave whose state applies.
        side: The (case, time, ...) side data.
    """
    layout = program.layout

    def of_row(params: Params, offset: Array, probs: Array, effects: Array, side: Side) -> Any:
        def at(member: Array, node: Array, state: Array) -> tuple[Array, Array]:
            latents = {"class": member, "random_effects": effects[member, node], "state": state}
            fns = program.distributions(params, latents, side)
            return program.expectations(fns), program.deviations(fns)[layout.measured]

        means, deviations = jax.vmap(at)(*np.indices(probs.shape).reshape(3, -1))
        if not count:
            return jnp.append(probs.sum((0, 1)), probs.ravel() @ means)
        picks = jnp.searchsorted(probs.cumsum(), (np.arange(count) + offset) / count)
        return means[:, layout.item_of.searchsorted(layout.measured)][picks], deviations[picks]

    def of_draw(draw: Any) -> Any:
        sums, nodes = Sums(program, draw[0], chunk, draw[1]), draw[1].of_cases.nodes
        log_joint, normal = sums.log_joint()
        probs = jax.nn.softmax(log_joint, (0, 1))[:, :, None] * sums.given_case()[waves].sum(4)
        effects = nodes[..., None] if normal is None else normal.at(nodes)
        effects = jnp.broadcast_to(effects, (len(log_joint), *nodes.shape, log_joint.shape[-1]))
        of_case = jax.vmap(partial(of_row, draw[0], draw[2]), (0, None, 0))
        return jax.vmap(of_case, (-1, -1, 0))(probs, effects, side)

    return jax.lax.map(of_draw, draws)


def transition_counts(sums: Sums) -> Float[Array, "step state state"]:
    """Return the expected weighted number of cases that make each transition of a chain. These are
    the derivatives of the log-likelihood with respect to the log transition probabilities."""
    first, transitions, logs = sums.chain()

    def total(transitions: Array) -> Array:
        log_joint = markov.forward(first, transitions, logs)[0] + sums.log_prior()
        return sums.chunk.weights @ jax.nn.logsumexp(log_joint, (0, 1))

    return (transitions * jax.grad(total)(transitions)).sum((1, 2, -1))


def profiles(
    program: SizedProgram, params: Params, grids: Grids, side: Side
) -> Float[Array, "state response"]:
    """Return the expectations of a row's answers in each state, or else in each class. They are
    averaged over the normal variables, and evenly over the classes within a state."""
    function = partial(responses, program, params, row=Rows(None, None, side=side))
    values = at_nodes(program, grids, program.parents(), function)
    logs = row_log_prior(program, params, grids, side) + grids.of_cases.log_weights[:, None, None]
    found = (jax.nn.softmax(logs, (1, 3))[..., None] * values).sum((1, 3))
    found = found.mean(0) if "state" in program.outline.latents else found[:, 0]
    return jnp.broadcast_to(found, (program.n_states, found.shape[-1]))


def simulate(
    program: SizedProgram, params: Params, key: Array, cases: Array, side: Side, case_side: Side
) -> Float[Array, "row item"]:
    """Simulate complete rows on the program's scale, drawing each case's latent variables once."""
    (first, second), n_cases = jax.random.split(key), len(case_side["class_covariates"])
    logits, other = program.class_log_probs(params, case_side).T, jax.random.fold_in(first, 1)
    of_cases = {
        "class": jax.random.categorical(first, logits, shape=(n_cases,)),
        "random_effects": jax.random.normal(other, (n_cases, program.n_effects)),
    }
    latents = {role: values[cases] for role, values in of_cases.items()}
    if program.has_chain:
        chain = _chain_of_each(program, params, of_cases, cases, side, case_side)
        latents["state"] = chain.sample(jax.random.fold_in(first, 2))[cases, side["situation"]]
    keys = jax.random.split(second, len(cases))
    return jax.vmap(partial(program.simulate, params))(keys, latents, side)


def _chain_of_each(
    program: SizedProgram,
    params: Params,
    latents: Params,
    cases: Array,
    side: Side,
    case_side: Side,
) -> markov.MarkovChain:
    """Return each case's chain. A missed wave has the covariates of the latest row before it."""
    n_cases, n_waves = len(latents["class"]), program.layout.n_situations or 1
    rows = jnp.full((n_cases, n_waves), -1).at[cases, side["situation"]].set(jnp.arange(len(cases)))
    rows = jnp.maximum(jax.lax.cummax(rows, 1), cases.searchsorted(jnp.arange(n_cases))[:, None])
    sides = {name: values[rows[:, 1:]] for name, values in side.items()}
    sides["situation"] = jnp.broadcast_to(jnp.arange(1, n_waves), (n_cases, n_waves - 1))
    moves = jax.vmap(jax.vmap(partial(program.transitions, params), (None, 0)))(latents, sides)
    first = jax.vmap(partial(program.log_probs, "state", params))(latents, case_side)
    return markov.MarkovChain(jnp.exp(first), moves, n_waves, validate_args=False)


def _by_row(values: Any, sums: Sums) -> Array:
    """Return (..., case) `values` for each row, as (group, ..., slot)."""
    if sums.program.layout.in_waves:  # a slot is a case, even at a wave that it missed
        return jnp.broadcast_to(values, (len(sums.chunk.cases), *values.shape))
    return jnp.moveaxis(values[..., sums.chunk.cases], -2, 0)
