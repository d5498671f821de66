"""The supporting plane, found by fitting a matrix of low rank to the moments that can be observed.

The LLS paper alternates between filling in the diagonal blocks and taking principal components. Its
fixed point minimises the squared distance to the observed blocks, which we minimise directly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from latentzoo.inference.lbfgs import Evaluation, maximize
from latentzoo.inference.moments.covariance import Covariance

_DENSE = 150  # up to this size, a full eigendecomposition is the quicker
_MAX_ITER = 2000
_NIL = 1e-9  # an eigenvalue below this share of the items' total variance counts as 0
_STIFFNESS = 20.0  # the weight of the penalty on an item that shares more than all its variance


class Plane(NamedTuple):
    """A row's probabilities are `centre + directions @ s`, where s has mean 0 and covariance I."""

    centre: np.ndarray  # (response,)
    directions: np.ndarray  # (response, dimension)

    @property
    def n_types(self) -> int:
        return self.directions.shape[1] + 1

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the (..., response) probabilities at (..., dimension) points."""
        return self.centre + points @ self.directions.T


class Solution(NamedTuple):
    plane: Plane
    steps: int
    converged: bool


def find_plane(covariance: Covariance, n_types: int, significant: bool) -> Solution:
    """Grow the plane up to `n_types`, by adding the residual's leading eigenvectors and refitting.

    It stops early if no residual is left or, given `significant`, only sampling error.
    """
    loadings, steps, converged = np.zeros((covariance.size, 0)), 0, True
    nil = _NIL * covariance.variances.sum()
    floor = max(covariance.threshold, nil) if significant else nil
    while (rank := loadings.shape[1]) < n_types - 1:
        # Emptying the diagonal blocks adds no positive eigenvalue, so those found are all genuine.
        # Gaps, or a completion of too low a rank, can add spurious ones.
        at_once = n_types - 1 if rank == 0 and not covariance.answers.has_gaps else 1
        at_once = min(at_once, 8) if significant else at_once
        values, vectors = residual_spectrum(covariance, loadings, at_once)
        if not (kept := values > floor).any():
            break
        start = np.hstack([loadings, vectors[:, kept] * np.sqrt(values[kept])])
        tolerance = 1e-6 * max(min(covariance.threshold, values[kept].min()), nil) ** 2
        maximum = maximize(_closeness(covariance), start.ravel(), _MAX_ITER, tolerance)
        axes, lengths, _ = np.linalg.svd(maximum.point.reshape(start.shape), full_matrices=False)
        loadings, steps, converged = axes * lengths, steps + maximum.steps, maximum.converged
    directions = covariance.rotation.backward(loadings)
    directions[covariance.means == 0] = 0
    directions *= np.sign(directions[np.abs(directions).argmax(0), range(loadings.shape[1])])
    return Solution(Plane(covariance.means, directions), steps, converged)


def residual_spectrum(
    covariance: Covariance, loadings: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenvalues of the residual covariance, largest first, with vectors."""
    size = covariance.size
    if size <= max(_DENSE, 2 * count):
        values, vectors = np.linalg.eigh(covariance.residual_times(loadings, np.eye(size)))
    else:
        operator = LinearOperator(
            (size, size), lambda v: covariance.residual_times(loadings, v[:, None]), dtype=float
        )
        start = np.random.default_rng(0).standard_normal(size)
        values, vectors = eigsh(operator, count, which="LA", v0=start, tol=1e-2)
    order = np.argsort(-values)[:count]
    return values[order], vectors[:, order]


def _closeness(covariance: Covariance) -> Callable[[np.ndarray], Evaluation]:
    """Return the objective: minus half the sum of squared residuals, with a penalty for any item
    whose common variance exceeds its total variance."""
    rotation = covariance.rotation

    def evaluate(point: np.ndarray) -> Evaluation:
        loadings = point.reshape(covariance.size, -1)
        within = rotation.sums(loadings[:, :, None] * loadings[:, None])
        others = covariance.pair_sums(within)
        pull = covariance.residual_times(loadings, loadings)
        curvature = np.maximum(np.linalg.diagonal(others), 0) + 1e-12
        stiffness = _STIFFNESS * np.sqrt(len(within))
        excess = np.maximum(np.linalg.trace(within) - covariance.variances, 0)
        value = (
            (pull * loadings).sum() + (within * others).sum() / 2 - stiffness * excess @ excess / 2
        )
        excess = excess[rotation.item_of, None]
        gradient = 2 * (pull - stiffness * excess * loadings)
        information = 2 * curvature[rotation.item_of] + 4 * stiffness * (excess > 0) * loadings**2
        return Evaluation(float(value), gradient.ravel(), information.ravel())

    return evaluate
