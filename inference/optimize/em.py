"""Maximum likelihood for the hierarchical mixture: accelerated EM, without degenerate solutions."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.panel import Chunk
from latentzoo.backend.recursion import CaseLikelihood
from latentzoo.inference.optimize.ml import accurate_outcome, after_em, plain_search
from latentzoo.inference.optimize.optimizer import Start
from latentzoo.inference.optimize.search import (
    Plan,
    Search,
    carried_over,
    search,
    search_sample,
    unfinished,
)
from latentzoo.inference.optimize.squarem import AcceleratedEM, Iteration
from latentzoo.inference.problems.base import Outcome, Run
from latentzoo.inference.problems.nested import NestedProblem
from latentzoo.inference.running.lanes import Step
from latentzoo.inference.running.tables import for_each
from latentzoo.inference.tuning.base import RESTART_FLOOR
from latentzoo.inference.tuning.hierarchical import HierarchicalTuning
from latentzoo.inference.tuning.hierarchical_design import n_columns
from latentzoo.inference.tuning.hierarchical_em import em_step
from latentzoo.inference.tuning.state_covariances import VARIANCE_FLOOR
from latentzoo.models.hierarchical import state_covariances

MOST_COEFFICIENTS = 4000
"""In one Newton step: a regression's columns, times the terms that are fitted together."""

_LONGEST_JUMP = 2.0
_FEW_ROWS = 5  # for each continuous item, and one more
_NARROW = 0.01  # a variance, over that within all states in the same direction


def fit_em(
    problems: Sequence[NestedProblem],
    *,
    starts: int | None = None,
    max_iter: int = 2000,
    tolerance: float = 1e-5,
) -> list[Outcome]:
    def plan(problem: NestedProblem) -> Plan:
        if problem.with_prior:
            return plain_search(problem, starts, max_iter, tolerance, "constrained")
        return em_search(problem, starts, max_iter, tolerance)

    return for_each(_outcome, problems, search(for_each(plan, problems)))


def _outcome(problem: NestedProblem, found: Search) -> Outcome:
    if problem.with_prior:
        return accurate_outcome(problem, found, problem.log_likelihood(found.best.params))
    best, (table, optima) = found.best, found.record()
    table["converged"] &= np.isfinite(table["objective"])
    likelihood, warnings = (best.value, 0.0), unfinished(best) + found.warnings
    return Outcome(best.params, best.converged, table, optima, None, likelihood, warnings=warnings)


def em_search(problem: NestedProblem, starts: int | None, steps: int, tolerance: float) -> Plan:
    """Plan the start search on the likelihood, by EM where the family has it."""
    if not isinstance(tuning := problem.tuning, HierarchicalTuning):
        return plain_search(problem, starts, steps, tolerance)
    _check_size(tuning)
    optimizer = EM(tuning, problem.likelihood())
    plan = Plan(problem, optimizer, starts, problem.default_starts, steps, tolerance)
    if (sample := search_sample(problem)) is not problem:
        on_all_rows = partial(carried_over, problem, optimizer, steps, tolerance)
        plan = em_search(sample, starts, steps, tolerance).then(on_all_rows)
    return plan.then(partial(_checked, tuning)).then(partial(after_em, problem, steps, tolerance))


def _checked(tuning: HierarchicalTuning, found: Search) -> Search:
    if not found.succeeded and tuning.covariance:
        raise ValueError(
            f"In all {len(found.runs)} starts a state's normal distribution collapsed, on a few "
            "rows or on tied values, where the likelihood has no maximum. Look for outliers, ties "
            "and items that follow from others; or try fewer states, more starts, "
            "covariance='shared', or method='hmc', whose prior prevents it."
        )
    return found


class EM(AcceleratedEM):
    """The EM map in the tuning's free coordinates."""

    def __init__(self, tuning: HierarchicalTuning, likelihood: CaseLikelihood) -> None:
        self._tuning = tuning
        cost = 2 * likelihood.cost(tuning.program)
        super().__init__(
            Step(_step, (tuning,), likelihood.chunks, cost, likelihood.memory(tuning.program))
        )

    def ascent(self, start: Start) -> Iteration:
        """A run in which a state collapses ends at minus infinity."""
        free = self._tuning.to_free(start.params, RESTART_FLOOR)
        top = yield from self.accelerated(free, _clip_jump, start)
        run = Run(self._tuning.from_free(top.point), *top[1:])
        *_, sizes = yield top.point
        if not np.isfinite(run.value) or self._has_collapsed(run.params, sizes):
            return run._replace(value=-np.inf, converged=True)
        return run

    def _has_collapsed(self, params: Params, sizes: np.ndarray) -> bool:
        """Whether a state has no spread in some direction, or very little and only a few rows."""
        tuning, covariances = self._tuning, state_covariances(params)
        if tuning.covariance is None:
            return False
        if np.linalg.eigvalsh(covariances).min() < 10 * VARIANCE_FLOOR:
            return True
        if tuning.covariance.shared or tuning.program.n_states == 1:
            return False
        whitener = np.linalg.inv(np.linalg.cholesky(np.average(covariances, 0, sizes)))
        narrow = np.linalg.eigvalsh(whitener @ covariances @ whitener.T)[:, 0] < _NARROW
        regression = tuning.regressions[2]
        spare = sizes - (regression.n_situations if regression.by_group else 1)
        return bool((narrow & (spare < _FEW_ROWS * (tuning.covariance.n_joint + 1))).any())


def _clip_jump(jump: np.ndarray, once: np.ndarray, twice: np.ndarray) -> np.ndarray:
    """Limit the extrapolation, since EM cannot bring back a probability that reaches 0."""
    return twice + np.clip(jump - twice, -_LONGEST_JUMP, _LONGEST_JUMP)


def _step(tuning: HierarchicalTuning, free: Array, chunks: Chunk) -> tuple[Array, Array, Array]:
    value, sizes, params = em_step(tuning, tuning.from_free(free), chunks)
    return value, tuning.to_free(params, xp=jnp), sizes


def _check_size(tuning: HierarchicalTuning) -> None:
    layout, (_, on_states, on_terms) = tuning.program.layout, tuning.regressions
    n_joint = tuning.covariance.n_joint if tuning.covariance else 1
    most_terms = max(max(layout.sizes) - 1, 3 * bool(layout.pairs), n_joint)
    size = max(n_columns(on_terms) * most_terms, n_columns(on_states) * on_states.n_terms)
    if size > MOST_COEFFICIENTS:
        raise ValueError(
            f"EM solves for at most {MOST_COEFFICIENTS:,} coefficients at once, and this model "
            f"needs {size:,}. Use fewer situations or covariates, situation_effects='none', or "
            "covariance='diagonal'."
        )
