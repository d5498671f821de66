"""The search among starting values, for all fitters: make many short runs and continue the best."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from latentzoo.backend.coding import Params
from latentzoo.inference.optimize.optimizer import Optimizer, Start, in_lockstep, maximize_together
from latentzoo.inference.problems.base import BaseProblem, Run
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.running.tables import for_each, only, together
from latentzoo.inference.running.vectorised import Job
from latentzoo.inference.tuning.base import Tuning

P = TypeVar("P", bound=BaseProblem)

Round = Generator[list[Job], list[Run], None]
"""One table's round of starts. It yields the jobs of each stage, and is sent their runs."""

_SHORT_RUN = 25
_FEWEST_CONTINUED = 5
_ROUND = 8  # starts in a round, all made by changing one solution
SAME_VALUE = 0.1
_CONFIRMING_HITS = 3
_FEWEST_TO_CONFIRM = 6  # default starts; with fewer, the model has hardly any local maxima
_MOST_ADDED = 500
_MOST_PARENTS = 4
_PATIENCE = 20  # starts without a gain that must follow the best optimum, for each other optimum
_LARGE = 200_000  # with more distinct rows or cases, the starts are tried on a subset
_SAMPLE = 50_000
_MOST_CARRIED = 3
_RIVAL = 50.0  # optima within this of the subset's best log-likelihood may continue on all rows
# Limits on the `Quadrature.cost` of one step, times the number of starts:
_BUDGET = 1e9  # for the default starts
_CONFIRMING_BUDGET = 1e8  # for starts that may be added to confirm the best optimum
_PATIENCE_BUDGET = 1e7  # for starts that go on without a gain, where optima are many


class NoMaximumError(FloatingPointError, ValueError):
    """Every start failed, which is a numerical failure and often the fault of the data too."""


@dataclass(frozen=True)
class Search:
    """The results of all the starts.

    Attributes:
        continued: The starts that were given more than a short run.
        parents: For each start that was made from a solution, that solution's objective.
        unconfirmed: Whether the budget ran out before enough starts had reached the best optimum.
        solutions: Which optimum each start reached, among distinct optima of equal objective.
        level: The level of the quadrature under which the runs ended.
    """

    runs: tuple[Run, ...] = ()
    continued: tuple[int, ...] = ()
    parents: dict[int, float] = field(default_factory=dict)
    unconfirmed: bool = False
    solutions: dict[int, int] = field(default_factory=dict)
    level: int = 0

    @property
    def best(self) -> Run:
        return self.runs[self.optima()[0][0]]

    @property
    def succeeded(self) -> bool:
        return any(np.isfinite(self.runs[start].value) for start in self.continued)

    def optima(self) -> list[list[int]]:
        """Return the continued starts, grouped by the objective that they reached, highest
        first."""
        ranked = [start for start in self.continued if np.isfinite(self.runs[start].value)]
        if not ranked:
            raise NoMaximumError(
                f"No start reached a finite likelihood. In all {len(self.runs)} starts a class or "
                "a state may have collapsed, on a few rows or on tied values of a continuous item. "
                "Look for outliers and for items that follow from others; or try more starts, "
                "fewer classes, shared variances, or method='hmc', whose prior prevents it."
            )
        groups: list[list[int]] = []
        for start in sorted(ranked, key=lambda start: -self.runs[start].value):
            if not groups or self.runs[groups[-1][0]].value - self.runs[start].value > SAME_VALUE:
                groups.append([])
            groups[-1].append(start)
        return [
            [start for start in group if self.solutions.get(start, 0) == solution]
            for group in groups
            for solution in sorted({self.solutions.get(start, 0) for start in group})
        ]

    def leading_optima(self) -> list[list[int]]:
        """Return the optima on a subset of rows that may prove the best on the whole table."""
        floor = self.best.value - _RIVAL
        rivals = [group for group in self.optima() if self.runs[group[0]].value > floor]
        return rivals[:_MOST_CARRIED]

    @property
    def warnings(self) -> tuple[str, ...]:
        note = (
            f"Fewer than {_CONFIRMING_HITS} of {len(self.runs)} starts found the best optimum by "
            "themselves, so it may be only a local maximum. Raise starts=, and see fit.optima."
        )
        return (note,) if self.unconfirmed else ()

    def effort(self, first: int = 0) -> float:
        """Count the starts from the `first` on, discounting collapsed ones, which end early."""
        return sum(1 if np.isfinite(run.value) else 1 / _ROUND for run in self.runs[first:])

    def hits(self, margin: float) -> list[int]:
        """Return the starts within `margin` of the best optimum, except those made from it."""
        if not self.succeeded:
            return []
        floor = self.best.value - margin
        reached = (start for start in self.continued if self.runs[start].value > floor)
        return [start for start in reached if self.parents.get(start, -np.inf) <= floor]

    def extended(self, starts: list[int], further: Run) -> "Search":
        """Return the search after the `starts`, all at one optimum, continued as `further`."""
        runs = [
            further._replace(steps=run.steps + further.steps) if start in starts else run
            for start, run in enumerate(self.runs)
        ]
        return replace(self, runs=tuple(runs))

    def record(self) -> tuple[pd.DataFrame, list[Params]]:
        """Return the table of starts, and the parameters at each optimum."""
        groups = self.optima()
        optimum = {start: number for number, group in enumerate(groups) for start in group}
        starts = pd.RangeIndex(len(self.runs), name="start")
        columns = {
            "fresh": ~starts.isin(self.parents),
            "objective": [run.value for run in self.runs],
            "iterations": [run.steps for run in self.runs],
            "converged": [run.converged and bool(np.isfinite(run.value)) for run in self.runs],
            "optimum": pd.Series(optimum, dtype="Int64"),
            "hits": pd.Series({s: len(groups[o]) for s, o in optimum.items()}, dtype="Int64"),
        }
        return pd.DataFrame(columns, index=starts), [self.runs[group[0]].params for group in groups]


