"""Products with the (row, response) indicator matrix of the answers, without ever forming it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latentzoo.backend.coding import Coding

_CHUNK_CELLS = 2**19


def row_slices(n_rows: int, width: int, cells: int = _CHUNK_CELLS) -> Iterator[slice]:
    """Yield slices of the rows that hold about so many `cells` each."""
    size = max(16, cells // max(width, 1))
    return (slice(start, start + size) for start in range(0, n_rows, size))


def by_slices(function: Callable[[np.ndarray], np.ndarray], table: np.ndarray) -> np.ndarray:
    """Apply a row-wise `function` to the `table` a few rows at a time, to save memory."""
    example = function(table[:1])
    result = np.empty((len(table), *example.shape[1:]), example.dtype)
    for rows in row_slices(len(table), example.size):
        result[rows] = function(table[rows])
    return result


@dataclass(frozen=True)
class Indicators:
    """The indicator matrix of (row, item) `codes`. A missing answer has no indicator set."""

    coding: Coding
    codes: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def has_gaps(self) -> bool:
        return bool(self.codes.min() < 0)

    @cached_property
    def chosen(self) -> np.ndarray:
        """Return the (row, logit) indicators of every level but each item's first."""
        coding = self.coding
        if set(coding.sizes) == {2}:
            return self.codes == 1
        levels = coding.level_of[coding.others].astype(self.codes.dtype)
        return self.codes.take(coding.item_of[coding.others], 1) == levels

    @cached_property
    def answered(self) -> np.ndarray:
        """Return whether each row answered each item."""
        return self.codes >= 0

    def times(self, values: np.ndarray) -> np.ndarray:
        """Sum (response, column) `values` over each row's answers, which gives (row, column)."""
        return self.split_times(*self.split(values), slice(None))

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split `values` into the coefficients of `chosen` and those of `answered`."""
        coding = self.coding
        firsts = values[coding.level_of == 0]
        others = values[coding.others] - firsts[coding.item_of[coding.others]]
        return others, firsts if self.has_gaps else firsts.sum(0, keepdims=True)

    def split_times(
        self, others: np.ndarray, firsts: np.ndarray, rows: slice | np.ndarray
    ) -> np.ndarray:
        """Return what `times` gives for some `rows`, from the two parts that `split` made."""
        sums = _product(self.chosen[rows], others)
        sums += _product(self.answered[rows], firsts) if self.has_gaps else firsts
        return sums

    def over_items(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` over each row's answered items. Without gaps, the result has one row."""
        return _product(self.answered, values) if self.has_gaps else values.sum(0)[None]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., row) `values` over the rows that gave each response, as (..., response)."""
        coding = self.coding
        totals = np.zeros((*values.shape[:-1], len(coding.item_of)))
        answered = np.zeros((*values.shape[:-1], len(coding.sizes)))
        for rows in row_slices(*self.codes.shape):
            part = values[..., rows]
            totals[..., coding.others] += part @ self.chosen[rows].astype(float)
            if self.has_gaps:
                answered += part @ self.answered[rows].astype(float)
            else:
                answered += part.sum(-1, keepdims=True)
        totals[..., coding.level_of == 0] = answered - item_sums(coding, totals.T).T
        return np.where(np.abs(totals) > 1e-12 * answered[..., coding.item_of], totals, 0)

    def dense(self, responses: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Return the indicator matrix's columns for these `responses`."""
        coding = self.coding
        return self.codes[rows, coding.item_of[responses]] == coding.level_of[responses]


def item_sums(coding: Coding, values: np.ndarray) -> np.ndarray:
    """Sum (response, ...) `values` over each item's levels, which gives (item, ...)."""
    return np.add.reduceat(values, np.flatnonzero(coding.level_of == 0))


def _product(flags: np.ndarray, values: np.ndarray) -> np.ndarray:
    cells = _CHUNK_CELLS * (1 + values.shape[1] // 16)
    product = np.empty((len(flags), values.shape[1]))
    for rows in row_slices(len(flags), flags.shape[1], cells):
        np.matmul(flags[rows].astype(float), values, product[rows])
    return product
