"""Starting points: drawn afresh from the data, or made by changing a good solution."""

from typing import TYPE_CHECKING

import numpy as np

from latentzoo.models.family import Params

if TYPE_CHECKING:
    from latentzoo.inference.rows import Problem

_MOST_CELLS = 2**21  # of the sample of rows that starts are drawn from


class Starts:
    """The `StartSource` of independent rows."""

    def __init__(self, problem: "Problem") -> None:
        self._problem, self._family = problem, problem.family
        coding, (codes, weights, *_) = problem.family.coding.coarse, problem.patterns
        most = max(500, _MOST_CELLS // len(coding.item_of))
        kept = problem.rng(0).permutation(np.flatnonzero(weights))[:most]
        codes = problem.family.coding.coarsen(codes[kept])[:, coding.item_of]
        self._weights = weights[kept]

        chosen = codes == coding.level_of
        counts = np.einsum("n,nr->r", self._weights, chosen) + 0.5
        self._overall = counts / coding.item_totals(counts)
        self._deviations = np.where(codes >= 0, chosen - self._overall, 0)
        self._axes = np.zeros((coding.n_logits, problem.family.n_traits))
        if problem.family.n_classes == 1:
            others = coding.others
            self._axes = _principal_axes(
                problem, self._deviations[:, others], self._overall[others], self._weights
            )

    @property
    def can_move(self) -> bool:
        return self._family.n_classes > 1

    def fresh(self, index: int) -> Params:
        """Classes around far-apart rows, or all near the overall shares: each kind of start finds
        optima that the other misses."""
        rng, n_classes = self._problem.rng(1, index), self._family.n_classes
        if n_classes == 1:
            return self._initial(rng, self._overall[None], axes=index % 2 == 0)
        if index % 3 == 1:
            noise = rng.standard_normal((n_classes, len(self._overall)))
            return self._initial(rng, self._overall * np.exp(0.3 * noise))
        weights = self._weights if index % 3 == 0 else np.ones_like(self._weights)
        rows = spread_rows(rng, self._deviations, weights, n_classes)
        return self._initial(rng, self._overall + 0.6 * self._deviations[rows])

    def moved(self, index: int, solution: Params) -> Params:
        """Give up one class of `solution`, and use it to split another or to begin afresh."""
        rng, n_classes = self._problem.rng(1, index), self._family.n_classes
        weights = solution["weights"].copy()
        chances = 1 / np.sqrt(weights)
        freed = rng.choice(n_classes, p=chances / chances.sum())
        redrawn = np.arange(n_classes) == freed
        if index % 3 == 0:
            replacement = self.fresh(index)
            weights[freed] = 0.5 / n_classes
        else:
            chances = np.sqrt(weights) * ~redrawn
            split = rng.choice(n_classes, p=chances / chances.sum())
            shares = 0.98 * self._family.shares(solution) + 0.02 * self._overall
            tilt = np.exp(0.4 * rng.standard_normal(shares.shape[1]))
            shares[freed], shares[split] = shares[split] * tilt, shares[split] / tilt
            weights[[freed, split]] = weights[split] / 2
            redrawn[split] = True
            redrawn |= index % 3 == 2
            replacement = self._initial(rng, shares)
        grafted = self._family.graft(solution, replacement, redrawn)
        return grafted | {"weights": weights / weights.sum()}

    def _initial(self, rng: np.random.Generator, shares: np.ndarray, axes: bool = False) -> Params:
        shares = shares / self._family.coding.coarse.item_totals(shares)
        return self._family.initial(rng, shares, self._axes * axes)


def spread_rows(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, count: int
) -> list[int]:
    """Rows that lie far apart, as k-means++ picks them."""
    picks: list[int] = []
    squares = (points**2).sum(1)
    distances = np.full(len(points), 4 * squares.max() + 1)
    for _ in range(count):
        chances = weights * (np.maximum(distances, 0) + 1e-9)
        picks.append(int(rng.choice(len(points), p=chances / chances.sum())))
        overlap = np.einsum("nr,r->n", points, points[picks[-1]])
        distances = np.minimum(distances, squares + squares[picks[-1]] - 2 * overlap)
    return picks


def _principal_axes(
    problem: "Problem", deviations: np.ndarray, shares: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(logit, trait): probit slopes from the principal components, by subspace iteration."""
    n_traits = problem.family.n_traits
    if n_traits == 0:
        return np.zeros((len(shares), 0))
    scaled = deviations * np.sqrt(weights[:, None] / weights.sum() / (shares * (1 - shares)))
    basis = problem.rng(2).standard_normal((len(shares), n_traits))
    for _ in range(10):
        basis, triangle = np.linalg.qr(scaled.T @ (scaled @ basis))
    loadings = basis * np.sqrt(np.abs(triangle.diagonal()))
    return loadings / np.sqrt(np.maximum(1 - (loadings**2).sum(1, keepdims=True), 0.2))
