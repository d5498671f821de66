"""The problem of a family whose rows are independent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.data.patterns import Patterns
from latentzoo.inference import integration
from latentzoo.inference.indicators import by_blocks
from latentzoo.inference.problem import BaseProblem, Terms
from latentzoo.inference.starts import Starts
from latentzoo.models import marginal
from latentzoo.models.family import Family, Params
from latentzoo.models.guide import bounded_model, tipping_guide
from latentzoo.models.kernel import Rows
from latentzoo.models.marginal import RowLikelihood
from latentzoo.models.membership import WithCovariates, without_covariates
from latentzoo.models.mixed import MixedCoding
from latentzoo.models.quadrature import Ladder


class Room(NamedTuple):
    """What tables of independent rows must have in common to share compiled code."""

    rows: int = 0
    gaps: int = False


def as_rows(family: Family, patterns: Patterns, gaps: bool = False) -> Rows:
    """The kernel's view of the distinct rows, which allows for `gaps` if asked to or if need be."""
    gaps = gaps or not family.coding.answered(patterns.codes).all()
    features = by_blocks(partial(family.coding.features, gaps=gaps), patterns.codes)
    features = family.coding.with_blocks(features, patterns.cases)
    if isinstance(family, WithCovariates):
        features = family.with_covariates(features, family.encode(patterns.covariates))
    return Rows(features, patterns.weights)


def weighted_picks(
    rng: np.random.Generator, weights: np.ndarray, shape: tuple[int, int]
) -> Callable[[], np.ndarray]:
    """A function that draws rows in proportion to their weights."""
    edges = np.cumsum(weights)
    return lambda: edges.searchsorted(edges[-1] * rng.random(shape), "right")


def sampled_patterns(rng: np.random.Generator, patterns: Patterns, size: int) -> Patterns:
    """So many rows, drawn likewise."""
    codes, weights, _, cases, covariates = patterns
    picks = rng.choice(len(weights), size, p=weights / weights.sum())
    kept, of_row, counts = np.unique(picks, return_inverse=True, return_counts=True)
    cases = None if cases is None else cases[kept]
    covariates = None if covariates is None else covariates.iloc[kept]
    return Patterns(codes[kept], counts.astype(float), of_row, cases, covariates)


class RowBatch(NamedTuple):
    rows: Rows

    @classmethod
    def of(cls, rows: Rows, room: int) -> "RowBatch":
        return cls(jax.device_put(rows.padded(rows.padded_length(room))))

    def select(self, picks: Array) -> "RowBatch":
        features, weights, _ = self.rows
        if len(picks) == 0:
            return RowBatch(Rows(features, jnp.maximum(weights, 1e-300)))
        return RowBatch(Rows(features[picks], jnp.full(len(picks), weights.sum() / len(picks))))

    def model(self, family: Family, params: Params) -> None:
        bounded_model(family, params, self.rows)

    def guide(self, family: Family, params: Params) -> None:
        tipping_guide(family, params, self.rows)

    def bound(self, family: Family, params: Params) -> Array:
        rule = marginal.bound_for(family)
        return self.rows.weights @ marginal.row_log_likelihood(
            family, rule, params, self.rows.features
        )

    @property
    def size(self) -> Array:
        return self.rows.weights.sum()


@dataclass(frozen=True)
class Problem(BaseProblem):
    family: Family
    patterns: Patterns
    log_jacobian: float = 0.0

    def in_standard_units(self) -> "Problem":
        """The same parameters, for a family whose compiled code serves data of any location and
        scale."""
        coding, (codes, weights, *_) = self.family.coding, self.patterns
        if not isinstance(coding, MixedCoding):
            return self
        answered, codes = coding.answered(codes)[:, coding.measured], codes.copy()
        codes[:, coding.measured] = np.where(answered, coding.standardised(codes), np.nan)
        count = len(coding.continuous)
        plain = replace(coding, centres=(0.0,) * count, spreads=(1.0,) * count)
        return replace(
            self,
            family=self.family.recoded(plain),
            patterns=self.patterns._replace(codes=codes),
            log_jacobian=-float(weights @ answered @ np.log(coding.spreads)),
        )

    @property
    def offset(self) -> float:
        return self.log_jacobian

    @cached_property
    def rows(self) -> Rows:
        return as_rows(self.family, self.patterns, bool(Room(*self.room).gaps))

    @property
    def weights(self) -> np.ndarray:
        return self.patterns.weights

    def starts(self) -> Starts:
        return Starts(self)

    def adequate_level(self, examples: Sequence[Params], budget: float) -> int:
        return integration.adequate_level(self.family, examples, self.rows, budget)

    def quadrature_error(self, params: Params, level: int) -> float:
        if self.family.n_traits == 0:
            return 0.0
        ladder = Ladder.for_family(self.family)
        used, finer = (
            integration.weighted_terms(self.family, params, self.rows, ladder.rule(at)).sum()
            for at in (level, ladder.finer(level))
        )
        return float(finer - used)

    def units_at(self, params: Params, level: int | None = None) -> Terms:
        ladder = Ladder.for_family(self.family)
        rule = ladder.rule(max(level or 0, ladder.first_accurate))
        found = integration.integrate(self.family, params, self.rows.features, rule)
        return Terms(found.log_likelihood, found.responsibilities)

    def likelihood(self, level: int = 0) -> RowLikelihood:
        rule = Ladder.for_family(self.family).rule(level)
        return RowLikelihood.of(self.family, rule, self.rows, Room(*self.room).rows)

    def bound(self) -> RowLikelihood:
        rule = marginal.bound_for(self.family)
        return RowLikelihood.of(self.family, rule, self.rows, Room(*self.room).rows)

    def log_likelihood(self, params: Params) -> tuple[float, float]:
        return integration.log_likelihood(self.family, params, self.rows)

    def batches(self, size: int | None, count: int) -> tuple[RowBatch, Callable[[], np.ndarray]]:
        draw = weighted_picks(self.rng(5), self.weights, (count, size or 0))
        return RowBatch.of(self.rows, Room(*self.room).rows), draw

    def subsample(self, size: int) -> "Problem":
        return replace(self, patterns=sampled_patterns(self.rng(7), self.patterns, size), room=())

    def cautions(self, names: list) -> list[str]:
        family = without_covariates(self.family)
        if family.n_parameters < family.coding.n_patterns:
            return []
        return [
            f"The model has {family.n_parameters} parameters, but the items allow only "
            f"{family.coding.n_patterns} patterns of answers, so it is not identified. Fit fewer "
            "classes or traits."
        ]
