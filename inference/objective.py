"""The function that the optimiser climbs: a likelihood, a bound or a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from latentzoo.inference.lbfgs import Evaluation, maximise
from latentzoo.inference.problem import Run
from latentzoo.inference.runtime import parallel_map
from latentzoo.models import marginal
from latentzoo.models.family import RESTART_FLOOR, Family, Params
from latentzoo.models.kernel import Rows
from latentzoo.models.marginal import Bound
from latentzoo.models.quadrature import Rule


@dataclass(frozen=True)
class Objective:
    """The log-likelihood under one rule, as a function of the family's free coordinates."""

    family: Family
    rule: Rule | Bound
    chunks: Rows
    with_prior: bool

    @classmethod
    def of(
        cls, family: Family, rule: Rule | Bound, rows: Rows, with_prior: bool = False
    ) -> "Objective":
        return cls(family, jax.device_put(rule), marginal.chunked(family, rule, rows), with_prior)

    def scaled(self, factors: np.ndarray) -> "Objective":
        """The same rows, with their weights multiplied by `factors`."""
        return replace(self, chunks=self.chunks.scaled(factors))

    def __call__(self, free: np.ndarray) -> Evaluation:
        packed = np.asarray(_evaluate(self.family, self.with_prior, free, self.rule, self.chunks))
        return Evaluation(float(packed[0]), packed[1 : len(free) + 1], packed[len(free) + 1 :])

    def climb(
        self, params: Params, steps: int, tolerance: float, floor: float = RESTART_FLOOR
    ) -> Run:
        summit = maximise(self, self.family.to_free(params, floor), steps, tolerance)
        return Run(self.family.from_free(summit.point), *summit[1:])


def unconstrain(family: Family, params: Params) -> Params:
    """The family's sample sites, on the real line where NumPyro samples them."""
    return unconstrain_fn(family.sample_parameters, (), {}, family.sites(params))


def constrain(family: Family, unconstrained: Params) -> Params:
    """The inverse of `unconstrain`."""
    return with_sites(family, constrain_fn(family.sample_parameters, (), {}, unconstrained))


def with_sites(family: Family, sites: Params) -> Params:
    """The parameters that these values of the sample sites give."""
    with handlers.block(), handlers.substitute(data=sites):
        return family.sample_parameters()


def log_prior(family: Family, unconstrained: Params) -> Array:
    return -potential_energy(family.sample_parameters, (), {}, unconstrained)


def hessian(
    gradient: Callable[[np.ndarray], np.ndarray], point: np.ndarray, step: float = 1e-5
) -> np.ndarray:
    """Central differences of an exact gradient, which need no further compilation or memory."""

    def column(axis: int) -> np.ndarray:
        shift = step * np.eye(1, len(point), axis)[0]
        return (gradient(point + shift) - gradient(point - shift)) / (2 * step)

    columns = np.array(parallel_map(column, range(len(point))))
    return (columns + columns.T) / 2


@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(
    family: Family, with_prior: bool, free: Array, rule: Rule | Bound, chunks: Rows
) -> Array:
    def objective(free: Array) -> Array:
        params = family.from_free(free)
        value = marginal.log_likelihood(family, rule, params, chunks)
        return value + log_prior(family, unconstrain(family, params)) if with_prior else value

    value, gradient = jax.value_and_grad(objective)(free)
    information = chunks.weights.sum() * family.information(free) + (4 if with_prior else 0.1)
    return jnp.concatenate([value[None], gradient, information])
