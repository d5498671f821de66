"""The move of Hamiltonian Monte Carlo, for a posterior that is close to a standard normal.

The standard normal part of the potential is integrated exactly, along a circle, and only the rest
enters through its gradient (Shahbaba and others, 2014). So the steps can be long, and they need not
shrink as the parameters grow in number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from latentzoo.backend.coding import AnyArray

FIRST_STEP, LONGEST_STEP = 0.4, 1.2  # in radians of that circle

_DIVERGENT = 1000.0  # a change in the energy beyond this is a divergence


class Point(NamedTuple):
    """A position with its potential and gradient. Leading dimensions may index chains."""

    position: AnyArray
    potential: AnyArray  # minus the log-density there
    gradient: AnyArray  # of the potential


def trajectory(
    evaluate: Callable[[Array], tuple[Array, Array]],
    start: Point,
    momentum: Array,
    step: Array,
    n_steps: Array | int,
    evaluated: bool = True,
    near_normal: bool = True,
) -> tuple[Point, Point, Array]:
    """Follow the dynamics from `start`. Return the start, the end, and the error in the energy.

    The error is infinite if the trajectory diverged. A large fall in the energy counts too: far
    out in the tails, rounding can give a density so high that a chain would never leave.

    `evaluate` gives the potential and its gradient. If the start has not been `evaluated`, a step
    of length 0 does that, so that `evaluate` is compiled only once. For a density that is not
    `near_normal`, the steps are plain leapfrog ones.
    """

    def advance(number: Array, state: tuple[Point, Point, Array]) -> tuple[Point, Point, Array]:
        first, (position, _, gradient), velocity = state
        angle = step if evaluated else jnp.where(number < 0, 0, step)
        velocity -= angle / 2 * (gradient - near_normal * position)
        if near_normal:
            cos, sin = jnp.cos(angle), jnp.sin(angle)
            position, velocity = cos * position + sin * velocity, cos * velocity - sin * position
        else:
            position += angle * velocity
        point = Point(position, *evaluate(position))
        first = first if evaluated else chosen(number < 0, point, first)
        return first, point, velocity - angle / 2 * (point.gradient - near_normal * position)

    start, end, velocity = jax.lax.fori_loop(
        0 if evaluated else -1, n_steps, advance, (start, start, momentum)
    )
    error = end.potential - start.potential + (velocity**2 - momentum**2).sum(-1) / 2
    sound = (abs(error) < _DIVERGENT) & jnp.isfinite(end.gradient).all(-1)
    return start, end, jnp.where(sound, error, jnp.inf)


def chosen(condition: Array, one: Point, other: Point) -> Point:
    """Return `one` for the chains where the `condition` holds, and the `other` for the rest."""
    return Point(*(jnp.where(condition, a.T, b.T).T for a, b in zip(one, other, strict=True)))
