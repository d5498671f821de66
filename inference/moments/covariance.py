"""The second moments of the answers: the LLS paper's frequency matrix, centred and rotated.

The block for two items comes from the rows that answered both, and is weighted by their total. An
item's block with itself cannot be observed and has no weight, like that of two items that were
never answered together. All sums are divided by the mean weight of a pair of items.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from latentzoo.backend.coding import Coding
from latentzoo.backend.indicators import Indicators, item_sums, row_slices

MOST_CELLS = 2**30
"""The most cells in the table of indicators or in its Gram matrix, whichever is smaller."""

_DOUBLE_CELLS = 2**24  # a larger matrix is kept in single precision
_DOUBLE_WIDTH = 500  # wider tables are multiplied in single precision; sampling error is far larger
_BAND = 4096


class Rotation:
    """The paper's rotation of each item's simplex, which drops a coordinate and keeps distances.

    It acts on directions: (response, ...) arrays that sum to 0 over each item's levels. Rotated,
    they have a *column* for each level but an item's first. `item_of` gives the position of each
    column's item among the items that vary.
    """

    def __init__(self, coding: Coding) -> None:
        self.coding, self._widths = coding, np.array(coding.sizes)[coding.varying] - 1
        self.item_of = np.repeat(np.arange(len(self._widths)), self._widths)

    def sums(self, columns: np.ndarray) -> np.ndarray:
        """Sum over each item's columns, which gives (varying item, ...)."""
        if len(columns) == len(self._widths):
            return columns
        return np.add.reduceat(columns, np.cumsum(self._widths) - self._widths)

    def from_others(self, others: np.ndarray) -> np.ndarray:
        """Rotate directions that lack each item's first level, by a symmetric matrix. Return them
        as (column, direction)."""
        shear = (np.sqrt(self._widths + 1) - 1) / self._widths
        return others + (shear[:, None] * self.sums(others))[self.item_of]

    def backward(self, columns: np.ndarray) -> np.ndarray:
        """Invert the rotation, which gives (response, direction)."""
        coding, roots = self.coding, np.sqrt(self._widths + 1)[:, None]
        firsts = -self.sums(columns) / roots
        directions = np.zeros((len(coding.item_of), columns.shape[1]))
        directions[coding.others] = columns + (firsts / (roots + 1))[self.item_of]
        directions[np.flatnonzero(coding.level_of == 0)[coding.varying]] = firsts
        return directions


