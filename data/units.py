"""The independent observations of a fit, and the design by which they were sampled."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from latentzoo.data.messages import listing
from latentzoo.data.weights import WeightKind


class PrimaryUnits(NamedTuple):
    """The primary sampling units: the clusters if there are any, or else the rows or cases."""

    of_unit: np.ndarray  # for each row or case, the position of its primary unit
    copies: np.ndarray  # (primary unit,): how often it is in the sample; a frequency, 1 or 0
    strata: np.ndarray  # (primary unit,)

    @property
    def stratum_sizes(self) -> np.ndarray:
        """Return, for each primary unit, the number of primary units in its stratum."""
        return np.bincount(self.strata, self.copies)[self.strata]


@dataclass(frozen=True)
class Units:
    """A fit's rows, or its cases, in the user's order. One without an answer has a weight of 0.

    Attributes:
        name: "row" or "case".
        places: Each one's position among the distinct units that the fitters see.
        strata, clusters: Each one's label, if the design has any.
        within_effect: Kish's design effect of any weights of the rows within a case.
    """

    name: str
    index: pd.Index
    weights: np.ndarray
    places: np.ndarray
    kind: WeightKind | None
    strata: pd.Series | None = None
    clusters: pd.Series | None = None
    within_effect: float = 1.0

    @property
    def is_grouped(self) -> bool:
        return self.strata is not None or self.clusters is not None

    @property
    def is_survey(self) -> bool:
        """Return whether the design has survey weights, strata or clusters."""
        return self.kind == "survey" or self.is_grouped

    @property
    def totals(self) -> np.ndarray:
        """Return the total weight of each distinct row or case."""
        return np.bincount(self.places, self.weights)

    @property
    def squares(self) -> np.ndarray:
        """Return each row's or case's multiplier in the variance of a weighted sum: the square of a
        survey weight, or a frequency as it is."""
        return self.weights**2 if self.kind == "survey" else self.weights

    @property
    def counts(self) -> np.ndarray:
        """Return how many respondents each row or case stands for."""
        counts = 1 if self.kind == "survey" else np.maximum(self.weights.round(), 1)
        return (counts * (self.weights > 0)).astype(int)

    @property
    def powers(self) -> np.ndarray:
        """Return, for each row or case, the power to which one respondent's likelihood is raised.

        For survey weights the powers sum to the effective sample size, so that the penalty in
        leave-one-out cross-validation reflects the design.
        """
        return self.weights / np.maximum(self.counts, 1) / self.weighting_effect

    @property
    def weighting_effect(self) -> float:
        """Return Kish's design effect: how much unequal weights inflate a mean's variance."""
        return float(self.squares.sum() / self.weights.sum()) * self.within_effect

    @property
    def df(self) -> float:
        """Return a variance's degrees of freedom: clusters minus strata, or inf if unclustered."""
        if self.clusters is None:
            return np.inf
        used = np.unique(self.primary.of_unit[self.weights > 0])
        return max(1, len(used) - len(np.unique(self.primary.strata[used])))

    @cached_property
    def primary(self) -> PrimaryUnits:
        """Return the primary sampling units. A cluster is identified by stratum and label."""
        strata, labels = self._codes(self.strata, "stratum")
        found = PrimaryUnits(np.arange(len(strata)), self.counts, strata)
        if self.strata is not None and self.kind != "frequency":
            # Those without a weight were sampled too, as are the rows outside a subpopulation.
            found = found._replace(copies=np.sign(strata))
        if self.clusters is not None:
            clusters, _ = self._codes(self.clusters, "cluster")
            pairs, of_unit = np.unique([strata, clusters], axis=1, return_inverse=True)
            named = (pairs[1] > 0) & ((pairs[0] > 0) | (self.strata is None))
            found = PrimaryUnits(of_unit.ravel(), named * 1, pairs[0])
        weighted = np.bincount(found.of_unit, self.weights) > 0
        if self.is_grouped and (alone := weighted & (found.stratum_sizes < 2)).any():
            what = self.name if self.clusters is None else "cluster"
            if self.strata is None:
                raise ValueError(f"There is only one {what}, and a variance needs at least two.")
            raise ValueError(
                f"The stratum {listing(labels[found.strata[alone] - 1])} has only one {what}, and "
                "a variance needs at least two. Merge it with a similar stratum."
            )
        return found

    def root(self, values: np.ndarray) -> np.ndarray:
        """Return R such that R.T @ R is the design-based covariance of the weighted total of
        `values`, which are (distinct unit, k) and centred so that this total is 0."""
        if not self.is_grouped:
            size = self.counts.sum()
            squares = np.bincount(self.places, self.squares)
            factor = size / max(size - 1, 1) if self.is_survey else 1
            return np.linalg.qr(values * np.sqrt(factor * squares)[:, None], mode="r")
        (of_unit, copies, strata), sizes = self.primary, self.primary.stratum_sizes
        totals = csr_array((self._of_one_copy, (of_unit, self.places))) @ values
        means = csr_array((copies / np.maximum(sizes, 1), (strata, range(len(copies))))) @ totals
        factors = np.sqrt(copies * sizes / np.maximum(sizes - 1, 1))
        return np.linalg.qr((totals - means[strata]) * factors[:, None], mode="r")

    def reweighted(self, copies: np.ndarray) -> np.ndarray:
        """Return the rows' or cases' weights in a resample with these `copies` of primary units."""
        return self._of_one_copy * copies[self.primary.of_unit]

    def factors(self, copies: np.ndarray) -> np.ndarray:
        """Return each distinct row's or case's `reweighted` weight divided by its original one."""
        return np.bincount(self.places, self.reweighted(copies)) / np.maximum(self.totals, 1e-300)

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """Draw each primary unit's number of copies in a bootstrap sample. With strata or clusters
        this is Rao and Wu's bootstrap, which draws one primary unit fewer than a stratum has."""
        _, copies, strata = self.primary
        drawn = np.zeros(len(copies))
        for stratum in np.unique(strata[np.bincount(self.primary.of_unit, self.weights) > 0]):
            in_stratum = copies[strata == stratum]
            count = in_stratum.sum() - self.is_grouped
            drawn[strata == stratum] = (
                rng.multinomial(count, in_stratum / in_stratum.sum()) * in_stratum.sum() / count
            )
        return drawn

    def dealt(self, n_groups: int, rng: np.random.Generator, argument: str) -> np.ndarray:
        """Split the primary units at random into folds of about equal size. Return the number of
        copies of each in each fold, as a (fold, primary unit) array."""
        _, copies, strata = self.primary
        if n_groups > copies.sum():
            what = self.name if self.clusters is None else "cluster"
            raise ValueError(f"{argument}={n_groups} is more than the {copies.sum()} {what}s.")
        shared = rng.multinomial(copies - copies % n_groups, np.full(n_groups, 1 / n_groups))
        # Whatever is left over is dealt out in turn, so that no fold is empty.
        rest = rng.permutation(np.repeat(np.arange(len(copies)), copies % n_groups))
        rest = rest[np.argsort(strata[rest], kind="stable")]
        np.add.at(shared, (rest, np.arange(len(rest)) % n_groups), 1)
        return shared.T

    @property
    def _of_one_copy(self) -> np.ndarray:
        return self.weights / np.maximum(self.primary.copies[self.primary.of_unit], 1)

    def _codes(self, column: pd.Series | None, what: str) -> tuple[np.ndarray, pd.Index]:
        """Return a column's codes, counted from 1, and their labels. A row or case of weight 0 may
        lack a label, and then gets the code 0."""
        if column is None:
            return np.zeros(len(self.weights), int), pd.Index([])
        codes, labels = pd.factorize(column.mask(column.astype(str).str.strip() == ""), sort=True)
        if (absent := (codes < 0) & (self.weights > 0)).any():
            raise ValueError(
                f"Column {column.name!r} is empty for {self.name}(s) "
                f"{listing(self.index[absent])}. Give each a {what}."
            )
        return codes + 1, labels
