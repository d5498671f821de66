"""Data from known MCLT models, drawn with NumPy alone."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.transcription_mclt import Estimate

PAPER = Estimate(
    weights=np.array([0.5, 0.5]),
    slopes=np.array(
        [
            [-1, -0.3, 0.88, -0.7, 0.6, -0.4, 2, -0.5, -1, 0.7],
            [0.9, -0.4, 0.9, 1.5, 1.6, -0.5, -0.5, -1, 0, -1.5],
            [-0.7, 1, 0, 0.4, -0.4, 0, 0.4, -0.4, -0.7, 0.5],
            [0.6, 1.7, 0.8, 0, 0.5, -0.7, -0.7, 0.6, 2.8, -0.9],
        ]
    )
    .reshape(2, 20)
    .T,
    means=np.array([[0.0, 1], [3, 3]]),
    covariances=np.array([np.diag([2, 0.5]), np.diag([0.5, 2])]),
)
"""Tables 5 and 6 of Tang and others. They give the structure, EVI, but not the covariances."""


def draw(
    rng: np.random.Generator, truth: Estimate, n_rows: int, offsets: np.ndarray | float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The answers and the classes, with `offsets` added to the logits."""
    classes = rng.choice(len(truth.weights), n_rows, p=truth.weights)
    noise = rng.standard_normal((n_rows, truth.means.shape[1], 1))
    traits = truth.means[classes] + (np.linalg.cholesky(truth.covariances)[classes] @ noise)[..., 0]
    logits = traits @ truth.slopes.T + offsets
    return (rng.random(logits.shape) < expit(logits)).astype(float), classes


def panel(
    seed: int, sizes: list[int], n_items: int, effect: float = 1.0
) -> tuple[pd.DataFrame, pd.Series]:
    """Two classes and two traits, in blocks of these `sizes` under "judge"; and their means."""
    rng = np.random.default_rng(seed)
    covariances = np.array([np.eye(2), 0.5 * np.eye(2)])
    means = np.array([[1.5, -0.5], [-1, 1.5]])
    truth = Estimate(np.array([0.6, 0.4]), rng.normal(0, 0.8, (n_items, 2)), means, covariances)
    names = [f"J{block:03}" for block in range(len(sizes))]
    centres, deviations = rng.standard_normal(len(sizes)), rng.uniform(0.4, 0.8, len(sizes))
    own = rng.normal(np.repeat(centres, sizes), np.repeat(deviations, sizes))
    x, _ = draw(rng, truth, len(own), effect * np.outer(own, rng.uniform(0.4, 1.2, n_items)))
    frame = pd.DataFrame(x).add_prefix("q").assign(judge=np.repeat(names, sizes))
    return frame, pd.Series(centres, names)


def profiles(seed: int, n_rows: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Two classes with an item of every kind and two covariates; and each row's class."""
    rng = np.random.default_rng(seed)
    age, area = rng.normal(50, 15, n_rows).round(), rng.choice(["north", "south", "west"], n_rows)
    classes = (rng.logistic(size=n_rows) < 0.04 * (age - 70) + 0.8 * (area == "south")).astype(int)
    mood = np.exp(np.outer([-0.6, 0.6], np.arange(4) - 1.5) + np.array([0, 0.5, 0.4, -0.3]))

    def choose(odds: np.ndarray) -> np.ndarray:
        return rng.multinomial(1, (odds / odds.sum(1, keepdims=True))[classes]).argmax(1)

    columns = {
        "smokes": choose(np.array([[0.8, 0.2], [0.3, 0.7]])),
        "weight": rng.normal(np.array([70, 82])[classes], np.array([8, 12])[classes]),
        "mood": choose(mood),
        "pet": choose(np.array([[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]])),
        "visits": rng.poisson(np.array([1, 4])[classes]),
    }
    return pd.DataFrame(columns | {"age": age, "area": area}), classes