def default_starts(tuning: Tuning, cost: float) -> int:
    """Return how many starts to make: more for more classes, and fewer if a step is costly."""
    program = tuning.program
    if program.layout.is_nested and (n_states := program.n_states) * program.n_classes > 1:
        wanted = (
            8 * n_states if program.layout.in_waves else 16 * (n_states + program.n_classes - 1)
        )
        return int(np.clip(_BUDGET / 2 / cost, 6, min(wanted, tuning.most_starts)))
    if program.layout.is_nested and program.is_vetted:
        return 1
    if program.n_classes == 1:
        if "3pl" in program.layout.item_models:  # guessing and slopes trade off in several ways
            return 5
        return 3 if tuning.is_generic else 1 + (program.n_traits > 1)
    wanted = min(96, 32 + 8 * program.n_classes) if program.n_traits else 24 + 4 * program.n_classes
    return int(np.clip(_BUDGET / cost, 6, min(wanted, tuning.most_starts)))


class Plan(NamedTuple):
    """How the starts of one table are to be searched.

    Attributes:
        starts: The number that the user asked for, if any.
        default: The number to begin with otherwise.
        finish: What is done with the search once it has ended.
    """

    problem: BaseProblem
    optimizer: Optimizer
    starts: int | None
    default: int
    steps: int
    tolerance: float
    finish: Callable[[Search], Search] = lambda found: found

    def then(self, further: Callable[[Search], Search]) -> "Plan":
        """Return the plan with a `further` stage at its end."""
        return self._replace(finish=lambda found: further(self.finish(found)))

    def run(self) -> Search:
        """Search this table alone."""
        return only(search([self]))


def search(plans: Sequence[Plan]) -> list[Search]:
    """Search all the tables in step, so that each round's runs share their calls."""
    found = together(_search_in_rounds, for_each(_Table, plans))
    return for_each(lambda plan, ended: plan.finish(ended), plans, found)


