"""The simulations of Akushevich, Kovtun, Yashin and Manton beside ours.

python -m benchmarks.akushevich [planes] [likelihood] [mixing] [clusters]
"""

import sys
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import linear_sum_assignment
from scipy.stats import wasserstein_distance

import latentzoo as lz

TABLE_1 = dict(
    zip(
        product([2, 3, 5], [1430, 14300], [60, 120, 240]),
        [
            *(0.023, 0.023, 0.022, 0.008, 0.007, 0.007),
            *(0.075, 0.072, 0.070, 0.023, 0.023, 0.023),
            *(0.222, 0.190, 0.176, 0.073, 0.059, 0.057),
        ],
        strict=True,
    )
)
"""The distance between planes, by types, rows and items."""

TABLE_3 = {100: (0.227, 0.048), 200: (0.173, 0.002), 500: (0.149, 0.0)}
"""By items: the share misclassified from the answers, and from the scores."""

FIVE_POINTS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0.5, 0], [0, 0.5, 0.5]])


def binary_basis(ones: np.ndarray) -> np.ndarray:
    """(type, response), from each type's probabilities of a 1."""
    return np.stack([1 - ones, ones], axis=-1).reshape(len(ones), -1)


def answers(rng: np.random.Generator, scores: np.ndarray, ones: np.ndarray) -> np.ndarray:
    parts = np.array_split(scores, 1 + len(scores) // 256)
    return np.vstack([rng.random((len(g), ones.shape[1])) < g @ ones for g in parts]).view(np.int8)


def table_1_sample(seed: int, n_types: int, n_rows: int, n_items: int) -> tuple[np.ndarray, ...]:
    """Answers and the true basis. Scores are uniform on the simplex's grid of step 1/9."""
    rng, block = np.random.default_rng(seed), np.arange(n_items) * (n_types - 1) // n_items
    ones = (np.arange(n_types)[:, None] != block + 1).astype(float)
    scores = rng.multinomial(9, rng.dirichlet(np.ones(n_types), n_rows)) / 9
    return answers(rng, scores, ones), binary_basis(ones)


def two_intervals(seed: int, n_rows: int, n_items: int) -> tuple[np.ndarray, np.ndarray]:
    """Figure 1's true scores, and those of a default fit, read off along the true types."""
    rng = np.random.default_rng(seed)
    true = np.append(np.linspace(0.1, 0.25, n_rows // 2), np.linspace(0.5, 0.75, n_rows // 2))
    ones = rng.random((2, n_items))
    x = answers(rng, np.column_stack([true, 1 - true]), ones)
    fit, gap = lz.fit(lz.LLS(), x), ones[0] - ones[1]
    places = (fit.params["basis"].to_numpy()[:, 1::2] - ones[1]) @ gap / (gap @ gap)
    return true, fit.trait_scores().to_numpy() @ places


def misclassified(seed: int, n_items: int) -> tuple[float, float]:
    """By complete linkage, on the answers and on the scores. The types' answers are certain."""
    rng, truth = np.random.default_rng(seed), np.repeat(np.arange(5), 200)
    x = answers(rng, FIVE_POINTS[truth], rng.integers(2, size=(3, n_items)))
    raw = fcluster(linkage(x, "complete"), 5, "maxclust")
    found = lz.cluster_scores(lz.fit(lz.LLS(3), x), 5, "complete")
    tables = (pd.crosstab(truth, np.asarray(labels)).to_numpy() for labels in (raw, found))
    first, second = (1 - t[linear_sum_assignment(-t)].sum() / len(truth) for t in tables)
    return first, second


def planes(method: str, replications: int) -> None:
    rows = []
    for (cell, paper), seed in product(TABLE_1.items(), range(replications)):
        x, truth = table_1_sample(seed, *cell)
        responses, options = lz.Responses(x), {"starts": 1} if method == "ml" else {}
        fit = lz.fit(lz.LLS(cell[0]), responses, method, progress=False, **options)
        rows.append({"cell": cell, "paper": paper, "ours": lz.subspace_distance(fit, truth)})
        if method == "moments":
            for rule in ("spectral", "minor"):
                rows[-1][rule] = lz.fit(lz.LLS(rank_rule=rule), responses).n_types == cell[0]
    groups = pd.DataFrame(rows).groupby("cell")
    table = groups.mean().assign(error=groups["ours"].sem(), ratio=lambda t: t["ours"] / t["paper"])
    print(f"Table 1 by {method}, {replications} replications. A rank rule has its share right.")
    print(table.round(4).to_string(), flush=True)


def mixing() -> None:
    true, found = two_intervals(0, 10_000, 1500)
    between = np.mean((found > 0.33) & (found < 0.42))
    error = np.sqrt(np.mean((found - true) ** 2))
    print(
        f"Figure 1: scores err by {error:.3f}, the distributions lie "
        f"{wasserstein_distance(true, found):.3f} apart, and {between:.2%} fall mid-gap."
    )


def clusters(replications: int = 10) -> None:
    for n_items, paper in TABLE_3.items():
        ours = np.mean([misclassified(seed, n_items) for seed in range(replications)], axis=0)
        print(
            f"Table 3, {n_items} items: {ours[0]:.1%} from the answers (paper {paper[0]:.1%}), "
            f"{ours[1]:.1%} from the scores (paper {paper[1]:.1%})"
        )


PARTS = {
    "planes": partial(planes, "moments", 30),
    "likelihood": partial(planes, "ml", 2),
    "mixing": mixing,
    "clusters": clusters,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", lz.LatentZooWarning)
    for chosen in sys.argv[1:] or PARTS:
        PARTS[chosen]()
