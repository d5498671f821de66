"""Cells of the frequency matrix, and Wilson's intervals for them."""

import numpy as np

from latentzoo.backend.indicators import Indicators, row_slices


def pairwise(
    answers: Indicators,
    weights: np.ndarray,
    squares: np.ndarray,
    means: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the covariances between two lists of responses, and the effective number of rows
    behind each.

    Adding the products of the `means` gives frequencies that sum to those means, gaps or not. Both
    are 0 where no row answered the two items, and for two responses to one item.
    """
    items = answers.coding.item_of[first], answers.coding.item_of[second]
    products, totals, spreads = np.zeros((3, len(first), len(second)))
    for rows in row_slices(len(answers), len(first) + len(second), 2**22):
        asked = [answers.answered[rows][:, these].astype(float) for these in items]
        left, right = (
            (answers.dense(side, rows) - means[side]) * flags
            for side, flags in zip((first, second), asked, strict=True)
        )
        products += (left.T * weights[rows]) @ right
        asked = asked if answers.has_gaps else [flags[:, :1] for flags in asked]
        totals += (asked[0].T * weights[rows]) @ asked[1]
        spreads += (asked[0].T * squares[rows]) @ asked[1]
    known = (totals > 0) & (items[0][:, None] != items[1])
    totals, spreads = np.where(known, totals, 1), np.where(known, spreads, 1)
    return known * products / totals, known * totals**2 / spreads


def wilson(frequencies: np.ndarray, sizes: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the score interval that reaches `z` standard errors each way."""
    shares = np.clip(frequencies, 0, 1)
    centre = (sizes * shares + z**2 / 2) / (sizes + z**2)
    reach = z * np.sqrt(sizes * shares * (1 - shares) + z**2 / 4) / (sizes + z**2)
    return centre - reach, centre + reach
