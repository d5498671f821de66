"""The start search that every family and fitter shares: many short runs, the best continued."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from latentzoo.inference.problem import BaseProblem, Run
from latentzoo.inference.progress import progress_bar
from latentzoo.inference.runtime import parallel_map
from latentzoo.models.family import Family, Params

Climb = Callable[[Params, int, float], Run]

_SHORT_RUN = 25
_FEWEST_CONTINUED = 5
_ROUND = 8  # starts made from one solution
_SAME_HEIGHT = 0.1
_BUDGET = 1e9  # for one step of all the default starts, in the units of `Ladder.cost`


@dataclass(frozen=True)
class Search:
    """Where every start ended; `continued` lists those that were given more than a short run."""

    runs: tuple[Run, ...] = ()
    continued: tuple[int, ...] = ()
    n_fresh: int = 0

    @property
    def best(self) -> Run:
        return self.runs[self.optima()[0][0]]

    @property
    def succeeded(self) -> bool:
        return any(np.isfinite(self.runs[start].value) for start in self.continued)

    def optima(self) -> list[list[int]]:
        """The continued starts, grouped by the height they reached, highest first."""
        ranked = [start for start in self.continued if np.isfinite(self.runs[start].value)]
        if not ranked:
            raise FloatingPointError(
                "No start reached a finite likelihood, as when a class collapses on tied values "
                "of a continuous item. Try more starts, fewer classes, or LCA's variances='shared'."
            )
        groups: list[list[int]] = []
        for start in sorted(ranked, key=lambda start: -self.runs[start].value):
            if not groups or self.runs[groups[-1][0]].value - self.runs[start].value > _SAME_HEIGHT:
                groups.append([])
            groups[-1].append(start)
        return groups

    def extended(self, starts: list[int], further: Run) -> "Search":
        """Record that `starts`, which stood at one optimum, went on as `further`."""
        runs = [
            further._replace(steps=run.steps + further.steps) if start in starts else run
            for start, run in enumerate(self.runs)
        ]
        return replace(self, runs=tuple(runs))

    def record(self) -> tuple[pd.DataFrame, list[Params]]:
        """The table of starts, and the parameters at each optimum."""
        groups = self.optima()
        optimum = {start: number for number, group in enumerate(groups) for start in group}
        starts = pd.RangeIndex(len(self.runs), name="start")
        columns = {
            "fresh": starts < self.n_fresh,
            "objective": [run.value for run in self.runs],
            "iterations": [run.steps for run in self.runs],
            "converged": [run.converged for run in self.runs],
            "optimum": pd.Series(optimum, dtype="Int64"),
            "hits": pd.Series({s: len(groups[o]) for s, o in optimum.items()}, dtype="Int64"),
        }
        return pd.DataFrame(columns, index=starts), [self.runs[group[0]].params for group in groups]


def default_starts(family: Family, cost: float) -> int:
    """More for more classes, and fewer where one step of one start has a high `cost`."""
    if family.n_classes == 1:
        return 1 if family.n_traits < 2 else 2
    wanted = min(96, 32 + 8 * family.n_classes) if family.n_traits else 24 + 4 * family.n_classes
    return int(np.clip(_BUDGET / cost, 6, wanted))


def search(problem: BaseProblem, climb: Climb, starts: int, steps: int, tolerance: float) -> Search:
    """From 16 starts on, up to half are made in rounds, each from the best solution so far."""
    if problem.start is not None:
        return Search((climb(problem.start, steps, tolerance),), continued=(0,))
    source = problem.starts()
    n_rounds = starts // (2 * _ROUND) if source.can_move else 0
    n_fresh = starts - n_rounds * _ROUND
    with progress_bar("Starts", starts, problem.progress) as bar:
        found = Search(n_fresh=n_fresh)
        points = [source.fresh(index) for index in range(n_fresh)]
        kept = max(_FEWEST_CONTINUED, n_fresh // 3)
        found = _race(found, points, kept, climb, steps, tolerance, bar)
        for first in range(n_fresh, starts, _ROUND):
            indices = range(first, first + _ROUND)
            if found.succeeded:
                points = [source.moved(index, found.best.params) for index in indices]
            else:
                points = [source.fresh(index) for index in indices]
            # No short run: it would favour the moves that fall straight back to where they began.
            found = _race(found, points, _ROUND, climb, steps, tolerance, bar)
    return found


def unfinished(run: Run) -> tuple[str, ...]:
    """The warning for a run that stopped early, if it did."""
    if run.converged:
        return ()
    return (f"The fit did not converge in {run.steps} iterations. Raise max_iter=.",)


def _race(
    found: Search,
    points: list[Params],
    kept: int,
    climb: Climb,
    steps: int,
    tolerance: float,
    bar: Any,
) -> Search:
    """Give all `points` a short run, and continue the best `kept` of them."""
    first_leg = steps if len(points) <= kept else min(steps, _SHORT_RUN)

    def begin(point: Params) -> Run:
        run = climb(point, first_leg, tolerance)
        bar.update(0.5)
        return run

    def finish(run: Run) -> Run:
        if not run.converged and run.steps < steps:
            further = climb(run.params, steps - run.steps, tolerance)
            run = further._replace(steps=run.steps + further.steps)
        bar.update(0.5 * len(points) / len(chosen))
        return run

    runs = parallel_map(begin, points)
    ranking = np.argsort([-run.value for run in runs], kind="stable").tolist()
    chosen = ranking[:kept] + [start for start in ranking[kept:] if runs[start].converged]
    for start, run in zip(
        chosen, parallel_map(finish, [runs[start] for start in chosen]), strict=True
    ):
        runs[start] = run
    continued = [len(found.runs) + start for start in chosen]
    return replace(found, runs=(*found.runs, *runs), continued=(*found.continued, *continued))
