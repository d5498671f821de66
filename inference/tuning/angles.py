"""Angles as the optimiser's coordinates for (..., trait) probit slopes.

The sine of a vector's length is in proportion to the item's correlation with the traits. Slopes
that run off to infinity thus stop at an ordinary maximum: a right angle, where their length is the
`limit`.
"""

import numpy as np

from latentzoo.backend.coding import AnyArray


def stretch(slopes: np.ndarray) -> np.ndarray:
    """Return the standard deviation of the latent response, which is 1 given the traits."""
    return np.sqrt(1 + (slopes**2).sum(-1))


def to_angles(slopes: np.ndarray, limit: AnyArray, floor: float) -> np.ndarray:
    """Return the coordinates of `slopes`, kept short of the limit by the share `floor`."""
    correlations = slopes / stretch(slopes)[..., None]
    length = np.linalg.norm(correlations, axis=-1) + 1e-30
    angle = np.arcsin(np.minimum(length * np.hypot(limit, 1) / limit, 1 - floor))
    return correlations * (angle / length)[..., None]


def from_angles(angles: AnyArray, limit: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the slopes, and their `stretch`."""
    xp = angles.__array_namespace__()
    angle = xp.sqrt((angles**2).sum(-1) + 1e-20)
    length = xp.sin(angle) * (limit / np.hypot(limit, 1))
    stretched = 1 / xp.sqrt(1 - length**2)
    return angles * (stretched * length / angle)[..., None], stretched
