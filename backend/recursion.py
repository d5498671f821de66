"""The upward-downward recursion: the sum over classes and states, in time linear in the rows.

Given its class, a case's rows are independent. The upward pass sums each row over its states,
multiplies a case's rows, and sums over the classes; the downward pass gives the posteriors.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import observed, sequences
from latentzoo.backend.chunks import chunk_sum, with_gradient
from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.kernel import BYTES_PER_CELL
from latentzoo.backend.layout import Side
from latentzoo.backend.linalg import product
from latentzoo.backend.panel import Chunk, Panel
from latentzoo.backend.placement import PLACEMENT, fetch
from latentzoo.backend.reader import Distributions, SizedProgram

Densities = Float[Array, "group state slot"]


class Upward(NamedTuple):
    log_joint: Float[Array, "case cls"]
    state_probs: Float[Array, "group cls state"] | None  # None if a case's state is its class
    scaled: Densities  # p(row | state), over its greatest value
    mixed: Float[Array, "group cls slot"]  # p(row | class), on that scale


class Posterior(NamedTuple):
    log_likelihood: Float[Array, " case"]
    classes: Float[Array, "case cls"]
    states: Densities
    transitions: Float[Array, "group cls state"] | None  # the rows' expected, weighted numbers


def densities(
    program: SizedProgram, params: Params, chunk: Chunk, by_group: Params | None = None
) -> Densities:
    """log p(row | state). Any parameters `by_group` have a first axis of groups."""

    def of_group(own: Params, side: Side, features: Array, values: Array, answered: Any) -> Array:
        def of_state(fns: Distributions) -> tuple[Array, Array]:
            besides = jnp.zeros(values.shape[1])
            for site in program.outline.observed:
                if not site.is_tabulated:
                    # A group's rows lack the same measured values.
                    alike = answered is None or program.layout.is_measured[site.columns].all()
                    asked = answered[:, 0] if alike and answered is not None else answered
                    of_slot = partial(observed.log_prob, site, fns[site.name])
                    besides += jax.vmap(of_slot, (1, None if alike else 1))(values, asked)
            return program.table_row(fns, 0.0, len(features)), besides

        table, besides = program.in_each_state(params | own, side, of_state)
        return table @ features.astype(table.dtype) + besides

    return jax.vmap(of_group)(by_group or {}, chunk.side, *chunk[:3])


def expectations(
    program: SizedProgram, params: Params, chunk: Chunk
) -> Float[Array, "group state response slot"]:
    """The probabilities and means of the answers, given the state and the rest of the row."""

    def of_group(side: Side, values: Array, answered: Any) -> Array:
        def of_state(fns: Distributions) -> Array:
            return jax.vmap(partial(program.expectations, fns), 1, 1)(values, answered)

        return program.in_each_state(params, side, of_state)

    return jax.vmap(of_group)(chunk.side, chunk.values, chunk.answered)


def state_probs(
    program: SizedProgram, params: Params, side: Side
) -> Float[Array, "group cls state"]:
    def log_probs(member: Any, own: Side) -> Array:
        return program.log_probs("state", params, {"class": member}, own)

    of_group = partial(jax.vmap(log_probs, (0, None)), np.arange(program.n_classes))
    probs = jnp.exp(jax.vmap(of_group)(side))
    if len(latents := program.state_latents) > 1:  # each class has states of its own
        in_class = latents["class"] == np.arange(program.n_classes)[:, None]
        return probs[..., latents["state"]] * in_class
    return probs


def simulate(
    program: SizedProgram, params: Params, key: Array, cases: Array, side: Side, case_side: Side
) -> Float[Array, "row item"]:
    """Complete rows, in the program's units. Each case's class is drawn once for all its rows."""
    (first, second), n_cases = jax.random.split(key), len(case_side["class_covariates"])
    logits = program.class_log_probs(params, case_side).T
    classes = jax.random.categorical(first, logits, shape=(n_cases,))
    keys, latents = jax.random.split(second, len(cases)), {"class": classes[cases]}
    if size := program.outline.latents.get("random_effects"):
        effects = jax.random.normal(jax.random.fold_in(first, 1), (n_cases, size))
        latents["random_effects"] = effects[cases]
    if program.layout.is_chain:
        given = jax.random.fold_in(first, 1), classes, cases, side
        latents["state"] = sequences.simulate_states(program, params, *given)
    return jax.vmap(partial(program.simulate, params))(keys, latents, side)


def upward(program: SizedProgram, params: Params, chunk: Chunk, logs: Densities) -> Upward:
    probs, scaled, mixed = None, logs, logs
    if "state" in program.outline.latents:
        probs = state_probs(program, params, chunk.side)
        peak = jax.lax.stop_gradient(logs.max(1, keepdims=True))
        scaled = jnp.exp(logs - peak)
        mixed = product(probs, scaled) + jnp.finfo(logs.dtype).tiny
        logs = jnp.log(mixed) + peak
    if chunk.within is not None:
        logs = logs * chunk.within[:, None]
    totals = jnp.zeros((len(chunk.weights), program.n_classes)).at[chunk.cases].add(logs.mT)
    log_joint = program.class_log_probs(params, chunk.case_side).T + totals
    return Upward(log_joint + chunk.constants[:, None], probs, scaled, mixed)


def posterior(program: SizedProgram, params: Params, chunk: Chunk, logs: Densities) -> Posterior:
    log_joint, probs, scaled, mixed = upward(program, params, chunk, logs)
    log_likelihood = jax.nn.logsumexp(log_joint, 1)
    classes = jnp.exp(log_joint - log_likelihood[:, None])
    of_rows = classes[chunk.cases].mT
    if probs is None:
        return Posterior(log_likelihood, classes, of_rows, None)
    ratios = of_rows / mixed
    transitions = probs * ((ratios * chunk.row_weights) @ scaled.mT)
    return Posterior(log_likelihood, classes, scaled * product(probs.mT, ratios), transitions)


def predict(
    program: SizedProgram, params: Params, chunk: Chunk, with_means: bool
) -> tuple[Array, ...]:
    """The log-likelihood, the probabilities of the classes and of the `state_latents`, and if asked
    for the expectations of the answers."""
    if program.layout.in_waves:
        return sequences.predict(program, params, chunk, with_means)
    value, classes, states, _ = posterior(program, params, chunk, densities(program, params, chunk))
    if not with_means:
        return value, classes, states, states[:, :1]
    means = (states[:, :, None] * expectations(program, params, chunk)).sum(1)
    return value, classes, states, means


def case_log_likelihood(
    program: SizedProgram, params: Params, chunk: Chunk
) -> Float[Array, " case"]:
    if program.layout.in_waves:
        return sequences.log_likelihood(program, params, chunk)
    log_joint = upward(program, params, chunk, densities(program, params, chunk)).log_joint
    return jax.nn.logsumexp(log_joint, 1)


class CaseLikelihood(NamedTuple):
    """The `Likelihood` of rows that are nested in cases."""

    chunks: Chunk
    numbers: AnyArray  # (chunk, case): of the cases in the data, and 0 for any spare one

    @classmethod
    def of(cls, panel: Panel) -> "CaseLikelihood":
        numbers = np.zeros(panel.chunks.weights.shape, np.int32)
        numbers.flat[panel.cases] = np.arange(len(panel.cases))
        return PLACEMENT.get().place(cls(panel.chunks, numbers))

    def __call__(self, program: SizedProgram, params: Params) -> Array:
        """The weighted log-likelihood, with the memory of one chunk."""
        return chunk_sum(with_gradient(partial(case_log_likelihood, program)), params, self.chunks)

    @property
    def size(self) -> float:
        return float(fetch(self.chunks.weights).sum(dtype=float))

    def cost(self, program: SizedProgram) -> float:
        return 5e4 + 8 * self.chunks.cases.size * self._cells(program)

    def memory(self, program: SizedProgram) -> float:
        return BYTES_PER_CELL * self.chunks.cases.shape[1] * self._cells(program)

    def _cells(self, program: SizedProgram) -> int:
        """Return about how many numbers a row takes."""
        n_terms = program.layout.n_logits + program.layout.measured.size
        return program.n_states * (n_terms + program.n_classes + 4)

    def scaled(self, factors: np.ndarray) -> "CaseLikelihood":
        weights = fetch(self.chunks.weights) * factors[fetch(self.numbers)]
        return self._replace(chunks=self.chunks._replace(weights=PLACEMENT.get().place(weights)))
