"""Apply one compiled step to many runs at once. A run is a start, chain, replicate or data set.

A call takes as many runs, under `jax.vmap`, as suit the device: a few cheap ones on a CPU, and
hundreds on a GPU. Work too small to repay compiling is interpreted. The grouping of runs depends
only on the work and the kind of device, so the number of threads or workers changes no result.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd
from jax.tree_util import GetAttrKey

from latentzoo.backend.interpreter import Interpreter, interpreter_of
from latentzoo.backend.placement import PLACEMENT, fetch
from latentzoo.inference.running.checkpoints import Record, Slot, next_slot
from latentzoo.inference.running.threads import parallel_map, stop_if_cancelled

# The costs below are for a CPU, in nanoseconds like `Step.cost`.
_CALL_COST = 3e5  # of one compiled call
_TASK_COST = 1e6  # of one step of all the runs that a thread takes on
_INTERPRETED_CALL_COST = 2e6
_WORTH_COMPILING = 1.5e7  # of one step of all an optimiser's runs

STEPS_IN_A_RUN = 48  # the typical number for an optimiser
_MOST_WIDTH = 16
_MOST_INTERPRETED = 128
_MOST_CALLS = 4
_FEWEST_RUNS = 64  # per table, in an optimiser's call on an accelerator


class Step(NamedTuple):
    """A call `function(*static, state, data)` to compile. For one run, it takes about `cost`
    nanoseconds on a CPU and `memory` bytes. It is `uneven` if runs in one call would wait for each
    other. An optimiser's step may be interpreted instead, given `n_runs`, the approximate total
    number of runs, and an `example` of one run's state."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    data: Any
    cost: float
    memory: float = 0
    uneven: bool = False
    n_runs: float = np.inf
    example: Any = None

    @property
    def signature(self) -> Hashable:
        """Return a key that is equal for steps that can share compiled code."""
        leaves, structure = jax.tree.flatten(self.data)
        return self.function, self.static, structure, tuple(map(np.shape, leaves))

    def is_brief(self, n_jobs: int = 1) -> bool:
        """Return whether interpreting the step would finish the work sooner than compiling it."""
        work = self.cost * (max(self.n_runs, n_jobs) + 3)  # the runs share a pass over the data
        return work < _WORTH_COMPILING and PLACEMENT.get().is_one_cpu

    def interpreter(self, n_jobs: int = 1) -> Interpreter | None:
        if not self.is_brief(n_jobs):
            return None
        return interpreter_of(self.function, self.static, self.example, self.data)

    def layout(self, n_jobs: int) -> tuple[int, int]:
        """Return how many runs go into one call, and how many to one thread. On a CPU neither
        depends on `n_jobs`, so that one compilation serves for any number."""
        placement = PLACEMENT.get()
        if placement.parts > 1 or (self.uneven and not placement.is_accelerator):
            return 1, 1
        cost, most = max(self.cost, 1), _MOST_WIDTH * placement.breadth
        fitting = min(
            _CALL_COST * placement.breadth**2 / cost, placement.memory / (self.memory + 1)
        )
        width = 2 ** int(np.log2(np.clip(fitting, 1, most)))
        if placement.is_accelerator:
            # The number of an optimiser's runs varies, and padding costs less than recompiling.
            wanted = n_jobs if self.uneven else max(_FEWEST_RUNS * placement.tables, n_jobs // 4)
            width = min(width, 2 ** (wanted - 1).bit_length())
            return width, width
        return width, width * int(np.clip(_TASK_COST / (cost * width), 1, _MOST_CALLS))


Stepper = Callable[[Any, np.ndarray], Any]
"""A function that applies steps of one signature. It takes the runs' stacked states and the index
of each run's step, and returns their stacked results. All are NumPy arrays."""


def stepper_of(step: Step, n_jobs: int = 1) -> Stepper:
    """Return a function that runs the `step`, with the same compiled code as `n_jobs` jobs use."""
    if interpreter := step.interpreter():
        return _Interpreted([step], interpreter)
    width, capacity = step.layout(n_jobs)
    return _Compiled([step], width, capacity, _apart([step]))


def at_each(step: Step, states: Any) -> Any:
    """Apply the step to each of the `states`, which are stacked along their first dimension."""
    count, example = len(jax.tree.leaves(states)[0]), jax.tree.map(itemgetter(0), states)
    stepper = stepper_of(step._replace(n_runs=count / STEPS_IN_A_RUN, example=example), count)
    # An accelerator is sent all of its calls before the host waits for any.
    size = count if PLACEMENT.get().is_accelerator else int(10 * _TASK_COST / max(step.cost, 1))
    size = max(size, STEPS_IN_A_RUN)

    def some(first: int) -> Any:
        part = jax.tree.map(itemgetter(slice(first, first + size)), states)
        return stepper(part, np.zeros(min(size, count - first), int))

    parts = parallel_map(some, range(0, count, size))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


class _Interpreted:
    def __init__(self, steps: Sequence[Step], interpreter: Interpreter) -> None:
        self._interpreter = interpreter
        self._width = int(max(_INTERPRETED_CALL_COST / max(steps[0].cost, 1), 1))
        columns = zip(*(jax.tree.leaves(step.data) for step in steps), strict=True)
        self._data = [
            np.stack(v, -1) if _differ(v) else np.asarray(v[0])[..., None] for v in columns
        ]

    def __call__(self, states: Any, which: np.ndarray) -> Any:
        stop_if_cancelled()
        count, leaves, results = -(-len(which) // self._width), jax.tree.leaves(states), []
        for first, end in pairwise(len(which) * part // count for part in range(count + 1)):
            state = [leaf[first:end].transpose(*range(1, leaf.ndim), 0).copy() for leaf in leaves]
            data = [v if v.shape[-1] == 1 else v[..., which[first:end]] for v in self._data]
            found = (v.transpose(-1, *range(v.ndim - 1)) for v in self._interpreter(state + data))
            results.append([v.repeat((end - first) // len(v), 0) for v in found])
        joined = map(np.concatenate, zip(*results, strict=True))
        return self._interpreter.structure.unflatten(joined)


class _Compiled:
    def __init__(
        self, steps: Sequence[Step], width: int, capacity: int, apart: Sequence[bool]
    ) -> None:
        """`apart` flags the data's arrays that may differ between runs. Those are stacked by table,
        and the number of tables is padded to a multiple of `capacity`."""
        self._steps, self._width = steps, width
        self._apart = tuple(apart) if width > 1 and any(apart) else ()
        if self._apart:
            tables = list({id(step.data): step.data for step in steps}.values())
            self._places, _ = pd.factorize(np.array([id(step.data) for step in steps]))
            padded = tables + tables[-1:] * (-len(tables) % capacity)
            columns = zip(*map(jax.tree.leaves, padded), strict=True)
            leaves = [
                jax.device_put(np.stack(column)) if differs else column[0]
                for column, differs in zip(columns, self._apart, strict=True)
            ]
            self._stacked = jax.tree.unflatten(jax.tree.structure(steps[0].data), leaves)

    def __call__(self, states: Any, which: np.ndarray) -> Any:
        stop_if_cancelled()
        (function, static, *_), width = self._steps[0], self._width
        results = []
        for first in range(0, len(which), width):
            picks = np.minimum(np.arange(first, first + width), len(which) - 1)
            state = jax.tree.map(itemgetter(picks), states)
            data = self._stacked if self._apart else self._steps[which[first]].data
            places = self._places[which[picks]] if self._apart else None
            results.append(compiled_call(function, static, self._apart, state, data, places))
        return jax.tree.map(
            lambda *parts: np.concatenate([fetch(part) for part in parts])[: len(which)], *results
        )


@partial(jax.jit, static_argnums=(0, 1, 2))
def compiled_call(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    apart: tuple[bool, ...],
    states: Any,
    data: Any,
    places: Any,
) -> Any:
    if len(jax.tree.leaves(states)[0]) == 1:
        result = function(*static, jax.tree.map(lambda leaf: leaf[0], states), data)
        return jax.tree.map(lambda leaf: leaf[None], result)

    def one(state: Any, place: Any) -> Any:
        leaves, structure = jax.tree.flatten(data)
        picked = [leaf[place] if apart and apart[at] else leaf for at, leaf in enumerate(leaves)]
        return function(*static, state, jax.tree.unflatten(structure, picked))

    return jax.vmap(one)(states, places)


class Runner(Protocol):
    """The interface of an optimiser or a sampler. Runners of one `kind` whose steps have the same
    signature can run each other's jobs."""

    @property
    def step(self) -> Step: ...

    @property
    def kind(self) -> Hashable: ...

    def run(self, jobs: list["Job"], stepper: Stepper, slot: Slot) -> list[Record]: ...


class Job(NamedTuple):
    runner: Any
    start: Any  # arrays and plain values
    report: Callable[[float], Any] = lambda amount: None  # to a progress bar


def side_by_side(jobs: Sequence[Job]) -> list[Record]:
    """Run the jobs. Those whose steps have one signature share calls, even across tables."""
    alike, kinds = defaultdict[tuple, list[int]](list), dict[int, list[int]]()
    results: dict[int, Record] = {}
    for number, (runner, *_) in enumerate(jobs):
        if id(runner) not in kinds:
            kinds[id(runner)] = alike[type(runner), runner.kind, runner.step.signature]
        kinds[id(runner)].append(number)
    for numbers in alike.values():
        results |= dict(zip(numbers, _serve([jobs[at] for at in numbers]), strict=True))
    return [results[number] for number in range(len(jobs))]


def call_once(step: Step, state: Any) -> list[np.ndarray]:
    """Apply the step once, and return the result's arrays. Any current checkpoint saves them."""
    states = stacked([state])

    def call() -> list[np.ndarray]:
        return [leaf[0] for leaf in jax.tree.leaves(stepper_of(step)(states, np.zeros(1, int)))]

    return next_slot(states).remember(call)


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack([fetch(leaf) for leaf in leaves]), *trees)


def _apart(steps: Sequence[Step]) -> list[bool]:
    """Return which of the data's arrays differ between the steps. The weights always count as
    different, so that a resampled table needs no new compilation."""
    paths = [path for path, _ in jax.tree.leaves_with_path(steps[0].data)]
    columns = zip(*(jax.tree.leaves(step.data) for step in steps), strict=True)
    return [
        path[-1:] == (GetAttrKey("weights"),) or _differ(column)
        for path, column in zip(paths, columns, strict=True)
    ]


def _differ(leaves: Sequence[Any]) -> bool:
    return any(leaf is not leaves[0] for leaf in leaves)


def _serve(jobs: list[Job]) -> list[Record]:
    """Divide jobs of one signature among threads, each of which runs its share in joint calls."""
    steps, n_tables = [job.runner.step for job in jobs], PLACEMENT.get().tables
    interpreter = steps[0].interpreter(len(jobs)) if n_tables == 1 else None
    width, size = (1, _MOST_INTERPRETED) if interpreter else steps[0].layout(len(jobs))
    if n_tables > 1:  # the tables are stacked once, for all the threads
        shared = _Compiled(steps, width, n_tables, [True] * len(jax.tree.leaves(steps[0].data)))
    else:
        apart = _apart(steps)

    def stepper(task: slice) -> Stepper:
        if n_tables > 1:
            return lambda states, which: shared(states, np.arange(len(jobs))[task][which])
        if interpreter:
            return _Interpreted(steps[task], interpreter)
        return _Compiled(steps[task], width, size, apart)

    count = -(-len(jobs) // size)
    tasks = [slice(first, None, count) for first in range(count)]
    slots = [next_slot([count, [job.start for job in jobs[task]]]) for task in tasks]

    def run(number: int) -> list[Record]:
        task, slot = tasks[number], slots[number]
        share = jobs[task]
        return slot.remember(lambda: share[0].runner.run(share, stepper(task), slot))

    results: list[Record] = [None] * len(jobs)
    for task, found in zip(tasks, parallel_map(run, range(count)), strict=True):
        results[task] = found
    return results
