"""Orthogonal matrices that turn (..., item, trait) slopes without changing the likelihood."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np


def principal(slopes: np.ndarray) -> np.ndarray:
    """Turns the traits to principal axes, strongest first, each with a positive sum of slopes."""
    axes = np.linalg.eigh(slopes.mT @ slopes).eigenvectors[..., ::-1]
    return np.where((slopes @ axes).sum(-2, keepdims=True) < 0, -axes, axes)


def procrustes(slopes: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Brings `slopes` closest to `target` in least squares."""
    left, _, right = np.linalg.svd(slopes.mT @ target)
    return left @ right


def generators(n_sets: int, n_traits: int) -> Iterator[np.ndarray]:
    """(set, trait, trait): the infinitesimal turn of each pair of traits in each set of slopes."""
    for group in range(n_sets):
        for first, second in combinations(range(n_traits), 2):
            generator = np.zeros((n_sets, n_traits, n_traits))
            generator[group, first, second], generator[group, second, first] = 1, -1
            yield generator


def oriented(params: dict[str, Any], name: str, reference: dict[str, Any] | None) -> dict[str, Any]:
    """Turn the slopes called `name` to match `reference`, or else to their principal axes."""
    slopes = params[name]
    turn = principal(slopes) if reference is None else procrustes(slopes, reference[name])
    return params | {name: slopes @ turn}


def turns(sites: dict[str, Any], name: str) -> list[dict[str, Any]]:
    """How the `sites` start to move under each of the `generators` of the slopes called `name`."""
    still, slopes = {site: 0 * values for site, values in sites.items()}, sites[name]
    return [still | {name: slopes @ turn} for turn in generators(len(slopes), slopes.shape[-1])]


def distance(slopes: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The sum of squares that is left after the Procrustes rotation."""
    overlap = np.linalg.svd(slopes.mT @ target, compute_uv=False).sum(-1)
    return (slopes**2).sum((-2, -1)) + (target**2).sum((-2, -1)) - 2 * overlap
