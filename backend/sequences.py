"""Cases whose rows are waves in time. A chunk has a group for each wave and a slot for each case.

For a chain of states, the forward algorithm sums them out in time linear in the waves. For a class
with normal random effects, and answers that are normal and linear in those, the integral is exact.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import linalg, observed
from latentzoo.backend.coding import Params, peak
from latentzoo.backend.layout import Side
from latentzoo.backend.panel import Chunk
from latentzoo.backend.reader import Distributions, SizedProgram

ByState = Float[Array, "wave state case"]
Transitions = Float[Array, "step state state case"]  # the last axis may have length 1


class Effects(NamedTuple):
    """The standard normal random effects, given a case's answers and its class."""

    log_joint: Float[Array, "cls case"]
    means: linalg.Vectors
    covariances: linalg.Matrices


def log_likelihood(program: SizedProgram, params: Params, chunk: Chunk) -> Float[Array, " case"]:
    if program.layout.is_chain:
        return _forward(*_chain(program, params, chunk))[0] + chunk.constants
    return jax.nn.logsumexp(effects(program, params, chunk).log_joint, 0)


def predict(
    program: SizedProgram, params: Params, chunk: Chunk, with_means: bool
) -> tuple[Array, Float[Array, "case cls"], ByState, Array]:
    """The log-likelihood, the classes' and the states' probabilities, and if asked for the (wave,
    response, case) expectations of the answers."""
    means: Any = np.zeros((program.n_states, 0, len(chunk.weights)))
    if program.layout.is_chain:
        value, states, _ = chain_posterior(program, params, chunk)
    else:
        log_joint, means, _ = effects(program, params, chunk)
        value = jax.nn.logsumexp(log_joint, 0)
        states = jnp.broadcast_to(jnp.exp(log_joint - value), (len(chunk.cases), *log_joint.shape))
    if not with_means:
        return value, states[0].T, states, states[:, :1]

    def of_row(side: Side, features: Array, values: Array, answered: Array, own: Array) -> Array:
        def of_state(state: Any, standard: Array) -> Array:
            latents = {"class": state, "state": state, "random_effects": standard}
            fns = program.distributions(params, latents, side)
            return program.expectations(fns, values, answered)

        return jax.vmap(of_state)(np.arange(program.n_states), own)

    expected = _over_rows(of_row, chunk, jnp.broadcast_to(means, (len(states), *means.shape)))
    return value, states[0].T, states, (states[:, :, None] * expected).sum(1)


