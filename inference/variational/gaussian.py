"""Draws from a Gaussian guide over the parameters, corrected by importance sampling.

The guide is fitted to the exact posterior. Under Tipping's bound it would centre on slopes that are
too flat, by many standard errors in a large sample.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.infer import SVI, Trace_ELBO

from latentzoo.backend.coding import Params
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.draws import stack
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.optimize.optimizer import Start
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.problems.base import BaseProblem, Likelihood, Outcome
from latentzoo.inference.psis import HIGH_PARETO_K, smoothed
from latentzoo.inference.running.progress import progress_bar, tracked_map
from latentzoo.inference.sampling.modes import Mode, weigh
from latentzoo.inference.sampling.pooling import pool
from latentzoo.inference.sampling.target import (
    GRADIENT_BUDGET,
    MOST_WHITENED,
    Target,
    parameters,
    potential,
    potentials,
    whiten,
)
from latentzoo.inference.variational.steps import PER_CALL, adam, begin, learnt_values, run_steps

_FOR_SHARES = 1000  # the fewest draws at each of several modes
_RANK = 10
_LEAST_RATE = 5e-4
_PROPOSALS_PER_DRAW = 4
_RATIO_BUDGET = 6e10  # about a minute of one core, in the units of `Quadrature.cost`


class _WholeTable(NamedTuple):
    """A `Batch` that is never divided."""

    likelihood: Likelihood

    def select(self, picks: Array) -> Likelihood:
        return self.likelihood


def guide_draws(
    problem: BaseProblem,
    search: Search,
    starts: dict[int, Params],
    batch_size: int | None,
    count: int,
    max_iter: int,
) -> Outcome:
    """Return a guide at each mode that carries weight, among those that are reached from the
    `starts`."""
    level = problem.adequate_level([starts[0]], GRADIENT_BUDGET)
    objective = Objective.of(problem, problem.likelihood(level), "unconstrained")
    runs = objective.maximize_all([Start(params, 1000, 1e-3) for params in starts.values()])
    finite = {n: run for n, run in zip(starts, runs, strict=True) if np.isfinite(run.value)}
    dense = problem.tuning.n_coordinates <= MOST_WHITENED
    modes = weigh(problem, finite or {0: runs[0]}, whitened=dense)
    alignment, each = modes.alignment, count if len(modes.each) == 1 else max(count, _FOR_SHARES)

    def of_mode(mode: Mode) -> tuple[Params, bool, float]:
        target, level = mode.target, modes.level
        if not dense:
            target, level = whiten(problem, alignment, mode.params, dense=False)
        if dense and batch_size and target.likelihood.cost(problem.program) > GRADIENT_BUDGET:
            # The noise of minibatches would only spoil the normal approximation at the mode.
            learnt, settled = _initial(target), True
        else:
            size = None if dense else batch_size
            learnt, settled = _train(problem, alignment, target, level, size, max_iter)
        points, pareto_k = _corrected(problem, alignment, target, learnt, each)
        return {"params": stack([parameters(alignment, target, points)])}, settled, pareto_k

    drawn, settled, ks = zip(*map(of_mode, modes.each), strict=True)
    exact = all(k <= HIGH_PARETO_K for k in ks)
    outcome = pool(problem, search, modes, list(drawn), (1, count), chained=False, exact=exact)
    warning = (
        f"Pareto's k is {max(ks):.2f}, above {HIGH_PARETO_K}: the posterior is too far from "
        "normal for the Gaussian guide, so the intervals may be wrong. Use method='hmc'."
    )
    warnings = outcome.warnings + (() if exact else (warning,))
    return replace(outcome, converged=all(settled), pareto_k=max(ks), warnings=warnings)


def _initial(target: Target) -> Params:
    size, whitened = target.whitening.shape[-1], target.whitening.ndim > 1
    return {
        "mean": np.zeros(size),
        "log_scale": np.full(size, 0.0 if whitened else np.log(0.05)),
        "factor": np.zeros((size, min(size, _RANK))),
    }


def _normal(learnt: Params) -> dist.Distribution:
    scale = jnp.exp(learnt["log_scale"])
    return dist.LowRankMultivariateNormal(
        learnt["mean"], scale[:, None] * learnt["factor"], scale**2
    )


def _gaussian_svi(alignment: Alignment, target: Target, rate: Array) -> SVI:
    initial = _initial(target)

    def model(data: Likelihood, sampled: bool) -> None:
        flat = dist.Normal(jnp.zeros_like(initial["mean"])).to_event(1).mask(False)
        z = numpyro.sample("z", flat)
        numpyro.factor("posterior", -potential(alignment, target._replace(likelihood=data), z))

    def guide(data: Likelihood, sampled: bool) -> None:
        learnt = {name: numpyro.param(name, jnp.asarray(v)) for name, v in initial.items()}
        numpyro.sample("z", _normal(learnt))

    return SVI(model, guide, adam(rate), Trace_ELBO())


def _train(
    problem: BaseProblem,
    alignment: Alignment,
    target: Target,
    level: int,
    batch_size: int | None,
    max_iter: int,
) -> tuple[Params, bool]:
    """Train the guide, and halve the rate whenever the noisy ELBO stops rising. It has settled once
    the rate is small."""
    data: Any = _WholeTable(target.likelihood)
    batches: Any = partial(np.zeros, (PER_CALL, 0), int)
    if batch_size:
        data, batches = problem.batches(batch_size, PER_CALL, level)
    settings = _gaussian_svi, alignment, target._replace(likelihood=None)  # type: ignore[arg-type]
    rate, previous, steps = 0.01 if target.whitening.ndim > 1 else 0.04, np.inf, 0
    state = begin(*settings, rate, data, batches()[0])
    state = state._replace(rng_key=jax.random.PRNGKey(problem.rng(6).integers(2**31)))
    with progress_bar("Gaussian guide", max_iter, problem.progress) as bar:
        while steps < max_iter and rate > _LEAST_RATE:
            losses = []
            for _ in range(6):
                state, some = run_steps(*settings, rate, data, batches(), state)
                losses.append(some)
            loss, noise = np.mean(losses), np.std(losses) / np.sqrt(np.size(losses))
            rate /= 1 if loss < previous - 2 * noise else 2
            previous, steps = loss, steps + np.size(losses)
            bar.update(np.size(losses))
    return learnt_values(state), rate <= _LEAST_RATE


def _corrected(
    problem: BaseProblem, alignment: Alignment, target: Target, learnt: Params, count: int
) -> tuple[np.ndarray, float]:
    """Return `count` draws, resampled by Pareto-smoothed importance ratios, and Pareto's k. They
    are the guide's own if k is high, or if there are fewer than two ratios for each draw."""
    rng, cost = problem.rng(12), target.likelihood.cost(problem.program)
    wanted = max(1000, _PROPOSALS_PER_DRAW * count) if target.whitening.ndim > 1 else 1000
    n_ratios = int(np.clip(_RATIO_BUDGET / cost, 100, wanted))
    key, guide = jax.random.key(rng.integers(2**31)), _normal(learnt)
    points = np.asarray(guide.sample(key, (max(count, n_ratios),)))
    parts = np.array_split(points[:n_ratios], int(np.clip(n_ratios * cost / 2e9, 1, n_ratios)))
    at = partial(potentials, alignment, target)
    found = tracked_map("Importance ratios", lambda z: at(z)[0], parts, problem.progress)
    logs = -np.concatenate(found) - np.asarray(guide.log_prob(points[:n_ratios]))
    ratios = np.nan_to_num(logs, nan=-np.inf)
    log_weights, k = smoothed(np.maximum(ratios - ratios.max(), -700))
    pareto_k = float(k)
    if not pareto_k <= HIGH_PARETO_K or n_ratios < 2 * count:
        return points[:count], pareto_k
    edges = np.cumsum(np.exp(log_weights))
    picks = edges.searchsorted(edges[-1] * (np.arange(count) + rng.random()) / count)
    return points[rng.permutation(picks)], pareto_k
