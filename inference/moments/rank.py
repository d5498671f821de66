"""How many types a design can identify, and how many the data show by the LLS paper's criterion."""

import numpy as np
from scipy.linalg import svdvals

from latentzoo.backend.indicators import Indicators
from latentzoo.inference.moments.covariance import Covariance, wilson

_MOST_COUNTED_ITEMS = 500  # past this, the pairs never answered together hardly matter
_MOST_MINOR_ITEMS = 1000


def most_types(answers: Indicators, weights: np.ndarray) -> int:
    """Return the most types for which the plane has no more unknowns than observed moments."""
    coding, answered = answers.coding, answers.answered[weights > 0]
    widths = np.array(coding.sizes, float) - 1
    if np.count_nonzero(widths) < 3:
        return 1
    known = (widths.sum() ** 2 - widths @ widths) / 2
    if answers.has_gaps and len(widths) <= _MOST_COUNTED_ITEMS:
        flags = answered.astype(np.float32)
        known = widths @ np.triu(flags.T @ flags > 0, 1) @ widths
    ranks = np.arange(min(coding.n_logits, len(answered)))
    return int(np.count_nonzero(ranks * widths.sum() - ranks * (ranks - 1) / 2 <= known))


def unlinked_items(answers: Indicators, weights: np.ndarray) -> np.ndarray:
    """Return the items that no chain of jointly answered pairs links to the most answered item."""
    varying = answers.coding.varying
    if not answers.has_gaps:
        return varying[:0]
    answered = answers.answered[weights > 0][:, varying]
    reached = np.arange(len(varying)) == answered.sum(0).argmax()
    while ((wider := answered[answered[:, reached].any(1)].any(0)) > reached).any():
        reached |= wider
    return varying[~reached]


def minor_spectrum(covariance: Covariance) -> tuple[np.ndarray, float]:
    """Return the singular values of a submatrix of the frequencies that has no diagonal blocks, and
    a threshold for them: twice the norm of its cells' Wilson standard errors.

    Items are split at random between its rows and columns, since nearby items tend to be alike. A
    cell that nobody answered takes its value under independence, and the widest possible error.
    """
    coding = covariance.answers.coding
    dealt = np.random.default_rng(0).permutation(coding.varying)[:_MOST_MINOR_ITEMS]
    sides = [np.flatnonzero(np.isin(coding.item_of, dealt[side::2])) for side in (0, 1)]
    minor, sizes = covariance.frequencies(*sides)
    minor *= np.outer(*(covariance.counts[side] > 0 for side in sides))  # for unanswered items
    lower, upper = wilson(minor, sizes, 1.0)
    return svdvals(minor), float(np.linalg.norm(upper - lower))
