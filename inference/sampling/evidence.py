"""The marginal likelihood, by sequential Monte Carlo along the better of two tempering paths.

The path from the prior reaches every mode under every labelling, but is long if the data are many,
and may miss a narrow mode. The path from the modes' normal approximations is short, but covers only
the modes that the search found. Either can underestimate the truth, and neither can exceed it by
much, so where they disagree the higher is used.
"""

from collections.abc import Callable
from dataclasses import replace
from math import lgamma, log, pi
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp, stdtrit

from latentzoo.inference.draws import unstack
from latentzoo.inference.priors import prior_points
from latentzoo.inference.problems.base import BaseProblem
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.sampling.modes import Modes, leading_runs, mode_search, told_apart, weigh
from latentzoo.inference.sampling.target import MOST_WHITENED, Target, is_same_copy
from latentzoo.inference.sampling.tempering import move_cost, over_normal, temper

N_RUNS = 8

_PARTICLES, _SPREAD = 32, 0.35  # a run's particles, and its log weights' SD, at an effort of 1
_FEWEST_PARTICLES = 8


class Round(NamedTuple):
    """Independent runs along one path."""

    path: str
    effort: float
    log_values: np.ndarray  # (run,)
    seconds: float  # as estimated from the size of the work, and not by the clock
    examples: Any  # a few of the final particles, as parameters

    @property
    def log_value(self) -> float:
        return float(logsumexp(self.log_values) - log(N_RUNS))

    @property
    def error(self) -> float:
        """Return the standard error of the log of a mean of log-normal values. It is scaled by
        Student's t quantile, so that two standard errors each way make a 95% interval."""
        with np.errstate(invalid="ignore"):
            variance = self.log_values.var(ddof=1)
            if not np.isfinite(variance):  # all the particles of some run left the mode
                variance = np.nan_to_num(np.exp(self.log_values - self.log_value).var(), nan=np.inf)
        return np.sqrt(variance * (1 + variance / 2) / N_RUNS) * stdtrit(N_RUNS - 1, 0.975) / 2


def log_marginal_likelihood(problem: BaseProblem, tolerance: float, budget: float) -> list[Any]:
    """Return the estimate on the data's scale, its error, the name of the path that gave it, and
    whether the budget ended before that error could be trusted to be within the `tolerance`."""
    program, size, rng = problem.program, problem.tuning.n_coordinates, problem.rng(21)
    if not size:
        value, error = problem.log_likelihood(problem.tuning.from_free(np.zeros(0)))
        return [value + problem.offset, error, "exact", False]
    n_sites = prior_points(program, 1000, rng).shape[1]  # refuses an unusable prior early
    search = told_apart(problem, mode_search(problem, None).run())
    modes = weigh(problem, leading_runs(search), whitened=size <= MOST_WHITENED)
    # The path from the prior moves the sites themselves, over all their labels and rotations.
    origin = jax.tree.map(np.zeros_like, problem.site_scales())
    arrays = origin, np.ones(n_sites), np.zeros((0, n_sites)), search.best.params
    whole = Target(modes.alignment, *arrays, problem.likelihood(modes.level), modes.level)
    log_copies = _log_copies(modes)
    around = [] if log_copies is None else [mode.target for mode in modes.each]
    n_rows = problem.weights.sum()
    effort, reach, affords_prior = _plan(whole, size, n_rows, len(modes.each), budget)
    widened = [_widened(target, reach, rng) for target in around]
    targets, is_narrow = [target for target, _ in widened], any(short for _, short in widened)
    paths = ["modes"] if targets else []
    if affords_prior or not paths:
        paths.append("prior")

    def run(path: str, effort: float, budget: float) -> Round:
        if path == "prior":
            return _from_prior(whole, rng, effort, bar.update)
        return _from_modes(targets, log_copies or 0.0, rng, effort, bar.update, budget)

    with progress_bar("Particles", budget, problem.progress) as bar:
        first = [run(path, effort, budget) for path in paths]
        best, value = _refined(run, first, len(modes.each) > 1, tolerance, budget)
    # Correct the estimate by what a finer quadrature would add to the log-likelihood.
    changes = [problem.quadrature_error(params, modes.level) for params in best.examples]
    error = np.hypot(best.error, np.std(changes) / np.sqrt(len(changes)) + np.var(changes) / 2)
    may_be_low = best.path == "modes" and (is_narrow or modes.left_out)
    cut_short = bool(error > tolerance or may_be_low)
    return [float(value + np.mean(changes) + problem.offset), float(error), best.path, cut_short]


