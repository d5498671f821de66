"""The rows' positions in the plane, by least squares on the whole vector of their indicators.

The LLS paper fits only the observed level, which is biased for items of three or more levels.
"""

from typing import NamedTuple

import numpy as np

from latentzoo.backend.coding import Coding
from latentzoo.backend.indicators import Indicators, item_sums
from latentzoo.inference.moments.plane import Plane
from latentzoo.inference.moments.qp import nearest_feasible

# A ridge of this share of the least eigenvalue puts a row at the centre in any direction on which
# its answers say nothing.
_FAINT = 1e-8


class Located(NamedTuple):
    """Points in the plane, with the metric in which each may be moved."""

    points: np.ndarray  # (row, dimension)
    roots: np.ndarray  # (row or 1, dimension, dimension): of the inverse Hessians

    def within(self, offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Return the least squares points subject to `offsets + normals @ point >= 0`."""
        return nearest_feasible(self.points, self.roots, offsets, normals)


def locate(plane: Plane, answers: Indicators, shrunk: bool = False) -> Located:
    """Return each row's least squares point, without constraints. If `shrunk`, points are shrunk
    towards the centre, and more so for rows that carry less information."""
    coding, directions = answers.coding, plane.directions
    expected = item_sums(coding, plane.centre[:, None] * directions)
    pulls = answers.times(directions - expected[coding.item_of])
    by_item = item_sums(coding, directions[:, :, None] * directions[:, None])
    sums = answers.over_items(by_item.reshape(len(by_item), -1))
    hessians = sums.reshape(len(sums), *by_item.shape[1:])
    faint = _FAINT * np.linalg.eigvalsh(by_item.sum(0)).min(initial=np.inf)
    return _solved(hessians, pulls, faint + shrunk * _noise(plane, coding))


def project(plane: Plane, profiles: np.ndarray, counted: np.ndarray | None = None) -> Located:
    """Locate (row, response) probabilities on the plane, from the responses that are `counted`."""
    directions = plane.directions
    counted = np.ones((1, len(directions))) if counted is None else counted
    hessians = np.einsum("nl,lr,ls->nrs", counted, directions, directions, optimize=True)
    faint = _FAINT * np.linalg.eigvalsh(directions.T @ directions).min(initial=np.inf)
    return _solved(hessians, (counted * (profiles - plane.centre)) @ directions, faint)


def _solved(hessians: np.ndarray, pulls: np.ndarray, ridge: float) -> Located:
    values, vectors = np.linalg.eigh(hessians)
    roots = vectors / np.sqrt(np.maximum(values, 0) + ridge)[:, None]
    return Located(((pulls[:, None] @ roots) @ roots.mT)[:, 0], roots)


def _noise(plane: Plane, coding: Coding) -> float:
    """Return the variance of an answer around its row's probabilities, along the plane."""
    shared = item_sums(coding, (plane.directions**2).sum(1))
    total = item_sums(coding, plane.centre * (1 - plane.centre))
    unique = np.maximum(total - shared, 0) / np.maximum(np.array(coding.sizes) - 1, 1)
    return float(unique @ shared / max(shared.sum(), 1e-300))
