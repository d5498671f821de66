"""The stages that all samplers share, from the search for modes to the pooled draws."""

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.placement import PLACEMENT, fetch
from latentzoo.inference.draws import flatten, unstack
from latentzoo.inference.optimize.search import Search, search
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.running.checkpoints import Slot, remember
from latentzoo.inference.running.progress import progress_bar
from latentzoo.inference.running.tables import for_each, together
from latentzoo.inference.running.vectorised import Job, Step, Stepper, side_by_side, stacked
from latentzoo.inference.sampling.modes import Mode, Modes, mode_search, told_apart
from latentzoo.inference.sampling.pooling import pool

_PER_CALL = 10  # the most transitions between updates of progress and checkpoints, or Ctrl-C
_PATIENCE = 1.0  # seconds for one call; a slow sampler makes fewer transitions in each
_MAJOR_SHARE = 0.2  # a mode with a smaller share of the posterior gets half as many chains


class Schedule(NamedTuple):
    """How many chains there are, and how long they run."""

    chains: int
    warmup: int
    draws: int
    superchains: int = 0  # the number of sets of chains with a common start, for nested R-hat

    def chains_at(self, modes: Modes) -> list[int]:
        """Return the number of chains at each mode."""
        half = -(-self.chains // 2)
        others = [self.chains if m.rough_share > _MAJOR_SHARE else half for m in modes.each[1:]]
        return [self.chains, *others]


class Prepared(NamedTuple):
    """The chains of one table, ready to run."""

    modes: Modes
    jobs: list[list[Job]]  # for each mode; a job returns "params" and statistics by chain and draw


def sample(
    problems: Sequence[BaseProblem],
    starts: int | None,
    schedule: Schedule,
    prepare: Callable[[Any, Search], Prepared],
    diagnose: Callable[[Outcome], tuple[bool, list[str]]] | None = None,
) -> list[Outcome]:
    """Find the modes of every table, run the chains that `prepare` sets up there, and pool them.

    A sampler that follows the marginal posterior gives a function to `diagnose` its trajectories,
    which returns whether they are sound and any warnings. Its quadrature is then checked too.
    """

    def run(tables: list[Prepared]) -> list[list[dict[str, Any]]]:
        jobs = [job for table in tables for at_mode in table.jobs for job in at_mode]
        total = len(jobs) * (schedule.warmup + schedule.draws)
        with progress_bar("Sampling", total, shown) as bar:
            records = iter(side_by_side([job._replace(report=bar.update) for job in jobs]))
        return [[joined([*islice(records, len(jobs))], 0) for jobs in t.jobs] for t in tables]

    def finish(problem: BaseProblem, found: Search, table: Prepared, runs: list[Any]) -> Outcome:
        shape, nested = (schedule.chains, schedule.draws), schedule.superchains
        outcome = pool(problem, found, table.modes, runs, shape, superchains=nested)
        if diagnose is None:
            return outcome
        is_sound, notes = diagnose(outcome)
        notes += _coarse_rule_warnings(problem, outcome.draws, table.modes.level)
        converged = outcome.converged and is_sound
        return replace(outcome, converged=converged, warnings=(*outcome.warnings, *notes))

    shown = any(getattr(problem, "progress", False) for problem in problems)
    found = search(for_each(partial(mode_search, starts=starts), problems))
    found = for_each(told_apart, problems, found)
    tables = for_each(prepare, problems, found)
    return for_each(finish, problems, found, tables, together(run, tables))


def _coarse_rule_warnings(problem: BaseProblem, draws: Any, level: int) -> list[str]:
    """Warn if the error of the quadrature varies between the `draws`, and so distorts them."""
    errors = [problem.quadrature_error(draw, level) for draw in unstack(flatten(draws), 12)]
    if np.std(errors) < 0.5:
        return []
    return [
        f"The quadrature error in the log-likelihood varies by {np.std(errors):.1f} between draws, "
        "enough to distort the posterior. Raise refine= by 1 or 2."
    ]


def separate_chains(
    problem: BaseProblem,
    modes: Modes,
    schedule: Schedule,
    start: Callable[[Mode, np.random.Generator, np.ndarray], Any],
    step: Callable[[Mode], Step],
) -> list[list[Job]]:
    """Return a job for each chain at each mode, for a sampler whose chains adapt separately. `step`
    gives a mode's compiled step, which must return the results of `transitions`."""
    jobs, numbers = [], iter(range(len(modes.each) * schedule.chains))
    for mode, count in zip(modes.each, schedule.chains_at(modes), strict=True):
        runner, rngs = Chains(step(mode), schedule), map(partial(problem.rng, 3), numbers)
        states = [
            start(mode, rng, np.asarray(jax.random.PRNGKey(rng.integers(2**31))))
            for rng in islice(rngs, count)
        ]
        jobs.append([Job(runner, as_first_made(state)) for state in states])
    return jobs


def transitions(
    move: Callable[[Any], Any], record: Callable[[Any, Any], Any], state: Any, count: Array
) -> tuple[Any, Any]:
    """Make `count` moves. Return the last state, and arrays whose first `count` entries hold
    `record(before, after)` for each move. The loop ends at the count, under `vmap` too."""

    def one(number: Array, carried: tuple[Any, Any]) -> tuple[Any, Any]:
        before, records = carried
        entry = record(before, after := move(before))
        return after, jax.tree.map(lambda array, new: array.at[number].set(new), records, entry)

    shapes = jax.eval_shape(record, state, state)
    blank = jax.tree.map(lambda entry: jnp.zeros((_PER_CALL, *entry.shape), entry.dtype), shapes)
    return jax.lax.fori_loop(0, count, one, (state, blank))


def as_first_made(state: Any) -> Any:
    """Save a chain's first state in any checkpoint, and return the saved copy. The checkpoint
    identifies the chain by that state, which a GPU may not reproduce bit for bit."""
    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, remember(lambda: [*map(fetch, leaves)]))


