"""The function that the optimiser climbs: a likelihood, a bound or a posterior."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from latentzoo.inference.alignment import stack
from latentzoo.inference.climbing import Climber
from latentzoo.inference.lbfgs import Evaluation, maximise_all
from latentzoo.inference.problem import Likelihood, Run
from latentzoo.inference.running.checkpoints import Slot
from latentzoo.inference.running.lanes import Job, Lanes, Step
from latentzoo.inference.running.threads import parallel_map
from latentzoo.models.family import RESTART_FLOOR, BaseFamily, Params
from latentzoo.models.placement import rounding


@dataclass(frozen=True)
class Objective(Climber):
    """A log-likelihood as a function of the family's free coordinates, which L-BFGS climbs.

    With traits, the chain rule is compiled apart from the likelihood: every rule then shares the
    one, and every family with the same `widest` the other.
    """

    family: BaseFamily
    likelihood: Likelihood
    with_prior: bool = False
    floor: float = RESTART_FLOOR

    def scaled(self, factors: np.ndarray) -> "Objective":
        return replace(self, likelihood=self.likelihood.scaled(factors))

    @cached_property
    def step(self) -> Step:
        family, cost = self.family, self.likelihood.cost(self.family)
        if family.n_traits:
            return Step(_likelihood, (family.widest,), self.likelihood, cost)
        return Step(_evaluation, (family, self.with_prior), self.likelihood, cost)

    @property
    def kind(self) -> Hashable:
        return self.family, self.with_prior

    def __call__(self, free: np.ndarray) -> Evaluation:
        value, *rest = self._evaluate(self._lanes, [self._size], free[None], np.zeros(1, int))
        return Evaluation(float(value[0]), *(part[0] for part in rest))

    def run(self, jobs: list[Job], lanes: Lanes, slot: Slot) -> list[Run]:
        params, steps, tolerances = zip(*(job.start for job in jobs), strict=True)
        points = np.stack([self.family.to_free(one, self.floor) for one in params])
        evaluate = partial(self._evaluate, lanes, [job.runner._size for job in jobs])
        limits = np.array(steps), np.array(tolerances)
        runs = []
        for job, summit in zip(
            jobs, maximise_all(evaluate, points, *limits, rounding(), slot), strict=True
        ):
            run = Run(self.family.from_free(summit.point), *summit[1:])
            collapsed = not self.with_prior and self.family.has_collapsed(run.params)
            runs.append(run._replace(value=-np.inf, converged=True) if collapsed else run)
            job.report(1)
        return runs

    @cached_property
    def _lanes(self) -> Lanes:
        return Lanes.of(self.step)

    @cached_property
    def _size(self) -> float:
        return self.likelihood.size

    def _evaluate(
        self, lanes: Lanes, sizes: Sequence[float], points: np.ndarray, which: np.ndarray
    ) -> Evaluation:
        family, state = self.family, (points, np.array(sizes)[which])
        if family.n_traits:
            found = lanes(stack([family.from_free(point) for point in points]), which)
            chain_rule = Step(_in_free_coordinates, (family, self.with_prior), None, 1)
            packed = Lanes.of(chain_rule, lanes.width)((*state, *found), 0 * which)
        else:
            packed = lanes(state, which)
        return Evaluation(packed[:, 0], *np.split(packed[:, 1:], 2, axis=1))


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


def _likelihood(family: BaseFamily, params: Params, likelihood: Likelihood) -> tuple[Array, Params]:
    return jax.value_and_grad(partial(likelihood, family))(params)


def _evaluation(
    family: BaseFamily, with_prior: bool, state: tuple, likelihood: Likelihood
) -> Array:
    found = _likelihood(family, family.from_free(state[0]), likelihood)
    return _in_free_coordinates(family, with_prior, (*state, *found), None)


def _in_free_coordinates(family: BaseFamily, with_prior: bool, state: tuple, _: None) -> Array:
    """The chain rule and the prior or penalty: the value, the gradient and the information."""
    free, size, value, gradient = state

    def besides(free: Array) -> tuple[Params, Array]:
        params = family.from_free(free)
        if not with_prior:
            return params, -size * jnp.asarray(family.penalty(params))
        sites = unconstrain_fn(family.sample_parameters, (), {}, family.sites_at(free))
        return params, log_prior(family, sites)

    (_params, extra), pull_back = jax.vjp(besides, free)
    information = size * family.information(free) + (4 if with_prior else 0.1)
    slope = pull_back((gradient, jnp.ones_like(extra)))[0]
    return jnp.concatenate([(value + extra)[None], slope, information])
