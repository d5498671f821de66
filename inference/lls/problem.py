"""The problem of Dirichlet scores: its quadrature, its starts and its minibatches."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import numpyro
from jaxtyping import Array

from latentzoo.data.patterns import Patterns
from latentzoo.inference.indicators import Indicators
from latentzoo.inference.integration import total_error
from latentzoo.inference.lls import basis, mixture
from latentzoo.inference.lls.moments import Moments
from latentzoo.inference.problem import BaseProblem, Terms
from latentzoo.inference.rows import Room, RowBatch, sampled_patterns, weighted_picks
from latentzoo.inference.starts import spread_rows
from latentzoo.models import kernel
from latentzoo.models.chunks import chunk_sum
from latentzoo.models.family import Params
from latentzoo.models.kernel import Rows
from latentzoo.models.lls.dirichlet import StickLadder, Sticks
from latentzoo.models.lls.family import LLSFamily
from latentzoo.models.lls.model import check_integrable
from latentzoo.models.lls.programs import ScoreLikelihood, table

# In the units of `DirichletProblem.cost`, about nanoseconds:
_NEGLIGIBLE = 2e6
_SEARCH_BUDGET = 3e8  # for one step of all the default starts
_STEP_BUDGET = 1.5e9
_ACCURATE_BUDGET = 2e10

_MOST_TABLE_CELLS = 2**24
_ACCURATE = 0.03
_ADEQUATE = 0.3


class ScoreBatch(NamedTuple):
    """The scores are integrated out, so the guide is empty."""

    rule: Sticks
    batch: RowBatch

    def select(self, picks: Array) -> "ScoreBatch":
        return ScoreBatch(self.rule, self.batch.select(picks))

    def model(self, family: LLSFamily, params: Params) -> None:
        numpyro.factor("responses", self.bound(family, params))

    def guide(self, family: LLSFamily, params: Params) -> None:
        pass

    def bound(self, family: LLSFamily, params: Params) -> Array:
        rows = self.batch.rows
        values = table(family, self.rule, params, rows.features.shape[-1])
        return chunk_sum(kernel.expected_counts, values, jax.tree.map(_one_chunk, rows))

    @property
    def size(self) -> Array:
        return self.batch.size


@dataclass(frozen=True)
class DirichletProblem(BaseProblem):
    """`moments` are absent where nothing is to be started."""

    family: LLSFamily
    patterns: Patterns
    moments: Moments | None = None

    @property
    def weights(self) -> np.ndarray:
        return self.patterns.weights

    @cached_property
    def answers(self) -> Indicators:
        return Indicators(self.family.layout, self.family.encode(self.patterns.codes))

    @cached_property
    def ladder(self) -> StickLadder:
        check_integrable(self.family)
        counts = self.answers.answered[:, self.family.layout.varying].sum(1)
        return StickLadder(self.family.n_classes, int(counts.max()))

    @cached_property
    def _rows(self) -> Rows:
        answers = self.answers
        gaps = answers.has_gaps or bool(Room(*self.room).gaps)
        return Rows(answers.coding.features(answers.codes, gaps), self.weights)

    def cost(self, level: int) -> float:
        """The work of one pass over the rows."""
        width = self.family.layout.n_logits
        return self.ladder.size(level) * (len(self.weights) * (3 + 0.06 * width) + 60 * width)

    def posterior(self, params: Params, level: int) -> mixture.Posterior:
        nodes = self.ladder.rule(level).nodes(np.asarray(self.family.alpha(params)))
        return mixture.posterior(self.answers, params["basis"], *nodes)

    def refined(self, params: Params) -> tuple[mixture.Posterior, float]:
        """The result of the first level that agrees with the one before, and their difference."""
        ladder, level = self.ladder, self._free_level
        found, error = self.posterior(params, level), np.inf
        while not ladder.is_last(level) and error > _ACCURATE:
            if np.isfinite(error) and self.cost(level + 1) > _ACCURATE_BUDGET:
                break
            level, coarser = level + 1, found
            found = self.posterior(params, level)
            error = total_error(self.weights * (found.log_likelihood - coarser.log_likelihood))
        return found, 0.0 if ladder.is_exact(level) else error

    def log_likelihood(self, params: Params) -> tuple[float, float]:
        found, error = self.refined(params)
        return float(self.weights @ found.log_likelihood), error

    def adequate_level(self, examples: Sequence[Params], budget: float) -> int:
        level, budget = self._free_level, max(budget, self.cost(self._affordable(_SEARCH_BUDGET)))
        highest = self._affordable(budget)
        for params in examples:
            while level < highest and total_error(self._errors(params, level)) > _ADEQUATE:
                level += 1
        return level

    def quadrature_error(self, params: Params, level: int) -> float:
        return float(self._errors(params, level).sum())

    def units_at(self, params: Params, level: int | None = None) -> Terms:
        return Terms(*self.posterior(params, self._free_level if level is None else level))

    def finest_level(self, params: Params) -> int:
        """The level for an optimiser to finish on."""
        return self.adequate_level([params], _STEP_BUDGET)

    @cached_property
    def level(self) -> int:
        """The level to search on."""
        start = self.starts().fresh(0) if self.moments else self.start
        return self.adequate_level([start] if start else [], _SEARCH_BUDGET)

    @property
    def default_starts(self) -> int:
        wanted = 1 if self.family.n_classes < 3 else 2 * self.family.n_classes
        return int(np.clip(_SEARCH_BUDGET / self.cost(self.level), 1, wanted))

    def starts(self) -> "MomentStarts":
        assert self.moments is not None
        return MomentStarts(self.moments, self.rng)

    def likelihood(self, level: int | None = None) -> ScoreLikelihood:
        rule = self.ladder.rule(self.level if level is None else level)
        return ScoreLikelihood.of(rule, self._rows, Room(*self.room).rows)

    def bound(self) -> ScoreLikelihood:
        return self.likelihood()

    def batches(self, size: int | None, count: int) -> tuple[ScoreBatch, Callable[[], np.ndarray]]:
        rule = jax.device_put(self.ladder.rule(self.level))
        batch = ScoreBatch(rule, RowBatch.of(self._rows, Room(*self.room).rows))
        return batch, weighted_picks(self.rng(5), self.weights, (count, size or 0))

    def subsample(self, size: int) -> "DirichletProblem":
        return replace(self, patterns=sampled_patterns(self.rng(7), self.patterns, size), room=())

    def cautions(self, names: list) -> list[str]:
        return list(self.moments.cautions) if self.moments else []

    def _errors(self, params: Params, level: int) -> np.ndarray:
        if self.ladder.is_last(level):
            return np.zeros(1)
        used, finer = (self.posterior(params, at).log_likelihood for at in (level, level + 1))
        return self.weights * (finer - used)

    @cached_property
    def _free_level(self) -> int:
        return min(self._affordable(_NEGLIGIBLE), self.ladder.standard(np.inf))

    def _affordable(self, budget: float) -> int:
        ladder, level, width = self.ladder, 0, len(self.family.layout.item_of)
        while not ladder.is_last(level) and self.cost(level + 1) <= budget:
            if ladder.size(level + 1) * width > _MOST_TABLE_CELLS:
                break
            level += 1
        return level


class MomentStarts:
    """The first start is the moment solution. The others pick other types in its plane."""

    can_move = False

    def __init__(self, moments: Moments, rng: Callable[..., np.random.Generator]) -> None:
        self._moments, self._rng = moments, rng

    def fresh(self, index: int) -> Params:
        moments, rng = self._moments, self._rng(1, index)
        plane, cloud = moments.plane, moments.cloud
        params = moments.params(moments.types(rng))
        if index and plane.n_types > 1:
            picks = spread_rows(rng, cloud, moments.sample.weights, plane.n_types)
            types = cloud[picks] + 0.1 * rng.standard_normal((plane.n_types, cloud.shape[1]))
            params["basis"] = np.clip(plane.at(basis.to_boundary(plane, types)), 0, 1)
            params["weights"] = np.full(plane.n_types, 1 / plane.n_types)
        # Off the boundary, which a climb would be slow to leave.
        weights = np.maximum(params["weights"], 0.2 / plane.n_types)
        return {
            "weights": weights / weights.sum(),
            "concentration": np.clip(params["concentration"], 0.3, 50),
            "basis": 0.98 * params["basis"] + 0.02 * plane.centre,
        }

    def moved(self, index: int, solution: Params) -> Params:
        return self.fresh(index)


def _one_chunk(values: Array) -> Array:
    return values[None]
