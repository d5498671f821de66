"""What the hierarchical mixture says about cases and rows, averaged over draws."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.data.nesting import Nested
from latentzoo.inference.running.threads import stop_if_cancelled
from latentzoo.models.family import Params
from latentzoo.models.hierarchical import programs, recursion
from latentzoo.models.hierarchical.family import HierarchicalFamily
from latentzoo.models.hierarchical.panel import Chunk, Panel

_simulate = jax.jit(programs.simulate, static_argnums=0)


class Prediction(NamedTuple):
    log_likelihood: np.ndarray  # (case,)
    classes: np.ndarray  # (case, class)
    states: np.ndarray  # (row, state)
    means: np.ndarray  # (row, term) in standard units, given the case's answers; if asked for


def predict(
    family: HierarchicalFamily, draws: Sequence[Params], panel: Panel, with_means: bool = False
) -> Prediction:
    log_likelihood, totals = np.array(-np.inf), [np.array(0.0)] * 3
    for params in draws:
        stop_if_cancelled()
        terms, *parts = map(np.asarray, _posterior(family, with_means, params, panel.chunks))
        log_likelihood = np.logaddexp(log_likelihood, terms)
        totals = [total + part / len(draws) for total, part in zip(totals, parts, strict=True)]
    return Prediction(
        panel.by_case(log_likelihood) - np.log(len(draws)),
        panel.by_case(totals[0]),
        panel.by_row(totals[1]),
        panel.by_row(totals[2]),
    )


def simulate(family: HierarchicalFamily, params: Params, data: Nested, key: Array) -> np.ndarray:
    """(row, item): complete new codes for the rows of `data`, in the user's units."""
    drawn = _simulate(family, params, key, programs.Setting.of(data))
    return family.scales.restored(np.asarray(drawn))


@partial(jax.jit, static_argnums=(0, 1))
def _posterior(
    family: HierarchicalFamily, with_means: bool, params: Params, chunks: Chunk
) -> tuple[Array, ...]:
    def one(chunk: Chunk) -> tuple[Array, ...]:
        found = recursion.posterior(
            family, params, chunk, recursion.densities(family, params, chunk)
        )
        means = found.states[:, :1]
        if with_means:
            predictors = family.predictors(params, chunk.situations, chunk.mean_covariates)
            given = family.emissions.conditional_means(
                predictors, family.covariances(params), chunk.answers
            )
            means = jnp.einsum("bls,blts->bts", found.states, given)
        return found.log_likelihood, found.classes, found.states, means

    return jax.lax.map(one, chunks)
