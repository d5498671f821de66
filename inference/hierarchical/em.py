"""Maximum likelihood for the hierarchical mixture: EM, accelerated, passing over any collapse."""

import numpy as np
from jaxtyping import Array

from latentzoo.inference.climbing import Start
from latentzoo.inference.hierarchical.problem import NestedProblem
from latentzoo.inference.ml import after_em
from latentzoo.inference.problem import Outcome, Run
from latentzoo.inference.running.lanes import Step
from latentzoo.inference.search import Search, carried_over, search, search_sample, unfinished
from latentzoo.inference.squarem import AcceleratedEM, Climb, accelerate
from latentzoo.models.family import RESTART_FLOOR, Params
from latentzoo.models.hierarchical.covariance import VARIANCE_FLOOR
from latentzoo.models.hierarchical.em import em_step
from latentzoo.models.hierarchical.family import HierarchicalFamily
from latentzoo.models.hierarchical.panel import Chunk
from latentzoo.models.hierarchical.recursion import CaseLikelihood

MOST_COEFFICIENTS = 4000
"""In one Newton step: a regression's columns, times the terms that are fitted together."""

_LONGEST_JUMP = 2.0
_FEW_ROWS = 5  # for each continuous item, and one more
_NARROW = 0.01  # a variance, over that within all states in the same direction


def fit_em(
    problem: NestedProblem,
    *,
    starts: int | None = None,
    max_iter: int = 2000,
    tolerance: float = 1e-5,
) -> Outcome:
    found = search_by_em(problem, starts, max_iter, tolerance)
    best, (table, optima) = found.best, found.record()
    table["converged"] &= np.isfinite(table["objective"])
    likelihood = best.value, 0.0
    return Outcome(
        best.params, best.converged, table, optima, None, likelihood, warnings=unfinished(best)
    )


def search_by_em(
    problem: NestedProblem, starts: int | None, steps: int, tolerance: float
) -> Search:
    _check_size(problem.family)
    climber = EM(problem.family, problem.likelihood())
    if (sample := search_sample(problem)) is not problem:
        found = search_by_em(sample, starts, steps, tolerance)
        return carried_over(found, problem, climber, steps, tolerance)
    found = search(problem, climber, starts or problem.default_starts, steps, tolerance)
    if not found.succeeded and problem.family.covariance:
        raise ValueError(
            f"In all {len(found.runs)} starts a state's normal distribution collapsed, on a few "
            "rows or on tied values, where the likelihood has no maximum. Look for outliers, ties "
            "and items that follow from others; or try fewer states, more starts, "
            "covariance='shared', or method='nuts', whose prior prevents it."
        )
    return after_em(found, problem, steps, tolerance)


class EM(AcceleratedEM):
    """The EM map in the family's free coordinates."""

    def __init__(self, family: HierarchicalFamily, likelihood: CaseLikelihood) -> None:
        self._family = family
        super().__init__(Step(_step, (family,), likelihood.chunks, 2 * likelihood.cost(family)))

    def ascent(self, start: Start) -> Climb:
        """A run in which a state collapses ends at minus infinity."""
        free = self._family.to_free(start.params, RESTART_FLOOR)
        top = yield from accelerate(free, _restrain, start.steps, start.tolerance)
        run = Run(self._family.from_free(top.point), *top[1:])
        *_, sizes = yield top.point
        if not np.isfinite(run.value) or self._has_collapsed(run.params, sizes):
            return run._replace(value=-np.inf, converged=True)
        return run

    def _has_collapsed(self, params: Params, sizes: np.ndarray) -> bool:
        """Whether a state has no spread in some direction, or very little and only a few rows."""
        family, covariances = self._family, self._family.covariances(params)
        if family.covariance is None:
            return False
        if np.linalg.eigvalsh(covariances).min() < 10 * VARIANCE_FLOOR:
            return True
        if family.covariance.shared or family.n_states == 1:
            return False
        whitener = np.linalg.inv(np.linalg.cholesky(np.average(covariances, 0, sizes)))
        narrow = np.linalg.eigvalsh(whitener @ covariances @ whitener.T)[:, 0] < _NARROW
        regression = family.of_responses
        spare = sizes - (regression.n_situations if regression.by_group else 1)
        jointly = 1 if family.covariance.is_diagonal else family.covariance.n_items
        return bool((narrow & (spare < _FEW_ROWS * (jointly + 1))).any())


def _restrain(jump: np.ndarray, once: np.ndarray, twice: np.ndarray) -> np.ndarray:
    """A probability that is flung to 0 would never come back."""
    return twice + np.clip(jump - twice, -_LONGEST_JUMP, _LONGEST_JUMP)


def _step(family: HierarchicalFamily, free: Array, chunks: Chunk) -> tuple[Array, Array, Array]:
    value, sizes, params = em_step(family, family.from_free(free), chunks)
    return value, family.to_free(params), sizes


def _check_size(family: HierarchicalFamily) -> None:
    emissions, states = family.emissions, family.of_states
    jointly = 1 if emissions.diagonal else len(emissions.layout.continuous)
    widest = max(max(emissions.layout.sizes) - 1, 3 * bool(emissions.pairs), jointly)
    size = max(family.of_responses.n_columns * widest, states.n_columns * states.n_terms)
    if size > MOST_COEFFICIENTS:
        raise ValueError(
            f"EM solves for at most {MOST_COEFFICIENTS:,} coefficients at once, and this model "
            f"needs {size:,}. Use fewer situations or covariates, situation_effects='none', or "
            "covariance='diagonal'."
        )
