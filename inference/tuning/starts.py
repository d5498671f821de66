"""Starting points: drawn afresh from the data, or made by changing a good solution."""

from collections.abc import Callable

import numpy as np

from latentzoo.backend.coding import Coding, Params
from latentzoo.backend.layout import Layout
from latentzoo.inference.moments.clustering import spread_rows
from latentzoo.inference.tuning.rows import RowTuning

BAND_EDGES = np.array([-1.5, -0.5, 0.5, 1.5])
BAND_MIDDLES = np.arange(-2.0, 3.0)

_MOST_CELLS = 2**21  # the most entries in the subset of rows that starts are drawn from


class Starts:
    """The `StartSource` of independent rows."""

    def __init__(
        self,
        tuning: RowTuning,
        codes: np.ndarray,
        weights: np.ndarray,
        rng: Callable[..., np.random.Generator],
        known: np.ndarray | None = None,
    ) -> None:
        self._tuning, self._rng, self._n_classes = tuning, rng, tuning.program.n_classes
        layout, n_traits = tuning.program.layout, tuning.program.n_traits
        coding = banded(layout)
        most = max(500, _MOST_CELLS // len(coding.item_of))
        kept = rng(0).permutation(np.flatnonzero(weights))[:most]
        codes, self._weights = layout.encode(codes[kept]), weights[kept]
        self._tied = _tied_values(rng(14), codes[:, layout.continuous], self._weights)
        codes = _in_bands(layout, codes)[:, coding.item_of]

        chosen = codes == coding.level_of
        counts = np.einsum("n,nr->r", self._weights, chosen) + 0.5
        self._overall = counts / coding.item_totals(counts)
        self._deviations = np.where(codes >= 0, chosen - self._overall, 0)
        # Find each known class's mean deviation from the overall shares, shrunk by one row.
        classes = -1 if known is None else known[kept]
        members = (np.arange(layout.n_known)[:, None] == classes) * self._weights
        self._of_known = members @ self._deviations / (1 + members.sum(1, keepdims=True))
        self._axes = np.zeros((coding.n_logits, n_traits))
        if self._n_classes == 1:
            others = coding.others
            self._axes = _principal_axes(
                rng(2), n_traits, self._deviations[:, others], self._overall[others], self._weights
            )

    @property
    def can_move(self) -> bool:
        return self._n_classes > 1

    def fresh(self, index: int) -> Params:
        rng = self._rng(1, index)
        start, first = self._broad(rng, index), np.arange(self._n_classes) == 0
        return (self._with_narrow_class(rng, start, first) if index % 4 else None) or start

    def _with_narrow_class(
        self, rng: np.random.Generator, solution: Params, redrawn: np.ndarray
    ) -> Params | None:
        if self._tied is None:
            return None
        if not (narrow := self._tuning.narrow_class(rng, solution, self._tied)):
            return None
        weights = np.where(redrawn, 0.2 / len(redrawn), solution["weights"])
        replaced = self._tuning.replace_classes(solution, narrow, redrawn)
        return replaced | {"weights": weights / weights.sum()}

    def _broad(self, rng: np.random.Generator, index: int) -> Params:
        """Start with classes around far-apart rows, or all near the overall shares: each kind of
        start finds optima that the other misses."""
        if (n_classes := self._n_classes) == 1:
            return self._initial(rng, self._overall[None], axes=index % 2 == 0)
        if (n_known := len(self._of_known)) and index % 2 == 0:
            rows = spread_rows(rng, self._deviations, self._weights, n_classes)
            deviations = np.vstack([self._of_known, 0.6 * self._deviations[rows[n_known:]]])
            return self._initial(rng, np.maximum(self._overall + deviations, 0.1 * self._overall))
        if index % 3 == 1:
            noise = rng.standard_normal((n_classes, len(self._overall)))
            return self._initial(rng, self._overall * np.exp(0.3 * noise))
        weights = self._weights if index % 3 == 0 else np.ones_like(self._weights)
        rows = spread_rows(rng, self._deviations, weights, n_classes)
        return self._initial(rng, self._overall + 0.6 * self._deviations[rows])

    def moved(self, index: int, solution: Params) -> Params:
        """Remove one class of `solution`, and either split another or draw a new one."""
        rng, n_classes = self._rng(1, index), self._n_classes
        weights = solution["weights"].copy()
        chances = 1 / np.sqrt(weights)
        freed = rng.choice(n_classes, p=chances / chances.sum())
        redrawn = np.arange(n_classes) == freed
        if index % 2 and (narrowed := self._with_narrow_class(rng, solution, redrawn)):
            return narrowed
        if index % 3 == 0:
            replacement = self._broad(self._rng(1, index), index)
            weights[freed] = 0.5 / n_classes
        else:
            chances = np.sqrt(weights) * ~redrawn
            split = rng.choice(n_classes, p=chances / chances.sum())
            shares = 0.98 * self._tuning.shares(solution) + 0.02 * self._overall
            tilt = np.exp(0.4 * rng.standard_normal(shares.shape[1]))
            shares[freed], shares[split] = shares[split] * tilt, shares[split] / tilt
            weights[[freed, split]] = weights[split] / 2
            redrawn[split] = True
            redrawn |= index % 3 == 2
            replacement = self._initial(rng, shares)
        replaced = self._tuning.replace_classes(solution, replacement, redrawn)
        return replaced | {"weights": weights / weights.sum()}

    def _initial(self, rng: np.random.Generator, shares: np.ndarray, axes: bool = False) -> Params:
        shares = shares / banded(self._tuning.program.layout).item_totals(shares)
        return self._tuning.start(rng, shares, self._axes * axes)


def choose_two(rng: np.random.Generator, shares: np.ndarray) -> tuple[int, int]:
    """Choose a class to give up, likelier if small, and another to split, likelier if large."""
    chances = shares**-0.5
    freed = rng.choice(len(shares), p=chances / chances.sum())
    chances = np.sqrt(shares) * (np.arange(len(shares)) != freed)
    return int(freed), int(rng.choice(len(shares), p=chances / chances.sum()))


def banded(layout: Layout) -> Coding:
    """Return the items' coding, with each continuous or count item cut into bands as its levels."""
    return Coding(tuple(np.where(layout.is_measured, len(BAND_MIDDLES), layout.sizes).tolist()))


def _tied_values(
    rng: np.random.Generator, values: np.ndarray, weights: np.ndarray
) -> np.ndarray | None:
    """Return a random subset of the rows of continuous `values`, with NaN for any item that has few
    ties. Return None if no item has many."""
    tied = np.array(
        [2 * len(np.unique(column)) < (column == column).sum() for column in values.T], bool
    )
    if not tied.any():
        return None
    edges = np.cumsum(weights)
    picks = edges.searchsorted((np.arange(500) + rng.random()) * edges[-1] / 500)
    return np.where(tied, values[picks], np.nan)


def _in_bands(layout: Layout, codes: np.ndarray) -> np.ndarray:
    if not layout.measured.size:
        return codes
    values, (centres, spreads) = codes.copy(), layout.count_scales
    values[:, layout.counts] = (np.log1p(codes[:, layout.counts]) - centres) / spreads
    bands = np.where(layout.is_measured, np.digitize(values, BAND_EDGES), codes)
    return np.where(layout.answered(codes), bands, -1).astype(int)


def _principal_axes(
    rng: np.random.Generator,
    n_traits: int,
    deviations: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return (logit, trait) probit slopes from the principal components, by subspace iteration."""
    if n_traits == 0:
        return np.zeros((len(shares), 0))
    scaled = deviations * np.sqrt(weights[:, None] / weights.sum() / (shares * (1 - shares)))
    basis = rng.standard_normal((len(shares), n_traits))
    for _ in range(10):
        basis, triangle = np.linalg.qr(scaled.T @ (scaled @ basis))
    loadings = basis * np.sqrt(np.abs(triangle.diagonal()))
    return loadings / np.sqrt(np.maximum(1 - (loadings**2).sum(1, keepdims=True), 0.2))
