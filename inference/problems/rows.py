"""The problem of a program whose rows are independent."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend import marginal, tipping
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.marginal import AnyRule, RowLikelihood
from latentzoo.backend.quadrature import Quadrature
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.backend.reading.safeguards import check_gaps
from latentzoo.backend.sparse import SparseFeatures
from latentzoo.data.patterns import Patterns
from latentzoo.inference.problems import integration
from latentzoo.inference.problems.base import BaseProblem, LatentPosterior, RowView, Terms
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.rows import RowTuning
from latentzoo.inference.tuning.starts import Starts
from latentzoo.models.family import Family

_node_posterior = jax.jit(marginal.node_posterior, static_argnums=0)
_row_bounds = jax.jit(tipping.row_bounds, static_argnums=0)


class Padding(NamedTuple):
    """What tables of independent rows must have in common to share compiled code."""

    rows: int = 0
    gaps: int = False


def as_rows(
    program: SizedProgram, patterns: Patterns, gaps: bool = False, sparse: bool = True
) -> Rows:
    """Return the distinct rows for compiled code, allowing for `gaps` if asked or if any occur.
    With `sparse`, rows that answered few of the items are stored by those answers alone."""
    layout = program.layout
    codes = layout.encode(patterns.codes)
    answered, side = layout.answered(codes), layout.side_data(patterns)
    if gaps := gaps or not answered.all():
        check_gaps(program, answered)
    if sparse and gaps and layout.most_answers and _needs_only_features(program):
        features = partial(program.tabulated.features, gaps=True)
        stored = SparseFeatures.of(features, codes, int(answered.sum(1).max()))
        return Rows(stored, patterns.weights, side=side)
    return program.as_rows(codes, patterns.weights, side, gaps)


def _needs_only_features(program: SizedProgram) -> bool:
    """Return whether the likelihood reads the answers only as features, and on a grid."""
    alike = program.is_logistic or program.varies_by_row() <= {"group"}
    return program.has_table and alike and not Quadrature.of(program).adaptive


class RowBatch(NamedTuple):
    rule: AnyRule
    rows: Rows

    def select(self, picks: Array) -> "RowBatch":
        weights = self.rows.weights
        if len(picks) == 0:
            return self._replace(rows=self.rows._replace(weights=jnp.maximum(weights, 1e-300)))
        even = jnp.full(len(picks), weights.sum() / len(picks))
        return self._replace(rows=self.rows.take(picks)._replace(weights=even))

    def __call__(self, program: SizedProgram, params: Params) -> Array:
        return RowLikelihood(self.rule, self.rows.take(None))(program, params)

    @property
    def size(self) -> Array:
        return self.rows.weights.sum()


@dataclass(frozen=True)
class Problem(BaseProblem):
    """The problem of independent rows, each of which has a class and normal traits."""

    patterns: Patterns

    @cached_property
    def rows(self) -> Rows:
        return as_rows(self.program, self.patterns, bool(Padding(*self.pad_to).gaps))

    @property
    def weights(self) -> np.ndarray:
        return self.patterns.weights

    @property
    def offset(self) -> float:
        return float(self.weights @ self.program.layout.log_jacobian(self.patterns.codes))

    @cached_property
    def by_row(self) -> RowView:
        patterns = self.patterns
        return RowView(patterns.codes, self.program.layout.side_data(patterns), patterns.of_row)

    def examples(self) -> Rows:
        return self._examples(*self.patterns[:2], self.by_row.side)

    def likelihood(self, level: int | None = 0) -> RowLikelihood:
        self.levels.extend([] if level is None else [level])
        return RowLikelihood.of(
            self.program, self.rule(level), self.rows, Padding(*self.pad_to).rows
        )

    def bound(self) -> RowLikelihood:
        return self.likelihood(None)

    def batches(
        self, size: int | None, count: int, level: int | None = None
    ) -> tuple[RowBatch, Callable[[], np.ndarray]]:
        rows = self.rows.padded(self.rows.padded_length(Padding(*self.pad_to).rows))
        rng, edges = self.rng(5), np.cumsum(self.weights)

        def draw() -> np.ndarray:
            return edges.searchsorted(edges[-1] * rng.random((count, size or 0)), "right")

        return jax.device_put(RowBatch(self.rule(level), rows)), draw

    def subsample(self, size: int) -> Self:
        picks = self.rng(7).choice(len(self.weights), size, p=self.weights / self.weights.sum())
        kept, of_row, counts = np.unique(picks, return_inverse=True, return_counts=True)
        return self._of_rows(kept, self.patterns.codes[kept], counts.astype(float), of_row)

    def scrambled(self, size: int) -> Self:
        picks = self.rng(7).choice(np.flatnonzero(self.weights), size)
        codes = self._random_answers(self.patterns.codes[picks])
        return self._of_rows(picks, codes, np.ones(size), np.arange(size))

    def _of_rows(
        self, picks: np.ndarray, codes: np.ndarray, weights: np.ndarray, of_row: np.ndarray
    ) -> Self:
        """Return the problem of new patterns, which have the side data of the rows in `picks`."""
        *_, cases, columns = self.patterns
        cases = None if cases is None else cases[picks]
        columns = None if columns is None else columns.iloc[picks]
        return replace(self, patterns=Patterns(codes, weights, of_row, cases, columns), pad_to=())

    def tempered(self, power: float) -> Self:
        return replace(self, patterns=self.patterns._replace(weights=power * self.weights))

    @property
    def has_bound(self) -> bool:
        return self.program.is_vetted and self.program.is_logistic

    def rule(self, level: int | None) -> AnyRule:
        """Return the quadrature rule at `level`, or for None the one for variational methods."""
        quadrature = self.quadrature
        if level is None and self.has_bound:
            return marginal.Bound()
        if level is None:
            return quadrature.rule(quadrature.standard)
        return marginal.shared(self.program, quadrature.rule(level))

    def tuned_starts(self, tuning: Tuning) -> Starts:
        assert isinstance(tuning, RowTuning)
        return Starts(tuning, *self.patterns[:2], self.rng, self.by_row.side.get("known_class"))

    def weighted_terms(self, params: Params, level: int) -> np.ndarray:
        return integration.weighted_terms(self.program, self.rows, params, level)

    def units_at(self, params: Params, level: int | None = None) -> Terms:
        quadrature = self.quadrature
        rule = quadrature.rule(max(level or 0, quadrature.first_accurate))
        found = integration.integrate(self.program, params, self.rows, rule)
        return Terms(found.log_likelihood, found.responsibilities)

    def latent_posterior(self, params: Params, rows: np.ndarray) -> Iterator[LatentPosterior]:
        program, level = self.program, self.quadrature.standard
        rule = self.quadrature.rule(level)
        size = int(np.clip(2**34 // self.quadrature.cost(program, level, 1024), 16, 1024))
        for first in range(0, len(rows), size):
            own = rows[first : first + size]
            some = self.rows.take(np.resize(own, size))
            found = _node_posterior(program.unconstrained, rule, params, some)
            traits, probs = (np.asarray(part)[: len(own)] for part in found)
            members = np.repeat(range(program.n_classes), probs.shape[1] // program.n_classes)
            yield LatentPosterior(own, {"class": members[None], "traits": traits}, probs)

    def unit_bounds(self, params: Params) -> np.ndarray:
        if not self.has_bound:
            return super().unit_bounds(params)
        return np.asarray(_row_bounds(self.program.unconstrained, params, self.rows))

    def log_likelihood(self, params: Params, first: int | None = None) -> tuple[float, float]:
        return integration.log_likelihood(self.program, params, self.rows, first=first)

    def warnings(self, n_parameters: int) -> list[str]:
        layout, is_family = self.program.layout, isinstance(self.program.model, Family)
        if is_family:  # covariates of full rank are identified if the classes are
            n_parameters -= self.program.on_classes.n_effects
        beyond_classes = layout.direct_effects or layout.trait_covariates
        if layout.n_known or beyond_classes or (layout.n_covariates and not is_family):
            return []
        if self.with_prior and getattr(self.program.model.priors, "weight_concentration", 1) < 1:
            return []  # a sparse mixture has too many classes on purpose
        if n_parameters <= (layout.n_patterns - 1) * max(layout.n_groups, 1):
            return []
        return [
            f"The model has {n_parameters} parameters, but the items allow only "
            f"{layout.n_patterns} patterns of answers, so it is not identified. Fit fewer "
            "classes or traits."
        ]
