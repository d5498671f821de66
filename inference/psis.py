"""Pareto-smoothed importance sampling, from whichever ArviZ is installed."""

import os
import warnings
from functools import cache
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.special import log_softmax

HIGH_PARETO_K = 0.7

_SHORTEST_TAIL = 5  # draws


@cache
def imported_arviz() -> Any:
    """Import ArviZ. Version 0.23 announces its successor, and fails if it cannot write the date of
    that notice into the user's cache, in which case it gets a temporary one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            import arviz
        except OSError:
            with TemporaryDirectory() as folder, patch.dict(os.environ, XDG_CACHE_HOME=folder):
                import arviz
    return arviz


def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normalised log weights along the last axis, and Pareto's k.

    No distribution can be fitted to a tail that is too short, or that is one draw which a chain
    repeated. Those weights stay as they are, and k is infinite.
    """
    az, count = imported_arviz(), log_ratios.shape[-1]
    tail = int(min(count / 5, 3 * count**0.5))
    usable = (log_ratios == log_ratios.max(-1, keepdims=True)).sum(-1) < tail
    log_weights, pareto_k = log_softmax(log_ratios, axis=-1), np.full(usable.shape, np.inf)
    if tail < _SHORTEST_TAIL or not usable.any():
        return log_weights, pareto_k
    if az.__version__.startswith("0."):
        found = az.psislw(log_ratios[usable])
    else:
        from arviz_stats.base import array_stats

        found = array_stats.psislw(-log_ratios[usable])  # it takes log-likelihoods
    log_weights[usable], pareto_k[usable] = found
    return log_weights, pareto_k
