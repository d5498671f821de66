"""Leave-one-out cross-validation of a posterior, by Pareto-smoothed importance sampling."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from latentzoo.data.units import Units
from latentzoo.inference.psis import HIGH_PARETO_K, smoothed


class Loo(NamedTuple):
    units: Units
    terms: np.ndarray  # (distinct unit,): minus twice its log predictive density
    pareto_k: float  # the largest
    n_unreliable: int  # the units whose k is too high

    @classmethod
    def of(cls, units: Units, pointwise: np.ndarray) -> "Loo":
        """Compute it from the (draw, distinct unit) log-likelihood. It equals ArviZ's on
        `fit.to_arviz()`."""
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
