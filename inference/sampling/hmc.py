"""Hamiltonian Monte Carlo on the whitened marginal posterior, with its chains in lockstep.

All the chains at a mode take the same number of steps of the same size, so that a compiled call is
one plain loop over an array of chains, and a batch is that loop over an array of tables. The random
numbers and the tuning stay on the host, where they cost no compilation.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.placement import PLACEMENT
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.running.checkpoints import Slot
from latentzoo.inference.running.tables import for_each
from latentzoo.inference.running.threads import parallel_map
from latentzoo.inference.running.vectorised import Job, Step, Stepper, stacked
from latentzoo.inference.sampling import adaptation
from latentzoo.inference.sampling.adaptation import MOST_STEPS, WINDOWS, Settings
from latentzoo.inference.sampling.chains import Prepared, Schedule, as_first_made, joined, sample
from latentzoo.inference.sampling.diagnostics import n_superchains
from latentzoo.inference.sampling.dynamics import Point, chosen, trajectory
from latentzoo.inference.sampling.modes import leading_runs, weigh
from latentzoo.inference.sampling.target import (
    Target,
    coarse_rule_warnings,
    params_at,
    potential,
    small_enough,
    starting_points,
)

_TUNED_EVERY = 10  # transitions
_CHEAP = 1e5  # a gradient that costs less, in the units of `Step.cost`, is best taken many at once
_LEAST_BFMI = 0.3


def fit_hmc(
    problems: Sequence[BaseProblem],
    *,
    chains: int | None = None,
    warmup: int = 200,
    draws: int | None = None,
    target_accept: float = 0.9,
    refine: int = 0,
    starts: int | None = None,
) -> list[Outcome]:
    wide = PLACEMENT.get().is_accelerator
    chains, draws = chains or (16 if wide else 4), draws or (250 if wide else 1000)
    schedule = Schedule(chains, warmup, draws, n_superchains(chains, draws))
    problems = for_each(small_enough, problems)
    return sample(problems, starts, schedule, partial(_prepare, schedule, target_accept, refine))


def _prepare(
    schedule: Schedule, target_accept: float, refine: int, problem: BaseProblem, search: Search
) -> Prepared:
    """Return a job for each mode of one table, which runs all of that mode's chains."""
    modes, jobs = weigh(problem, leading_runs(search), refine), list[list[Job]]()
    alignment, best = modes.alignment, modes.each[0].target
    cost, memory = best.likelihood.cost(problem.program), best.likelihood.memory(problem.program)
    block = _chains_in_a_block(schedule.chains, cost, memory)
    for mode, count in zip(modes.each, schedule.chains_at(modes), strict=True):
        # Tables that share a seed should not share their Monte Carlo errors.
        rng = problem.rng(3, len(jobs), int(10 * abs(search.best.value)))
        count = count if block == 1 else schedule.chains
        n_starts = schedule.superchains or count
        points = starting_points(alignment, mode.target, rng, n_starts)
        start = Point(*(values[np.arange(count) * n_starts // count] for values in points))
        step = Step(_advance, (alignment,), mode.target, block * cost, block * memory, True)
        runner = _Lockstep(step, schedule._replace(chains=count), block, target_accept)
        jobs.append([Job(runner, as_first_made((start, rng.integers(2**62))))])
    return Prepared(modes, jobs, partial(_checked, problem, modes.level))


def _chains_in_a_block(chains: int, cost: float, memory: float) -> int:
    """Return how many chains share each gradient's pass over the data: as many as an accelerator
    can hold, and on a CPU a few if they are cheap."""
    placement, most = PLACEMENT.get(), 4 if cost < _CHEAP else 1
    if placement.is_accelerator:
        most = int(placement.memory / memory) >> placement.halvings
    most = 1 if placement.parts > 1 else np.clip(most, 1, chains)
    return next(size for size in range(most, 0, -1) if chains % size == 0)


class _Lockstep(NamedTuple):
    """The `Runner` of posteriors. Its step moves a `block` of one posterior's chains at a time."""

    step: Step
    schedule: Schedule
    block: int
    target_accept: float

    @property
    def kind(self) -> Hashable:
        return self[1:]

    @property
    def per_call(self) -> int:
        """Return the most transitions between looks at the progress bar, the checkpoint and
        Ctrl-C."""
        return _TUNED_EVERY * (5 if self.step.cost < _CHEAP * self.block else 1)

    def run(self, jobs: list[Job], stepper: Stepper, slot: Slot) -> list[dict[str, Any]]:
        (point, seeds), (_, warmup, draws, _) = stacked([job.start for job in jobs]), self.schedule
        settings = Settings.initial(len(jobs), point.position.shape[-1])
        done, point, settings, pieces = slot.state() or (0, point, settings, [])
        point, settings, reported = Point(*point), Settings(*settings), 0
        ends = [_TUNED_EVERY * round(share * warmup / _TUNED_EVERY) for share in WINDOWS]
        while done < warmup + draws:
            tuning = done < warmup
            count = min(_TUNED_EVERY, warmup - done) if tuning else self.per_call
            count = min(count, warmup + draws - done)
            point, piece = self._transitions(stepper, seeds, settings, point, done, count)
            done, pieces = done + count, [*pieces, piece]
            if tuning:
                gain = 1 if done <= ends[0] else 0.5 if done <= ends[-1] + _TUNED_EVERY else 0.25
                rates = piece["acceptance_rate"]
                settings = adaptation.with_step_size(settings, rates, self.target_accept, gain)
                if done in ends[1:] and len(pieces) > 1:
                    window = Point(*itemgetter("position", "lp", "gradient")(joined(pieces, 2)))
                    settings, point = adaptation.with_metric(settings, point, window)
                pieces = [] if done in (*ends, warmup) else pieces
            else:
                del piece["position"], piece["gradient"]
            slot.offer(partial(_snapshot, done, point, settings, pieces))
            for job in jobs:
                job.report(done - reported)
            reported = done
        kept = joined(pieces, 2)
        return [jax.tree.map(itemgetter(at), kept) for at in range(len(jobs))]

    def _transitions(
        self, stepper: Stepper, seeds: Any, settings: Settings, point: Point, done: int, count: int
    ) -> tuple[Point, dict[str, Any]]:
        """Return the point after `count` further transitions of every posterior, and the
        (posterior, chain, transition) record of those."""
        (n_jobs, chains, size), length = point.position.shape, self.per_call
        n_blocks, numbers = chains // self.block, np.arange(length)
        sizes, n_steps = settings.steps(done + numbers)
        momenta = np.zeros((n_jobs, n_blocks, length, self.block, size))
        thresholds = np.zeros(momenta.shape[:-1])
        for at, seed in enumerate(seeds):
            rng = np.random.default_rng([seed, done])
            momenta[at, :, :count] = rng.standard_normal(momenta[at, :, :count].shape)
            thresholds[at] = rng.standard_exponential(thresholds[at].shape)
        blocks = jax.tree.map(lambda v: v.reshape(n_jobs, n_blocks, -1, *v.shape[2:]), point)
        shared = settings.centre, settings.root, sizes, n_steps * (numbers < count)

        def advance(which: np.ndarray) -> Any:
            posterior, block = np.divmod(which, n_blocks)
            of_block = jax.tree.map(itemgetter((posterior, block)), (blocks, momenta, thresholds))
            return stepper((*of_block, *jax.tree.map(itemgetter(posterior), shared)), posterior)

        # On a CPU, each block of costly chains can have a core.
        every, apart = np.arange(n_jobs * n_blocks), not PLACEMENT.get().is_accelerator
        found = joined(parallel_map(advance, every[:, None] if apart else [every]), 0)
        point, piece = jax.tree.map(lambda v: v.reshape(n_jobs, chains, *v.shape[2:]), found)
        for name, values in {"step_size": sizes, "n_steps": n_steps}.items():
            piece[name] = np.broadcast_to(values[:, None], piece["lp"].shape)
        return point, jax.tree.map(itemgetter(np.s_[:, :, :count]), piece)


def _snapshot(done: int, point: Point, settings: Settings, pieces: list) -> tuple:
    return done, point, settings, pieces and [joined(pieces, 2)]


def _advance(alignment: Alignment, run: tuple, target: Target) -> tuple[Point, dict[str, Array]]:
    """Make several HMC transitions of several chains. The `run` holds their state, the random
    numbers for each transition, and the tuning. Return the new state, and a record of each
    transition."""
    point, momenta, thresholds, centre, root, sizes, n_steps = run

    def in_target(position: Array) -> Array:
        return centre + (position if root is None else position @ root)

    def evaluate(positions: Array) -> tuple[Array, Array]:
        of_chain = jax.value_and_grad(lambda at: potential(alignment, target, in_target(at)))
        if len(positions) > 1:
            return jax.vmap(of_chain)(positions)
        return jax.tree.map(itemgetter(None), of_chain(positions[0]))

    def transition(start: Point, given: tuple) -> tuple[Point, dict[str, Array]]:
        momentum, threshold, size, count = given
        _, end, error = trajectory(evaluate, start, momentum, size, count)
        point = chosen(accepted := error < threshold, end, start)
        return point, {
            "position": point.position,
            "gradient": point.gradient,
            "lp": -point.potential,
            "energy": start.potential + (momentum**2).sum(-1) / 2 + jnp.where(accepted, error, 0),
            "acceptance_rate": jnp.exp(-jnp.maximum(error, 0)),
            "diverging": jnp.isinf(error),
        }

    point, record = jax.lax.scan(transition, point, (momenta, thresholds, sizes, n_steps))
    params = jax.vmap(jax.vmap(lambda z: params_at(alignment, z, target)))
    whole = {**record, "params": params(in_target(record["position"]))}
    return point, jax.tree.map(lambda values: values.swapaxes(0, 1), whole)


def _checked(problem: BaseProblem, level: int, outcome: Outcome) -> Outcome:
    """Add a warning if one step size and one trajectory could not serve the whole posterior."""
    stats, signs = outcome.sample_stats, []
    energy, diverged = stats["energy"], stats["diverging"]
    if diverged.any():
        signs.append(f"{diverged.sum()} of {diverged.size} transitions diverged")
    if (share := (stats["n_steps"] == MOST_STEPS).mean()) > 0.1:
        signs.append(f"{share:.0%} of the trajectories were cut short at {MOST_STEPS} steps")
    if energy.shape[1] > 1 and (bfmi := (np.diff(energy) ** 2).mean() / energy.var()) < _LEAST_BFMI:
        signs.append(f"the energy moved slowly (its BFMI is {bfmi:.2f})")
    warnings = coarse_rule_warnings(problem, outcome.draws, level)
    if signs or not outcome.converged:
        warnings.append(
            f"HMC could not follow all of the posterior{': ' * bool(signs)}{' and '.join(signs)}. "
            "One cause is a funnel, as under a hierarchical prior, which no single step size "
            "suits. Raise target_accept=, or use method='nuts'."
        )
    converged = outcome.converged and bool(diverged.mean() <= 0.01)
    return replace(outcome, converged=converged, warnings=(*outcome.warnings, *warnings))
