"""Orthogonal matrices that rotate (..., item, trait) slopes without changing the likelihood."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np


def principal(slopes: np.ndarray) -> np.ndarray:
    """Return the rotation to principal axes, strongest first, each with a positive sum of
    slopes."""
    axes = np.linalg.eigh(slopes.mT @ slopes).eigenvectors[..., ::-1]
    return np.where((slopes @ axes).sum(-2, keepdims=True) < 0, -axes, axes)


def procrustes(slopes: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the rotation that brings `slopes` closest to `target` in least squares."""
    left, _, right = np.linalg.svd(slopes.mT @ target)
    return left @ right


def generators(traits: Iterable[int], n_traits: int) -> Iterator[np.ndarray]:
    """Yield the (trait, trait) infinitesimal rotation of each pair of these `traits`."""
    for first, second in combinations(traits, 2):
        generator = np.zeros((n_traits, n_traits))
        generator[first, second], generator[second, first] = 1, -1
        yield generator


def distance(slopes: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the sum of squares that is left after the Procrustes rotation."""
    overlap = np.linalg.svd(slopes.mT @ target, compute_uv=False).sum(-1)
    return (slopes**2).sum((-2, -1)) + (target**2).sum((-2, -1)) - 2 * overlap
