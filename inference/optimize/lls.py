"""The fitters of LLS: the method of moments, and maximum likelihood that starts from it."""

from collections.abc import Sequence

from latentzoo.backend.placement import PLACEMENT
from latentzoo.inference.draws import stack, unstack
from latentzoo.inference.optimize.ml import accurate_outcome, mode_prior, plain_search
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.optimize.optimizer import Start
from latentzoo.inference.optimize.search import Plan, Search, search
from latentzoo.inference.problems.base import Outcome, Run
from latentzoo.inference.problems.scores import DirichletProblem
from latentzoo.inference.running.tables import for_each


def fit_moments(problems: Sequence[DirichletProblem]) -> list[Outcome]:
    return for_each(_from_moments, problems)


def _from_moments(problem: DirichletProblem) -> Outcome:
    moments = problem.moments
    assert moments is not None
    params, solution = moments.params(moments.types(problem.rng(1))), moments.solution
    explained = float((moments.plane.directions**2).sum())
    run = Run(params, explained, solution.steps, solution.converged)
    table, optima = Search((run,), continued=(0,)).record()
    unsettled = "The plane did not converge: some types are barely determined. Ask for fewer."
    warnings: tuple[str, ...] = () if run.converged else (unsettled,)
    if (placement := PLACEMENT.get()).devices and placement.parts * placement.breadth > 1:
        warnings += ("The moments are worked out by NumPy on the host, so device= had no effect.",)
    if placement.narrow:
        warnings += ("The moments are worked out in float64, so dtype= had no effect.",)
    return Outcome(params, run.converged, table, optima, None, (None, 0.0), warnings=warnings)


def fit_dirichlet(
    problems: Sequence[DirichletProblem],
    *,
    starts: int | None = None,
    max_iter: int = 2000,
    tolerance: float = 1e-5,
) -> list[Outcome]:
    def plan(problem: DirichletProblem) -> Plan:
        # Steps are costly on a large table, where quadrature error dwarfs the usual tolerance.
        looser = tolerance * max(1, problem.cost(problem.level) / 1e5)
        return plain_search(problem, starts, max_iter, looser, mode_prior(problem))

    plans = for_each(plan, problems)
    return for_each(_refined, problems, plans, search(plans))


def _refined(problem: DirichletProblem, plan: Plan, found: Search) -> Outcome:
    """Continue the best optima of a coarse search under an accurate enough quadrature rule."""
    best, level = found.best, max(problem.level, problem.finest_level(found.best.params))
    margin = 1 + 5 * abs(problem.quadrature_error(best.params, problem.level))
    groups = [runs for runs in found.optima() if found.runs[runs[0]].value > best.value - margin]
    if level > problem.level or len(groups) > 1:
        objective = Objective.of(problem, problem.likelihood(level), mode_prior(problem))
        # Align first: quadrature error depends on the types' order, and could fake another optimum.
        ends = stack([found.runs[group[0]].params for group in groups])
        points = unstack(problem.alignment(best.params).align(ends, best.params))
        runs = objective.maximize_all([Start(at, plan.steps, plan.tolerance) for at in points])
        for group, run in zip(groups, runs, strict=True):
            found = found.extended(group, run)
    return accurate_outcome(problem, found, problem.log_likelihood(found.best.params))
