"""What the samplers share: the loop over chains, and their allotment to the modes."""

import time
from collections.abc import Callable, Hashable
from itertools import islice
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.placement import PLACEMENT, fetch
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.running.checkpoints import Slot, remember
from latentzoo.inference.running.lanes import Job, Lanes, Step, side_by_side, stacked
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.sampling.modes import Mode, Modes
from latentzoo.inference.sampling.pooling import pool

_PER_CALL = 10  # the most transitions between looks at the progress bar, the checkpoint and Ctrl-C
_PATIENCE = 1.0  # seconds; a slow sampler takes fewer transitions at a time
_MAJOR_SHARE = 0.2  # a mode with less gets half as many chains


def transitions(
    move: Callable[[Any], Any], record: Callable[[Any, Any], Any], state: Any, count: Array
) -> tuple[Any, Any]:
    """The body of a sampler's step: the state after `count` moves, and arrays that start with
    what `record` makes of the states before and after each."""

    def one(before: Any, number: Array) -> tuple[Any, Any]:
        after = jax.lax.cond(number < count, move, lambda same: same, before)
        return after, record(before, after)

    return jax.lax.scan(one, state, jnp.arange(_PER_CALL))


class _Chains(NamedTuple):
    """The `Runner` of chains. How their transitions fall into calls does not change them."""

    step: Step
    warmup: int
    draws: int

    @property
    def kind(self) -> Hashable:
        return self.warmup, self.draws

    def run(self, jobs: list[Job], lanes: Lanes, slot: Slot) -> list[dict[str, Any]]:
        leaves, structure = jax.tree.flatten(stacked([job.start for job in jobs]))
        done, leaves, pieces = slot.state() or (0, leaves, [])
        every, total = np.arange(len(jobs)), self.warmup + self.draws
        # Processes that share the rows must all make the same calls.
        timed, pace, reported = not PLACEMENT.get().spans_processes, _PATIENCE, 0

        def snapshot() -> tuple:
            pieces[:] = [_joined(pieces)] if pieces else []
            return done, leaves, pieces

        while done < total:
            count = int(np.clip(_PATIENCE / pace, 1, _PER_CALL)) if timed else _PER_CALL
            count = min(count, (self.warmup if done < self.warmup else total) - done)
            started = time.perf_counter()
            state = jax.tree.unflatten(structure, leaves)
            state, piece = lanes((state, np.full(len(jobs), count)), every)
            pace = (time.perf_counter() - started) / count + 1e-9
            if done >= self.warmup:
                pieces.append(jax.tree.map(itemgetter(np.s_[:, :count]), piece))
            done, leaves = done + count, jax.tree.leaves(state)
            slot.offer(snapshot)
            for job in jobs:
                job.report(done - reported)
            reported = done
        kept = _joined(pieces)
        return [jax.tree.map(itemgetter(lane), kept) for lane in every]


def _as_first_made(state: Any) -> Any:
    """A checkpoint knows a chain by its starting state, which a GPU may not repeat."""
    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, remember(lambda: [*map(fetch, leaves)]))


def _joined(pieces: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *pieces)


def sample(
    problem: BaseProblem,
    search: Search,
    modes: Modes,
    start: Callable[[Mode, np.random.Generator, np.ndarray], Any],
    step: Callable[[Mode], Step],
    chains: int,
    warmup: int,
    draws: int,
) -> Outcome:
    """Run chains at each mode. A `step` makes `transitions` that record "params" and the rest."""
    jobs, counts = list[Job](), []
    for mode in modes.each:
        major = not jobs or mode.rough_share > _MAJOR_SHARE
        runner = _Chains(step(mode), warmup, draws)
        counts.append(chains if major else -(-chains // 2))
        for _ in range(counts[-1]):
            rng = problem.rng(3, len(jobs))
            key = np.asarray(jax.random.PRNGKey(rng.integers(2**31)))
            jobs.append(Job(runner, _as_first_made(start(mode, rng, key))))
    with progress_bar("Sampling", len(jobs) * (warmup + draws), problem.progress) as bar:
        each = iter(side_by_side([job._replace(report=bar.update) for job in jobs]))
    runs = [stacked([*islice(each, count)]) for count in counts]
    return pool(problem, search, modes, runs, (chains, draws))
