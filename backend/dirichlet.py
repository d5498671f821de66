"""Quadrature over Dirichlet scores.

A Dirichlet vector is built by stick-breaking from independent beta fractions, and each fraction
gets the Gauss-Jacobi quadrature of its own distribution, which absorbs the density's spikes at the
faces of the simplex. A row's probability is a polynomial in each fraction, whose degree is the
number of answers, so half that many nodes are exact. With many answers it is sharply peaked, and
the nodes needed grow only as the square root of their number; less where little stick is left.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from latentzoo.backend.coding import AnyArray
from latentzoo.backend.quadrature import check_nodes

MOST_TYPES = 10

_GROWTH = 1.3  # multiplies the nodes per fraction from one level to the next
_MOST_ALONG = 400
_STANDARD_NODES = 3000


class Sticks(NamedTuple):
    """The layout of a quadrature rule, whose nodes and weights depend on the concentrations."""

    sticks: AnyArray  # (line,): the fraction that each line, a one-dimensional rule, integrates
    used: AnyArray  # (line, place): which places hold a node
    places: AnyArray  # (node, stick): indices into the flattened (line, place)

    def nodes(self, alpha: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the (node, type) Dirichlet scores and their log-weights, as NumPy or JAX arrays to
        match `alpha`."""
        xp = alpha.__array_namespace__()
        if len(alpha) == 1:
            return xp.ones((1, 1)), xp.zeros(1)
        later = xp.cumsum(alpha[::-1])[::-1][1:]
        fractions, log_weights = _gauss_jacobi(alpha[self.sticks], later[self.sticks], self.used)
        fractions, ones = fractions.ravel()[self.places], xp.ones((len(self.places), 1))
        left = xp.concat([ones, xp.cumprod(1 - fractions, axis=1)], axis=1)
        return left * xp.concat([fractions, ones], axis=1), log_weights.ravel()[self.places].sum(1)


@dataclass(frozen=True)
class DirichletQuadrature:
    """Ever finer quadrature rules for `n_types` types and rows of up to `n_answers` answers."""

    n_types: int
    n_answers: int

    def __post_init__(self) -> None:
        if self.n_types > MOST_TYPES:
            raise ValueError(
                f"The likelihood is integrated over at most {MOST_TYPES} types, not "
                f"{self.n_types}. Name a smaller n_types, or use method='moments'."
            )

    def rule(self, level: int) -> Sticks:
        """Return a new copy of the quadrature rule. It is copied because JAX ties an array that it
        has traced to that trace's precision."""
        check_nodes(self.size(level) * self.n_types)
        return Sticks(*map(np.copy, _layout(self.n_types, self._along(level), self._exact)))

    def size(self, level: int) -> int:
        """Return the number of nodes."""
        return _size(self.n_types - 1, self._along(level), self._exact)

    def is_exact(self, level: int) -> bool:
        return self.size(level) == self._exact ** (self.n_types - 1)

    def is_last(self, level: int) -> bool:
        return self.is_exact(level) or self._along(level) == _MOST_ALONG

    @property
    def standard(self) -> int:
        """Return the level to use where the parameters are not known beforehand."""
        return self.resolving(_STANDARD_NODES)

    def resolving(self, most_nodes: float) -> int:
        """Return the level that is fine enough for a row in which every answer is decisive, or else
        the finest level with at most `most_nodes` nodes."""
        level = 0
        while self._along(level) < 3 * np.sqrt(self.n_answers) and not self.is_last(level):
            if self.size(level + 1) > most_nodes:
                break
            level += 1
        return level

    @property
    def _exact(self) -> int:
        """Return how many nodes per fraction make a row's probability and mean scores exact."""
        return (self.n_answers + 1) // 2 + 1

    @staticmethod
    def _along(level: int) -> int:
        return min(round(3 * _GROWTH ** min(level, 30)), _MOST_ALONG)


def _branches(n_sticks: int, along: int, exact: int) -> Iterator[np.ndarray]:
    """Yield each fraction's number of nodes, for every combination of earlier fractions' nodes."""
    lefts = np.ones(1)  # about the square root of the length that is left
    for _ in range(n_sticks):
        counts = np.minimum(np.ceil(along * lefts + 0.5), min(along, exact))
        counts = counts.astype(int).clip(min(2, exact))
        yield counts
        # The nodes lie about evenly in the angle whose squared sine is the fraction broken off.
        angles = np.pi / 2 * _positions(counts) / np.repeat(counts, counts)
        lefts = np.repeat(lefts, counts) * np.cos(angles)


@lru_cache(maxsize=256)
def _size(n_sticks: int, along: int, exact: int) -> int:
    """Return the number of nodes, or a lower bound if they are too many to count."""
    for done, counts in enumerate(_branches(n_sticks, along, exact), 1):
        if counts.sum() > 2**22 or done == n_sticks:
            return int(counts.sum()) << (n_sticks - done)
    return 1


@lru_cache(maxsize=16)
def _layout(n_types: int, along: int, exact: int) -> Sticks:
    width, places = min(along, exact), np.zeros((1, 0), np.int32)
    sticks, sizes = list[int](), list[int]()
    for stick, counts in enumerate(_branches(n_types - 1, along, exact)):
        distinct, line = np.unique(counts, return_inverse=True)
        column = np.repeat(len(sizes) + line, counts) * width + _positions(counts)
        places = np.column_stack([np.repeat(places, counts, axis=0), column]).astype(np.int32)
        sticks, sizes = sticks + [stick] * len(distinct), sizes + distinct.tolist()
    return Sticks(np.array(sticks, np.int32), np.arange(width) < np.c_[sizes], places)


def _positions(counts: np.ndarray) -> np.ndarray:
    """Return the numbers from 0 up to each of the `counts`, end to end."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _gauss_jacobi(a: AnyArray, b: AnyArray, used: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return (line, place) nodes and log-weights for Beta(a, b), by the Golub-Welsch algorithm.

    The recurrence comes from the distribution's canonical moments, which keep their precision
    when a and b are tiny. Unused places are set apart, with eigenvalues above 1.
    """
    xp, width = a.__array_namespace__(), used.shape[1]
    a, b, k = a[:, None], b[:, None], np.arange(width, dtype=np.float32)
    odd = (a + k) / (a + b + 2 * k)
    even = (k + 1) / (a + b + 2 * k + 1)  # the one that follows each odd moment
    zero = xp.zeros_like(a)
    first, second = odd * (1 - xp.concat([zero, even[:, :-1]], axis=1)), even * (1 - odd)
    diagonal = xp.where(used, first + xp.concat([zero, second[:, :-1]], axis=1), 2 + k)
    below = xp.sqrt(first * second)[:, None] * used[:, :, None] * np.eye(width, k=-1, dtype=bool)
    jacobi = diagonal[:, None] * np.eye(width, dtype=bool) + below + below.mT
    nodes, vectors = xp.linalg.eigh(jacobi)
    return xp.clip(nodes, 0, 1), xp.log(vectors[:, 0] ** 2 + xp.finfo(nodes.dtype).tiny ** 0.4)
