"""The saturated model of a contingency table whose answers are missing at random (Fuchs, 1982)."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from latentzoo.backend.coding import Coding
from latentzoo.backend.indicators import row_slices

_MOST_CELLS = 2**14
_MOST_DENSE = 4e6  # entries of a matrix whose rank is computed exactly
_MOST_STEPS = 5000


class Saturated(NamedTuple):
    probs: np.ndarray  # (pattern,): of its answers, summed over its missing ones
    n_parameters: int  # that the patterns identify


def fit_saturated(
    coding: Coding, codes: np.ndarray, counts: np.ndarray, guesses: Callable[[], np.ndarray]
) -> Saturated:
    """Fit the saturated model by EM to distinct patterns. If the table is too large to enumerate,
    its only cells are the patterns as `guesses` imputes them."""
    n_cells, complete = int(coding.n_patterns), (codes >= 0).all(1)
    if complete.all():
        return Saturated(counts / counts.sum(), n_cells - 1)
    listed = n_cells <= _MOST_CELLS
    cells = (
        np.array(list(product(*map(range, coding.sizes))))
        if listed
        else np.unique(guesses(), axis=0)
    )
    agree = _agreement(coding, codes, cells)
    probs, log_likelihood = np.full(len(cells), 1 / len(cells)), -np.inf
    for _ in range(_MOST_STEPS):
        margins = agree @ probs
        before, log_likelihood = log_likelihood, counts @ np.log(margins)
        if log_likelihood - before < 1e-7:
            break
        probs *= (counts / margins) @ agree / counts.sum()
    return Saturated(margins, (_n_distinguished(agree, complete) if listed else n_cells) - 1)


def _agreement(coding: Coding, codes: np.ndarray, cells: np.ndarray) -> sparse.csr_array:
    """Return a sparse (pattern, cell) matrix that is 1 where the cell has all the pattern's
    answers."""
    given, held = (
        (part[:, coding.item_of] == coding.level_of).astype(np.float32) for part in (codes, cells)
    )
    parts = [
        sparse.csr_array(given[rows] @ held.T == given[rows].sum(1, keepdims=True))
        for rows in row_slices(len(codes), len(cells), 2**22)
    ]
    return sparse.vstack(parts, "csr").astype(float)


def _n_distinguished(agree: sparse.csr_array, complete: np.ndarray) -> int:
    """Count the cells, but take as one those that only appear together, as behind a skipped
    question."""
    never, seen = agree.sum(0) == 0, agree[complete].sum(0) > 0
    rest = agree[~complete][:, ~never & ~seen]
    if 0 < np.prod(rest.shape) <= _MOST_DENSE:
        return int(never.sum() + seen.sum() + np.linalg.matrix_rank(rest.toarray()))
    return int(never.sum() + seen.sum() + min(rest.shape))
