"""Maps between the model's parameters and the optimiser's, which several tunings share.

They turn an estimate on a boundary into an ordinary maximum. Probabilities become their square
roots. An item's probit slopes become a vector of angles, the sine of whose length is in proportion
to the item's correlation with the traits. Slopes that would run off to infinity thus stop at a
right angle, where their length is the `limit`.
"""

import numpy as np

from latentzoo.backend.coding import TINY, AnyArray, Coding, scatter

PROBIT_SCALE = float(np.sqrt(8 / np.pi))
"""The logistic curve is close to Phi(x / this)."""


def simplex(roots: AnyArray) -> AnyArray:
    """Return probabilities in proportion to the squares of `roots`, along the last dimension."""
    squares = roots**2 + TINY
    return squares / squares.sum(-1, keepdims=True)


def level_probs(coding: Coding, roots: AnyArray) -> AnyArray:
    """Return (..., response) probabilities in proportion to `roots` squared, within each item."""
    squares = roots**2 + TINY
    return squares / coding.item_totals(squares)


def latent_deviations(slopes: np.ndarray) -> np.ndarray:
    """Return the marginal standard deviation of the latent response with these (..., trait) probit
    `slopes`. Its standard deviation given the traits is 1."""
    return np.sqrt(1 + (slopes**2).sum(-1))


def to_angles(slopes: np.ndarray, limit: AnyArray, floor: float) -> np.ndarray:
    """Convert probit `slopes` to angles, keeping them short of the limit by the share `floor`."""
    correlations = slopes / latent_deviations(slopes)[..., None]
    length = np.linalg.norm(correlations, axis=-1) + 1e-30
    angle = np.arcsin(np.minimum(length * np.hypot(limit, 1) / limit, 1 - floor))
    return correlations * (angle / length)[..., None]


def from_angles(angles: AnyArray, limit: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Convert `angles` to probit slopes, and return those with their `latent_deviations`."""
    xp = angles.__array_namespace__()
    angle = xp.sqrt((angles**2).sum(-1) + 1e-20)
    length = xp.sin(angle) * (limit / np.hypot(limit, 1))
    deviations = 1 / xp.sqrt(1 - length**2)
    return angles * (deviations * length / angle)[..., None], deviations


def unit_triangles(below: AnyArray, size: int) -> AnyArray:
    """Return lower triangular matrices with a diagonal of ones, from the (matrix, entry) values
    `below` it, row by row. Entries that are not given are 0."""
    places = np.flatnonzero(np.tri(size, k=-1))[: below.shape[-1]]
    return scatter(below, places, size**2).reshape(-1, size, size) + np.eye(size)
