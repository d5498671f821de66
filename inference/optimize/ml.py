"""Maximum likelihood and MAP: search under a coarse quadrature rule, then refine that rule."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.placement import PLACEMENT
from latentzoo.backend.reading.densities import log_prior
from latentzoo.inference.optimize.objective import Objective, Prior
from latentzoo.inference.optimize.optimizer import Start
from latentzoo.inference.optimize.search import (
    Plan,
    Search,
    carried_over,
    default_starts,
    is_long,
    search,
    search_sample,
    unfinished,
)
from latentzoo.inference.problems.base import BaseProblem, Outcome, Run
from latentzoo.inference.problems.integration import total_error
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.running.tables import for_each
from latentzoo.inference.running.threads import meanwhile

# Limits on the `Quadrature.cost` of one step:
_FREE = 2e7  # of all starts together; below this, compiling a second rule would take longer
_COSTLY = 3e8  # of all starts together; above this, a pilot run looks for a coarser rule
_AFFORDABLE = 2.5e9  # of one refinement, for each `_LONG` rows
# The limit on a whole refinement's cost, per unit of log-likelihood that the previous one gained:
_WORTHWHILE = 1e10

_LONG = 100_000
_FINER = 5  # a long table takes an accurate rule if it costs at most this times the search's
_PILOT_STEPS = 25
_PILOT_ROWS = 10_000
_SEARCH_ERROR = 1.0
_SMALL_ERROR = 0.1
_SMALL_GAIN = 0.1
_MOST_CONTENDERS = 4


@interpreted
def prior_density(program: SizedModel, sites: Params) -> Array:
    return log_prior(program, sites, False)


def fit_ml(
    problems: Sequence[BaseProblem],
    *,
    starts: int | None = None,
    max_iter: int = 2000,
    tolerance: float = 1e-5,
) -> list[Outcome]:
    def plan(problem: BaseProblem) -> Plan:
        return coarse_search(problem, starts, max_iter, tolerance, mode_prior(problem))

    found = search(for_each(plan, problems))
    return for_each(partial(_finish, max_iter, tolerance), problems, found)


def _finish(max_iter: int, tolerance: float, problem: BaseProblem, found: Search) -> Outcome:
    """Continue the best runs of a search to the maximum of the accurately integrated likelihood."""
    if likelihood := _without_refining(problem, found.best, found.level):
        return accurate_outcome(problem, found, likelihood)
    found, doubt = _refine(problem, found, max_iter, max(tolerance, 1e-4))
    note = (
        "The quadrature could not be refined further at a reasonable cost. The log-likelihood "
        f"holds for these parameters, but may be up to about {doubt:.0f} short of its maximum."
    )
    likelihood = problem.log_likelihood(found.best.params)
    return accurate_outcome(problem, found, likelihood, *([note] if doubt > 1 else []))


def mode_prior(problem: BaseProblem) -> Prior:
    """Return which prior a point estimate uses: that of "map", or none for "ml"."""
    return "constrained" if problem.with_prior else None


def coarse_search(
    problem: BaseProblem, starts: int | None, steps: int, tolerance: float, prior: Prior = None
) -> Plan:
    """Plan the start search on the likelihood or the posterior, under a cheap quadrature rule."""
    program, quadrature = problem.program, problem.quadrature
    if "scores" in program.outline.latents:
        return plain_search(problem, starts, steps, tolerance, prior)
    if (sample := search_sample(problem)) is not problem:
        on_all_rows = partial(_on_all_rows, problem, sample, steps, max(tolerance, 1e-3), prior)
        return coarse_search(sample, starts, steps, tolerance, prior).then(on_all_rows)
    level = quadrature.first
    asked, starts = starts, starts or default_starts(problem.tuning, problem.cost(level))
    while level < quadrature.first + 3 and starts * problem.cost(level + 1) <= _FREE:
        level += 1
    if starts > 2 and level > 0 and starts * problem.cost(level) > _COSTLY:
        level = _coarsest_level(problem, level, prior)
    if program.has_quadrature and problem.cost(level) * starts > _FREE:
        # A loose tolerance is enough, since the best runs continue under a finer rule.
        tolerance = max(tolerance, 0.2 if quadrature.adaptive else 1e-3)
    likelihood = problem.likelihood(level)
    unscaled = Objective(problem.tuning, likelihood, prior, n_runs=starts)
    # A generic tuning needs a pilot fit, during which another core can compile the step.
    early = problem.tuning.is_generic and not PLACEMENT.get().is_accelerator
    first_call = partial(unscaled, np.full(problem.tuning.n_coordinates, 0.5))
    with meanwhile(*[first_call] * (early and not unscaled.step.is_brief())):
        objective = Objective.of(problem, likelihood, prior, starts)
    plan = Plan(problem, objective, asked, starts, steps, tolerance)
    return plan.then(partial(replace, level=level))


def _on_all_rows(
    problem: BaseProblem,
    sample: BaseProblem,
    steps: int,
    tolerance: float,
    prior: Prior,
    found: Search,
) -> Search:
    """Continue a subset's search on all rows, under finer quadrature if that costs little more."""
    program, level = problem.program, found.level
    if program.has_quadrature and not problem.quadrature.adaptive:
        optima = [found.runs[group[0]].params for group in found.leading_optima()]
        needed = sample.weighted_as(problem).adequate_level(optima, _FINER * sample.cost(level))
        level = needed if 1 < sample.cost(needed) / sample.cost(level) <= _FINER else level
    objective = Objective.of(problem, problem.likelihood(level), prior)
    return carried_over(problem, objective, steps, tolerance, replace(found, level=level))


