"""Slow, plain NumPy versions of what the library computes. They read only `fit.params`."""

from itertools import product

import numpy as np
from scipy.special import expit, log_expit, logsumexp, ndtri
from scipy.stats import qmc


def binary(frame):
    """0, 1 and NaN from the votes' y, n and gaps, or from numbers."""
    return frame.astype(object).replace({"y": 1.0, "n": 0.0}).to_numpy(dtype=float)


def nodes(n_traits, points=None):
    """A dense trapezoid rule for standard normal traits; Sobol's points beyond three."""
    if n_traits > 3:
        unit = qmc.Sobol(n_traits, seed=1).random(points or 2**18)
        return ndtri(unit), np.full(len(unit), -np.log(len(unit)))
    line = np.linspace(-7.5, 7.5, points or {0: 1, 1: 1501, 2: 201, 3: 61}[n_traits])
    grid = np.array(list(product(line, repeat=n_traits)))
    density = -0.5 * (grid**2).sum(1)
    return grid, density - logsumexp(density)


def mlta_joint(params, x, traits, log_weights):
    """(class, row, node): log p(row, class, node)."""
    weights, b, w = (np.asarray(params[name]) for name in ("weights", "intercepts", "slopes"))
    logits = b[..., None] + w @ traits.T
    given = (x == 1) @ log_expit(logits) + (x == 0) @ log_expit(-logits)
    return given + np.log(weights)[:, None, None] + log_weights


def mlta_rows(params, x, points=None):
    """log p(row)."""
    traits, log_weights = nodes(np.shape(params["slopes"])[-1], points)
    distinct, of_row = np.unique(np.nan_to_num(x, nan=-1), axis=0, return_inverse=True)
    parts = [
        logsumexp(mlta_joint(params, distinct, traits[block], log_weights[block]), axis=(0, 2))
        for block in np.array_split(np.arange(len(traits)), 1 + len(traits) // 2000)
    ]
    return logsumexp(parts, axis=0)[of_row]


def lca_joint(params, frame):
    """(class, row): log p(row, class), looking each answer up by its label."""
    joint = np.log(params["weights"].to_numpy())[:, None] + np.zeros(len(frame))
    for name, column in frame.items():
        for level in column.dropna().unique():
            probs = params["probs"].sel(response=f"{name}={level}").to_numpy()
            joint[:, column.isin([level]).to_numpy()] += np.log(probs)[:, None]
    return joint


def simulate_mlta(seed, n_rows, weights, intercepts, slopes, gaps=0.0):
    rng = np.random.default_rng(seed)
    classes = rng.choice(len(weights), n_rows, p=weights)
    traits = rng.standard_normal((n_rows, slopes.shape[-1]))
    logits = intercepts[classes] + np.einsum("nmd,nd->nm", slopes[classes], traits)
    x = (rng.random(logits.shape) < expit(logits)).astype(float)
    return np.where(rng.random(x.shape) < gaps, np.nan, x)


def simulate_lta(seed, n_rows, n_items, n_traits, gaps=0.0):
    rng = np.random.default_rng([seed, 1])
    slopes = rng.normal(0, 1.5 / np.sqrt(n_traits), (1, n_items, n_traits))
    return simulate_mlta(seed, n_rows, [1], rng.normal(0, 0.7, (1, n_items)), slopes, gaps)


def numerical_hessian(function, point, step=1e-3):
    shifts = step * np.eye(len(point))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    return np.array(
        [
            [sum(i * j * function(point + i * a + j * b) for i, j in corners) for a in shifts]
            for b in shifts
        ]
    ) / (4 * step**2)