def _plan(
    whole: Target, size: int, n_rows: float, n_modes: int, budget: float
) -> tuple[float, float, bool]:
    """Return the effort of the first round, the `reach` of each mode's path (see `_widened`), and
    whether a round from the prior would take less than half of the budget."""
    move_seconds = 1e-9 * move_cost(whole) * N_RUNS  # to move one particle of every run
    n_temperatures = np.sqrt(size) * np.log(2 + n_rows) / 2 / _SPREAD  # roughly
    prior_seconds = move_seconds * _PARTICLES * n_temperatures
    effort = float(np.clip(budget / 30 / prior_seconds, 0.25, 4))
    count, spread = _sizes(effort)
    reach = spread * budget / (move_seconds * count * n_modes)
    return effort, reach, effort * prior_seconds < budget / 2


def _refined(
    run: Callable[[str, float, float], Round],
    first: list[Round],
    has_several_modes: bool,
    tolerance: float,
    budget: float,
) -> tuple[Round, float]:
    """Repeat the better path with more effort, until its error is within the `tolerance` or the
    `budget` is spent. Return its last round, and the estimate from the paths that agree with it."""
    latest = {found.path: found for found in first}
    budget -= sum(found.seconds for found in first)
    while True:
        # Among several modes there are often more, which only the path from the prior finds.
        wide = latest.get("prior") if has_several_modes else None
        in_reach = wide and wide.seconds * ((wide.error / tolerance) ** 2 - 1) < budget / 2
        best = _better(list(latest.values()), wide if in_reach else None)
        # A first round that overrules a more precise one may have been lucky, so repeat it.
        overrules = any(_disagree(best, r) and r.error < best.error for r in latest.values())
        # A few particles can miss the tails in every run alike, so more is asked of their error.
        excess = best.error / (tolerance * np.sqrt(min(best.effort, 1)))
        if excess < 1 and not (overrules and best.effort == first[0].effort):
            break
        growth = min(np.clip((1.3 * excess) ** 2, 2, 8), budget / best.seconds)
        if growth < 1.5:
            break
        latest[best.path] = run(best.path, growth * best.effort, budget)
        budget -= latest[best.path].seconds
    # Paths that agree are averaged, but the error stays that of the more precise alone.
    agreed = [one for one in latest.values() if not in_reach and not _disagree(one, best)] or [best]
    weights = 1 / np.clip([one.error for one in agreed], 1e-9, 1e9) ** 2
    return best, weights @ [one.log_value for one in agreed] / weights.sum()


def _better(rounds: list[Round], preferred: Round | None) -> Round:
    """Return the round that is clearly higher, or else any `preferred`, or the more precise."""
    if _disagree(rounds[0], rounds[-1]):
        return max(rounds, key=lambda found: found.log_value)
    return preferred or min(rounds, key=lambda found: found.error)


def _disagree(one: Round, other: Round) -> bool:
    """Return whether two rounds differ by more than chance, with each error capped at 0.5."""
    return abs(one.log_value - other.log_value) > 2 * np.hypot(
        *np.minimum([one.error, other.error], 0.5)
    )


