"""The covariances of a given structure that best explain the classes' scatter matrices.

One cycle updates orientation, shape and volume in turn, each to its optimum given the others. One
is enough for nine structures; VEI, VEE, VEV, EVE and VVE need the usual iteration. The structure is
passed as an array, so all fourteen share their compiled code.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models.contrasts import common_axes
from latentzoo.models.structures import Structure

Covariances = Float[Array, "cls trait trait"]

_IDENTITY, _EQUAL, _VARIES = range(3)


class _Parts(NamedTuple):
    volumes: Float[Array, "cls 1"]
    shapes: Float[Array, "cls trait"]
    axes: Float[Array, "cls trait trait"]


def encode(structure: Structure) -> np.ndarray:
    return np.array(["IEV".index(part) for part in structure], np.int32)


def constrain(
    structure: Array,
    scatters: Covariances,
    sizes: Float[Array, " cls"],
    start: Covariances,
    cycles: int = 1000,
    tolerance: float = 1e-14,
) -> Covariances:
    """Minimise the sum of sizes * (log det C + trace(scatters / C)), given the encoded `structure`.

    If `start` has the structure, the result is no worse than it after any number of `cycles`.
    """
    volume, shape, orientation = structure
    shares = (sizes / sizes.sum())[:, None]

    def pooled(values: Array, kind: Array) -> Array:
        return jnp.where(kind == _VARIES, values, (shares * values).sum(0))

    def best_axes(parts: _Parts) -> Array:
        scaled = scatters / parts.volumes[..., None]
        flat = pooled(scaled.reshape(len(scaled), -1), orientation).reshape(scaled.shape)
        axes = jnp.linalg.eigh(flat)[1]
        return jnp.where(orientation == _IDENTITY, jnp.eye(axes.shape[-1]), axes)

    def rotated_axes(parts: _Parts) -> Array:
        precisions = shares / (parts.volumes * parts.shapes)
        return jnp.broadcast_to(_sweep(parts.axes[0], scatters, precisions), scatters.shape)

    def cycle(state: tuple[Array, Array, Array, _Parts]) -> tuple[Array, Array, Array, _Parts]:
        count, _, loss, parts = state
        no_closed_form = (shape == _VARIES) & (orientation == _EQUAL)
        axes = jax.lax.cond(no_closed_form, rotated_axes, best_axes, parts)
        spreads = _along(axes, scatters)
        shapes = jnp.where(shape == _IDENTITY, 1, pooled(spreads / parts.volumes, shape))
        shapes /= _geometric_mean(shapes)
        volumes = pooled((spreads / shapes).mean(1, keepdims=True), volume)
        lower = (shares * jnp.log(volumes)).sum()
        return count + 1, loss - lower, lower, _Parts(volumes, shapes, axes)

    axes = jnp.broadcast_to(common_axes(start), start.shape)
    pivots = jnp.linalg.diagonal(jnp.linalg.cholesky(start))
    volumes = jnp.exp(2 * jnp.log(pivots).mean(1, keepdims=True))
    first = _Parts(volumes, _along(axes, start) / volumes, axes)
    *_, (volumes, shapes, axes) = jax.lax.while_loop(
        lambda state: (state[0] < cycles) & (state[1] > tolerance),
        cycle,
        (jnp.array(0), jnp.array(jnp.inf), jnp.array(jnp.inf), first),
    )
    return (axes * (volumes * shapes)[:, None]) @ axes.mT


def _sweep(axes: Array, scatters: Covariances, precisions: Float[Array, "cls trait"]) -> Array:
    """Rotate each pair of the common eigenvectors by its best angle, as Flury and Gautschi do."""
    pairs = jnp.array(np.triu_indices(len(axes), 1)).T

    def rotate(axes: Array, pair: Array) -> tuple[Array, None]:
        plane = axes[:, pair]
        contrast = precisions[:, pair[1]] - precisions[:, pair[0]]
        (a, b), (_, c) = plane.T @ jnp.tensordot(contrast, scatters, 1) @ plane
        angle = jnp.arctan2(2 * b, a - c) / 2
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return axes.at[:, pair].set(plane @ jnp.array([[cos, -sin], [sin, cos]])), None

    return jax.lax.scan(rotate, axes, pairs)[0] if len(pairs) else axes


def _along(axes: Array, matrices: Covariances) -> Float[Array, "cls trait"]:
    return ((matrices @ axes) * axes).sum(1)


def _geometric_mean(values: Array) -> Array:
    return jnp.exp(jnp.log(values).mean(1, keepdims=True))