class Gram:
    """An operator that multiplies by X.T @ X, and stores whichever of that and X is smaller.

    `rows_of(rows, dtype)` returns a slice of the rows of X.
    """

    def __init__(
        self, rows_of: Callable[[slice, type], np.ndarray], shape: tuple[int, int]
    ) -> None:
        n_rows, width = shape
        if (cells := min(shape) * width) > MOST_CELLS:
            raise ValueError(
                f"LLS takes up to {MOST_CELLS:,} cells in the smaller of the table of indicators "
                f"and its matrix of moments, and these data need {cells:,}. Use fewer items, "
                "levels or rows."
            )
        self._factored = n_rows < width
        self._matrix = np.zeros((min(shape), width), float if cells <= _DOUBLE_CELLS else "f4")
        for rows in row_slices(n_rows, width, 2**22 * (1 + width // _BAND) ** 2):
            part = rows_of(rows, np.float32 if width > _DOUBLE_WIDTH else np.float64)
            if self._factored:
                self._matrix[rows] = part
            else:
                for band in row_slices(width, 1, _BAND):
                    self._matrix[band] += part[:, band].T @ part

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        product = self._matrix @ columns.astype(self._matrix.dtype)
        return (product.T @ self._matrix).T.astype(float) if self._factored else product


class Covariance:
    """The means and covariances of the indicators of the responses.

    For each distinct row, `weights` sums its respondents' weights and `squares` their squares.
    """

    def __init__(self, answers: Indicators, weights: np.ndarray, squares: np.ndarray) -> None:
        coding = answers.coding
        self.answers, self.weights, self._squares = answers, weights, squares
        self.rotation, self.size = Rotation(coding), coding.n_logits
        self.counts = counts = answers.totals(weights)
        totals = item_sums(coding, counts)
        even = 1 / np.array(coding.sizes)[coding.item_of]
        of_item = totals[coding.item_of]
        self.means = np.divide(counts, of_item, even, where=of_item > 0)
        self.variances = item_sums(coding, self.means * (1 - self.means))[coding.varying]
        self._totals = totals[coding.varying]

    def frequencies(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how often each response in `first` is given with each in `second`, and the
        effective number of rows behind each share.

        A share is a covariance plus a product of means, so the shares sum to the means even with
        gaps. Within an item, or if no row answered both items, it is that product, from 0 rows.
        """
        answers, means = self.answers, self.means
        items = answers.coding.item_of[first], answers.coding.item_of[second]
        products, totals, squares = np.zeros((3, len(first), len(second)))
        for rows in row_slices(len(answers), len(first) + len(second), 2**22):
            asked = [answers.answered[rows][:, these].astype(float) for these in items]
            left, right = (
                (answers.dense(side, rows) - means[side]) * flags
                for side, flags in zip((first, second), asked, strict=True)
            )
            products += (left.T * self.weights[rows]) @ right
            asked = asked if answers.has_gaps else [flags[:, :1] for flags in asked]
            totals += (asked[0].T * self.weights[rows]) @ asked[1]
            squares += (asked[0].T * self._squares[rows]) @ asked[1]
        known = (totals > 0) & (items[0][:, None] != items[1])
        totals, squares = np.where(known, totals, 1), np.where(known, squares, 1)
        shares = np.outer(means[first], means[second]) + known * products / totals
        return shares, known * totals**2 / squares

    def pair_sums(self, values: np.ndarray) -> np.ndarray:
        """Return each item's sum of the other items' `values`, weighted by the pairs' weights."""
        flat = values.reshape(len(values), -1)
        if not self.answers.has_gaps:
            return (flat.sum(0) - flat).reshape(values.shape)
        sums = self._pairs @ flat - self._totals[:, None] * flat
        return sums.reshape(values.shape) / self._pair_weight

    def residual_times(self, loadings: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return (covariance - loadings @ loadings.T) @ columns, over the observed blocks only."""
        rotation, coding = self.rotation, self.answers.coding
        means, plain = self.means[coding.others, None], rotation.from_others(columns)
        within = means * (plain - rotation.sums(means * plain)[rotation.item_of])
        observed = self._gram @ plain - self._totals[rotation.item_of, None] * within
        products = self.pair_sums(rotation.sums(loadings[:, :, None] * columns[:, None]))
        fitted = np.einsum("cr,crb->cb", loadings, products[rotation.item_of])
        return rotation.from_others(observed) / self._pair_weight - fitted

    @cached_property
    def threshold(self) -> float:
        """Return a roughly 99% bound on the largest eigenvalue due to sampling error alone.

        It is the edge of a random matrix's spectrum (twice the largest standard error of a whole
        matrix row), widened by Tracy and Widom's allowance, plus what one respondent can add.
        """
        answers, coding, means = self.answers, self.answers.coding, self.means
        within = 1 - 2 * means + item_sums(coding, means**2)[coding.item_of]
        lengths = answers.times(within[:, None])[:, 0]
        both, plain = answers.totals(np.array([self._squares * lengths, self._squares]))
        spread = both - plain * within
        variance = np.minimum(item_sums(coding, spread * within), coding.by_item(spread, 0).max(1))
        edge = 2 * np.sqrt(max(variance.max(), 0)) * (1 + self.size ** (-2 / 3))
        alone = (lengths * self._squares / np.maximum(self.weights, 1e-300)).max()
        return float(edge + alone) / self._pair_weight

    @cached_property
    def _pair_weight(self) -> float:
        if not self.answers.has_gaps:
            return float(self.weights.sum())
        counts = self.answers.answered[:, self.answers.coding.varying].sum(1)
        n_items = len(self._totals)
        return max(self.weights @ (counts * (counts - 1.0)) / max(n_items**2 - n_items, 1), 1e-300)

    @cached_property
    def _gram(self) -> Gram:
        answers, others = self.answers, self.answers.coding.others

        def centred(rows: slice, dtype: type) -> np.ndarray:
            part: np.ndarray = answers.chosen[rows].astype(dtype)
            part -= self.means[others].astype(dtype)
            if answers.has_gaps:
                part *= answers.answered[rows].take(answers.coding.item_of[others], 1)
            part *= np.sqrt(self.weights[rows, None]).astype(dtype)
            return part

        return Gram(centred, answers.chosen.shape)

    @cached_property
    def _pairs(self) -> Gram:
        answered = self.answers.answered[:, self.answers.coding.varying]
        return Gram(
            lambda rows, dtype: answered[rows] * np.sqrt(self.weights[rows, None]).astype(dtype),
            answered.shape,
        )


def wilson(frequencies: np.ndarray, sizes: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of Wilson's score interval, at `z` standard errors each way."""
    shares = np.clip(frequencies, 0, 1)
    centre = (sizes * shares + z**2 / 2) / (sizes + z**2)
    reach = z * np.sqrt(sizes * shares * (1 - shares) + z**2 / 4) / (sizes + z**2)
    return centre - reach, centre + reach
