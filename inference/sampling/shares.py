"""Each mode's share of the posterior, from draws that were started at each.

Modes between which the chains move count as one. The mass of each of the others comes from bridge
sampling (Meng and Wong, 1996) between its draws and a normal distribution that is fitted to them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, softmax

from latentzoo.backend.coding import Params
from latentzoo.inference.draws import concatenate, flatten, leading_shape
from latentzoo.inference.sampling.modes import Modes
from latentzoo.inference.sampling.target import (
    coordinates,
    is_same_copy,
    log_posteriors,
    log_volume,
    parameters,
)

_ALIKE = 0.75  # the overlap of two runs' visits
_BATCH = 25  # successive draws, beyond which they are taken to be independent
_FEWEST_BATCHES = 4
_MOST_BRIDGED = 2000  # draws


class Shares(NamedTuple):
    """Of the modes that are apart, each named by its position among those that were sampled."""

    leaders: np.ndarray
    shares: np.ndarray
    errors: np.ndarray  # infinite where only Laplace's approximation is known
    of_draw: np.ndarray  # the leader of each draw's mode or -1, with all the runs end to end


class _Normal(NamedTuple):
    mean: np.ndarray
    factor: np.ndarray  # lower triangular

    @classmethod
    def fitted(cls, points: np.ndarray) -> "_Normal":
        """Fit a normal, with correlations that are shrunk by their own noise, as by Schäfer and
        Strimmer."""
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
    alignment, targets = modes.alignment, [mode.target for mode in modes.each]
    shapes = [leading_shape(run, 2) for run in runs]
    of_run = np.repeat(range(len(runs)), np.prod(shapes, axis=1))
    step = np.concatenate([np.tile(range(length), count) for count, length in shapes])
    early = step < max(1, shapes[0][1] // 2)

    def in_each(draws: Params) -> list[np.ndarray]:
        return [coordinates(alignment, target, draws) for target in targets]

    def likeliest(points: list[np.ndarray]) -> np.ndarray:
        parts = zip(normals, points, targets, strict=True)
        return np.argmax([one.log_prob(z) - log_volume(target) for one, z, target in parts], 0)

    points = in_each(concatenate([*map(flatten, runs)]))
    normals = [_Normal.fitted(z[early & (of_run == at)]) for at, z in enumerate(points)]
    cells = likeliest(points)

    def visits(counted: np.ndarray) -> np.ndarray:
        """Return the share of each run's draws in each cell, as (run, cell)."""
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
    # One that took long to get there is no sample of it.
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
        logs = log_posteriors(alignment, targets[at], proposed)
        finite = np.flatnonzero(np.isfinite(logs))
        if not len(finite):
            return np.nan, np.inf
        # A proposal counts only in this mode, and in the one labelling that the draws were given.
        again = in_each(parameters(alignment, targets[at], proposed[finite]))
        moved = ~is_same_copy(proposed[finite], again[at])
        logs[finite[moved | (leader[likeliest(again)] != at)]] = -np.inf
        value, error = _bridge(
            log_posteriors(alignment, targets[at], others) - normal.log_prob(others),
            logs - normal.log_prob(proposed),
        )
        return value + log_volume(targets[at]), error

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
    """Return the log of the posterior's mass, and its standard error as Frühwirth-Schnatter (2004)
    gives it, from equally many log ratios of the posterior to the proposal."""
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
