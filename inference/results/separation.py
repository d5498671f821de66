"""How well the classes are told apart."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr


class Separation(NamedTuple):
    """Two weighted sums over rows or cases, which can be added up across the parts of a table."""

    entropy: float  # of the posterior class probabilities
    products: np.ndarray  # (class, class): cross-products of those probabilities' square roots

    @classmethod
    def of(cls, memberships: np.ndarray, weights: np.ndarray) -> "Separation":
        roots = np.sqrt(memberships)
        return cls(float(weights @ entr(memberships).sum(1)), weights * roots.T @ roots)

    @property
    def relative_entropy(self) -> float:
        count, total = len(self.products), self.products.trace()
        return float(1 - self.entropy / (total * np.log(count))) if count > 1 else 1.0

    @property
    def sizes(self) -> np.ndarray:
        return self.products.diagonal() / self.products.trace()

    @property
    def overlaps(self) -> np.ndarray:
        """Return Bhattacharyya's coefficient between the answers of each two classes."""
        counts = self.products.diagonal()
        return self.products / np.sqrt(np.maximum(np.outer(counts, counts), 1e-300))
