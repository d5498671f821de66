"""Clusters of weighted points, by SciPy."""

import warnings

import numpy as np

METHODS = ("kmeans", "complete", "centroid", "single", "average", "ward")

_MOST_POINTS = 10_000
_KMEANS_STARTS = 10


def representatives(weights: np.ndarray, most: int) -> np.ndarray:
    """Return the positions of `most` points, sampled evenly by weight. If the weights are whole
    numbers with a smaller sum, each point is repeated by its weight instead."""
    edges = np.cumsum(weights)
    count = most if (weights % 1).any() else min(most, round(edges[-1]))
    return edges.searchsorted((np.arange(count) + 0.5) * edges[-1] / count)


def cluster(
    points: np.ndarray, weights: np.ndarray, n_clusters: int, method: str, rng: np.random.Generator
) -> np.ndarray:
    """Return each point's cluster, numbered in order of total weight from the largest.

    Only a subset of the points is clustered. Each of the others joins its nearest neighbour there.
    """
    from scipy.cluster import hierarchy
    from scipy.spatial import KDTree

    sample = points[representatives(weights, _MOST_POINTS)]
    if n_clusters > (distinct := len(np.unique(sample.round(9), axis=0))):
        raise ValueError(f"{n_clusters} clusters are more than the {distinct} distinct scores.")
    if n_clusters == 1:
        return np.zeros(len(points), int)
    if method == "kmeans":
        sample, labels = _kmeans(sample, n_clusters, rng), np.arange(n_clusters)
    else:
        # Cut by the order of the joins: under centroid linkage their heights can fall.
        tree = hierarchy.linkage(sample, method)
        tree[:, 2] = np.arange(len(tree))
        labels = hierarchy.fcluster(tree, n_clusters, "maxclust") - 1
    labels = labels[KDTree(sample).query(points)[1]]
    return np.argsort(np.argsort(-np.bincount(labels, weights, n_clusters), kind="stable"))[labels]


def _kmeans(points: np.ndarray, n_clusters: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.cluster.vq import kmeans2, vq

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # that start will lose
        runs = [
            kmeans2(points, n_clusters, 50, minit="++", seed=rng)[0] for _ in range(_KMEANS_STARTS)
        ]
    return min(runs, key=lambda centres: (vq(points, centres)[1] ** 2).sum())


def spread_rows(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, count: int
) -> list[int]:
    """Pick rows that lie far apart, as k-means++ does."""
    picks: list[int] = []
    squares = (points**2).sum(1)
    distances = np.full(len(points), 4 * squares.max() + 1)
    for _ in range(count):
        chances = weights * (np.maximum(distances, 0) + 1e-9)
        picks.append(int(rng.choice(len(points), p=chances / chances.sum())))
        overlap = np.einsum("nr,r->n", points, points[picks[-1]])
        distances = np.minimum(distances, squares + squares[picks[-1]] - 2 * overlap)
    return picks