def draw(program: SizedProgram, params: Params, key: Array, chunk: Chunk) -> Params:
    """(wave, size, case): the latent variables, drawn together given each case's answers."""
    if program.layout.is_chain:
        first, transitions, logs = _chain(program, params, chunk)
        filtered, keys = _forward(first, transitions, logs)[1], jax.random.split(key, len(logs))

        def back(later: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
            probs, moves, key = step
            chances = probs * (moves * (later == np.arange(len(probs))[:, None])).sum(1)
            return (jax.random.categorical(key, jnp.log(chances), 0),) * 2

        last = jax.random.categorical(keys[-1], jnp.log(filtered[-1]), 0)
        states = jax.lax.scan(back, last, (filtered[:-1], transitions, keys[:-1]), reverse=True)[1]
        return {"state": jnp.vstack([states, last])[:, None]}
    (log_joint, means, covariances), keys = effects(program, params, chunk), jax.random.split(key)
    found = {"class": jax.random.categorical(keys[0], log_joint, 0)[None]}
    if means.size:
        noise = jax.random.normal(keys[1], means.shape)
        drawn = means + linalg.apply(linalg.cholesky(covariances), noise)
        found["random_effects"] = jnp.take_along_axis(drawn, found["class"][None], 0)[0]
    return {name: jnp.broadcast_to(v, (len(chunk.cases), *v.shape)) for name, v in found.items()}


def simulate_states(
    program: SizedProgram, params: Params, key: Array, first: Array, cases: Array, side: Side
) -> Array:
    """(row,): from each case's `first` state on, through the waves that it missed too."""
    shape, waves = (program.layout.n_situations or 1, len(first)), side["situation"]
    rows = jnp.full(shape, -1).at[waves, cases].set(jnp.arange(len(cases)))
    rows = jnp.maximum(jax.lax.cummax(rows), jnp.searchsorted(cases, jnp.arange(len(first))))

    def step(previous: Array, wave: tuple[Array, ...]) -> tuple[Array, Array]:
        number, own, key = wave
        given = {name: v[own] for name, v in side.items()} | {"situation": 0 * own + number}
        given["previous"] = previous
        logs = jax.vmap(partial(program.log_probs, "state", params, {}))(given)
        return (jax.random.categorical(key, logs).astype(previous.dtype),) * 2

    later = jnp.arange(1, shape[0]), rows[1:], jax.random.split(key, shape[0] - 1)
    return jnp.vstack([first, jax.lax.scan(step, first, later)[1]])[waves, cases]


# A chain of states.


def chain_posterior(
    program: SizedProgram, params: Params, chunk: Chunk
) -> tuple[Array, ByState, Float[Array, "step state state"]]:
    """The log-likelihood, the states' probabilities, and the weighted numbers of cases that make
    each move. Those are derivatives of the first, so the backward pass is JAX's own."""
    first, transitions, logs = _chain(program, params, chunk)
    value, pull_back = jax.vjp(lambda *own: _forward(first, *own)[0], transitions, logs)
    moves = (transitions * pull_back(chunk.weights.astype(value.dtype))[0]).sum(-1)
    return value + chunk.constants, pull_back(jnp.ones_like(value))[1], moves


def _chain(
    program: SizedProgram, params: Params, chunk: Chunk
) -> tuple[Array, Transitions, ByState]:
    """The first state's probabilities, the transitions, and log p(row | state)."""

    def densities(side: Side, features: Array, values: Array, answered: Array) -> Array:
        def of_state(fns: Distributions) -> tuple[Array, Array]:
            others = (site for site in program.outline.observed if not site.is_tabulated)
            terms = (observed.log_prob(site, fns[site.name], values, answered) for site in others)
            return program.table_row(fns, 0.0, len(features)), sum(terms, jnp.zeros(()))

        table, besides = program.in_each_state(params, side, of_state)
        return table @ features.astype(table.dtype) + besides

    def moves(side: Side, *_: Array) -> Array:
        def from_state(previous: Any) -> Array:
            return program.log_probs("state", params, {}, side | {"previous": previous})

        return jnp.exp(jax.vmap(from_state)(np.arange(program.n_states)))

    later = chunk
    if program.varies_by_row("state") <= {"situation", "previous"}:  # one case stands for all
        side = {name: v if name == "situation" else v[:, :1] for name, v in chunk.side.items()}
        later = Chunk._make([*(part[..., :1] for part in chunk[:3]), side, *chunk[4:]])
    first = jnp.exp(program.class_log_probs(params, chunk.case_side))
    return first, _over_rows(moves, later)[1:], _over_rows(densities, chunk)


def _forward(first: Array, transitions: Transitions, logs: ByState) -> tuple[Array, ByState]:
    """The log-likelihood, and the states' probabilities given the waves so far."""
    tops = peak(logs.mT).mT
    scaled, least = jnp.exp(logs - tops), jnp.finfo(logs.dtype).tiny ** 0.5

    def weigh(prior: Any, densities: Array) -> tuple[Array, tuple[Array, Array]]:
        total = (joint := prior * densities + least).sum(0)
        return joint / total, (joint / total, total)

    def step(probs: Array, wave: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        return weigh(sum(own * row for own, row in zip(probs, wave[0], strict=True)), wave[1])

    start, (_, total) = weigh(first, scaled[0])
    filtered, totals = jax.lax.scan(step, start, (transitions, scaled[1:]))[1]
    value = jnp.log(total) + jnp.log(totals).sum(0) + tops.sum((0, 1))
    return value, jnp.concatenate([start[None], filtered])


# Normal random effects.


def effects(program: SizedProgram, params: Params, chunk: Chunk) -> Effects:
    size, (site,) = program.outline.latents.get("random_effects", 0), program.outline.observed

    def of_row(side: Side, features: Array, values: Array, answered: Array) -> tuple[Array, ...]:
        def normal(member: Array, standard: Array) -> tuple[Array, tuple[Array, Array]]:
            fn = program.distributions(params, {"class": member, "random_effects": standard}, side)
            mean, scale = (site.flat(own)[0] for own in (fn[site.name].loc, fn[site.name].scale))
            return mean, (mean, scale)

        def of_class(member: Any) -> tuple[Array, ...]:
            slopes, (mean, scale) = jax.jacfwd(normal, 1, has_aux=True)(member, jnp.zeros(size))
            return slopes, values[0] - mean, answered[0] * scale**-2, answered[0] * jnp.log(scale)

        return jax.vmap(of_class)(np.arange(program.n_classes))

    slopes, errors, precisions, log_scales = _over_rows(of_row, chunk)
    weighted = slopes * precisions[:, :, None]
    information = (weighted[:, :, None] * slopes[:, :, :, None]).sum(0)
    pull = (weighted * errors[:, :, None]).sum(0)
    covariances, log_precision = linalg.invert(information + np.eye(size)[..., None])
    means = linalg.apply(covariances, pull)
    squares = (precisions * errors**2 + 2 * log_scales).sum(0) - (means * pull).sum(1)
    squares += log_precision + np.log(2 * np.pi) * chunk.answered.sum((0, 1))
    log_joint = program.class_log_probs(params, chunk.case_side) - squares / 2
    return Effects(log_joint + chunk.constants, means, covariances)


def _over_rows(function: Callable[..., Any], chunk: Chunk, *others: Array) -> Any:
    """(wave, ..., case): a `function` of one row's side data, features, values and answered."""
    of_side = {name: None if name == "situation" else 0 for name in chunk.side}
    of_wave = jax.vmap(function, (of_side, *[-1] * (3 + len(others))), -1)
    return jax.vmap(of_wave)(chunk.side, *chunk[:3], *others)
