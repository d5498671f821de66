"""MFAMD in plain NumPy and SciPy, from the labelled parameters, and a small survey made by it."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import simpson
from scipy.special import logsumexp, ndtr

from tests import oracles

LEVELS = {
    "owns": ["no", "yes"],
    "rooms": [1, 2, 4, 9],
    "fuel": ["coal", "gas", "wood"],
    "income": None,
    "health": ["poor", "fair", "good"],
    "works": [0, 1],
    "height": None,
}
NOMINAL = ["fuel"]


def survey(seed, n_rows, gaps=0.08):
    """Two classes and one trait. Returns the answers and the true classes."""
    rng = np.random.default_rng(seed)
    means = np.array([[1, 2, 0.5, -0.5, 2, 1.2, 0.7, -1], [-0.8, 0, -0.5, 0.7, -1, 0, -0.7, 1.5]])
    loadings = np.array(
        [[0.8, 0.7, 0.6, -0.4, 1, 0.5, 0.9, 0.8], [0.5, 1, 0.3, 0.6, 0.6, 0.9, 0.4, 1]]
    )
    classes = (rng.random(n_rows) < 0.4).astype(int)
    z = means[classes] + loadings[classes] * rng.standard_normal((n_rows, 1))
    z += rng.standard_normal(z.shape)
    frame = pd.DataFrame(
        {
            "owns": np.where(z[:, 0] > 0, "yes", "no"),
            "rooms": np.array(LEVELS["rooms"])[np.digitize(z[:, 1], [0, 1, 2.2])],
            "fuel": np.array(LEVELS["fuel"])[np.column_stack([0 * classes, z[:, 2:4]]).argmax(1)],
            "income": 30_000 + 5000 * z[:, 4],
            "health": pd.Categorical.from_codes(
                np.digitize(z[:, 5], [0, 1.1]), LEVELS["health"], True
            ),
            "works": (z[:, 6] > 0).astype(int),
            "height": 1.7 + 0.05 * z[:, 7],
        }
    )
    return frame.mask(rng.random(frame.shape) < gaps), classes


def choice_probabilities(means):
    """(..., level) for (..., latent) means, by Simpson's rule."""
    z = np.linspace(0, max(means.max(), 0) + 9, 601)
    below = ndtr(z - means[..., None])
    wins = [
        simpson(stats.norm.pdf(z - means[..., k, None]) * np.delete(below, k, -2).prod(-2), x=z)
        for k in range(means.shape[-1])
    ]
    return np.stack([ndtr(-means).prod(-1), *wins], axis=-1)


def given_traits(params, name, traits):
    """(class, node, level) probabilities of an item, or a continuous one's (class, node) means."""
    levels = LEVELS[name]
    latents = [f"{name}={level}" for level in levels[1:]] if name in NOMINAL else [name]
    own = params.sel(latent=latents)
    centres = own["means"].to_numpy()[:, None] + traits @ own["loadings"].to_numpy().mT
    if levels is None:
        return centres[..., 0]
    if name in NOMINAL:
        return choice_probabilities(centres)
    labels = [f"{name}={levels[k - 1]}|{levels[k]}" for k in range(2, len(levels))]
    cuts = [-np.inf, 0, *(params["thresholds"].sel(threshold=at).item() for at in labels), np.inf]
    return np.diff(ndtr(np.array(cuts) - centres))


def joint(params, frame, points=None):
    """(class, node, row): log p(row, class, node)."""
    n_traits = params.sizes["trait"]
    traits, log_weights = oracles.nodes(n_traits, points or {0: 1, 1: 151, 2: 75}[n_traits])
    total = (np.log(params["weights"].to_numpy())[:, None] + log_weights)[..., None]
    total = total + np.zeros(len(frame))
    for name, column in frame.items():
        table, seen = given_traits(params, name, traits), column.notna().to_numpy()
        if LEVELS[name] is None:
            noise = params["noise"].sel(continuous=name).item()
            total[..., seen] += stats.norm.logpdf(column[seen].to_numpy(), table[..., None], noise)
        else:
            chosen = [LEVELS[name].index(answer) for answer in column[seen]]
            total[..., seen] += np.log(np.maximum(table, 1e-300))[..., chosen]
    return total


def rows(params, frame, points=None):
    return logsumexp(joint(params, frame, points), axis=(0, 1))
