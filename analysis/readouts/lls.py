"""Clusters of LLS scores, and the distance between two planes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import orth, subspace_angles

from latentzoo.data.messages import choice, listing, warn, whole_number
from latentzoo.inference.moments.clustering import METHODS, cluster
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.lls import LLSFit


def cluster_scores(
    fit: Fit, n_clusters: int, method: str = "kmeans", *, seed: int = 0
) -> pd.Series:
    """Cluster the training rows by their LLS scores.

    Distances are between the rows' response probabilities, so the basis makes no difference. Past
    10,000 rows an even sample is clustered, and the others join their nearest neighbour in it.

    Args:
        fit: A fit of `LLS`.
        n_clusters: How many clusters.
        method: "kmeans", or the linkage of a hierarchical clustering: "complete", "centroid",
            "single", "average" or "ward".
        seed: The seed of k-means.

    Returns:
        A Series of each row's cluster, numbered from the largest.

    Example:
        >>> lz.cluster_scores(lls_fit, 2)
    """
    fit = as_lls(fit)
    if choice("method", method, METHODS) != "kmeans" and seed:
        warn("seed= has no effect unless method='kmeans'.")
    points = fit._training_scores @ np.linalg.qr(fit._estimate["basis"].T, mode="r").T
    rng, patterns = np.random.default_rng(whole_number("seed", seed, 0)), fit.responses._patterns
    labels = cluster(
        points, patterns.weights, whole_number("n_clusters", n_clusters, 1), method, rng
    )
    return pd.Series(labels[patterns.of_row], fit.responses.index, name="cluster")


def subspace_distance(first: Any, second: Any) -> float:
    """How far apart two LLS planes are, or how far one with fewer types is from lying in the other.

    Args:
        first, second: A fit of `LLS`, or a (type, response) basis. Labelled responses are matched
            by name.

    Returns:
        The sine of the largest angle between the planes: 0 if they are the same, and at most 1.

    Example:
        >>> lz.subspace_distance(lls_fit, lz.fit(lz.LLS(3), votes[::2]))
    """
    bases = [_basis(given) for given in (first, second)]
    if all(isinstance(basis, pd.DataFrame) for basis in bases):
        if unshared := set(bases[0].columns) ^ set(bases[1].columns):
            raise ValueError(
                f"Only one basis has the response {listing(sorted(unshared, key=str))}."
            )
        bases[1] = bases[1][bases[0].columns]
    one, other = (np.asarray(basis, float) for basis in bases)
    if one.ndim != 2 or one.shape[1:] != other.shape[1:]:
        raise ValueError(
            f"Two (type, response) bases need the same responses, but their shapes are {one.shape} "
            f"and {other.shape}."
        )
    for basis in (one, other):
        if orth(basis.T).shape[1] < len(basis):
            raise ValueError("The types of a basis must be linearly independent.")
    return float(np.sin(subspace_angles(one.T, other.T).max()))


def as_lls(fit: Fit) -> LLSFit:
    if not isinstance(fit, LLSFit):
        given = repr(fit.model) if isinstance(fit, Fit) else type(fit).__name__
        raise TypeError(f"This is for a fit of lz.LLS, not {given}.")
    return fit


def _basis(given: Any) -> Any:
    given = as_lls(given).params["basis"] if isinstance(given, Fit) else given
    return given.to_pandas() if isinstance(given, xr.DataArray) else given
