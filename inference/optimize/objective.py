"""The function that the optimiser maximises: a likelihood, a bound or a posterior."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.chunks import block_of
from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.placement import PLACEMENT, rounding
from latentzoo.backend.reading.densities import log_prior
from latentzoo.inference.draws import stack
from latentzoo.inference.lbfgs import Evaluation, many_steps, maximize_all
from latentzoo.inference.optimize.optimizer import Optimizer
from latentzoo.inference.problems.base import BaseProblem, Likelihood, Run
from latentzoo.inference.running.checkpoints import Slot
from latentzoo.inference.running.threads import parallel_map
from latentzoo.inference.running.vectorised import (
    STEPS_IN_A_RUN,
    Job,
    Step,
    Stepper,
    at_each,
    stepper_of,
)
from latentzoo.inference.tuning.base import RESTART_FLOOR, Tuning

Prior = Literal["constrained", "unconstrained"] | None
"""Which log prior to add, if any: that of the parameters, whose maximum is the MAP estimate, or
that of their unconstrained transforms, around whose maximum a sampler moves."""

_BLOCK_COST = 1e7  # the least `Likelihood.cost` of a block of rows
_MOST_BLOCKS = 32
_MANY_TABLES = 16


@dataclass(frozen=True)
class Objective(Optimizer):
    """A log-likelihood as a function of the optimiser's parameters, for L-BFGS.

    With traits, or on a long table, the likelihood and the chain rule are compiled separately. All
    quadrature rules then share the second, and programs with the same `unconstrained` the first.

    Attributes:
        scale: The scale of each parameter, which a pilot fit measures for a generic tuning.
        n_runs: About how many runs it will make, which decides whether it is compiled.
    """

    tuning: Tuning
    likelihood: Likelihood
    prior: Prior = None
    floor: float = RESTART_FLOOR
    scale: Any = 1.0
    n_runs: int = 1

    @classmethod
    def of(
        cls, problem: BaseProblem, likelihood: Likelihood, prior: Prior = None, n_runs: int = 1
    ) -> "Objective":
        scale = problem.pilot.scale if problem.tuning.is_generic else 1.0
        return cls(problem.tuning, likelihood, prior, scale=scale, n_runs=n_runs)

    def scaled(self, factors: np.ndarray) -> "Objective":
        return replace(self, likelihood=self.likelihood.scaled(factors))

    @cached_property
    def step(self) -> Step:
        if not self._loops_on_device:
            return self._one_evaluation
        static = self.tuning, self.prior, rounding()
        return self._one_evaluation._replace(function=_many_steps, static=static)

    @cached_property
    def _one_evaluation(self) -> Step:
        cost = self.likelihood.cost(program := self.tuning.program)
        example, count = (np.zeros(self.tuning.n_coordinates), np.zeros(())), self._n_blocks
        needs = self.likelihood, cost, self.likelihood.memory(program)
        whole = Step(_evaluation, self.kind, *needs, n_runs=self.n_runs, example=example)
        apart = program.n_traits and not (self.tuning.is_generic or self._loops_on_device)
        if count == 1 and (not apart or whole.interpreter()):
            return whole
        return Step(_likelihood, (program.unconstrained, count), *needs)

    @property
    def _loops_on_device(self) -> bool:
        """Return whether to compile whole runs, which pays on an accelerator or for many tables."""
        placement = PLACEMENT.get()
        return placement.is_accelerator or (
            placement.tables >= _MANY_TABLES and self._n_blocks == 1
        )

    @cached_property
    def _n_blocks(self) -> int:
        """Return into how many blocks a CPU cuts a long table, so that each core can sum some."""
        placement, cost = PLACEMENT.get(), self.likelihood.cost(self.tuning.program)
        if placement.is_accelerator or placement.parts > 1 or cost < 4 * _BLOCK_COST:
            return 1
        most = min(cost / _BLOCK_COST, len(self.likelihood.chunks.weights) / 8, _MOST_BLOCKS)
        return 2 ** int(np.log2(max(most, 1)))

    @property
    def kind(self) -> tuple[Hashable, ...]:
        return self.tuning, self.prior

    def __call__(self, free: np.ndarray) -> Evaluation:
        value, *rest = self._evaluate(self._stepper, [self], free[None], np.zeros(1, int))
        return Evaluation(float(value[0]), *(part[0] for part in rest))

    def gradients(self, points: np.ndarray) -> np.ndarray:
        def some(part: np.ndarray) -> np.ndarray:
            return many._evaluate(stepper, [many], part, np.zeros(len(part), int)).gradient

        stepper = (many := replace(self, n_runs=len(points) // STEPS_IN_A_RUN))._stepper
        return np.vstack(parallel_map(some, np.array_split(points, -(-len(points) // 16))))

    def run(self, jobs: list[Job], stepper: Stepper, slot: Slot) -> list[Run]:
        params, steps, tolerances = zip(*(job.start for job in jobs), strict=True)
        points = np.stack([self.tuning.to_free(one, self.floor) for one in params])
        evaluate = partial(self._evaluate, stepper, objectives := [job.runner for job in jobs])
        scales = np.array([np.ravel(o.scale) for o in objectives])
        limits = np.array(steps), np.array(tolerances)

        def on_device(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            sizes = np.array([objective._size for objective in objectives])
            settings = [v[state["number"]] for v in (*limits, scales, sizes)]
            return stepper((state, *settings), state["number"])

        advance = on_device if self.step.function is _many_steps else None
        hopeless = partial(self._is_spurious, max(objective._size for objective in objectives))
        maxima = maximize_all(
            evaluate, points, *limits, rounding(), slot, scales, hopeless, advance
        )
        runs = []
        for job, maximum in zip(jobs, maxima, strict=True):
            run = Run(self.tuning.from_free(maximum.point), *maximum[1:])
            collapsed = not self.prior and self.tuning.is_spurious(run.params, job.runner._size)
            runs.append(run._replace(value=-np.inf, converged=True) if collapsed else run)
            job.report(1)
        return runs

    def _is_spurious(self, n_units: float, point: np.ndarray) -> bool:
        """Return whether a run is on its way to a spurious maximum, where it would crawl for long.
        Before a run ends, only continuous items are checked."""
        possible = self.tuning.program.layout.continuous.size > 0 and not self.prior
        return possible and self.tuning.is_spurious(self.tuning.from_free(point), n_units)

    @cached_property
    def _stepper(self) -> Stepper:
        return stepper_of(self._one_evaluation)

    @cached_property
    def _size(self) -> float:
        return self.likelihood.size

    def _evaluate(
        self,
        stepper: Stepper,
        objectives: Sequence["Objective"],
        points: np.ndarray,
        which: np.ndarray,
    ) -> Evaluation:
        tuning, state = self.tuning, (points, np.array([objectives[at]._size for at in which]))
        if self._one_evaluation.function is _likelihood:
            params = stack([tuning.from_free(point) for point in points])
            blocks = [(params, np.full(len(which), at)) for at in range(self._n_blocks)]
            parts = parallel_map(lambda block: stepper(block, which), blocks)
            found = jax.tree.map(lambda *terms: sum(terms), *parts)
            packed = at_each(Step(_in_free_coordinates, self.kind, None, 1), (*state, *found))
        else:
            packed = stepper(state, which)
        return _unpacked(packed, np.array([np.ravel(objectives[at].scale) for at in which]))


def hessian(
    gradients: Callable[[np.ndarray], np.ndarray], point: np.ndarray, step: float = 1e-5
) -> np.ndarray:
    """Return the Hessian, by central differences of exact `gradients`, which need no further
    memory."""
    shifts = step * np.eye(len(point))
    ahead, behind = np.split(gradients(point + np.vstack([shifts, -shifts])), 2)
    return (ahead - behind + (ahead - behind).T) / (4 * step)


def _likelihood(
    program: SizedModel, n_blocks: int, state: tuple[Params, Any], likelihood: Likelihood
) -> tuple[Array, Params]:
    """Return the log-likelihood of one block of the data, with its gradient."""
    params, number = state
    if n_blocks > 1:
        likelihood = likelihood._replace(chunks=block_of(likelihood.chunks, number, n_blocks))
    return jax.value_and_grad(partial(likelihood, program))(params)


def _evaluation(tuning: Tuning, prior: Prior, state: tuple, likelihood: Likelihood) -> Array:
    found = _likelihood(tuning.program, 1, (tuning.from_free(state[0]), 0), likelihood)
    return _in_free_coordinates(tuning, prior, (*state, *found), None)


def _many_steps(
    tuning: Tuning, prior: Prior, rounding: float, state: tuple, likelihood: Likelihood
) -> dict[str, Array]:
    run, steps, tolerance, scale, size = state

    def evaluate(point: Array) -> Evaluation:
        return _unpacked(_evaluation(tuning, prior, (point, size), likelihood), scale)

    return many_steps(evaluate, run, steps, tolerance, rounding, scale)


def _unpacked(packed: Any, scale: Any) -> Evaluation:
    size = packed.shape[-1] // 2
    return Evaluation(packed[..., 0], packed[..., 1 : 1 + size], packed[..., 1 + size :] / scale**2)


def _in_free_coordinates(tuning: Tuning, prior: Prior, state: tuple, _: None) -> Array:
    """Convert the gradient to the optimiser's parameters, and add the prior or penalty. Return the
    value, the gradient and the information in one vector."""
    free, size, value, gradient = state

    def besides(free: Array) -> tuple[Params, Array]:
        params = tuning.from_free(free)
        if not prior:
            return params, -size * jnp.asarray(tuning.penalty(params))
        sites = tuning.sites(tuning.split(free))
        return params, log_prior(tuning.program, sites, prior == "unconstrained")

    (_params, extra), pull_back = jax.vjp(besides, free)
    information = size * tuning.information(free) + (4 if prior else 0.1)
    slope = pull_back((gradient, jnp.ones_like(extra)))[0]
    return jnp.concatenate([(value + extra)[None], slope, information])
