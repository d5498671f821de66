"""The start search that every family and fitter shares: many short runs, the best continued."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from latentzoo.backend.coding import Params
from latentzoo.inference.optimize.optimizer import Optimizer, Start
from latentzoo.inference.problems.base import BaseProblem, Run, StartSource
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.tuning.base import Tuning

P = TypeVar("P", bound=BaseProblem)

_SHORT_RUN = 25
_FEWEST_CONTINUED = 5
_ROUND = 8  # starts made from one solution
SAME_HEIGHT = 0.1
_CONFIRMING_HITS = 3
_FEWEST_TO_CONFIRM = 6  # default starts; with fewer, the model has hardly any local maxima
_MOST_ADDED = 500
_MOST_PARENTS = 4
_PATIENCE = 20  # starts without a gain, for each rival optimum
_LARGE = 200_000  # distinct units, past which the starts are tried on a sample
_SAMPLE = 50_000
_MOST_CARRIED = 3
_RIVAL = 50.0  # in the sample's log-likelihood, below the best
# For one step of so many starts, in the units of `Quadrature.cost`:
_BUDGET = 1e9  # the default ones
_CONFIRMING_BUDGET = 1e8  # those that may be added to confirm the best optimum
_PATIENCE_BUDGET = 1e7  # those that go on without a gain, where optima are many


@dataclass(frozen=True)
class Search:
    """Where every start ended.

    Attributes:
        continued: The starts that were given more than a short run.
        parents: For each start that was made from a solution, that solution's height.
        unconfirmed: Whether the budget ran out before enough starts had reached the best optimum.
        twins: Where optima of one height have been told apart, a number for each start's.
    """

    runs: tuple[Run, ...] = ()
    continued: tuple[int, ...] = ()
    parents: dict[int, float] = field(default_factory=dict)
    unconfirmed: bool = False
    twins: dict[int, int] = field(default_factory=dict)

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
            if not groups or self.runs[groups[-1][0]].value - self.runs[start].value > SAME_HEIGHT:
                groups.append([])
            groups[-1].append(start)
        return [
            [start for start in group if self.twins.get(start, 0) == twin]
            for group in groups
            for twin in sorted({self.twins.get(start, 0) for start in group})
        ]

    def leading_optima(self) -> list[list[int]]:
        """Those of a sample that may turn out to be the best of the whole."""
        floor = self.best.value - _RIVAL
        return [own for own in self.optima() if self.runs[own[0]].value > floor][:_MOST_CARRIED]

    @property
    def warnings(self) -> tuple[str, ...]:
        note = (
            f"Fewer than {_CONFIRMING_HITS} of {len(self.runs)} starts found the best optimum by "
            "themselves, so it may be only a local maximum. Raise starts=, and see fit.optima."
        )
        return (note,) * self.unconfirmed

    def effort(self, first: int = 0) -> float:
        """The starts from the `first` on. One that collapses ends soon, and counts for little."""
        return sum(1 if np.isfinite(run.value) else 1 / _ROUND for run in self.runs[first:])

    def hits(self, margin: float) -> list[int]:
        """The starts within a `margin` of the best that were not made from that same optimum."""
        if not self.succeeded:
            return []
        floor = self.best.value - margin
        reached = (start for start in self.continued if self.runs[start].value > floor)
        return [start for start in reached if self.parents.get(start, -np.inf) <= floor]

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
            "fresh": ~starts.isin(self.parents),
            "objective": [run.value for run in self.runs],
            "iterations": [run.steps for run in self.runs],
            "converged": [run.converged for run in self.runs],
            "optimum": pd.Series(optimum, dtype="Int64"),
            "hits": pd.Series({s: len(groups[o]) for s, o in optimum.items()}, dtype="Int64"),
        }
        return pd.DataFrame(columns, index=starts), [self.runs[group[0]].params for group in groups]


def default_starts(tuning: Tuning, cost: float) -> int:
    """More for more classes, and fewer where one step of one start has a high `cost`."""
    program = tuning.program
    if program.n_classes == 1:
        return 3 if tuning.is_generic else 1 + (program.n_traits > 1)
    wanted = min(96, 32 + 8 * program.n_classes) if program.n_traits else 24 + 4 * program.n_classes
    return int(np.clip(_BUDGET / cost, 6, wanted))


def search(
    problem: BaseProblem,
    optimizer: Optimizer,
    starts: int | None,
    default: int,
    steps: int,
    tolerance: float,
) -> Search:
    """From 16 starts on, up to half are made in rounds, each from the best solution so far.

    Unless the user gave a number of `starts`, more follow the `default` while its best is in doubt.
    Any starting values of the user's are the first start, and the only one without that number.
    """
    found = Search()
    if problem.start is not None:
        found = Search((optimizer.maximize(problem.start, steps, tolerance),), continued=(0,))
        if starts is None:
            return found
    source, count = problem.starts(), starts or default
    n_rounds = count // (2 * _ROUND) if source.can_move else 0
    with progress_bar("Starts", count, problem.progress) as bar:
        race = partial(_race, source, optimizer, steps, tolerance, bar)
        found = race(found, count - n_rounds * _ROUND, 0)
        for _ in range(n_rounds):
            found = race(found, _ROUND, 1)
        if starts is not None or count < _FEWEST_TO_CONFIRM:
            return found
        cost, margin = optimizer.step.cost, max(SAME_HEIGHT, 10 * tolerance)
        most = count + np.clip(_CONFIRMING_BUDGET / cost, count, _MOST_ADDED)
        size = int(np.clip(_PATIENCE_BUDGET / cost / 8, min(count // 2, _ROUND), 4 * _ROUND))
        while found.effort() < most and _is_in_doubt(found, margin, _PATIENCE_BUDGET / cost):
            bar.total += 2 * size
            found = race(race(found, size, 0), size, _MOST_PARENTS * source.can_move)
    return replace(found, unconfirmed=len(found.hits(margin)) < _CONFIRMING_HITS)


def _is_in_doubt(found: Search, margin: float, most_patience: float) -> bool:
    """Whether the best optimum has too few hits, or has yet to outlast a number of further starts
    that grows with the number of its rivals. Runs that collapse count as rivals."""
    if len(hits := found.hits(margin)) < _CONFIRMING_HITS:
        return True
    n_rivals = len(found.optima()) - 1 + (len(found.runs) - found.effort()) / _ROUND
    return found.effort(min(hits)) < min(_PATIENCE * n_rivals, most_patience, _MOST_ADDED / 2)


def is_long(problem: BaseProblem) -> bool:
    """Whether the starts are tried on a sample."""
    return problem.n_units > _LARGE and problem.start is None


def search_sample(problem: P) -> P:
    """What the starts are tried on."""
    return problem.subsample(_SAMPLE) if is_long(problem) else problem


def carried_over(
    found: Search, problem: BaseProblem, optimizer: Optimizer, steps: int, tolerance: float
) -> Search:
    """Go on from a sample's leading optima, on the whole `problem`.

    The other starts keep their distance below the best, scaled up to the whole.
    """
    top, groups = found.best.value, found.leading_optima()
    with progress_bar("All rows", len(groups), problem.progress) as bar:
        starts = [Start(found.runs[group[0]].params, steps, tolerance) for group in groups]
        further = optimizer.maximize_all(starts, bar.update)
    scale = problem.weights.sum() / _SAMPLE
    runs = (run._replace(value=further[0].value + scale * (run.value - top)) for run in found.runs)
    continued = tuple(start for group in groups for start in group)
    found = replace(found, runs=tuple(runs), continued=continued)
    for group, run in zip(groups, further, strict=True):
        found = found.extended(group, run)
    return found


def unfinished(run: Run) -> tuple[str, ...]:
    """The warning for a run that stopped early, if it did."""
    if run.converged:
        return ()
    return (f"The fit did not converge in {run.steps} iterations. Raise max_iter=.",)


def _race(
    source: StartSource,
    optimizer: Optimizer,
    steps: int,
    tolerance: float,
    bar: Any,
    found: Search,
    count: int,
    n_parents: int,
) -> Search:
    """Add `count` starts: fresh ones, or ones made in turn from the leading `n_parents` optima.

    Fresh ones get a short run, and the best third goes on. The others get none, since it would
    favour the moves that fall straight back to where they began.
    """
    indices = range(len(found.runs), len(found.runs) + count)
    leading = [found.runs[own[0]] for own in found.optima()[:n_parents]] if found.succeeded else []
    parents = dict(zip(indices, cycle(leading)))
    points = [
        source.moved(index, parents[index].params) if parents else source.fresh(index)
        for index in indices
    ]
    kept = count if n_parents else max(_FEWEST_CONTINUED, count // 3)
    first_leg = steps if count <= kept else min(steps, _SHORT_RUN)
    starts = [Start(point, first_leg, tolerance) for point in points]
    runs = optimizer.maximize_all(starts, lambda count: bar.update(count / 2))
    ranking = np.argsort([-run.value for run in runs], kind="stable").tolist()
    chosen, shown = list[int](), 0
    # A class that is collapsing looks best after a short run, so others take its place.
    while ranking and (wanted := kept - sum(np.isfinite(runs[at].value) for at in chosen)):
        some, ranking = ranking[:wanted], ranking[wanted:]
        going = [at for at in some if not runs[at].converged and runs[at].steps < steps]
        starts = [Start(runs[at].params, steps - runs[at].steps, tolerance) for at in going]
        further = optimizer.maximize_all(starts, lambda count: bar.update(count / 2))
        for at, run in zip(going, further, strict=True):
            runs[at] = run._replace(steps=runs[at].steps + run.steps)
        chosen, shown = chosen + some, shown + len(going)
    bar.update((count - shown) / 2)
    chosen += [at for at in ranking if runs[at].converged]
    heights = {index: parent.value for index, parent in parents.items()}
    continued = *found.continued, *(indices[at] for at in chosen)
    return Search((*found.runs, *runs), continued, found.parents | heights)
