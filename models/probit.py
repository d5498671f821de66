"""Standard normal intervals and maxima: their probabilities and draws, far into the tails.

An interval is mirrored to lie mostly below 0, where the normal CDF keeps its relative precision.
Past `_FAR` deviations, where float32 is about to underflow, the log of the tail is taken as a
quadratic in the distance from the interval's near end.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Float

UNBOUNDED = 1e6
"""Stands in for an infinite end of an interval, and keeps gradients finite."""

_FAR = 10.0
_REACH = 6.0  # of a maximum's density, on either side of the largest mean
_MOST_CELLS = 2**19


def log_interval(lower: Array, upper: Array) -> Array:
    """log P(lower < z < upper)."""
    _, lower, upper = _mirrored(lower, upper)
    far, (distance, hazard, _, share) = upper < -_FAR, _tail(lower, upper)
    mass = jnp.where(far, share / (hazard * np.sqrt(2 * np.pi)), _cdf(upper) - _cdf(lower))
    return _safe_log(mass) - jnp.where(far, distance**2 / 2, 0)


def truncated_normal(key: Array, lower: Array, upper: Array) -> Array:
    """Draws between the bounds, by inverting the CDF."""
    sign, lower, upper = _mirrored(lower, upper)
    least = jnp.finfo(lower.dtype).eps
    uniform = jax.random.uniform(key, lower.shape, lower.dtype, least, 1 - least)
    below = _cdf(lower)
    near = ndtri(below + uniform * (_cdf(upper) - below))

    _, hazard, growth, share = _tail(lower, upper)
    decay = -jnp.log1p(-uniform * share)
    far = upper - 2 * decay / (hazard + jnp.sqrt(hazard**2 + 2 * growth * decay))
    return sign * jnp.clip(jnp.where(upper < -_FAR, far, near), lower, upper)


def log_choices(means: Float[Array, "... latent"]) -> Float[Array, "... 1+latent"]:
    """For unit normals: log P(all are negative), then log P(each is largest and positive)."""
    flat = means.reshape(-1, means.shape[-1])
    batch = _MOST_CELLS // (flat.shape[1] * choice_nodes(flat.shape[1]))
    if len(flat) <= batch:
        return _log_choices(means)
    padded = jnp.pad(flat, [(0, -len(flat) % batch), (0, 0)]).reshape(-1, batch, flat.shape[1])
    found = jax.lax.map(jax.checkpoint(_log_choices), padded).reshape(-1, flat.shape[1] + 1)
    return found[: len(flat)].reshape(*means.shape[:-1], -1)


def choice_nodes(n_latents: int) -> int:
    """More latents have a narrower maximum, which takes more nodes."""
    return min(22 + 2 * n_latents, 48)


def _log_choices(means: Array) -> Array:
    """Gauss-Legendre over the winning value z: its density times the others' CDFs."""
    nodes, weights = np.polynomial.legendre.leggauss(choice_nodes(means.shape[-1]))
    top = means.max(-1, keepdims=True)
    start = jnp.maximum(top - _REACH, 0)
    half = (jnp.maximum(top, 0) + _REACH - start) / 2
    excess = (start + half * (nodes + 1))[..., None, :] - means[..., None]
    log_below = jnp.log(_cdf(excess))
    density = jnp.exp(log_below.sum(-2, keepdims=True) - log_below - excess**2 / 2)
    winners = _safe_log(half * (density * weights).sum(-1) / np.sqrt(2 * np.pi))
    none = log_interval(jnp.full_like(means, -UNBOUNDED), -means).sum(-1, keepdims=True)
    return jnp.concatenate([none, winners], axis=-1)


def _mirrored(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    flip = lower + upper > 0
    return jnp.where(flip, -1, 1), jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)


def _tail(lower: Array, upper: Array) -> tuple[Array, Array, Array, Array]:
    """At the near end: its distance, the hazard and its slope, and the share of the tail inside."""
    distance, width = jnp.maximum(-upper, _FAR), jnp.minimum(upper - lower, _FAR)
    small = distance**-2
    hazard = distance * (1 + small * (1 - small * (2 - 10 * small)))
    growth = 1 - small * (1 - 6 * small)
    return distance, hazard, growth, -jnp.expm1(-width * (hazard + growth * width / 2))


def _cdf(x: Array) -> Array:
    return erfc(-x * 0.5**0.5) / 2


def _safe_log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, 1e4 * jnp.finfo(x.dtype).tiny))
