"""Sequential Monte Carlo along a path of tempered densities (Del Moral, Doucet and Jasra, 2006).

Particles are drawn from a density whose integral is 1, and are reweighted, resampled and moved
until they follow the posterior. The product of their mean weights estimates its integral. Several
runs go in step: they share their temperatures and the tuning of their moves, but no particles.
Tuning a run by its own particles alone would make its estimate too high.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from latentzoo.inference.running.threads import parallel_map
from latentzoo.inference.running.vectorised import Step, stepper_of
from latentzoo.inference.sampling.chains import joined
from latentzoo.inference.sampling.dynamics import LONGEST_STEP, Point, chosen, trajectory
from latentzoo.inference.sampling.target import Target

_N_STEPS = 6  # in a trajectory
_ACCEPTANCE = 0.7
_PARTS = 8  # into which the particles are divided, for the threads
_BESIDES = 2e4  # the nanoseconds of a gradient that do not depend on the data


class Particles(NamedTuple):
    """The particles and estimates of several runs, once they have reached the posterior."""

    log_values: np.ndarray  # (run,): each one's estimate of the log of the integral
    positions: np.ndarray  # (run, particle, coordinate)
    seconds: float  # as estimated from the size of the work, and not by the clock


def move_cost(target: Target) -> float:
    """Return about how many nanoseconds a CPU takes to move one particle."""
    return (_N_STEPS + 1) * (target.needs[0] + _BESIDES)


def temper(
    target: Target,
    positions: np.ndarray,
    from_prior: bool,
    spread: float,
    rng: np.random.Generator,
    report: Callable[[float], Any],
    budget: float = np.inf,
) -> Particles:
    """Move (run, particle, parameter) `positions` to the posterior. They are draws `from_prior`, or
    else from a standard normal. Each temperature's log weights have an SD of about `spread`.

    Each move's estimated seconds go to `report`. If the `budget` of seconds is short, there are
    fewer temperatures, down to a single one, which is importance sampling.
    """
    (n_runs, count, size), cost = positions.shape, move_cost(target)
    stepper = stepper_of(Step(_move, (from_prior,), target, cost, target.needs[1]), n_runs * count)
    parts = np.array_split(np.arange(n_runs * count), _PARTS)
    seconds = 1e-9 * cost * n_runs * count

    def move(positions: np.ndarray, scales: Any, power: float, step: float) -> list[np.ndarray]:
        noise = rng.standard_normal(positions.shape), rng.standard_exponential((n_runs, count))
        steps = step * rng.uniform(0.3, 1, (n_runs, count))
        given = positions, scales + 0 * positions, np.full(steps.shape, power), steps, *noise
        flat = [values.reshape(-1, *values.shape[2:]) for values in given]
        moved = parallel_map(lambda part: stepper([v[part] for v in flat], 0 * part), parts)
        report(seconds)
        return [values.reshape(n_runs, count, *values.shape[1:]) for values in joined(moved, 0)]

    if from_prior:
        _, log_ratios, *_ = move(positions, 1.0, 1.0, 0.0)
    else:
        log_ratios = over_normal(target, positions)
    log_values, power, step, n_moves = np.zeros(n_runs), 0.0, 0.5, 1
    curvatures = 1 / positions.var((0, 1)) if from_prior else np.ones(size)
    while power < 1:
        if not np.isfinite(log_ratios).any(1).all():
            raise FloatingPointError("The data have no finite likelihood at any of the particles.")
        n_left = max(np.floor(budget / seconds) - n_moves, 0)
        rise = max(_next_rise(log_ratios, 1 - power, spread), (1 - power) / (n_left + 1))
        power = 1.0 if rise == 1 - power else power + rise
        log_values += logsumexp(rise * log_ratios, 1) - np.log(count)
        runs = zip(positions, softmax(rise * log_ratios, 1), strict=True)
        positions = np.array([run[resample(weights, count, rng)] for run, weights in runs])
        if not n_left:
            break
        positions, log_ratios, gradients, rates = move(positions, curvatures**-0.5, power, step)
        # The mean squared gradient is the mean curvature, however far apart the modes may lie.
        squares = np.minimum(np.nan_to_num(gradients**2), 100 * curvatures)
        curvatures = 0.5 * curvatures + 0.5 * squares.mean((0, 1))
        step = min(step * np.exp(rates.mean() - _ACCEPTANCE), LONGEST_STEP)
        n_moves += 1
    return Particles(log_values, positions, n_moves * seconds)


def over_normal(target: Target, points: np.ndarray) -> np.ndarray:
    """Return the log ratio of the posterior to a standard normal, at (..., parameter) `points`."""
    logs = target.log_posteriors(points.reshape(-1, target.size)).reshape(points.shape[:-1])
    return logs + (points**2 + np.log(2 * np.pi)).sum(-1) / 2


def _next_rise(log_ratios: np.ndarray, most: float, spread: float) -> float:
    """Return the rise in the power at which the weights' relative ESS is exp(-spread**2)."""
    n_finite = np.isfinite(log_ratios).sum(1)

    def excess(log_rise: float) -> float:
        weights = softmax(np.exp(log_rise) * log_ratios, 1)
        return np.log(n_finite * (weights**2).sum(1)).mean() - spread**2

    return most if excess(top := np.log(most)) < 0 else np.exp(brentq(excess, -700, top, xtol=0.01))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Pick `count` indices in proportion to their `weights`, by systematic resampling."""
    edges = weights.cumsum()
    return edges.searchsorted(edges[-1] * (np.arange(count) + rng.random()) / count)


def _move(from_prior: bool, particle: list, target: Target) -> tuple:
    """Make one HMC transition under first**(1 - power) * posterior**power, where the first density
    is the prior or a standard normal. Return the position, the log of the posterior over the first
    density, the gradient and the chance of acceptance."""
    position, scales, power, step, momentum, threshold = particle

    def log_densities(z: Array) -> tuple[Array, Array]:
        value, _, log_prior = target.potential_terms(z, with_preference=False)
        return log_prior if from_prior else -(z @ z + len(z) * np.log(2 * np.pi)) / 2, -value

    def tempered(scaled: Array) -> Array:
        first, last = log_densities(scales * scaled)
        return -(1 - power) * first - power * last

    start = Point(position / scales, jnp.zeros(()), jnp.zeros_like(position))
    evaluate = jax.value_and_grad(tempered)
    start, end, error = trajectory(evaluate, start, momentum, step, _N_STEPS, False, not from_prior)
    point = chosen(error < threshold, end, start)
    # XLA drops the likelihood from this call, since only the first density is used.
    log_ratio = -(point.potential + log_densities(scales * point.position)[0]) / power
    log_ratio = jnp.where(jnp.isfinite(log_ratio), log_ratio, -jnp.inf)
    chance = jnp.exp(-jnp.maximum(error, 0))
    return scales * point.position, log_ratio, point.gradient / scales, chance
