"""The paper's rotation of each item's simplex, which drops a coordinate and keeps all distances.

It acts on directions: (response, ...) arrays that sum to 0 over each item's levels. Rotated, they
have a *column* for each level but an item's first.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latentzoo.backend.coding import Coding


@dataclass(frozen=True)
class Rotation:
    coding: Coding

    @cached_property
    def item_of(self) -> np.ndarray:
        """Return the position of each column's item among the items that vary."""
        return np.repeat(np.arange(len(self._widths)), self._widths)

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.array(self.coding.sizes)[self.coding.varying] - 1

    def sums(self, columns: np.ndarray) -> np.ndarray:
        """Sum over each item's columns, which gives (varying item, ...)."""
        if len(columns) == len(self._widths):
            return columns
        return np.add.reduceat(columns, np.cumsum(self._widths) - self._widths)

    def from_others(self, others: np.ndarray) -> np.ndarray:
        """Return (column, direction) values, from the directions without their first levels. The
        map is symmetric."""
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
