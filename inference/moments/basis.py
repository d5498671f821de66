"""The choice of LLS's types, as (type, dimension) points of the polyhedron that span the plane."""

from collections.abc import Sequence

import numpy as np

from latentzoo.data.messages import listing
from latentzoo.inference.moments.clustering import cluster, representatives
from latentzoo.inference.moments.plane import Plane
from latentzoo.inference.moments.qp import nearest_feasible
from latentzoo.inference.moments.scores import project

_TIP = 0.01  # the share of the rows whose mean marks a corner
_ROUNDS = 5
_SAMPLE = 1000
_STEPS = 30


def pure_types(plane: Plane, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the valid simplex that best covers the `points`, with its corners on the boundary."""
    corners = to_boundary(plane, _corners(points, weights))
    picks, counts = np.unique(representatives(weights, _SAMPLE), return_counts=True)
    return to_boundary(plane, _covering(plane, corners, points[picks], counts / counts.sum()))


def cluster_means(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the means of as many k-means clusters as there are types."""
    n_types = points.shape[1] + 1
    members = cluster(points, weights, n_types, "kmeans", rng) == np.arange(n_types)[:, None]
    means = (members * weights) @ points / np.maximum(members @ weights, 1e-300)[:, None]
    if _dependent(means) is not None:
        raise ValueError(
            f"The means of {n_types} clusters do not span the plane. Use basis='pure', or fewer "
            "types."
        )
    return means


def ideal_types(plane: Plane, profiles: np.ndarray, names: Sequence) -> np.ndarray:
    """Return the valid points nearest to (type, response) `profiles`."""
    if (place := _dependent(profiles)) is not None:
        raise ValueError(
            f"The ideal profiles are linearly dependent: {names[place]!r} is a combination of "
            f"{listing(names[:place])}. Make it differ, or leave it out."
        )
    types = project(plane, profiles).within(*plane)
    if (place := _dependent(types)) is not None:
        raise ValueError(
            f"Projected onto the data's plane, the ideal profiles are linearly dependent: "
            f"{names[place]!r} is a combination of {listing(names[:place])}. The data do not vary "
            "in the way that tells them apart."
        )
    return types


def to_boundary(plane: Plane, points: np.ndarray) -> np.ndarray:
    """Scale each point along its ray from the centre, until a probability reaches 0."""
    possible = plane.centre > 0
    falls = -(points @ plane.directions[possible].T) / plane.centre[possible]
    return points / np.maximum(falls.max(1, keepdims=True), 1e-300)


def barycentric(types: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the offsets and slopes that give a point's LLS scores, as offsets + slopes @ point."""
    inverse = np.linalg.inv(_homogeneous(types)).T
    return inverse[:, 0], inverse[:, 1:]


def _corners(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the corners of a simplex around the points. Each is a tip: the mean of the 1% of rows
    that lie furthest in some direction. They start far apart, and then each in turn moves to the
    tip that lies furthest from the opposite face."""

    def tip(projections: np.ndarray) -> np.ndarray:
        order = np.argsort(-projections, kind="stable")
        mass = np.diff(np.minimum(np.cumsum(weights[order]), _TIP * weights.sum()), prepend=0)
        return mass @ points[order] / mass.sum()

    def furthest(offsets: np.ndarray) -> np.ndarray:
        return tip(offsets @ offsets[((offsets**2).sum(1) * (weights > 0)).argmax()])

    corners = [furthest(points)]
    offsets = points - corners[0]
    for _ in range(points.shape[1]):
        corners.append(furthest(offsets))
        spanned = np.linalg.qr((np.array(corners[1:]) - corners[0]).T).Q
        offsets -= offsets @ spanned @ spanned.T
    types = np.array(corners)
    if _dependent(types) is not None:
        raise ValueError(f"The rows' scores do not span {len(types)} types. Ask for fewer.")
    for place in list(range(len(types))) * _ROUNDS:
        slope = barycentric(types)[1][place]
        if (moved := tip(points @ slope)) @ slope > types[place] @ slope:
            types[place] = moved
    return types


def _covering(
    plane: Plane, types: np.ndarray, points: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Move the `types` to lower the points' mean squared distance from their simplex, by projected
    gradient steps with momentum. Each moves by the points' mean residual, weighted by score."""
    root, best, ahead = np.eye(points.shape[1])[None], (np.inf, types), types
    for step in range(_STEPS):
        offsets, slopes = barycentric(types)
        nearest = nearest_feasible(points, root, offsets, slopes)
        loss, mass = shares @ ((points - nearest) ** 2).sum(1), (offsets + nearest @ slopes.T).T
        if loss < best[0]:
            best = loss, types
        mass = np.maximum(mass, 0) * shares
        moved = types + mass @ (points - nearest) / (mass.sum(1, keepdims=True) + 1e-9)
        moved, behind = nearest_feasible(moved, root, *plane), ahead
        types, ahead = moved + step / (step + 3) * (moved - behind), moved
        types = nearest_feasible(types, root, *plane)
        if _dependent(types) is not None:
            break
    return best[1]


def _homogeneous(points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), points])


def _dependent(points: np.ndarray) -> int | None:
    """Return the index of the first point that is an affine combination of earlier ones, if any."""
    left = np.zeros(len(points))
    found = np.abs(np.linalg.qr(_homogeneous(points).T, mode="r").diagonal())
    left[: len(found)] = found
    return next(map(int, np.flatnonzero(left < 1e-6)), None)