def _sizes(effort: float) -> tuple[int, float]:
    """Return the number of particles and the SD of log weights that share out this `effort`."""
    count = max(_FEWEST_PARTICLES, 8 * round(_PARTICLES * np.sqrt(effort) / 8))
    return count, min(_SPREAD * count / _PARTICLES / effort, 1)


def _from_prior(target: Target, rng: np.random.Generator, effort: float, report: Any) -> Round:
    count, spread = _sizes(effort)
    start = prior_points(target.program, N_RUNS * count, rng).reshape(N_RUNS, count, -1)
    found = temper(target, start, True, spread, rng, report)
    examples = unstack(target.parameters(found.positions[:, 0]))
    return Round("prior", effort, found.log_values, found.seconds, examples)


def _widened(target: Target, reach: float, rng: np.random.Generator) -> tuple[Target, bool]:
    """Widen a mode's normal approximation, up to twice, by how far the posterior is from normal.
    Particles that begin too close together miss its tails in every run alike, and the error would
    not show that.

    Undoing the widening may take half of the `reach`: the number of temperatures that the budget
    allows, times the spread of the log weights at each. Also return whether that limited it.
    """
    log_ratios = over_normal(target, rng.standard_normal((_PARTICLES, target.size)))
    misfit = log_ratios.std() / np.sqrt(target.size) if np.isfinite(log_ratios).all() else np.inf
    wanted = np.log(min(1 + 2 * misfit, 2))
    most = reach / 2 / np.sqrt(2 * target.size)
    return replace(target, whitening=target.whitening * np.exp(min(wanted, most))), wanted > most


def _from_modes(
    targets: list[Target],
    log_copies: float,
    rng: np.random.Generator,
    effort: float,
    report: Any,
    budget: float,
) -> Round:
    """Integrate around each mode, over the points that are nearer to it than to any other mode or
    to any relabelled or rotated copy of itself."""
    (count, spread), logs, seconds, examples = _sizes(effort), [], 0.0, list[Any]()
    volumes = np.array([target.log_volume for target in targets])
    for at, target in enumerate(targets):
        start = rng.standard_normal((N_RUNS, count, target.size))
        found = temper(
            target, start, False, spread, rng, report, (budget - seconds) / (len(targets) - at)
        )
        points = found.positions.reshape(-1, target.size)
        params = target.parameters(points)
        copies = np.array([other.coordinates(params) for other in targets])
        nearest = ((copies**2).sum(-1) / 2 + volumes[:, None]).argmin(0)
        within = (nearest == at) & is_same_copy(points, copies[at])
        with np.errstate(divide="ignore"):
            logs.append(found.log_values + volumes[at] + np.log(within.reshape(N_RUNS, -1).mean(1)))
        seconds += found.seconds
        examples = examples or unstack(params, N_RUNS)
    return Round("modes", effort, logsumexp(logs, 0) + log_copies, seconds, examples)


def _log_copies(modes: Modes) -> float | None:
    """Return the log of the number of relabellings times the volume of the rotations and
    reflections, or None if the model may have other such invariances that are not known."""
    symmetries, target = modes.alignment.symmetries, modes.each[0].target
    program, sizes = symmetries.program, [*map(len, symmetries.rotatable)] * symmetries.n_sets
    arrays = any(site.size > 1 for site in program.hierarchy.of("class", "state"))
    if target is None or symmetries.warnings() or arrays or "factor" in program.labels:
        return None
    is_counted = len(target.rotations) == sum(size * (size - 1) // 2 for size in sizes)
    if not is_counted or (program.model._oblique and program.n_traits > 1):
        return None
    orders = sum(lgamma(len(one) + 1) for _, sets in symmetries.exchangeable for one in sets)
    # The orthogonal group's volume for d traits is the product of the spheres' in R^1 to R^d.
    spheres = (k for size in sizes for k in range(1, size + 1))
    return orders + sum(log(2) + k / 2 * log(pi) - lgamma(k / 2) for k in spheres)
