"""The standard normal distribution on an interval, accurate far into the tails.

An interval is reflected to lie mostly below 0, where the normal CDF keeps its relative precision.
Beyond `FAR` standard deviations, where float32 is about to underflow, the log of the tail
probability is approximated by a quadratic in the distance from the interval's near end.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array

from latentzoo.backend.coding import at_least

FAR = 10.0


@jax.jit  # traced only once
def log_interval(lower: Array, upper: Array) -> Array:
    """Return log P(lower < z < upper) for a standard normal z."""
    return _interval(*jnp.broadcast_arrays(lower, upper))[0]


@jax.custom_jvp
def _interval(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the log-probability, and the density at each end divided by the probability. All
    derivatives are polynomials in those two ratios, which compile far faster than autodiff's."""
    _, below, above = mirrored(lower, upper)
    far, (distance, hazard, _, share) = above < -FAR, tail(below, above)
    mass = jnp.where(far, share / (hazard * np.sqrt(2 * np.pi)), cdf(above) - cdf(below))
    distance = jnp.where(far, distance, 0)
    scale = jnp.where(mass > _least(mass), 1 / (np.sqrt(2 * np.pi) * mass), 0)
    first, second = (scale * jnp.exp((distance - x) * (distance + x) / 2) for x in (lower, upper))
    return safe_log(mass) - distance**2 / 2, first, second


@_interval.defjvp
def _interval_jvp(ends: Any, moves: Any) -> tuple[Any, Any]:
    _, first, second = found = _interval(*ends)
    change = second * moves[1] - first * moves[0]
    return found, (
        change,
        -first * (ends[0] * moves[0] + change),
        -second * (ends[1] * moves[1] + change),
    )


def mirrored(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the sign that reflects the interval to lie mostly below 0, and its new ends."""
    flip = lower + upper > 0
    return jnp.where(flip, -1, 1), jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)


def tail(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """Return four figures for the end of the interval that is nearer to 0: its distance, the hazard
    there, the hazard's slope, and the share of the tail within the interval."""
    distance, width = jnp.maximum(-upper, FAR), jnp.minimum(upper - lower, FAR)
    small = distance**-2
    hazard = distance * (1 + small * (1 - small * (2 - 10 * small)))
    growth = 1 - small * (1 - 6 * small)
    return distance, hazard, growth, -jnp.expm1(-width * (hazard + growth * width / 2))


def cdf(x: Array) -> Array:
    return erfc(-x * 0.5**0.5) / 2


def safe_log(x: Array) -> Array:
    return jnp.log(at_least(x, _least(x)))


def _least(x: Array) -> float:
    return 1e4 * float(jnp.finfo(x.dtype).tiny)