def joined(pieces: list[Any], axis: int) -> Any:
    """Concatenate trees of arrays."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *pieces)


@dataclass(frozen=True)
class Chains:
    """The `Runner` of chains. Each job is one chain, whose `step` returns the results of
    `transitions`. The draws do not depend on how many transitions each call makes."""

    step: Step = field(compare=False)
    schedule: Schedule

    @property
    def kind(self) -> Hashable:
        return self

    def per_call(self, done: int, pace: float) -> int:
        """Return the most transitions for the next call, if each takes `pace` seconds."""
        if PLACEMENT.get().spans_processes:  # all processes must make the same calls
            return _PER_CALL
        return int(np.clip(_PATIENCE / pace, 1, _PER_CALL))

    def advance(self, stepper: Stepper, state: Any, done: int, count: int) -> tuple[Any, Any]:
        """Make `count` transitions. Return the new state and a (job, chain, transition) record."""
        every = np.arange(len(jax.tree.leaves(state)[0]))
        state, piece = stepper((state, np.full(len(every), count)), every)
        return state, jax.tree.map(itemgetter(np.s_[:, None, :count]), piece)

    def run(self, jobs: list[Job], stepper: Stepper, slot: Slot) -> list[dict[str, Any]]:
        leaves, structure = jax.tree.flatten(stacked([job.start for job in jobs]))
        done, leaves, pieces = slot.state() or (0, leaves, [])
        warmup, total = self.schedule.warmup, self.schedule.warmup + self.schedule.draws
        pace, reported = _PATIENCE, 0

        def snapshot() -> tuple:
            pieces[:] = [joined(pieces, 2)] if pieces else []
            return done, leaves, pieces

        while done < total:
            count = min(self.per_call(done, pace), (warmup if done < warmup else total) - done)
            started = time.perf_counter()
            state, piece = self.advance(stepper, jax.tree.unflatten(structure, leaves), done, count)
            pace = (time.perf_counter() - started) / count + 1e-9
            if done >= warmup:
                pieces.append(piece)
            done, leaves = done + count, jax.tree.leaves(state)
            slot.offer(snapshot)
            for job in jobs:
                job.report(done - reported)
            reported = done
        kept = joined(pieces, 2)
        return [jax.tree.map(itemgetter(at), kept) for at in range(len(jobs))]
