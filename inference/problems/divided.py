"""The problem of rows that are divided among processes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from latentzoo.backend import marginal
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.marginal import RowLikelihood
from latentzoo.backend.placement import PLACEMENT
from latentzoo.backend.quadrature import Lattice
from latentzoo.data.patterns import Patterns
from latentzoo.inference.problems import integration
from latentzoo.inference.problems.rows import Problem, as_rows
from latentzoo.inference.running.processes import from_each, in_each
from latentzoo.inference.running.threads import setting


@dataclass(frozen=True)
class DividedProblem(Problem):
    """A problem whose `patterns` are a weighted subsample of the rows, shared by all processes.

    So all processes choose the same starts and quadrature rules. Only the likelihood reads a
    process's `own` rows, and all processes must ask for it together.
    """

    own: Patterns

    @classmethod
    def of(cls, sample: Any, local: Patterns) -> "DividedProblem":
        return cls(**_settings(sample), own=local)

    @cached_property
    def _sample(self) -> Problem:
        return Problem(**_settings(self))

    @cached_property
    def _summed_rows(self) -> Rows:
        """Return this process's rows, laid out to allow for gaps if any process has them."""
        layout = self.program.layout
        gaps = any(from_each(lambda: not layout.answered(layout.encode(self.own.codes)).all()))
        return in_each(lambda: as_rows(self.program, self.own, gaps, sparse=False))

    def _total(self, compute: Callable[[], Any]) -> Any:
        return np.sum(from_each(compute), axis=0)

    @cached_property
    def n_units(self) -> int:
        return int(self._total(lambda: len(self.own.weights)))

    @property
    def offset(self) -> float:
        local, layout = self.own, self.program.layout
        return float(self._total(lambda: local.weights @ layout.log_jacobian(local.codes)))

    def likelihood(self, level: int | None = 0) -> RowLikelihood:
        placement, rule, rows = PLACEMENT.get(), self.rule(level), self._summed_rows
        weights = Rows(None, rows.weights)
        length = len((weights.divided() if isinstance(rule, Lattice) else weights).weights)
        longest = max(from_each(lambda: length))
        with setting(PLACEMENT, placement.local):
            chunks = marginal.chunked(self.program, rule, rows, longest)
        return RowLikelihood(placement.copy(rule), placement.join(chunks))

    def adequate_level(self, examples: Sequence[Params], budget: float) -> int:
        return self._sample.adequate_level(examples, budget)

    def under_finer_rule(self, params: Params, level: int) -> tuple[float, float, float]:
        terms = partial(integration.weighted_terms, self.program, self._summed_rows, params)

        def sums() -> np.ndarray:
            used, finer = terms(level), terms(self.quadrature.finer(level))
            return np.sum([finer, finer - used, (finer - used) ** 2], axis=1)

        value, change, squares = self._total(sums).tolist()
        return value, change, max(abs(change), squares**0.5)

    def log_likelihood(self, params: Params, first: int | None = None) -> tuple[float, float]:
        rows, share = self._summed_rows, self.own.weights.sum() / self.weights.sum()
        settings = share * integration.TOLERANCE, first
        value, error = self._total(
            lambda: integration.log_likelihood(self.program, params, rows, *settings)
        )
        return float(value), float(error)

    def subsample(self, size: int) -> Any:
        return self._sample.subsample(size)


def _settings(problem: Problem) -> dict[str, Any]:
    return {field.name: getattr(problem, field.name) for field in fields(Problem)}
