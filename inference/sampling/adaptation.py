"""The adaptation of HMC's step size, trajectory length and metric, shared by a mode's chains.

Every array's first dimension indexes posteriors: there is one for each mode of each table.
"""

from typing import Any, NamedTuple

import numpy as np

from latentzoo.inference.sampling.dynamics import FIRST_STEP, LONGEST_STEP, Point

MOST_STEPS = 128
"""The most steps that one trajectory takes."""

WINDOWS = (0.15, 0.4, 0.8)
"""The metric is learnt from the draws between these fractions of the warm-up."""

_MOST_DENSE = 600  # parameters; the warm-up is too short to estimate a larger covariance matrix
# The mean length of a trajectory, in units of the posterior's largest standard deviation:
_SHORT = 1.8  # for a normal posterior, where a longer one mixes means well but squares badly
_LONG = 2.5  # for a posterior that is far from normal
_GOLDEN = (5**0.5 - 1) / 2


class Settings(NamedTuple):
    """HMC's adapted settings. A chain's position w is the point centre + w @ root of a `Target`."""

    centre: np.ndarray  # (posterior, coordinate)
    root: Any  # (posterior, coordinate, coordinate), or None for the identity
    step_size: np.ndarray  # (posterior,): the longest step allowed
    length: np.ndarray  # (posterior,): of the mean trajectory

    @classmethod
    def initial(cls, size: int) -> "Settings":
        """Return one posterior's first settings, which trust the normal approximation."""
        root = np.eye(size) if size <= _MOST_DENSE else None
        return cls(np.zeros(size), root, np.array(FIRST_STEP), np.array(_LONG))

    def steps(self, transitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the size and the number of the steps, each as (posterior, transition).

        The trajectories' lengths are spread evenly about their mean, so that they do not keep
        returning to their start. All posteriors share that spread, so on a GPU few wait for others.
        """
        lengths = self.length[:, None] * (0.4 + 1.2 * (transitions * _GOLDEN % 1))
        counts = np.minimum(np.ceil(lengths / self.step_size[:, None]), MOST_STEPS)
        return np.minimum(lengths / counts, self.step_size[:, None]), counts.astype(np.int32)


def with_step_size(settings: Settings, rates: np.ndarray, target: float, gain: float) -> Settings:
    """Adapt the step size to bring the (posterior, chain, transition) acceptance `rates` towards
    the `target`. The share of rejections grows about as the square of the step.

    The rates are pooled by their harmonic mean, so that one stuck chain shortens the step of all.
    """
    rate = 1 / (1 / (rates.mean(-1) + 1e-3)).mean(-1)
    factor = np.clip((1 - target) / np.maximum(1 - rate, 1e-3), 0.1, 3) ** (gain / 2)
    return settings._replace(step_size=np.minimum(settings.step_size * factor, LONGEST_STEP))


def with_metric(settings: Settings, point: Point, window: Point) -> tuple[Settings, Point]:
    """Update the metric from a (posterior, chain, transition) `window` of the warm-up. Return the
    new settings, and the chains' current `point` under the new whitening.

    The covariance is the geometric mean of that of the draws and the inverse of that of their
    gradients, which minimises the Fisher divergence from a standard normal (Seyboldt, Carlson and
    Carpenter, 2026). Each is first shrunk towards the identity, by as much as its noise calls for.
    """
    positions, gradients = (v.reshape(len(v), -1, v.shape[-1]) for v in window[::2])
    shift = positions.mean(1, keepdims=True)
    in_target = shift if settings.root is None else shift @ settings.root
    moved = settings._replace(centre=settings.centre + in_target[:, 0])
    positions, point = positions - shift, point._replace(position=point.position - shift)
    if settings.root is not None:
        count, size = positions.shape[1:]
        of_draws, of_gradients = (
            (values.mT @ values + size * np.eye(size)) / count
            for values in (positions, gradients - gradients.mean(1, keepdims=True))
        )
        half, inverse = _roots(of_gradients)
        root, unroot = _roots(inverse @ _roots(half @ of_draws @ half)[0] @ inverse)
        moved, positions = moved._replace(root=root @ settings.root), positions @ unroot
        point = Point(point.position @ unroot, point.potential, point.gradient @ root)
    width = np.maximum(_widest(positions), 1)
    return moved._replace(length=width * np.minimum(_SHORT * width, _LONG)), point


def _roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the symmetric square roots of positive definite `matrices`, and their inverses."""
    values, vectors = np.linalg.eigh(matrices)
    scales = np.sqrt(np.maximum(values, 1e-12))[:, None]
    return (vectors * scales) @ vectors.mT, (vectors / scales) @ vectors.mT


def _widest(positions: np.ndarray) -> np.ndarray:
    """Return the standard deviation of centred `positions` in the direction where it is largest.

    That direction is found in one half of them and measured in the other, to avoid overfitting.
    """
    halves, variances = np.array_split(positions, 2, axis=1), []
    for one, other in (halves, halves[::-1]):
        axis = np.ones_like(one[:, :1]).mT
        for _ in range(10):
            axis = one.mT @ (one @ axis)
            axis /= np.linalg.norm(axis, axis=1, keepdims=True) + 1e-300
        variances.append(((other @ axis) ** 2).mean((1, 2)))
    return np.sqrt(np.maximum(np.mean(variances, 0), (positions**2).mean(1).max(1)))
