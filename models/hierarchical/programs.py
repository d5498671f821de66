"""The hierarchical mixture's NumPyro programs: generative, and marginal."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro import handlers

from latentzoo.data.nesting import Nested
from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Params
from latentzoo.models.hierarchical.family import HierarchicalFamily
from latentzoo.models.hierarchical.panel import Panel
from latentzoo.models.hierarchical.recursion import case_log_likelihood
from latentzoo.models.programs import Codes, predicting, refuse_weights, weighting

_ENUMERATED = {"enumerate": "parallel"}


class Setting(NamedTuple):
    """All that the model takes as given about the rows and the cases."""

    cases: AnyArray
    situations: AnyArray
    state_covariates: AnyArray
    mean_covariates: AnyArray
    class_covariates: AnyArray

    @classmethod
    def of(cls, data: Nested) -> "Setting":
        numbers = data.cases.astype(np.int32), data.situations.astype(np.int32)
        return cls(*numbers, data.state_covariates, data.mean_covariates, data.class_covariates)


class StateAnswers(Codes):
    """The distribution of a row's codes given its state. Continuous items are in user units."""

    pytree_data_fields = ("predictors", "covariances", "states")
    pytree_aux_fields = ("family", "gaps")

    def __init__(
        self,
        family: HierarchicalFamily,
        gaps: bool,
        predictors: Float[Array, "... state term"],
        covariances: Array | None,
        states: Array,
    ) -> None:
        self.family, self.gaps, self.states = family, gaps, states
        self.predictors, self.covariances = predictors, covariances
        shape = jnp.broadcast_shapes(states.shape, predictors.shape[:-2])
        super().__init__(shape, (len(family.coding.sizes),))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        states = jnp.broadcast_to(self.states, sample_shape + self.batch_shape)
        drawn = _draw(self.family, key, self.predictors, self.covariances, states)
        return self.family.scales.restored(drawn)

    def log_prob(self, value: Array) -> Array:
        emissions, scales, shape = self.family.emissions, self.family.scales, value.shape[:-1]
        codes = scales.standardised(value).reshape(-1, 1, value.shape[-1])
        answers = emissions.answers(codes, self.gaps)
        predictors = jnp.broadcast_to(self.predictors, shape + self.predictors.shape[-2:])
        logs = emissions.log_density(jax.lax.collapse(predictors, 0, -2), self.covariances, answers)
        logs = logs[..., 0] + emissions.log_constants(answers, scales.spreads)
        return logs[np.arange(len(logs)).reshape(shape), self.states]


def joint_program(family: HierarchicalFamily, data: Nested) -> Callable[[], None]:
    """Priors; in the plate "case", its class; in the plate "situation", its state and answers.

    Plates are rectangular, so a case with fewer rows than the largest is padded and masked.
    """
    refuse_weights(data.weights)
    slots, sizes = np.arange(data.sizes.max()), data.sizes[:, None]
    rows = data.firsts[:, None] + np.minimum(slots, sizes - 1)
    setting, gaps = Setting.of(data), not family.coding.answered(data.codes).all()

    def model() -> None:
        params = family.sample_parameters()
        log_weights, state_probs, predictors = _distributions(family, params, setting)
        with numpyro.plate("case", len(rows), dim=-2):
            prior = dist.Categorical(logits=log_weights[:, None])
            states = classes = numpyro.sample("class", prior, infer=_ENUMERATED)
            with numpyro.plate("situation", len(slots), dim=-1):
                if not family.fixed_membership:
                    prior = dist.Categorical(state_probs[rows, classes])
                    states = numpyro.sample("state", prior, infer=_ENUMERATED)
                given = predictors[rows], family.covariances(params), states
                observed = None if predicting() else jnp.asarray(data.codes[rows])
                with handlers.mask(mask=slots < sizes):
                    numpyro.sample("responses", StateAnswers(family, gaps, *given), obs=observed)

    return model


def marginal_program(family: HierarchicalFamily, data: Nested) -> Callable[[], None]:
    """Priors, then a factor for each case; under `Predictive`, the (row, item) codes instead."""
    with jax.enable_x64(True):
        panel = Panel.of(family, data)
    appearance = data.appearance
    weighted = weighting(data.weights[appearance])

    def model() -> None:
        params = family.sample_parameters()
        if predicting():
            drawn = simulate(family, params, numpyro.prng_key(), Setting.of(data))
            numpyro.deterministic("responses", data.unsorted(family.scales.restored(drawn)))
            return
        # Fresh copies: JAX ties an array that it has traced to the precision of that trace.
        chunks = jax.tree.map(np.copy, panel.chunks)
        # Recomputing a chunk for the gradient is quicker than keeping what all of them left.
        of_chunk = jax.checkpoint(partial(case_log_likelihood, family, params), prevent_cse=False)
        terms = jax.lax.map(of_chunk, chunks)
        with numpyro.plate("case", len(appearance)), weighted():
            numpyro.factor("responses", terms.ravel()[panel.cases[appearance]])

    return model


def simulate(
    family: HierarchicalFamily, params: Params, key: Array, setting: Setting
) -> Float[Array, "row item"]:
    """Complete rows, in standard units."""
    keys = jax.random.split(key, 3)
    log_weights, state_probs, predictors = _distributions(family, params, setting)
    classes = jax.random.categorical(keys[0], log_weights)[setting.cases]
    states = jax.random.categorical(keys[1], jnp.log(_pick(state_probs, classes)))
    return _draw(family, keys[2], predictors, family.covariances(params), states)


def _distributions(
    family: HierarchicalFamily, params: Params, setting: Setting
) -> tuple[Array, Array, Array]:
    return (
        family.log_weights(params, setting.class_covariates),
        family.state_probs(params, setting.situations, setting.state_covariates),
        family.predictors(params, setting.situations, setting.mean_covariates),
    )


def _draw(
    family: HierarchicalFamily,
    key: Array,
    predictors: Array,
    covariances: Array | None,
    states: Array,
) -> Array:
    factors = None if covariances is None else jnp.linalg.cholesky(covariances)[states]
    return family.emissions.sample(key, _pick(predictors, states), factors)


def _pick(options: Float[Array, "... option value"], chosen: Array) -> Float[Array, "... value"]:
    options = jnp.broadcast_to(options, chosen.shape + options.shape[-2:])
    return jnp.take_along_axis(options, chosen[..., None, None], -2)[..., 0, :]
