"""The effect of survey weights, strata and clusters on the variance of a fit's estimates.

`mean_design_effect` and `with_design_spread` compare the variance of the log-likelihood's gradient
under the design with that under simple random sampling, as Rao and Scott do.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.reading.densities import constrain, unconstrain
from latentzoo.data.units import Units
from latentzoo.inference.draws import flatten, leading_shape, stack, take, unflatten, unstack
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.running.threads import parallel_map

GRADIENT_BUDGET = 3e8
"""The most `Quadrature.cost` allowed for the quadrature rule under which derivatives are taken."""

_MOST_DIRECTIONS = 200  # with more parameters, the mean design effect uses random directions
_STEP = 1e-3


def derivatives(
    function: Callable[[np.ndarray], np.ndarray], directions: Iterable[np.ndarray]
) -> np.ndarray:
    """Return the (..., direction) derivatives of `function` at 0, by central differences."""

    def along(direction: np.ndarray) -> np.ndarray:
        return (function(_STEP * direction) - function(-_STEP * direction)) / (2 * _STEP)

    return np.stack(parallel_map(along, list(directions)), axis=-1)


def mean_design_effect(problem: BaseProblem, units: Units, params: Params) -> float:
    """Return the mean of the generalised design effects of the parameters."""
    if not units.is_survey or not problem.tuning.n_coordinates:
        return 1.0
    tuning = problem.tuning
    point, scale = tuning.to_free(params), problem.pilot.scale if tuning.is_generic else 1.0
    directions = np.eye(min(len(point), _MOST_DIRECTIONS), len(point))
    if len(directions) < len(point):
        directions = problem.rng(11).standard_normal(directions.shape) / np.sqrt(len(point))
    design, simple = _score_roots(
        problem, units, lambda shift: tuning.from_free(point + shift), 0.1 * scale * directions
    )
    _, values, axes = np.linalg.svd(simple, full_matrices=False)
    kept = values > 1e-5 * values[0]
    return float(((design @ axes[kept].T / values[kept]) ** 2).sum() / kept.sum())


def with_design_spread(problem: BaseProblem, units: Units, outcome: Outcome) -> Outcome:
    """Rescale aligned draws about their mode's mean, on the unconstrained scale, so that the
    likelihood's part of their covariance is the design-based one (Williams and Savitsky, 2021).

    The `problem` is the one that was sampled, whose weights sum to the effective sample size.
    """
    assert outcome.draws is not None
    leading, flat = leading_shape(outcome.draws, 2), flatten(outcome.draws)
    flat = {name: np.array(values) for name, values in flat.items()}
    modes = outcome.sample_stats.get("optimum", np.zeros(leading)).ravel()
    alignment = problem.alignment(outcome.params)
    for mode in np.unique(modes):
        if (at_mode := modes == mode).sum() > 1:
            draws, centre = alignment.together(take(flat, at_mode), modes[at_mode])
            stretched = stack([_stretched(problem, units, draws, centre)])
            for name, values in alignment.posterior(stretched, centre)[0].items():
                flat[name][at_mode] = values[0]
    flat, mean = alignment.together(flat, modes)
    return replace(outcome, params=mean, draws=unflatten(flat, leading))


def _stretched(problem: BaseProblem, units: Units, draws: Params, mean: Params) -> Params:
    program = problem.program

    def on_real_line(params: Params) -> Params:
        return jax.tree.map(np.asarray, unconstrain(program, program.sites(params)))

    sites = stack([on_real_line(one) for one in unstack(draws)])
    centre = on_real_line(mean)
    moving = [name for name in centre if name not in program.model._ambiguous_sites]
    origin, unravel = ravel_pytree({name: centre[name] for name in moving})
    points = np.asarray(jax.vmap(lambda draw: ravel_pytree(draw)[0])({n: sites[n] for n in moving}))

    @jax.jit
    def params_at(point: AnyArray, held: Params) -> Params:
        return constrain(program, held | unravel(point), program.names)[0]

    # Whiten the draws: `standard` has a mean of 0 and the identity for its covariance.
    deviations, spreads = points - points.mean(0), points.std(0) + 1e-300
    standard, values, axes = np.linalg.svd(deviations / spreads, full_matrices=False)
    kept = values > 1e-6 * values[0]
    standard = standard[:, kept] * np.sqrt(len(points))
    axes = values[kept, None] * axes[kept] * spreads / np.sqrt(len(points))

    def near(shift: np.ndarray) -> Params:
        return jax.tree.map(np.asarray, params_at(np.asarray(origin) + shift, centre))

    design, simple = _score_roots(problem, units, near, axes)
    effect = units.weights.sum() / problem.weights.sum()
    information, basis = np.linalg.eigh(simple.T @ simple / effect)
    design = design @ basis / effect
    of_prior = np.diag(np.maximum(1 - information, 0))
    whole = np.sqrt(np.maximum(information, 1))
    ratios, vectors = np.linalg.eigh((design.T @ design + of_prior) / np.outer(whole, whole))
    vectors = basis @ vectors
    change = (vectors * (np.sqrt(np.maximum(ratios, 0)) - 1)) @ vectors.T
    stretched = standard + standard @ change
    if np.isfinite(df := units.df):  # the design's covariance is itself estimated, from clusters
        stretched *= np.sqrt(df / problem.rng(15).chisquare(df, (len(points), 1)))
    moved = jax.vmap(params_at)(points + (stretched - standard) @ axes, sites)
    return jax.tree.map(np.asarray, moved)


def _score_roots(
    problem: BaseProblem, units: Units, near: Callable[[np.ndarray], Params], directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return matrix square roots of the covariance of the log-likelihood's derivatives along the
    `directions`: under the design, and under simple random sampling."""
    level = problem.adequate_level([near(0 * directions[0])], GRADIENT_BUDGET)
    totals, size = units.totals, units.counts.sum()

    def terms(posed: BaseProblem, shift: np.ndarray) -> np.ndarray:
        return posed.units_at(near(shift), level).log_likelihood

    def scores(posed: BaseProblem) -> np.ndarray:
        found = derivatives(partial(terms, posed), directions)
        return found - totals @ found / totals.sum()

    weighted, even = scores(problem), problem.without_within_weights()
    unweighted = weighted if even is problem or units.within_effect == 1 else scores(even)
    simple = unweighted * np.sqrt(totals * size / max(size - 1, 1))[:, None]
    return units.root(weighted), np.linalg.qr(simple, mode="r")
