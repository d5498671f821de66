"""The function that the optimiser climbs: a likelihood, a bound or a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from latentzoo.inference.lbfgs import Evaluation, maximise
from latentzoo.inference.problem import Likelihood, Run
from latentzoo.inference.runtime import parallel_map
from latentzoo.models.family import RESTART_FLOOR, BaseFamily, Family, Params
from latentzoo.models.kernel import Rows
from latentzoo.models.marginal import Bound, RowLikelihood
from latentzoo.models.quadrature import Rule


@dataclass(frozen=True)
class Objective:
    """A log-likelihood as a function of the family's free coordinates."""

    family: BaseFamily
    likelihood: Likelihood
    with_prior: bool = False

    @classmethod
    def of(
        cls, family: Family, rule: Rule | Bound, rows: Rows, with_prior: bool = False
    ) -> "Objective":
        return cls(family, RowLikelihood.of(family, rule, rows), with_prior)

    def scaled(self, factors: np.ndarray) -> "Objective":
        return replace(self, likelihood=self.likelihood.scaled(factors))

    @cached_property
    def _size(self) -> float:
        return self.likelihood.size

    def __call__(self, free: np.ndarray) -> Evaluation:
        family = self.family
        value, gradient = _likelihood(family.widest, family.from_free(free), self.likelihood)
        packed = np.asarray(
            _in_free_coordinates(family, self.with_prior, free, value, gradient, self._size)
        )
        return Evaluation(float(packed[0]), packed[1 : len(free) + 1], packed[len(free) + 1 :])

    def climb(
        self, params: Params, steps: int, tolerance: float, floor: float = RESTART_FLOOR
    ) -> Run:
        summit = maximise(self, self.family.to_free(params, floor), steps, tolerance)
        run = Run(self.family.from_free(summit.point), *summit[1:])
        collapsed = not self.with_prior and self.family.has_collapsed(run.params)
        return run._replace(value=-np.inf, converged=True) if collapsed else run


def unconstrain(family: BaseFamily, params: Params) -> Params:
    """The family's sample sites, on the real line where NumPyro samples them."""
    return unconstrain_fn(family.sample_parameters, (), {}, family.sites(params))


def constrain(family: BaseFamily, unconstrained: Params) -> Params:
    """The inverse of `unconstrain`."""
    return with_sites(family, constrain_fn(family.sample_parameters, (), {}, unconstrained))


def with_sites(family: BaseFamily, sites: Params) -> Params:
    """The parameters that these values of the sample sites give."""
    with handlers.block(), handlers.substitute(data=sites):
        return family.sample_parameters()


def log_prior(family: BaseFamily, unconstrained: Params) -> Array:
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


@partial(jax.jit, static_argnums=0)
def _likelihood(family: BaseFamily, params: Params, likelihood: Likelihood) -> tuple[Array, Params]:
    return jax.value_and_grad(partial(likelihood, family))(params)


@partial(jax.jit, static_argnums=(0, 1))
def _in_free_coordinates(
    family: BaseFamily, with_prior: bool, free: Array, value: Array, gradient: Params, size: float
) -> Array:
    """The chain rule and the prior or penalty, compiled apart for finer rules to reuse."""

    def besides(free: Array) -> tuple[Params, Array]:
        params = family.from_free(free)
        if not with_prior:
            return params, -size * jnp.asarray(family.penalty(params))
        sites = unconstrain_fn(family.sample_parameters, (), {}, family.sites_at(free))
        return params, log_prior(family, sites)

    (_, extra), pull_back = jax.vjp(besides, free)
    information = size * family.information(free) + (4 if with_prior else 0.1)
    slope = pull_back((gradient, jnp.ones_like(extra)))[0]
    return jnp.concatenate([(value + extra)[None], slope, information])
