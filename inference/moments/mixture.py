"""Rows' posteriors under a finite mixing distribution: a Dirichlet's nodes, or rows' LLS scores."""

from typing import NamedTuple

import numpy as np

from latentzoo.backend.coding import TINY
from latentzoo.backend.indicators import Indicators, row_slices
from latentzoo.inference.running.threads import stop_if_cancelled

_CELLS = 2**21
_LEAST_SLICE = 512  # with fewer points or rows at a time, the matrix products are slow


class Posterior(NamedTuple):
    log_likelihood: np.ndarray  # (row,)
    scores: np.ndarray  # (row, type): the posterior means of the LLS scores


def posterior(
    answers: Indicators, basis: np.ndarray, points: np.ndarray, log_weights: np.ndarray
) -> Posterior:
    """Return the rows' posteriors over (point, type) `points`, in blocks of points and rows."""
    peaks = np.full(len(answers), -np.inf)
    sums = np.zeros((len(answers), 1 + len(basis)))
    for some in row_slices(len(points), 1, max(_LEAST_SLICE, _CELLS // basis.shape[1])):
        logs = np.log(np.maximum(basis.T @ points[some].T, TINY))
        values = np.column_stack([np.ones(logs.shape[1]), points[some]])
        split = answers.split(logs)
        for rows in row_slices(len(answers), 1, max(_LEAST_SLICE, _CELLS // 16 // logs.shape[1])):
            stop_if_cancelled()
            joint = answers.split_times(*split, rows)
            joint += log_weights[some]
            higher = np.maximum(peaks[rows], joint.max(1))
            joint -= higher[:, None]
            sums[rows] *= np.exp(peaks[rows] - higher)[:, None]
            sums[rows] += np.exp(joint, joint) @ values
            peaks[rows] = higher
    return Posterior(peaks + np.log(sums[:, 0]), sums[:, 1:] / sums[:, :1])
