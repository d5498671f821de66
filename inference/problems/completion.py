"""The rows' latent variables and missing answers, given the answers that they have."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.nested_posterior import moments
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.densities import row_terms
from latentzoo.inference.draws import concatenate, take
from latentzoo.inference.problems.base import BaseProblem, LatentPosterior

_CELLS_PER_CALL = 2**17
_METROPOLIS_STEPS = 30


def completed(
    problem: BaseProblem, params: Params, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the (row, item) codes of these training `rows`, with each missing answer drawn from
    its distribution given the observed ones."""
    layout, view = problem.program.layout, problem.by_row
    places = view.of_row[rows]
    codes = view.codes[places]
    gappy = np.flatnonzero(~layout.answered(codes).all(1))
    for some, part, within, nodes in _random_nodes(problem, params, places[gappy], rng):
        picked = gappy[some]
        seeds = rng.integers(2**31, size=len(picked))
        drawn = _at_nodes(_draw_gaps, problem, params, part, within, nodes, seeds)
        codes[picked] = np.where(
            layout.answered(codes[picked]), codes[picked], layout.decode(drawn)
        )
    return codes


def latent_draws(
    problem: BaseProblem, params: Params, rows: np.ndarray, rng: np.random.Generator
) -> Params:
    """Draw the latent variables of these training `rows`, given their answers."""
    parts, order, places = [], [], problem.by_row.of_row[rows]
    for picked, part, within, nodes in _random_nodes(problem, params, places, rng):
        drawn = _latents_at(part, within, nodes)
        program, at = problem.program, (problem, params, part, within, nodes)
        if program.layout.is_nested and program.n_traits + program.n_effects:
            located = np.hsplit(_at_nodes(_locate, *at, within), [program.n_traits])
            drawn |= dict(zip(("traits", "random_effects"), located, strict=True))
        elif program.n_traits:
            drawn["traits"] = _at_nodes(_draw_traits, *at, rng.integers(2**31, size=len(picked)))
        parts.append(drawn)
        order.append(picked)
    return take(concatenate(parts), np.argsort(np.concatenate(order)))


