"""Many runs of one compiled step, side by side: starts, chains, replicates or data sets.

Each run is a *lane*. A call takes as many lanes, under `jax.vmap`, as suit the device: a few cheap
ones on a CPU, and hundreds on a GPU. How lanes are dealt out depends only on the work and the kind
of device, so results do not change with the number of threads or workers.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.tree_util import GetAttrKey

from latentzoo.backend.placement import PLACEMENT, fetch
from latentzoo.inference.running.checkpoints import FOLDER, Record, Slot
from latentzoo.inference.running.gathering import pooled
from latentzoo.inference.running.threads import parallel_map, stop_if_cancelled

# For a CPU, in the units of `Step.cost`:
_CALL_COST = 3e5  # of one compiled call
_TASK_COST = 1e6  # of one step of all the lanes that a thread takes on

_MOST_WIDTH = 16
_MOST_CALLS = 4
_BYTES_PER_COST = 8


class Step(NamedTuple):
    """`function(*static, state, data)`, to compile. One lane takes about `cost` nanoseconds of a
    CPU. Where lanes would wait for each other within a step, it is `uneven`."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    data: Any
    cost: float
    uneven: bool = False

    @property
    def signature(self) -> Hashable:
        """Equal for steps that can share compiled code."""
        leaves, structure = jax.tree.flatten(self.data)
        return self.function, self.static, structure, tuple(map(np.shape, leaves))

    def layout(self, n_lanes: int) -> tuple[int, int]:
        """The lanes of one call, and of one thread. On a CPU they do not depend on how many there
        are in all, so that one compilation serves."""
        placement = PLACEMENT.get()
        if placement.parts > 1 or (self.uneven and placement.breadth == 1):
            return 1, 1
        budget = min(_CALL_COST * placement.breadth**2, placement.memory / _BYTES_PER_COST)
        cost = max(self.cost, 1)
        width = 2 ** int(np.log2(np.clip(budget / cost, 1, _MOST_WIDTH * placement.breadth)))
        if placement.breadth > 1:
            width = min(width, 2 ** (n_lanes - 1).bit_length())
            return width, width
        return width, width * int(np.clip(_TASK_COST / (cost * width), 1, _MOST_CALLS))


class Lanes:
    """Steps of one signature, as a function of their stacked states."""

    def __init__(
        self, steps: Sequence[Step], width: int, capacity: int, apart: Sequence[bool]
    ) -> None:
        """The leaves of the data that are flagged as `apart` may differ between the lanes."""
        self._steps, self.width = steps, width
        self._apart = tuple(apart) if width > 1 and any(apart) else ()
        if self._apart:
            padded = [steps[lane % len(steps)].data for lane in range(capacity)]
            columns = zip(*map(jax.tree.leaves, padded), strict=True)
            leaves = [
                jax.device_put(np.stack(column)) if own else column[0]
                for column, own in zip(columns, self._apart, strict=True)
            ]
            self._stacked = jax.tree.unflatten(jax.tree.structure(steps[0].data), leaves)

    @classmethod
    def of(cls, step: Step, width: int | None = None) -> "Lanes":
        """Of one step, by default with the compiled code that its jobs use."""
        usual, capacity = step.layout(1)
        return cls([step], width or usual, capacity, _apart([step]))

    def __call__(self, states: Any, lanes: np.ndarray) -> Any:
        """The results for these `lanes`. They and the `states` are NumPy arrays, lane by lane."""
        stop_if_cancelled()
        (function, static, *_), width = self._steps[0], self.width
        results = []
        for first in range(0, len(lanes), width):
            picks = np.minimum(np.arange(first, first + width), len(lanes) - 1)
            state = jax.tree.map(itemgetter(picks), states)
            data = self._stacked if self._apart else self._steps[lanes[first]].data
            places = lanes[picks] if self._apart else None
            results.append(compiled_call(function, static, self._apart, state, data, places))
        return jax.tree.map(
            lambda *parts: np.concatenate([fetch(part) for part in parts])[: len(lanes)], *results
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
        own = [leaf[place] if apart and apart[at] else leaf for at, leaf in enumerate(leaves)]
        return function(*static, state, jax.tree.unflatten(structure, own))

    return jax.vmap(one)(states, places)


class Runner(Protocol):
    """Runners of one `kind` whose steps have one signature can run each other's jobs."""

    @property
    def step(self) -> Step: ...

    @property
    def kind(self) -> Hashable: ...

    def run(self, jobs: list["Job"], lanes: Lanes, slot: Slot) -> list[Record]: ...


class Job(NamedTuple):
    runner: Any
    start: Any  # arrays and plain values
    report: Callable[[float], Any] = lambda amount: None  # to a progress bar


def side_by_side(jobs: Sequence[Job]) -> list[Record]:
    """Run jobs of one kind, each a lane, with those of any other fits in the batch."""
    if not jobs:
        return []
    runner: Runner = jobs[0].runner
    return pooled((type(runner), runner.kind, runner.step.signature), _serve, list(jobs))


def call_once(step: Step, state: Any) -> list[np.ndarray]:
    """The leaves of the step's result, from a call that is shared and kept like any job."""
    return side_by_side([Job(_Once(step), jax.tree.map(fetch, state))])[0]


class _Once(NamedTuple):
    step: Step
    kind: Hashable = None

    def run(self, jobs: list[Job], lanes: Lanes, slot: Slot) -> list[Record]:
        results = lanes(stacked([job.start for job in jobs]), np.arange(len(jobs)))
        return [list(own) for own in zip(*jax.tree.leaves(results), strict=True)]


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack([fetch(leaf) for leaf in leaves]), *trees)


def _apart(steps: Sequence[Step]) -> list[bool]:
    """Which leaves of the data differ. Weights always may, so that resampling compiles nothing."""
    paths = [path for path, _ in jax.tree.leaves_with_path(steps[0].data)]
    columns = zip(*(jax.tree.leaves(step.data) for step in steps), strict=True)
    return [
        path[-1:] == (GetAttrKey("weights"),) or any(leaf is not column[0] for leaf in column)
        for path, column in zip(paths, columns, strict=True)
    ]


def _serve(jobs: list[Job], mixed: bool) -> list[Record]:
    steps = [job.runner.step for job in jobs]
    width, size = steps[0].layout(len(jobs))
    apart = [mixed or differs for differs in _apart(steps)]
    count = -(-len(jobs) // size)
    tasks = [slice(first, None, count) for first in range(count)]
    slots = [FOLDER.get().slot([count, [job.start for job in jobs[task]]]) for task in tasks]

    def run(number: int) -> list[Record]:
        task, slot = tasks[number], slots[number]
        own = jobs[task]
        lanes = partial(Lanes, steps[task], width, size, apart)
        return slot.remember(lambda: own[0].runner.run(own, lanes(), slot))

    results: list[Record] = [None] * len(jobs)
    for task, found in zip(tasks, parallel_map(run, range(count)), strict=True):
        results[task] = found
    return results
