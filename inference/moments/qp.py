"""Many small quadratic programmes with the same constraints, solved side by side.

This is Goldfarb and Idnani's dual method. It starts at the unconstrained minimum and adds one
violated constraint at a time, so its cost hardly depends on the thousands that never bind. General
solvers carry all of them through every step.
"""

import numpy as np

from latentzoo.backend.indicators import row_slices

_SLACK = 1e-11
_ROUNDS = 50  # for each dimension; a handful are needed


def nearest_feasible(
    points: np.ndarray, roots: np.ndarray, offsets: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Return, for each point, the nearest x that has `offsets + normals @ x >= 0`.

    A point's distance is |inv(root) @ (x - point)|. `roots` holds one per point, or one for all.
    """
    lengths = np.linalg.norm(normals, axis=1)
    if not (used := lengths > 0).any():
        return points
    offsets, normals = offsets[used] / lengths[used], normals[used] / lengths[used, None]
    # A constraint that lies further from the origin than a point cannot be violated there.
    order = np.argsort(offsets, kind="stable")
    offsets, normals = offsets[order], normals[order]
    roots = np.broadcast_to(roots, (len(points), *roots.shape[1:]))
    solved = points.copy()
    ranking = np.argsort(np.linalg.norm(points, axis=1), kind="stable")
    for rows in row_slices(len(points), len(offsets) + 4 * points.shape[1] ** 2, 2**21):
        picks = ranking[rows]
        solved[picks] = _solve(points[picks], roots[picks], offsets, normals)
    return solved


def _solve(
    x: np.ndarray, roots: np.ndarray, offsets: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    n_rows, size = x.shape
    active, multipliers = np.full((n_rows, size), -1), np.zeros((n_rows, size))
    entering, pull, rows = np.full(n_rows, -1), np.zeros(n_rows), np.arange(n_rows)
    for _ in range(_ROUNDS * (size + 1)):
        idle = rows[entering[rows] < 0]
        entering[idle], pull[idle] = _most_violated(x[idle], offsets, normals), 0
        if not len(rows := rows[entering[rows] >= 0]):
            return x
        taken, root, normal = active[rows] >= 0, roots[rows], normals[entering[rows]]
        held, new = (normals[active[rows]] * taken[..., None]) @ root, normal[:, None] @ root
        system = held @ held.mT + np.eye(size) * ~taken[..., None]
        shares = np.linalg.solve(system, held @ new.mT)
        free = (new - shares.mT @ held)[:, 0]
        shares, slack = shares[..., 0], (free**2).sum(1)
        movable = ~taken.all(1) & (slack > 1e-14 * (new**2).sum((1, 2)))
        deficit = -offsets[entering[rows]] - (normal * x[rows]).sum(1)
        full = np.divide(deficit, slack, np.full(len(rows), np.inf), where=movable)
        limits = np.full(shares.shape, np.inf)
        np.divide(multipliers[rows], shares, limits, where=taken & (shares > 0))
        step = np.minimum(full, limits.min(1))
        # The polyhedron is never empty, so a row with no step left is feasible but for rounding.
        going = np.isfinite(step)
        rows, step, adds = rows[going], step[going], (full <= step)[going]
        x[rows] += step[:, None] * (root @ (free * movable[:, None])[..., None])[going, :, 0]
        multipliers[rows] -= step[:, None] * shares[going]
        pull[rows] += step
        slots = np.where(adds, taken[going].argmin(1), limits[going].argmin(1))
        active[rows, slots] = np.where(adds, entering[rows], -1)
        multipliers[rows, slots] = adds * pull[rows]
        entering[rows[adds]] = -1
    raise FloatingPointError("The constrained scores did not converge. Try constrained=False.")


def _most_violated(x: np.ndarray, offsets: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the index of each point's most violated constraint, or -1 if it meets them all."""
    radii = np.linalg.norm(x, axis=1)
    near = max(1, int(offsets.searchsorted(radii.max(initial=0), "right")))
    slack = x @ normals[:near].T
    slack += offsets[:near]
    worst = slack.argmin(1)
    return np.where(slack[np.arange(len(x)), worst] < -_SLACK * (1 + radii), worst, -1)
