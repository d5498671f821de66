"""The search for the posterior's modes, and the choice of those that may carry weight."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from latentzoo.backend.coding import Params
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.draws import stack, unstack
from latentzoo.inference.optimize.ml import coarse_search
from latentzoo.inference.optimize.search import SAME_VALUE, Plan, Search
from latentzoo.inference.problems.base import BaseProblem, Run
from latentzoo.inference.sampling.target import MOST_WHITENED, whiten

WINDOW = 15.0
"""How far below the best, in log-posterior, a broad mode may still carry weight."""

_MOST_WEIGHED = 10  # the most modes whose mass is estimated by Laplace's approximation
_MOST_SAMPLED = 4
_LEAST_SHARE = 0.003  # the least share sampled, by that estimate, which may be out tenfold
_NOTABLE_SHARE = 0.05
_APART = 3.0  # the least distance between distinct modes, in posterior standard deviations
_MOST_COMPARED = 8000  # with more distinct rows or cases, solutions are compared on a subset


class Mode(NamedTuple):
    """A mode to sample. If there is no other, it has a `target` only if the sampler needs one."""

    optimum: int  # its number in the search
    params: Params
    target: Any = None  # a `Target`
    rough_share: float = 1.0  # its share of the posterior, by Laplace's approximation


class Modes(NamedTuple):
    """The modes to sample, in order of their mass, under one `level` of the quadrature."""

    alignment: Alignment
    each: list[Mode]
    level: int = 0
    left_out: str = ""  # a warning about any others that may carry weight


def mode_search(problem: BaseProblem, starts: int | None) -> Plan:
    """Plan the start search on the density that a sampler follows."""
    return coarse_search(problem, starts, 1000, 1e-3, "unconstrained")


def told_apart(problem: BaseProblem, search: Search) -> Search:
    """Split any optimum whose runs reached the same objective at different solutions."""
    alignment, solutions = problem.alignment(search.best.params), dict[int, int]()
    lowest = search.best.value - WINDOW
    for group in search.optima():
        if search.runs[group[0]].value > lowest:
            kinds = _kinds(problem, alignment, [search.runs[start].params for start in group])
            solutions |= dict(zip(group, kinds, strict=True))
    return replace(search, solutions=solutions)


def leading_runs(search: Search) -> dict[int, Run]:
    """Return the best run at each optimum, by its number."""
    return {number: search.runs[group[0]] for number, group in enumerate(search.optima())}


def weigh(
    problem: BaseProblem, runs: dict[int, Run], refine: int = 0, whitened: bool = True
) -> Modes:
    """Choose the maxima to sample. If there are several, all are `whitened` to compare them."""
    ranked = sorted(runs, key=lambda number: -runs[number].value)
    best = runs[ranked[0]]
    near = [number for number in ranked if runs[number].value > best.value - WINDOW]
    alignment, dense = problem.alignment(best.params), problem.tuning.n_coordinates <= MOST_WHITENED
    if len(near) == 1 or not dense:
        target = whiten(problem, alignment, best.params, refine) if whitened else None
        similar = [number for number in near[1:] if runs[number].value > best.value - 5]
        mode = Mode(ranked[0], best.params, target)
        return Modes(alignment, [mode], target.level if target else 0, _left_out(len(similar)))

    def is_same(mode: Mode, run: Run) -> bool:
        """Return whether the run ended at the mode or very near it, up to labels and rotation."""
        is_as_high = abs(runs[mode.optimum].value - run.value) < SAME_VALUE
        if is_as_high and not _kinds(problem, alignment, [mode.params, run.params])[1]:
            return True
        return bool(np.linalg.norm(mode.target.coordinates(stack([run.params]))) < _APART)

    found, log_masses = list[Mode](), []
    for number in near[:_MOST_WEIGHED]:
        if not any(is_same(mode, runs[number]) for mode in found):
            target = whiten(problem, alignment, runs[number].params, refine)
            zero = np.zeros((1, target.size))
            log_masses.append(target.log_volume - target.potentials(zero)[0][0])
            found.append(Mode(number, runs[number].params, target))
    shares = softmax(np.nan_to_num(log_masses, nan=-np.inf))
    order = [at for at in np.argsort(-shares, kind="stable") if shares[at] > _LEAST_SHARE]
    kept, rest = order[:_MOST_SAMPLED], order[_MOST_SAMPLED:]
    finest = max((found[at].target for at in kept), key=lambda target: target.level)
    rule = {"likelihood": finest.likelihood, "level": finest.level}
    each = [
        found[at]._replace(target=replace(found[at].target, **rule), rough_share=shares[at])
        for at in kept
    ]
    missed = len(rest) * (shares[rest].sum() > _NOTABLE_SHARE)
    missed += sum(runs[number].value > best.value - 3 for number in near[_MOST_WEIGHED:])
    return Modes(alignment, each, finest.level, _left_out(missed))


def _left_out(count: int) -> str:
    if not count:
        return ""
    return (
        f"{count} further mode(s) may carry weight, but were not sampled, so their shares of the "
        "posterior are unknown. See fit.optima, or fit fewer classes."
    )


def _kinds(problem: BaseProblem, alignment: Alignment, points: list[Params]) -> list[int]:
    """Number the `points` from 0, with the same number for those that are the same solution.

    A user's program or constraints may allow relabellings or rotations that the `alignment` does
    not know. Such points are told apart only by the rows' log-likelihoods and class memberships.
    """
    aligned = unstack(alignment.align(stack(points), alignment.orient(points[0])))
    sample = problem if len(problem.weights) <= _MOST_COMPARED else problem.subsample(2000)
    weights = sample.weighted_as(problem).weights
    terms = cache(lambda at: sample.units_at(points[at]))

    def within(tolerance: float, one: int, other: int) -> bool:
        first, second = aligned[one], aligned[other]
        return all(np.allclose(first[name], second[name], tolerance, tolerance) for name in first)

    def same(one: int, other: int) -> bool:
        if within(0.03, one, other):
            return True
        if (
            problem.program.is_vetted
            and not problem.program.is_constrained
            and not within(0.25, one, other)
        ):
            return False
        (logs, shares), (other_logs, other_shares) = terms(one), terms(other)
        moved = np.abs(shares.T[:, None] - other_shares.T) @ weights / weights.sum()
        # To first order, the sum of squares is the squared distance in standard errors.
        return weights @ (logs - other_logs) ** 2 < _APART**2 and moved.min(1).sum() < 0.2

    firsts, kinds = [0], [0]
    for at in range(1, len(points)):
        kinds.append(next((k for k, first in enumerate(firsts) if same(at, first)), len(firsts)))
        firsts += [at] * (kinds[-1] == len(firsts))
    return kinds