def residuals(
    problem: BaseProblem, params: Params, weights: np.ndarray, least: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield, in parts, pairs of a distinct row and a value of its latent variables. A part holds
    each pair's row, its share of the row's weight, and the (pair, 2, response) expectations of the
    answers: given the latent variables alone, and given the row's other answers too.

    Pairs whose share is under `least` are thinned at random, so that sums stay unbiased.
    """
    rng = problem.rng(13)
    size = max(256, 8 * _CELLS_PER_CALL // len(problem.program.layout.item_of))
    for part in problem.latent_posterior(params, np.flatnonzero(weights)):
        shares = weights[part.rows, None] * part.probs
        within, nodes = np.nonzero(shares > least * rng.random(shares.shape))
        for first in range(0, len(within), size):
            pairs = within[first : first + size], nodes[first : first + size]
            expected = _at_nodes(_expect, problem, params, part, *pairs, pairs[0])
            yield part.rows[pairs[0]], np.maximum(shares[pairs], least), expected


def _random_nodes(
    problem: BaseProblem, params: Params, places: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, LatentPosterior, np.ndarray, np.ndarray]]:
    """Draw a posterior node for each distinct row in `places`. Yield, in parts: the indices into
    `places`, the part's posterior, the rows' indices within it, and the nodes drawn."""
    order = np.argsort(places, kind="stable")
    for part in problem.joint_posterior(params, np.unique(places), rng) if len(places) else ():
        picked = order[slice(*places[order].searchsorted([part.rows[0], part.rows[-1] + 1]))]
        within = part.rows.searchsorted(places[picked])
        # With each row's probabilities laid end to end, one search draws for them all.
        edges = np.cumsum(part.probs)
        nodes = edges.searchsorted(within + rng.random(len(picked))) - within * part.probs.shape[1]
        yield picked, part, within, nodes.clip(0, part.probs.shape[1] - 1)


def _latents_at(part: LatentPosterior, within: np.ndarray, nodes: np.ndarray) -> Params:
    return {name: values[within % len(values), nodes] for name, values in part.latents.items()}


def _at_nodes(
    function: Callable[..., Array],
    problem: BaseProblem,
    params: Params,
    part: LatentPosterior,
    within: np.ndarray,
    nodes: np.ndarray,
    seeds: np.ndarray,
) -> np.ndarray:
    """Apply a `function` to some of the `part`'s rows, each at one node, in calls of one shape."""
    program, view, rows = problem.program, problem.by_row, part.rows[within]
    codes = program.layout.encode(view.codes[rows])
    answered = program.layout.answered(codes)
    side = {name: values[rows] for name, values in view.side.items()}
    filled = np.where(answered, codes, program.layout.stand_ins)
    given = _latents_at(part, within, nodes), Rows(None, None, None, side, filled, answered), seeds
    size, found = int(np.clip(_CELLS_PER_CALL // len(program.layout.item_of), 16, 2048)), []
    for first in range(0, len(rows), size):
        picks = np.minimum(np.arange(first, first + size), len(rows) - 1)
        some = jax.tree.map(lambda values: values[picks], given)  # noqa: B023
        found.append(np.asarray(_over_rows(function, program.unconstrained, params, some)))
    return np.concatenate(found)[: len(rows)]


@partial(jax.jit, static_argnums=(0, 1))
def _over_rows(function: Callable, program: SizedModel, params: Params, given: tuple) -> Array:
    return jax.vmap(partial(function, program, params))(*given)


def _expect(program: SizedModel, params: Params, latents: Params, row: Rows, _: Array) -> Array:
    fns = program.distributions(params, latents, row.side)
    given_others = program.expectations(fns, row.values, row.answered)
    return jnp.stack([program.expectations(fns), given_others])


def _locate(program: SizedModel, params: Params, latents: Params, row: Rows, _: Array) -> Array:
    """Return a nested row's traits and random effects, from their standard normal numbers."""
    return moments(program, params, latents, row)[: program.n_traits + program.n_effects]


def _draw_traits(
    program: SizedModel, params: Params, latents: Params, row: Rows, seed: Array
) -> Array:
    """Move the traits off the quadrature's nodes, by Metropolis steps of many sizes."""

    def log_density(traits: Array) -> Array:
        return jnp.add(*row_terms(program, params, latents | {"traits": traits}, row))

    def step(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        (traits, old), keys = state, jax.random.split(key, 3)
        size = 2 * 0.02 ** jax.random.uniform(keys[0])
        trial = traits + size * jax.random.normal(keys[1], traits.shape)
        taken = jnp.log(jax.random.uniform(keys[2])) < (new := log_density(trial)) - old
        return (jnp.where(taken, trial, traits), jnp.where(taken, new, old)), None

    start, keys = latents["traits"], jax.random.split(jax.random.key(seed), _METROPOLIS_STEPS)
    return jax.lax.scan(step, (start, log_density(start)), keys)[0][0]


def _draw_gaps(
    program: SizedModel, params: Params, latents: Params, row: Rows, seed: Array
) -> Array:
    first, second = jax.random.split(jax.random.key(seed))
    drawn, layout = program.simulate(params, first, latents, row.side), program.layout
    if not any(site.kind == "joint" and site.takes_gaps for site in program.outline.observed):
        return drawn
    # A jointly distributed answer was drawn given the others' simulated values. Condition it on
    # their observed values instead: shift a normal answer, and redraw a categorical one.
    fns = program.distributions(params, latents, row.side)
    real = layout.by_item(program.expectations(fns, row.values, row.answered), 0.0)
    simulated = layout.by_item(program.expectations(fns, drawn, row.answered), 0.0)
    levels = jax.random.categorical(second, jnp.log(jnp.abs(real)))
    levels = jnp.where(jnp.abs(real - simulated).max(-1) < 1e-12, drawn, levels)
    return jnp.where(layout.is_measured, drawn + (real - simulated)[:, 0], levels)
