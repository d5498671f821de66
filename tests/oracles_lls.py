"""LLS in plain NumPy, the slow way."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import gammaln


def random_basis(rng, n_types, sizes, concentration=0.7):
    return np.hstack([rng.dirichlet(np.full(size, concentration), n_types) for size in sizes])


def draw(rng, scores, basis, sizes):
    parts = np.split(scores @ basis, np.cumsum(sizes)[:-1], axis=1)
    return np.column_stack([rng.multinomial(1, probs).argmax(1) for probs in parts])


def one_hot(codes, sizes):
    return np.hstack([codes[:, [j]] == np.arange(size) for j, size in enumerate(sizes)]) * 1.0


def population(basis, sizes, points, masses, total=10**12):
    """Every pattern, with a frequency `n` in proportion to its probability."""
    codes = np.array(list(product(*map(range, sizes))))
    chosen = one_hot(codes, sizes)[:, None] > 0
    probs = np.where(chosen, points @ basis, 1).prod(-1) @ masses
    return pd.DataFrame(codes).assign(n=np.round(total * probs))


def dirichlet_sum(row, basis, sizes, alpha):
    """A row's log-probability and mean scores, summed over the type behind each of its answers."""
    responses = np.flatnonzero(one_hot(row[None], sizes)[0])
    behind = np.array(list(product(range(len(alpha)), repeat=len(responses))), int)
    counts = (behind[..., None] == np.arange(len(alpha))).sum(1)
    moments = (gammaln(alpha + counts) - gammaln(alpha)).sum(1)
    moments += gammaln(alpha.sum()) - gammaln(alpha.sum() + len(responses))
    terms = np.exp(moments) * basis[behind, responses].prod(1)
    means = (alpha + counts) / (alpha.sum() + len(responses))
    return np.log(terms.sum()), terms @ means / terms.sum()


def completed_plane(codes, sizes, n_types, rounds=300):
    """Complete the diagonal blocks and take principal components, by turns."""
    x, items = one_hot(codes, sizes), np.repeat(range(len(sizes)), sizes)
    covariance, unknown = np.cov(x.T, bias=True), items[:, None] == items
    low = np.zeros_like(covariance)
    for _ in range(rounds):
        values, vectors = np.linalg.eigh(np.where(unknown, low, covariance))
        top = vectors[:, 1 - n_types :]
        low = top * values[1 - n_types :] @ top.T
    return np.vstack([x.mean(0), top.T]), low + np.outer(x.mean(0), x.mean(0))
