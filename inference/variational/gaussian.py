"""Draws from a Gaussian guide over the parameters, corrected by importance sampling.

The guide is fitted to the exact posterior. Under Tipping's bound it would centre on slopes that are
too flat, by many standard errors in a large sample.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.infer import SVI, Trace_ELBO

from latentzoo.backend.coding import Params
from latentzoo.inference.draws import stack
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.optimize.optimizer import Start
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.psis import HIGH_PARETO_K, smoothed
from latentzoo.inference.running.progress import progress_bar, tracked_map
from latentzoo.inference.sampling.modes import Mode, weigh
from latentzoo.inference.sampling.pooling import pool
from latentzoo.inference.sampling.target import GRADIENT_BUDGET, MOST_WHITENED, Target, whiten
from latentzoo.inference.sampling.tempering import resample
from latentzoo.inference.variational import steps

_FOR_SHARES = 1000  # the fewest draws at each of several modes, to estimate their shares
_RANK = 10
_LEAST_RATE = 5e-4
_PROPOSALS_PER_DRAW = 4
_RATIO_BUDGET = 6e10  # about a minute of one core, in the units of `Quadrature.cost`


def guide_draws(
    problem: BaseProblem,
    search: Search,
    starts: dict[int, Params],
    batch_size: int | None,
    count: int,
    max_iter: int,
) -> Outcome:
    """Return `count` draws, from a guide at each mode of some mass that the `starts` reach."""
    level = problem.adequate_level([starts[0]], GRADIENT_BUDGET)
    objective = Objective.of(problem, problem.likelihood(level), "unconstrained")
    runs = objective.maximize_all([Start(params, 1000, 1e-3) for params in starts.values()])
    finite = {n: run for n, run in zip(starts, runs, strict=True) if np.isfinite(run.value)}
    dense = problem.tuning.n_coordinates <= MOST_WHITENED
    modes = weigh(problem, finite or {0: runs[0]}, whitened=dense)
    alignment, each = modes.alignment, count if len(modes.each) == 1 else max(count, _FOR_SHARES)

    def of_mode(mode: Mode) -> tuple[Params, bool, float]:
        target = mode.target if dense else whiten(problem, alignment, mode.params, dense=False)
        if dense and batch_size and target.needs[0] > GRADIENT_BUDGET:
            # The noise of minibatches would only spoil the normal approximation at the mode.
            learnt, settled = _initial(target), True
        else:
            learnt, settled = _train(problem, target, None if dense else batch_size, max_iter)
        points, pareto_k = _corrected(problem, target, learnt, each)
        return {"params": stack([target.parameters(points)])}, settled, pareto_k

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
    size, whitened = target.size, target.whitening.ndim > 1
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


def _gaussian_svi(target: Target, rate: Array) -> SVI:
    """Build SVI for the guide. Its data are a `Batch` if rows are picked, or else a likelihood."""

    def model(data: Any, picks: Array) -> None:
        likelihood = data.select(picks) if len(picks) else data
        z = numpyro.sample("z", dist.Normal(jnp.zeros(target.size)).to_event(1).mask(False))
        numpyro.factor("posterior", -replace(target, likelihood=likelihood).potential(z))

    def guide(data: Any, picks: Array) -> None:
        numpyro.sample("z", _normal({name: numpyro.param(name) for name in _initial(target)}))

    return SVI(model, guide, steps.adam(rate), Trace_ELBO())


def _train(
    problem: BaseProblem, target: Target, batch_size: int | None, max_iter: int
) -> tuple[Params, bool]:
    """Train the guide, halving the learning rate whenever the noisy ELBO stops rising. Return its
    parameters, and whether it converged, which means that the rate became small."""
    data: Any = target.likelihood
    batches: Any = partial(np.zeros, (steps.PER_CALL, 0), int)
    if batch_size:
        data, batches = problem.batches(batch_size, steps.PER_CALL, target.level)
    target = replace(target, likelihood=None)  # type: ignore[arg-type]
    rate, previous, done = 0.01 if target.whitening.ndim > 1 else 0.04, np.inf, 0
    state = steps.first_state(_initial(target), int(problem.rng(6).integers(2**31)))
    with progress_bar("Gaussian guide", max_iter, problem.progress) as bar:
        while done < max_iter and rate > _LEAST_RATE:
            losses = []
            for _ in range(6):
                state, some = steps.run(_gaussian_svi, (), (target, rate), data, batches(), state)
                losses.append(some)
            loss, noise = np.mean(losses), np.std(losses) / np.sqrt(np.size(losses))
            rate /= 1 if loss < previous - 2 * noise else 2
            previous, done = loss, done + np.size(losses)
            bar.update(np.size(losses))
    return steps.learnt_values(state), rate <= _LEAST_RATE


def _corrected(
    problem: BaseProblem, target: Target, learnt: Params, count: int
) -> tuple[np.ndarray, float]:
    """Return `count` draws, resampled by Pareto-smoothed importance ratios, and Pareto's k. They
    are not resampled if k is high, or if there are fewer than two ratios for each draw."""
    rng, cost = problem.rng(12), target.needs[0]
    wanted = max(1000, _PROPOSALS_PER_DRAW * count) if target.whitening.ndim > 1 else 1000
    n_ratios = int(np.clip(_RATIO_BUDGET / cost, 100, wanted))
    key, guide = jax.random.key(rng.integers(2**31)), _normal(learnt)
    points = np.asarray(guide.sample(key, (max(count, n_ratios),)))
    parts = np.array_split(points[:n_ratios], int(np.clip(n_ratios * cost / 2e9, 1, n_ratios)))
    label = "Importance ratios"
    found = tracked_map(label, lambda part: target.potentials(part)[0], parts, problem.progress)
    logs = -np.concatenate(found) - np.asarray(guide.log_prob(points[:n_ratios]))
    ratios = np.nan_to_num(logs, nan=-np.inf)
    log_weights, k = smoothed(np.maximum(ratios - ratios.max(), -700))
    pareto_k = float(k)
    if not pareto_k <= HIGH_PARETO_K or n_ratios < 2 * count:
        return points[:count], pareto_k
    return points[rng.permutation(resample(np.exp(log_weights), count, rng))], pareto_k
