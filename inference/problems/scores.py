"""The problem of LLS, whose rows have Dirichlet scores: its quadrature and starting values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from latentzoo.backend.coding import TINY, Params
from latentzoo.backend.dirichlet import DirichletQuadrature, Sticks
from latentzoo.backend.indicators import Indicators, row_slices
from latentzoo.inference.moments import mixture
from latentzoo.inference.moments.moments import Moments
from latentzoo.inference.problems.base import LatentPosterior, Terms
from latentzoo.inference.problems.integration import total_error
from latentzoo.inference.problems.rows import Problem
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.lls import MomentStarts

# In the units of `DirichletProblem.cost`, about nanoseconds:
_NEGLIGIBLE = 2e6
_SEARCH_BUDGET = 3e8  # for one step of all the default starts
_STEP_BUDGET = 1.5e9
_ACCURATE_BUDGET = 2e10

_MOST_TABLE_CELLS = 2**24
_ACCURATE = 0.03
_ADEQUATE = 0.3


@dataclass(frozen=True)
class DirichletProblem(Problem):
    """LLS with its data. `moments` give the starts, and are None where no fit is to be made."""

    moments: Moments | None = None

    @cached_property
    def answers(self) -> Indicators:
        return Indicators(self.program.layout, self.program.layout.encode(self.patterns.codes))

    @cached_property
    def quadrature(self) -> DirichletQuadrature:
        counts = self.answers.answered[:, self.program.layout.varying].sum(1)
        return DirichletQuadrature(self.program.n_classes, int(counts.max()))

    def rule(self, level: int | None) -> Sticks:
        return self.quadrature.rule(self.level if level is None else level)

    def cost(self, level: int) -> float:
        """Return the work of one pass over the rows."""
        width = self.program.layout.n_logits
        return self.quadrature.size(level) * (len(self.weights) * (3 + 0.06 * width) + 60 * width)

    def posterior(self, params: Params, level: int) -> mixture.Posterior:
        return mixture.posterior(self.answers, params["basis"], *self._nodes(params, level))

    def latent_posterior(self, params: Params, rows: np.ndarray) -> Iterator[LatentPosterior]:
        points, log_weights = self._nodes(params, self._affordable(_SEARCH_BUDGET))
        logs = self.answers.split(np.log(np.maximum(params["basis"].T @ points.T, TINY)))
        for some in row_slices(len(rows), len(points), 2**21):
            joint = self.answers.split_times(*logs, rows[some]) + log_weights
            yield LatentPosterior(rows[some], {"scores": points[None]}, softmax(joint, axis=1))

    def refined(self, params: Params) -> tuple[mixture.Posterior, float]:
        """Refine the quadrature until two successive levels agree. Return the posterior at the
        finer level, and the difference in log-likelihood as an estimate of its error."""
        quadrature, level = self.quadrature, self._free_level
        found, error = self.posterior(params, level), np.inf
        while not quadrature.is_last(level) and error > _ACCURATE:
            if np.isfinite(error) and self.cost(level + 1) > _ACCURATE_BUDGET:
                break
            level, coarser = level + 1, found
            found = self.posterior(params, level)
            error = total_error(self.weights * (found.log_likelihood - coarser.log_likelihood))
        return found, 0.0 if quadrature.is_exact(level) else error

    def log_likelihood(self, params: Params, first: int | None = None) -> tuple[float, float]:
        found, error = self.refined(params)
        return float(self.weights @ found.log_likelihood), error

    def adequate_level(self, examples: Sequence[Params], budget: float) -> int:
        level, budget = self._free_level, max(budget, self.cost(self._affordable(_SEARCH_BUDGET)))
        highest = self._affordable(budget)
        for params in examples:
            while level < highest and total_error(self._errors(params, level)) > _ADEQUATE:
                level += 1
        return level

    def weighted_terms(self, params: Params, level: int) -> np.ndarray:
        return self.weights * self.posterior(params, level).log_likelihood

    def quadrature_error(self, params: Params, level: int) -> float:
        return float(self._errors(params, level).sum())

    def units_at(self, params: Params, level: int | None = None) -> Terms:
        return Terms(*self.posterior(params, self._free_level if level is None else level))

    def finest_level(self, params: Params) -> int:
        """Return the quadrature level for an optimiser's final steps."""
        return self.adequate_level([params], _STEP_BUDGET)

    @cached_property
    def level(self) -> int:
        """Return the quadrature level for the search among starting values."""
        from_moments = self.moments and not self.tuning.is_generic
        start = self.starts().fresh(0) if from_moments else self.start
        return self.adequate_level([start] if start else [], _SEARCH_BUDGET)

    @property
    def default_starts(self) -> int:
        wanted = 1 if self.program.n_classes < 3 else 2 * self.program.n_classes
        wanted += 7 * self.tuning.is_generic
        return int(np.clip(_SEARCH_BUDGET / self.cost(self.level), 1, wanted))

    def tuned_starts(self, tuning: Tuning) -> MomentStarts:  # type: ignore[override]
        assert self.moments is not None
        return MomentStarts(self.moments, self.rng)

    def warnings(self, n_parameters: int) -> list[str]:
        return list(self.moments.warnings) if self.moments else []

    def _nodes(self, params: Params, level: int) -> tuple[np.ndarray, np.ndarray]:
        concentrations = np.asarray(params["concentration"] * params["weights"])
        return self.quadrature.rule(level).nodes(concentrations)

    def _errors(self, params: Params, level: int) -> np.ndarray:
        if self.quadrature.is_last(level):
            return np.zeros(1)
        return self.weighted_terms(params, level + 1) - self.weighted_terms(params, level)

    @cached_property
    def _free_level(self) -> int:
        return min(self._affordable(_NEGLIGIBLE), self.quadrature.resolving(np.inf))

    def _affordable(self, budget: float) -> int:
        quadrature, level, width = self.quadrature, 0, len(self.program.layout.item_of)
        while not quadrature.is_last(level) and self.cost(level + 1) <= budget:
            if quadrature.size(level + 1) * width > _MOST_TABLE_CELLS:
                break
            level += 1
        return level
