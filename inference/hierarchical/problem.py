"""The problem of rows that are nested in cases."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import numpyro
from jaxtyping import Array

from latentzoo.data.nesting import Nested
from latentzoo.inference.hierarchical import prediction
from latentzoo.inference.hierarchical.starts import NestedStarts
from latentzoo.inference.problem import BaseProblem, Terms
from latentzoo.models.family import Params
from latentzoo.models.hierarchical.family import HierarchicalFamily
from latentzoo.models.hierarchical.model import identification_cautions
from latentzoo.models.hierarchical.panel import Chunk, Panel
from latentzoo.models.hierarchical.recursion import CaseLikelihood, total

_BUDGET = 6e7  # rows by states by terms, in one step of all the default starts


class CaseBatch(NamedTuple):
    """Classes and states are summed out, so the guide is empty. A minibatch is one chunk."""

    chunks: Chunk

    def select(self, picks: Array) -> "CaseBatch":
        if len(picks) == 0:
            return self
        chosen = jax.tree.map(lambda part: part[picks], self.chunks)
        return CaseBatch(chosen._replace(weights=chosen.weights * len(self.chunks.weights)))

    def model(self, family: HierarchicalFamily, params: Params) -> None:
        numpyro.factor("responses", self.bound(family, params))

    def guide(self, family: HierarchicalFamily, params: Params) -> None:
        pass

    def bound(self, family: HierarchicalFamily, params: Params) -> Array:
        return total(family, params, self.chunks)

    @property
    def size(self) -> Array:
        return self.chunks.weights.sum()


@dataclass(frozen=True)
class NestedProblem(BaseProblem):
    family: HierarchicalFamily
    data: Nested

    @cached_property
    def panel(self) -> Panel:
        return Panel.of(self.family, self.data, room=self.room).on_device()

    @property
    def weights(self) -> np.ndarray:
        return self.data.weights

    @property
    def default_starts(self) -> int:
        """More for larger models, and fewer on large tables."""
        family = self.family
        if family.n_states == 1:
            return 1
        cost = len(self.data.cases) * family.n_states * (family.emissions.n_terms + 4)
        wanted = min(128, 16 * (family.n_states + family.n_classes - 1))
        return int(np.clip(_BUDGET / cost, 6, wanted))

    def starts(self) -> NestedStarts:
        return NestedStarts(self.family, self.data, self.rng)

    def units_at(self, params: Params, level: int | None = None) -> Terms:
        found = prediction.predict(self.family, [params], self.panel)
        return Terms(found.log_likelihood, found.classes)

    def likelihood(self, level: int = 0) -> CaseLikelihood:
        return CaseLikelihood.of(self.panel)

    def bound(self) -> CaseLikelihood:
        return self.likelihood()

    def log_likelihood(self, params: Params) -> tuple[float, float]:
        terms = prediction.predict(self.family, [params], self.panel).log_likelihood
        return float(self.weights @ terms), 0.0

    def batches(self, size: int | None, count: int) -> tuple[CaseBatch, Callable[[], np.ndarray]]:
        if size is None:
            return CaseBatch(self.panel.chunks), lambda: np.zeros((count, 0), int)
        rng, n_cases = self.rng(5), len(self.weights)
        shuffled = self.data.take(rng.permutation(n_cases))
        chunks = Panel.of(self.family, shuffled, len(shuffled.cases) * size // n_cases).chunks
        batch = CaseBatch(jax.device_put(chunks))
        return batch, lambda: rng.integers(len(chunks.weights), size=(count, 1))

    def subsample(self, size: int) -> "NestedProblem":
        counts = self.rng(7).multinomial(size, self.weights / self.weights.sum())
        kept = self.data.take(np.flatnonzero(counts))
        weights = counts[counts > 0].astype(float)
        return replace(self, data=kept._replace(weights=weights), room=())

    def cautions(self, names: list) -> list[str]:
        return identification_cautions(self.family, self.data, names)
