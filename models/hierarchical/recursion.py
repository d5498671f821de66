"""The upward-downward recursion: the sum over classes and states, in time linear in the rows.

Given its class, a case's rows are independent. The upward pass sums each row over its states,
multiplies a case's rows, and sums over the classes; the downward pass gives the posteriors.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models.chunks import chunk_sum, with_gradient
from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Params
from latentzoo.models.hierarchical.family import HierarchicalFamily
from latentzoo.models.hierarchical.panel import Chunk, Panel
from latentzoo.models.linalg import product
from latentzoo.models.placement import PLACEMENT, fetch

Densities = Float[Array, "block state slot"]


class Upward(NamedTuple):
    log_joint: Float[Array, "case cls"]
    state_probs: Float[Array, "block cls state"] | None  # None if a case's state is its class
    scaled: Densities  # p(row | state), over its greatest value
    mixed: Float[Array, "block cls slot"]  # p(row | class), on that scale


class Posterior(NamedTuple):
    log_likelihood: Float[Array, " case"]
    classes: Float[Array, "case cls"]
    states: Densities
    transitions: Float[Array, "block cls state"] | None  # the rows' expected, weighted numbers


def densities(family: HierarchicalFamily, params: Params, chunk: Chunk) -> Densities:
    predictors = family.predictors(params, chunk.situations, chunk.mean_covariates)
    return family.emissions.log_density(predictors, family.covariances(params), chunk.answers)


def upward(family: HierarchicalFamily, params: Params, chunk: Chunk, logs: Densities) -> Upward:
    state_probs, scaled, mixed = None, logs, logs
    if not family.fixed_membership:
        state_probs = family.state_probs(params, chunk.situations, chunk.state_covariates)
        peak = jax.lax.stop_gradient(logs.max(1, keepdims=True))
        scaled = jnp.exp(logs - peak)
        mixed = product(state_probs, scaled) + jnp.finfo(logs.dtype).tiny
        logs = jnp.log(mixed) + peak
    totals = jnp.zeros((len(chunk.weights), family.n_classes)).at[chunk.cases].add(logs.mT)
    log_joint = family.log_weights(params, chunk.class_covariates) + totals
    return Upward(log_joint + chunk.constants[:, None], state_probs, scaled, mixed)


def posterior(
    family: HierarchicalFamily, params: Params, chunk: Chunk, logs: Densities
) -> Posterior:
    log_joint, state_probs, scaled, mixed = upward(family, params, chunk, logs)
    log_likelihood = jax.nn.logsumexp(log_joint, 1)
    classes = jnp.exp(log_joint - log_likelihood[:, None])
    of_rows = classes[chunk.cases].mT
    if state_probs is None:
        return Posterior(log_likelihood, classes, of_rows, None)
    ratios = of_rows / mixed
    transitions = state_probs * ((ratios * chunk.weights[chunk.cases][:, None]) @ scaled.mT)
    return Posterior(log_likelihood, classes, scaled * product(state_probs.mT, ratios), transitions)


def case_log_likelihood(
    family: HierarchicalFamily, params: Params, chunk: Chunk
) -> Float[Array, " case"]:
    log_joint = upward(family, params, chunk, densities(family, params, chunk)).log_joint
    return jax.nn.logsumexp(log_joint, 1)


def total(family: HierarchicalFamily, params: Params, chunks: Chunk) -> Array:
    """The weighted log-likelihood, with the memory of one chunk."""
    return chunk_sum(with_gradient(partial(case_log_likelihood, family)), params, chunks)


class CaseLikelihood(NamedTuple):
    """The `Likelihood` of rows that are nested in cases."""

    chunks: Chunk
    numbers: AnyArray  # (chunk, case): of the cases in the data, and 0 for any spare one

    @classmethod
    def of(cls, panel: Panel) -> "CaseLikelihood":
        numbers = np.zeros(panel.chunks.weights.shape, np.int32)
        numbers.flat[panel.cases] = np.arange(len(panel.cases))
        return PLACEMENT.get().place(cls(panel.chunks, numbers))

    def __call__(self, family: HierarchicalFamily, params: Params) -> Array:
        return total(family, params, self.chunks)

    @property
    def size(self) -> float:
        return float(fetch(self.chunks.weights).sum(dtype=float))

    def cost(self, family: HierarchicalFamily) -> float:
        width = family.n_states * (family.emissions.n_terms + family.n_classes + 4)
        return 5e4 + 8 * self.chunks.cases.size * width

    def scaled(self, factors: np.ndarray) -> "CaseLikelihood":
        weights = fetch(self.chunks.weights) * factors[fetch(self.numbers)]
        return self._replace(chunks=self.chunks._replace(weights=PLACEMENT.get().place(weights)))
