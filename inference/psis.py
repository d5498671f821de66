"""Pareto-smoothed importance sampling by ArviZ, and the leave-one-out criterion that uses it."""

import os
import warnings
from functools import cache
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.special import log_softmax, logsumexp

from latentzoo.data.units import Units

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
    """Return the smoothed, normalised log weights along the last dimension, and Pareto's k.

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


class Loo(NamedTuple):
    units: Units
    terms: np.ndarray  # minus twice the log predictive density of each distinct row or case
    pareto_k: float  # the largest
    n_unreliable: int  # the number of rows or cases whose k is too high

    @classmethod
    def of(cls, units: Units, pointwise: np.ndarray) -> "Loo":
        """Compute LOO from the (draw, distinct row or case) log-likelihood, as ArviZ would."""
        counted = units.counts > 0
        kinds, kind = np.unique(
            [units.places[counted], units.powers[counted]], axis=1, return_inverse=True
        )
        places, powers = kinds[0].astype(int), kinds[1]
        counts = np.bincount(kind.ravel(), units.counts[counted])
        logs, ks = np.zeros((2, len(places)))
        for first in range(0, len(places), 1000):
            part = np.arange(first, min(first + 1000, len(places)))
            terms = powers[part, None] * pointwise[:, places[part]].T
            logs[part], varies = terms[:, 0], np.ptp(terms, axis=1) > 1e-9
            if varies.any():
                log_weights, ks[part[varies]] = smoothed(-terms[varies])
                logs[part[varies]] = logsumexp(log_weights + terms[varies], axis=1)
        totals = np.bincount(places, counts * logs, len(units.totals)) * units.weighting_effect
        terms = -2 * totals / np.maximum(units.totals, 1e-300)
        return cls(units, terms, float(ks.max()), int(counts @ ~(ks <= HIGH_PARETO_K)))

    @property
    def deviance(self) -> float:
        return float(self.units.totals @ self.terms)

    def error(self, other: "Loo | None" = None) -> float:
        """Return the standard error of the deviance, or of its difference from that of an `other`
        fit to the same data. It allows for a survey's design."""
        terms, totals = self.terms - (0 if other is None else other.terms), self.units.totals
        centred = terms - totals @ terms / totals.sum()
        return float(np.linalg.norm(self.units.root(centred[:, None])))