class _Table:
    """The state of one table's search.

    With 16 starts or more, up to half are made in rounds, each from the best solution so far. If
    the user gave no number of starts, more are added while the best optimum is in doubt. The user's
    starting values, if any, are the first start, and the only one unless they gave a number.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.found, cost = plan, Search(), plan.optimizer.step.cost
        self.count = plan.starts or plan.default * (plan.problem.start is None)
        self.source: Any = plan.problem.starts() if self.count else None
        self.n_rounds = self.count // (2 * _ROUND) if self.source and self.source.can_move else 0
        self.confirms = plan.starts is None and self.count >= _FEWEST_TO_CONFIRM
        self.margin, self.patience = max(SAME_VALUE, 10 * plan.tolerance), _PATIENCE_BUDGET / cost
        self.most = self.count + np.clip(_CONFIRMING_BUDGET / cost, self.count, _MOST_ADDED)
        self.size = int(np.clip(self.patience / 8, min(self.count // 2, _ROUND), 4 * _ROUND))

    @property
    def goes_on(self) -> bool:
        """Return whether more starts are needed to confirm the best optimum, and are affordable."""
        affordable = self.confirms and self.found.effort() < self.most
        return affordable and _is_in_doubt(self.found, self.margin, self.patience)

    def job(self, params: Params, steps: int, bar: Any = None) -> Job:
        """Return the job of one run, which counts as half a start on any progress `bar`."""
        job = Job(self.plan.optimizer, Start(params, steps, self.plan.tolerance))
        return job if bar is None else job._replace(report=lambda count: bar.update(count / 2))

    def round(self, count: int, n_parents: int, bar: Any) -> Round:
        """Add `count` starts: fresh ones, or changed copies of the best `n_parents` optima.

        Fresh starts get a short run, and the best third continue. The copies all run to the end,
        since a short run would favour those that fall straight back to the optimum they came from.
        """
        found, steps = self.found, self.plan.steps
        indices = range(len(found.runs), len(found.runs) + count)
        optima = found.optima()[:n_parents] if found.succeeded else []
        parents = dict(zip(indices, cycle(found.runs[group[0]] for group in optima)))
        points = [
            self.source.moved(index, parents[index].params) if parents else self.source.fresh(index)
            for index in indices
        ]
        kept = count if n_parents else max(_FEWEST_CONTINUED, count // 3)
        first_steps = steps if count <= kept else min(steps, _SHORT_RUN)
        runs = yield [self.job(point, first_steps, bar) for point in points]

        # A collapsing class looks best after a short run, so replace the runs that then fail.
        waiting = np.argsort([-run.value for run in runs], kind="stable").tolist()
        chosen, n_resumed = list[int](), 0
        while waiting and (wanted := kept - sum(np.isfinite(runs[at].value) for at in chosen)):
            best, waiting = waiting[:wanted], waiting[wanted:]
            resumed = [at for at in best if not runs[at].converged and runs[at].steps < steps]
            jobs = [self.job(runs[at].params, steps - runs[at].steps, bar) for at in resumed]
            for at, further in zip(resumed, (yield jobs), strict=True):
                runs[at] = further._replace(steps=runs[at].steps + further.steps)
            chosen += best
            n_resumed += len(resumed)
        bar.update((count - n_resumed) / 2)

        chosen += [at for at in waiting if runs[at].converged]
        continued = *found.continued, *(indices[at] for at in chosen)
        values = {index: parent.value for index, parent in parents.items()}
        self.found = Search((*found.runs, *runs), continued, found.parents | values)

    def result(self) -> Search:
        unconfirmed = self.confirms and len(self.found.hits(self.margin)) < _CONFIRMING_HITS
        return replace(self.found, unconfirmed=unconfirmed)


def _search_in_rounds(tables: list[_Table]) -> list[Search]:
    for table in tables:
        table.found = Search()
    begun = [(table, start) for table in tables if (start := table.plan.problem.start) is not None]
    jobs = [table.job(start, table.plan.steps) for table, start in begun]
    for (table, _), run in zip(begun, maximize_together(jobs), strict=True):
        table.found = Search((run,), continued=(0,))
    total, shown = sum(table.count for table in tables), tables[0].plan.problem.progress
    with progress_bar("Starts", total, shown) as bar:
        _race(t.round(t.count - t.n_rounds * _ROUND, 0, bar) for t in tables if t.count)
        for number in range(max(table.n_rounds for table in tables)):
            _race(table.round(_ROUND, 1, bar) for table in tables if number < table.n_rounds)
        while doubtful := [table for table in tables if table.goes_on]:
            bar.total += 2 * sum(table.size for table in doubtful)
            _race(table.round(table.size, 0, bar) for table in doubtful)
            _race(t.round(t.size, _MOST_PARENTS * t.source.can_move, bar) for t in doubtful)
    return [table.result() for table in tables]


def _race(rounds: Iterable[Round]) -> None:
    """Run the rounds of several tables, with all the jobs of each stage side by side."""

    def run_stage(stage: dict[int, list[Job]]) -> list[list[Run]]:
        runs = iter(maximize_together([job for jobs in stage.values() for job in jobs]))
        return [list(islice(runs, len(jobs))) for jobs in stage.values()]

    in_lockstep(list(rounds), run_stage)


def _is_in_doubt(found: Search, margin: float, most_patience: float) -> bool:
    """Return whether too few starts have reached the best optimum, or too few have been tried since
    the first did. The more other optima and collapsed runs there are, the more must be tried."""
    if len(hits := found.hits(margin)) < _CONFIRMING_HITS:
        return True
    n_rivals = len(found.optima()) - 1 + (len(found.runs) - found.effort()) / _ROUND
    return found.effort(min(hits)) < min(_PATIENCE * n_rivals, most_patience, _MOST_ADDED / 2)


def is_long(problem: BaseProblem) -> bool:
    """Return whether the table is so long that the starts are tried on a subset of its rows."""
    return problem.n_units > _LARGE and problem.start is None


def search_sample(problem: P) -> P:
    """Return the problem on which the starts are tried: for a long table, a random subset."""
    return problem.subsample(_SAMPLE) if is_long(problem) else problem


def carried_over(
    problem: BaseProblem, optimizer: Optimizer, steps: int, tolerance: float, found: Search
) -> Search:
    """Continue the best optima of a subset of the rows on the whole `problem`.

    The other starts keep their distance below the best objective, scaled up to all the rows.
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
    """Return the warning for a run that stopped early, if it did."""
    if run.converged:
        return ()
    return (f"The fit did not converge in {run.steps} iterations. Raise max_iter=.",)