def plain_search(
    problem: BaseProblem, starts: int | None, steps: int, tolerance: float, prior: Prior = None
) -> Plan:
    """Plan the start search for a problem that picks its own quadrature rule, or needs none."""
    objective = Objective.of(problem, problem.bound(), prior, starts or problem.default_starts)
    if (sample := search_sample(problem)) is not problem:
        on_all_rows = partial(carried_over, problem, objective, steps, tolerance)
        return plain_search(sample, starts, steps, tolerance, prior).then(on_all_rows)
    return Plan(problem, objective, starts, problem.default_starts, steps, tolerance)


def accurate_outcome(
    problem: BaseProblem, found: Search, likelihood: tuple[float, float], *warnings: str
) -> Outcome:
    """Return the best run's outcome, and put its accurate `likelihood` in the table of starts."""
    best, (table, optima) = found.best, found.record()
    objective_value = likelihood[0] + _log_prior(problem, best.params)
    table.loc[table["optimum"].eq(0).fillna(False), "objective"] += objective_value - best.value
    warnings = (*unfinished(best), *found.warnings, *_no_mode(problem, best.params), *warnings)
    return Outcome(best.params, best.converged, table, optima, None, likelihood, warnings=warnings)


def _coarsest_level(problem: BaseProblem, level: int, prior: Prior) -> int:
    """Return the coarsest level of quadrature that is accurate enough for the search. The given
    `level` allows for steep slopes, and a short run shows whether these data need it."""
    sample = problem.subsample(_PILOT_ROWS) if len(problem.weights) > 2 * _PILOT_ROWS else problem
    objective = Objective.of(problem, sample.likelihood(level), prior)
    pilot = objective.maximize(problem.starts().fresh(0), _PILOT_STEPS, _SEARCH_ERROR).params
    fine = problem.weighted_terms(pilot, level)
    while level and total_error(fine - problem.weighted_terms(pilot, level - 1)) <= _SEARCH_ERROR:
        level -= 1
    return level


def _without_refining(problem: BaseProblem, best: Run, level: int) -> tuple[float, float] | None:
    """Return the accurate log-likelihood, or None if the search's quadrature may be too coarse."""
    if not problem.program.has_quadrature:
        return problem.log_likelihood(best.params) if problem.with_prior else (best.value, 0.0)
    if not is_long(problem) or problem.quadrature.adaptive:
        return None
    likelihood = problem.log_likelihood(best.params, level)  # a rule chosen on the subset of rows
    objective_value = likelihood[0] + _log_prior(problem, best.params)
    return likelihood if abs(objective_value - best.value) <= _SMALL_ERROR else None


def _refine(
    problem: BaseProblem, found: Search, steps: int, tolerance: float
) -> tuple[Search, float]:
    """Continue the best optima under ever finer quadrature rules. Return the search, and the
    log-likelihood that may be left to gain if the next rule was too costly."""
    quadrature, level = problem.quadrature, found.level
    current, gain, last_steps = list(found.continued), np.inf, 0
    while True:
        errors: dict[int, float] = {}
        for group in _optima_among(found, current):
            run = found.runs[group[0]]
            value, _, error = problem.under_finer_rule(run.params, level)
            errors |= dict.fromkeys(group, error)
            objective_value = value + _log_prior(problem, run.params)
            found = found.extended(group, run._replace(value=objective_value, steps=0))

        # A lower optimum stays in contention while its quadrature error could hide the difference.
        groups = _optima_among(found, current)
        groups = [
            group
            for group in groups[:_MOST_CONTENDERS]
            if found.runs[group[0]].value + errors[group[0]] >= found.runs[groups[0][0]].value
        ]
        error, level = max(errors[group[0]] for group in groups), quadrature.finer(level)
        if error < _SMALL_ERROR or gain < _SMALL_GAIN:
            return found, 0.0
        cost = problem.cost(level) / max(1, problem.n_units / _LONG)
        if cost > _AFFORDABLE or cost * last_steps * len(groups) > _WORTHWHILE * gain:
            return found, min(error, gain / 4)

        objective = Objective.of(problem, problem.likelihood(level), mode_prior(problem))
        points = [found.runs[group[0]].params for group in groups]
        before = [objective(problem.tuning.to_free(params)).value for params in points]
        # A much tighter tolerance only rotates the traits to where the quadrature overestimates.
        precision = min(0.01 * error, 0.5) if quadrature.adaptive else min(1e-3 * error, 0.01)
        starts = [Start(params, steps, max(tolerance, precision)) for params in points]
        with progress_bar("Refining", len(starts), problem.progress) as bar:
            runs = objective.maximize_all(starts, bar.update)
        for group, run in zip(groups, runs, strict=True):
            found = found.extended(group, run)
        current = [start for group in groups for start in group]
        gain = max(run.value - value for run, value in zip(runs, before, strict=True))
        last_steps = max(run.steps for run in runs)


def _log_prior(problem: BaseProblem, params: Params) -> float:
    program = problem.program
    return float(prior_density(program, program.sites(params))) if problem.with_prior else 0.0


def _no_mode(problem: BaseProblem, params: Params) -> list[str]:
    """Warn if the estimate lies on a boundary at which the prior density is infinite."""
    tuning = problem.tuning
    if not problem.with_prior or not any(map(np.any, tuning.at_limit(params).values())):
        return []
    near, nearer = (
        _log_prior(problem, tuning.from_free(tuning.to_free(params, floor)))
        for floor in (1e-5, 1e-8)
    )
    if not nearer > near + 0.05:
        return []
    return [
        "The posterior has no mode: some probabilities went to 0 or 1, where their prior density "
        "is infinite. Use concentrations of at least 1, or method='hmc'."
    ]


def _optima_among(found: Search, starts: list[int]) -> list[list[int]]:
    groups = ([start for start in group if start in starts] for group in found.optima())
    return [group for group in groups if group]
