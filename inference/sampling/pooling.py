"""The pooling of the draws at each mode into one posterior, in proportion to the modes' masses.

The mass of each mode comes from bridge sampling (Meng and Wong, 1996) between its draws and a
normal distribution that is fitted to them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, softmax

from latentzoo.backend.coding import Params
from latentzoo.inference.draws import concatenate, flatten, leading_shape, take, unflatten
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.priors import log_priors
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.sampling.diagnostics import LEAST_CHECKED, diagnose, without_empty_classes
from latentzoo.inference.sampling.modes import Modes
from latentzoo.inference.sampling.target import is_same_copy

_LARGE_ERROR = 0.05  # a larger standard error of a mode's share gets a warning
_ALIKE = 0.75  # two runs whose visits to the modes overlap by more than this are of one mode
_BATCH = 25  # successive draws in a batch; batches are taken to be independent
_FEWEST_BATCHES = 4
_MOST_BRIDGED = 2000  # draws


class Shares(NamedTuple):
    """Each mode's share of the posterior. Modes between which the chains move are merged, and
    `leaders` holds the index of the most visited mode of each merged set."""

    leaders: np.ndarray
    shares: np.ndarray
    errors: np.ndarray  # infinite where only Laplace's approximation is known
    of_draw: np.ndarray  # each draw's leader, or -1 to drop it, with the runs concatenated


def pool(
    problem: BaseProblem,
    search: Search,
    modes: Modes,
    runs: list[dict[str, Any]],
    shape: tuple[int, int],
    chained: bool = True,
    exact: bool = True,
    superchains: int = 0,
) -> Outcome:
    """Pool the modes' `runs` of "params" and statistics into draws of this (chain, draw) `shape`.

    Each chain takes its share of draws from each mode, in their order but interleaved at random. If
    the draws are `chained` (from Markov chains), their mixing is checked within each mode. The
    shares can be trusted only if the draws are `exact`.
    """
    alignment, rng = modes.alignment, problem.rng(16)
    draws = [run["params"] for run in runs]
    stats = concatenate([flatten({n: v for n, v in run.items() if n != "params"}) for run in runs])
    flat = concatenate([*map(flatten, draws)])
    if problem.program.model._oblique:  # the prior holds in the traits' basis before alignment
        stats["lprior"] = sum(log_priors(problem.program, flat).values())
    found = Shares(np.zeros(1, int), np.ones(1), np.zeros(1), np.zeros(np.prod(shape), int))
    if len(runs) > 1:
        found = estimate_shares(modes, draws, rng)
    if not exact and len(found.leaders) > 1:
        found = found._replace(errors=found.errors + np.inf)
    order = np.argsort(-found.shares, kind="stable")
    counts = _whole(found.shares[order], shape[1])

    parts, picks, warnings, converged = [], [], list[str](), True
    for at, count in zip(order, counts, strict=True):
        if not count:
            continue
        mode = modes.each[found.leaders[at]]
        places = np.flatnonzero(found.of_draw == found.leaders[at])
        of_mode = np.resize(places, (shape[0], max(1, len(places) // shape[0])))
        aligned, _ = alignment.posterior(take(flat, of_mode), mode.params)
        if chained and found.shares[at] >= LEAST_CHECKED:
            reported, size = problem.program.report(aligned), problem.weights.sum()
            judged = without_empty_classes(reported, problem.program.dims, size)
            mixed, notes = diagnose(judged, found.shares[at], superchains)
            place = f"At optimum {mode.optimum}: " * (len(order) > 1)
            converged, warnings = converged and mixed, warnings + [place + note for note in notes]
        kept = np.linspace(0, of_mode.shape[1] - 1, count).round().astype(int)
        parts.append(take(aligned, np.s_[:, kept]))
        picks.append(of_mode[:, kept])

    of_draw = np.repeat(range(len(parts)), counts[counts > 0])
    shuffled = rng.permuted(np.broadcast_to(of_draw, shape), axis=1)
    index = np.arange(shape[0])[:, None], shuffled.argsort(1, kind="stable").argsort(1)
    interleaved = flatten(take(concatenate(parts, 1), index))
    joined, mean = alignment.together(interleaved, shuffled.ravel())
    optima = np.array([modes.each[leader].optimum for leader in found.leaders[order]])
    stats = take(stats, np.hstack(picks)[index])
    if len(order) > 1:
        stats["optimum"] = optima[counts > 0][shuffled]
    warnings += [*filter(None, [modes.left_out]), *_uncertain(found)]
    errors = [float(error) if np.isfinite(error) else None for error in found.errors[order]]
    return Outcome(
        mean,
        converged,
        *search.record(),
        draws=unflatten(joined, shape),
        sample_stats=stats,
        warnings=(*warnings, *search.warnings),
        modes=[*map(list, zip(optima.tolist(), found.shares[order].tolist(), errors, strict=True))],
    )


def _whole(shares: np.ndarray, total: int) -> np.ndarray:
    """Return whole numbers in these proportions that sum to the `total`."""
    return np.diff((np.cumsum(shares) * total).round().astype(int), prepend=0)


def _uncertain(found: Shares) -> list[str]:
    """Warn if the shares are known only roughly, or not at all."""
    if (error := found.errors.max()) <= _LARGE_ERROR:
        return []
    known = f"are known only to about {error:.2f}"
    if np.isinf(error):
        known = "could not be estimated, so they are drawn in proportions that may be far off"
    return [
        f"The posterior has {len(found.shares)} modes, whose shares {known}. Raise draws=, or fit "
        "fewer classes, and see fit.modes."
    ]


class _Normal(NamedTuple):
    mean: np.ndarray
    factor: np.ndarray  # lower triangular

    @classmethod
    def fitted(cls, points: np.ndarray) -> "_Normal":
        """Fit a normal, shrinking its correlations by the method of Schäfer and Strimmer."""
        (count, size), spreads = points.shape, np.maximum(points.std(0), 0.05)
        standard = (points - points.mean(0)) / spreads
        apart = standard.T @ standard / count * (1 - np.eye(size))
        shrinkage = np.clip(2 * size * (size - 1) / count / ((apart**2).sum() + 1e-12), 0.01, 1)
        factor = np.linalg.cholesky(np.eye(size) + (1 - shrinkage) * apart)
        return cls(points.mean(0), spreads[:, None] * factor)

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        """Return the log-density, up to a constant that depends only on the dimension."""
        centred = (points - self.mean).T
        standard = solve_triangular(self.factor, centred, lower=True, check_finite=False)
        logs = -(standard**2).sum(0) / 2 - np.log(self.factor.diagonal()).sum()
        return np.nan_to_num(logs, nan=-np.inf)


def estimate_shares(modes: Modes, runs: list[Params], rng: np.random.Generator) -> Shares:
    """Estimate the shares from the (chain, draw) draws of a run at each of the `modes`."""
    targets = [mode.target for mode in modes.each]
    shapes = [leading_shape(run, 2) for run in runs]
    of_run = np.repeat(range(len(runs)), np.prod(shapes, axis=1))
    step = np.concatenate([np.tile(range(length), count) for count, length in shapes])
    early = step < max(1, shapes[0][1] // 2)

    def in_each(draws: Params) -> list[np.ndarray]:
        return [target.coordinates(draws) for target in targets]

    def likeliest(points: list[np.ndarray]) -> np.ndarray:
        parts = zip(normals, points, targets, strict=True)
        return np.argmax([one.log_prob(z) - target.log_volume for one, z, target in parts], 0)

    points = in_each(concatenate([*map(flatten, runs)]))
    normals = [_Normal.fitted(z[early & (of_run == at)]) for at, z in enumerate(points)]
    cells = likeliest(points)

    def visits(counted: np.ndarray) -> np.ndarray:
        """Return the share of each run's draws that are assigned to each mode, as (run, mode)."""
        visited = (cells[counted & (of_run == at)] for at in np.unique(of_run))
        counts = [np.bincount(some, minlength=len(runs)) for some in visited]
        return counts / np.sum(counts, axis=1, keepdims=True)

    # Two runs are of one mode if they visit the same places, or if one ends in the other.
    late, whole = visits(~early | early.all()), visits(early | ~early)
    linked = (np.minimum(late[:, None], late).sum(-1) > _ALIKE) | (late > 0.9)
    groups = connected_components(linked, directed=False)[1]
    leader = np.array([(late[groups == g].sum(0) * (groups == g)).argmax() for g in groups])
    leader = np.where(groups[leader] == groups, leader, np.arange(len(runs)))
    of_draw = leader[cells]
    # Drop a run's draws at its leader's mode if it took long to get there.
    slow = np.minimum(whole, whole[leader]).sum(1) < _ALIKE
    of_draw[slow[of_run] & (of_draw == leader[of_run])] = -1
    leaders = np.unique(of_draw[of_draw >= 0])

    def log_mass(at: int) -> tuple[float, float]:
        fitting = np.arange(len(step)) // _BATCH % 2 == 0
        fitted, others = (points[at][(of_draw == at) & half] for half in (fitting, ~fitting))
        if min(len(fitted), len(others)) < _FEWEST_BATCHES * _BATCH:
            return np.nan, np.inf
        normal, others = _Normal.fitted(fitted), others[:: -(-len(others) // _MOST_BRIDGED)]
        proposed = normal.mean + rng.standard_normal(others.shape) @ normal.factor.T
        logs = targets[at].log_posteriors(proposed)
        finite = np.flatnonzero(np.isfinite(logs))
        if not len(finite):
            return np.nan, np.inf
        # A proposal counts only in this mode, and in the one labelling that the draws were given.
        again = in_each(targets[at].parameters(proposed[finite]))
        moved = ~is_same_copy(proposed[finite], again[at])
        logs[finite[moved | (leader[likeliest(again)] != at)]] = -np.inf
        value, error = _bridge(
            targets[at].log_posteriors(others) - normal.log_prob(others),
            logs - normal.log_prob(proposed),
        )
        return value + targets[at].log_volume, error

    if len(leaders) == 1:
        return Shares(leaders, np.ones(1), np.zeros(1), of_draw)
    logs, errors = np.transpose([log_mass(at) for at in leaders])
    if not np.isfinite(errors).all():
        rough = np.bincount(leader, [mode.rough_share for mode in modes.each])[leaders]
        return Shares(leaders, rough / rough.sum(), np.full(len(leaders), np.inf), of_draw)
    shares = softmax(logs)
    changes = np.diag(shares) - np.outer(shares, shares)
    return Shares(leaders, shares, np.sqrt(changes**2 @ errors**2), of_draw)


def _bridge(of_draws: np.ndarray, of_proposals: np.ndarray) -> tuple[float, float]:
    """Return the bridge estimate of the log mass, with Frühwirth-Schnatter's (2004) standard error.
    The arguments are log(posterior / proposal) at equally many draws from each."""
    ratios = np.concatenate([of_draws, of_proposals])
    ratios = ratios[np.isfinite(ratios)]

    def terms(value: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(value - of_draws), expit(of_proposals - value)

    def excess(value: float) -> float:
        first, second = terms(value)
        return first.mean() - second.mean()

    if not len(ratios) or excess(ratios.min() - 30) >= 0 or excess(ratios.max() + 30) <= 0:
        return np.nan, np.inf
    first, second = terms(value := brentq(excess, ratios.min() - 30, ratios.max() + 30))
    if first.sum() < 3:  # the two hardly overlap, so the error itself is unknown
        return np.nan, np.inf
    batches = first[: len(first) // _BATCH * _BATCH].reshape(-1, _BATCH).mean(1)
    variance = batches.var(ddof=1) / len(batches) + second.var(ddof=1) / len(second)
    return value, float(np.sqrt(variance) / first.mean())
