"""The fitters that are LLS's own: its moments, and maximum likelihood from there."""

from latentzoo.inference.alignment import align, stack, unstack
from latentzoo.inference.climbing import Start
from latentzoo.inference.lls.problem import DirichletProblem
from latentzoo.inference.ml import accurate_outcome, search_plainly
from latentzoo.inference.objective import Objective
from latentzoo.inference.problem import Outcome, Run
from latentzoo.inference.search import Search
from latentzoo.models.placement import PLACEMENT


def fit_moments(problem: DirichletProblem) -> Outcome:
    moments = problem.moments
    assert moments is not None
    params, solution = moments.params(moments.types(problem.rng(1))), moments.solution
    explained = float((moments.plane.directions**2).sum())
    run = Run(params, explained, solution.steps, solution.converged)
    table, optima = Search((run,), continued=(0,)).record()
    unsettled = "The plane did not settle, so some types are barely determined. Ask for fewer."
    warnings: tuple[str, ...] = () if run.converged else (unsettled,)
    if (placement := PLACEMENT.get()).devices and placement.parts * placement.breadth > 1:
        warnings += ("The moments are worked out by NumPy on the host, so device= had no effect.",)
    return Outcome(params, run.converged, table, optima, None, (None, 0.0), warnings=warnings)


def fit_dirichlet(
    problem: DirichletProblem,
    *,
    starts: int | None = None,
    max_iter: int = 2000,
    tolerance: float = 1e-5,
) -> Outcome:
    """Search under a coarse rule; the leading optima climb on under one that is fine enough."""
    # A costly step is on a large table, whose quadrature error dwarfs such a tolerance.
    tolerance *= max(1, problem.cost(problem.level) / 1e5)
    found = search_plainly(problem, starts, max_iter, tolerance)
    best, level = found.best, max(problem.level, problem.finest_level(found.best.params))
    margin = 1 + 5 * abs(problem.quadrature_error(best.params, problem.level))
    groups = [own for own in found.optima() if found.runs[own[0]].value > best.value - margin]
    if level > problem.level or len(groups) > 1:
        objective = Objective(problem.family, problem.likelihood(level))
        # A rule's error depends on the order of the types, which would pass for another optimum.
        ends = stack([found.runs[group[0]].params for group in groups])
        points = unstack(align(problem.family, ends, best.params))
        runs = objective.climb_all([Start(params, max_iter, tolerance) for params in points])
        for group, run in zip(groups, runs, strict=True):
            found = found.extended(group, run)
    return accurate_outcome(found, problem.log_likelihood(found.best.params))
