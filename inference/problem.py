"""What every fitter is given, and what it gives back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from latentzoo.data.patterns import Patterns
from latentzoo.models.family import Family, Params
from latentzoo.models.kernel import Rows


def as_rows(family: Family, patterns: Patterns) -> Rows:
    """The kernel's view of the distinct rows."""
    gaps = not family.coding.answered(patterns.codes).all()
    features = family.coding.features(patterns.codes, gaps)
    return Rows(family.coding.with_blocks(features, patterns.cases), patterns.weights)


@dataclass(frozen=True)
class Problem:
    family: Family
    patterns: Patterns
    seed: int = 0
    progress: bool = False
    start: Params | None = None  # to go on from, in place of a search

    @cached_property
    def rows(self) -> Rows:
        return as_rows(self.family, self.patterns)

    def rng(self, *purpose: int) -> np.random.Generator:
        """A stream of its own for each purpose, so that one never shifts another."""
        return np.random.default_rng([self.seed, *purpose])


class Run(NamedTuple):
    """Where an optimiser got to."""

    params: Params
    value: float
    steps: int
    converged: bool


@dataclass(frozen=True)
class Outcome:
    """A fitter's result. Draws and sampler statistics lead with the axes (chain, draw)."""

    params: Params
    converged: bool
    starts: pd.DataFrame
    optima: list[Params]  # in the order of their numbers in `starts`
    bound: float | None = None
    log_likelihood: tuple[float, float] | None = None  # with its error, if the fitter knows it
    draws: Params | None = None
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
