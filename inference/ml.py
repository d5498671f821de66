"""Maximum likelihood: search under a coarse rule, then refine it until that changes nothing."""

from functools import partial

import numpy as np

from latentzoo.inference import integration
from latentzoo.inference.objective import Objective
from latentzoo.inference.problem import BaseProblem, Outcome, Run
from latentzoo.inference.progress import tracked_map
from latentzoo.inference.rows import Problem
from latentzoo.inference.search import Search, default_starts, search, unfinished
from latentzoo.inference.starts import Starts
from latentzoo.models.quadrature import Ladder

# In the units of `Ladder.cost`, for one step:
_FREE = 2e7  # of the whole search, when it takes less time than compiling for a second rule
_COSTLY = 3e8  # of the whole search, when a pilot run that may cheapen it is worth its time
_AFFORDABLE = 2.5e9  # of one refinement
# And for a whole refinement, per unit of log-likelihood that the one before it gained:
_WORTHWHILE = 1e10

_PILOT_STEPS = 25
_SEARCH_ERROR = 1.0
_SMALL_ERROR = 0.1
_SMALL_GAIN = 0.1
_MOST_CONTENDERS = 4


def fit_ml(
    problem: Problem, *, starts: int | None = None, max_iter: int = 2000, tolerance: float = 1e-5
) -> Outcome:
    found, level = search_coarsely(problem, starts, max_iter, tolerance)
    doubt, likelihood = 0.0, (found.best.value, 0.0)
    if problem.family.n_traits:
        found, doubt = _refine(problem, found, level, max_iter, max(tolerance, 1e-4))
        likelihood = integration.log_likelihood(problem.family, found.best.params, problem.rows)
    if doubt <= 1:
        return accurate_outcome(found, likelihood)
    return accurate_outcome(
        found,
        likelihood,
        "The quadrature could not be refined further at a reasonable cost. The log-likelihood "
        f"holds for these parameters, but may be up to about {doubt:.0f} short of its maximum.",
    )


def search_coarsely(
    problem: Problem, starts: int | None, steps: int, tolerance: float, with_prior: bool = False
) -> tuple[Search, int]:
    """The start search on the likelihood or the posterior, and the level of the rule it used."""
    family, ladder = problem.family, Ladder.for_family(problem.family)
    level = ladder.first
    starts = starts or default_starts(family, _cost(problem, level))
    while level < ladder.first + 3 and starts * _cost(problem, level + 1) <= _FREE:
        level += 1
    if starts > 2 and level > 0 and starts * _cost(problem, level) > _COSTLY:
        level = _coarsest_level(problem, level)
    if family.n_traits and _cost(problem, level) * starts > _FREE:
        # A finer rule will finish the job.
        tolerance = max(tolerance, 0.2 if ladder.adaptive else 1e-3)
    objective = Objective.of(family, ladder.rule(level), problem.rows, with_prior)
    return search(problem, objective.climb, starts, steps, tolerance), level


def search_plainly(
    problem: BaseProblem, starts: int | None, steps: int, tolerance: float, with_prior: bool = False
) -> Search:
    """The same for a problem that picks its own rule, or needs none."""
    climb = Objective(problem.family, problem.bound(), with_prior).climb
    return search(problem, climb, starts or problem.default_starts, steps, tolerance)


def accurate_outcome(found: Search, likelihood: tuple[float, float], *warnings: str) -> Outcome:
    """The best run, with its accurate `likelihood` in the table of starts too."""
    best, (table, optima) = found.best, found.record()
    table.loc[table["optimum"].eq(0).fillna(False), "objective"] += likelihood[0] - best.value
    warnings = (*unfinished(best), *warnings)
    return Outcome(best.params, best.converged, table, optima, None, likelihood, warnings=warnings)


def _coarsest_level(problem: Problem, level: int) -> int:
    """The ladder allows for steep items; a short run shows whether these need so fine a rule."""
    family, ladder = problem.family, Ladder.for_family(problem.family)
    objective = Objective.of(family, ladder.rule(level), problem.rows)
    pilot = objective.climb(Starts(problem).fresh(0), _PILOT_STEPS, _SEARCH_ERROR).params
    fine = integration.weighted_terms(family, pilot, problem.rows, ladder.rule(level))
    while level > 0:
        coarse = integration.weighted_terms(family, pilot, problem.rows, ladder.rule(level - 1))
        if integration.total_error(fine - coarse) > _SEARCH_ERROR:
            break
        level -= 1
    return level


def _refine(
    problem: Problem, found: Search, level: int, steps: int, tolerance: float
) -> tuple[Search, float]:
    """Climb on under finer rules. Also returns what may be left to gain where cost ended that."""
    family, ladder = problem.family, Ladder.for_family(problem.family)
    current, gain, last_steps = list(found.continued), np.inf, 0
    while True:
        errors: dict[int, float] = {}
        for group in _optima_among(found, current):
            run = found.runs[group[0]]
            used, finer = (
                integration.weighted_terms(family, run.params, problem.rows, ladder.rule(at))
                for at in (level, ladder.finer(level))
            )
            errors |= dict.fromkeys(group, integration.total_error(finer - used))
            found = found.extended(group, run._replace(value=float(finer.sum()), steps=0))

        # A lower optimum stays in contention while its error could hide the difference.
        groups = _optima_among(found, current)
        groups = [
            group
            for group in groups[:_MOST_CONTENDERS]
            if found.runs[group[0]].value + errors[group[0]] >= found.runs[groups[0][0]].value
        ]
        error, level = max(errors[group[0]] for group in groups), ladder.finer(level)
        if error < _SMALL_ERROR or gain < _SMALL_GAIN:
            return found, 0.0
        cost = _cost(problem, level)
        if cost > _AFFORDABLE or cost * last_steps * len(groups) > _WORTHWHILE * gain:
            return found, min(error, gain / 4)

        objective = Objective.of(family, ladder.rule(level), problem.rows)
        runs = [found.runs[group[0]] for group in groups]
        # A climb far more precise than the rule only turns the traits to where it errs upwards.
        precision = min(0.01 * error, 0.5) if ladder.adaptive else min(1e-3 * error, 0.01)
        climb = partial(_climb, objective, steps, max(tolerance, precision))
        results = tracked_map("Refining", climb, runs, problem.progress)
        for group, (run, _) in zip(groups, results, strict=True):
            found = found.extended(group, run)
        current, gain = [start for group in groups for start in group], max(g for _, g in results)
        last_steps = max(run.steps for run, _ in results)


def _optima_among(found: Search, starts: list[int]) -> list[list[int]]:
    groups = ([start for start in group if start in starts] for group in found.optima())
    return [group for group in groups if group]


def _climb(objective: Objective, steps: int, tolerance: float, run: Run) -> tuple[Run, float]:
    before = objective(objective.family.to_free(run.params)).value
    further = objective.climb(run.params, steps, tolerance)
    return further, further.value - before


def _cost(problem: Problem, level: int) -> float:
    family = problem.family
    return Ladder.for_family(family).cost(family, level, len(problem.rows.weights))
