"""The upward-downward recursion: the sum over classes and states, in time linear in the rows.

Given its class, a case's rows are independent. The upward pass sums each row over its states,
multiplies a case's rows, and sums over the classes; the downward pass gives the posteriors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models import kernel
from latentzoo.models.family import Params
from latentzoo.models.hierarchical.family import HierarchicalFamily
from latentzoo.models.hierarchical.panel import Chunk, Panel
from latentzoo.models.linalg import product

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

    def term(these: Params, chunk: Chunk) -> Array:
        return chunk.weights @ case_log_likelihood(family, these, chunk)

    return kernel.chunk_sum(jax.value_and_grad(term), params, chunks)


class CaseLikelihood(NamedTuple):
    chunks: Chunk
    places: Array  # of the cases

    @classmethod
    def of(cls, panel: Panel) -> "CaseLikelihood":
        return cls(panel.chunks, jnp.asarray(panel.cases))

    def __call__(self, family: HierarchicalFamily, params: Params) -> Array:
        return total(family, params, self.chunks)

    @property
    def size(self) -> float:
        return float(np.asarray(self.chunks.weights).sum())

    def scaled(self, factors: np.ndarray) -> "CaseLikelihood":
        weights = np.array(self.chunks.weights)
        weights.flat[np.asarray(self.places)] *= factors
        return self._replace(chunks=self.chunks._replace(weights=jnp.asarray(weights)))
