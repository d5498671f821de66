"""How well the classes are told apart."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr


class Separation(NamedTuple):
    entropy: float  # of all the units' memberships
    relative_entropy: float
    sizes: np.ndarray  # (class,)
    overlaps: np.ndarray  # (class, class): Bhattacharyya's coefficient between their answers

    @classmethod
    def of(cls, memberships: np.ndarray, weights: np.ndarray) -> "Separation":
        return cls.of_sums(*cls.sums(memberships, weights))

    @staticmethod
    def sums(memberships: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum over the units their entropy, and the products of the roots of their memberships."""
        roots = np.sqrt(memberships)
        return weights @ entr(memberships).sum(1), weights * roots.T @ roots

    @classmethod
    def of_sums(cls, entropy: np.ndarray, products: np.ndarray) -> "Separation":
        sizes, total = products.diagonal(), products.trace()
        overlaps = products / np.sqrt(np.maximum(np.outer(sizes, sizes), 1e-300))
        relative = 1 - entropy / (total * np.log(len(sizes))) if len(sizes) > 1 else 1
        return cls(float(entropy), float(relative), sizes / total, overlaps)
