"""Hamiltonian Monte Carlo on the whitened marginal posterior, with its chains in lockstep.

All the chains at a mode take the same number of steps of the same size, so that a compiled call is
one plain loop over an array of chains, and a batch is that loop over an array of tables. The random
numbers and the tuning stay on the host, where they cost no compilation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.placement import PLACEMENT
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.running.tables import for_each
from latentzoo.inference.running.threads import parallel_map
from latentzoo.inference.running.vectorised import Job, Step, Stepper
from latentzoo.inference.sampling import adaptation
from latentzoo.inference.sampling import chains as sampling
from latentzoo.inference.sampling.adaptation import MOST_STEPS, WINDOWS, Settings
from latentzoo.inference.sampling.diagnostics import n_superchains
from latentzoo.inference.sampling.dynamics import Point, chosen, trajectory
from latentzoo.inference.sampling.modes import leading_runs, weigh
from latentzoo.inference.sampling.target import Target, small_enough

_TUNED_EVERY = 10  # transitions
_CHEAP = 1e5  # gradients with a lower `Step.cost` than this are best computed many at once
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
    schedule = sampling.Schedule(chains, warmup, draws, n_superchains(chains, draws))

    def prepare(problem: BaseProblem, search: Search) -> sampling.Prepared:
        """Return a job for each mode of one table, which runs all of that mode's chains."""
        modes, jobs = weigh(problem, leading_runs(search), refine), list[list[Job]]()
        cost, memory = modes.each[0].target.needs
        block = _chains_in_a_block(chains, cost, memory)
        for mode, count in zip(modes.each, schedule.chains_at(modes), strict=True):
            # Tables that share a seed should not share their Monte Carlo errors.
            rng = problem.rng(3, len(jobs), int(10 * abs(search.best.value)))
            count = count if block == 1 else chains
            n_starts = schedule.superchains or count
            points = mode.target.starting_points(rng, n_starts)
            start = Point(*(values[np.arange(count) * n_starts // count] for values in points))
            start, seed = sampling.as_first_made((start, rng.integers(2**62)))
            window = Point(*(values[:, None][:, :0] for values in start))  # an empty window
            step = Step(_advance, (), mode.target, block * cost, block * memory, True)
            runner = _Lockstep(step, schedule._replace(chains=count), block, target_accept)
            jobs.append([Job(runner, (start, seed, Settings.initial(mode.target.size), window))])
        return sampling.Prepared(modes, jobs)

    return sampling.sample(for_each(small_enough, problems), starts, schedule, prepare, _diagnose)


def _chains_in_a_block(chains: int, cost: float, memory: float) -> int:
    """Return how many chains share each gradient's pass over the data: as many as an accelerator
    can hold, and on a CPU a few if gradients are cheap."""
    placement, most = PLACEMENT.get(), 4 if cost < _CHEAP else 1
    if placement.is_accelerator:
        most = int(placement.memory / memory) >> placement.halvings
    most = 1 if placement.parts > 1 else np.clip(most, 1, chains)
    return next(size for size in range(most, 0, -1) if chains % size == 0)


@dataclass(frozen=True)
class _Lockstep(sampling.Chains):
    """A runner with one job for all the chains at a mode. Its step moves a `block` of them.

    A job's state is its chains' point, its seed, its settings, and the window of the warm-up from
    which the next metric will be learnt.
    """

    block: int
    target_accept: float

    @property
    def length(self) -> int:
        """Return the number of transitions for which the step is compiled."""
        return _TUNED_EVERY * (5 if self.step.cost < _CHEAP * self.block else 1)

    def per_call(self, done: int, pace: float) -> int:
        """Return a fixed count, ignoring `pace`, since random numbers are seeded for each call."""
        return _TUNED_EVERY if done < self.schedule.warmup else self.length

    def advance(self, stepper: Stepper, state: Any, done: int, count: int) -> tuple[Any, Any]:
        (point, seeds, settings, window), warmup = state, self.schedule.warmup
        point, piece = self._transitions(stepper, seeds, settings, point, done, count)
        visited = Point(piece.pop("position"), -piece["lp"], piece.pop("gradient"))
        if (done := done + count) <= warmup:
            ends = [_TUNED_EVERY * round(share * warmup / _TUNED_EVERY) for share in WINDOWS]
            gain = 1 if done <= ends[0] else 0.5 if done <= ends[-1] + _TUNED_EVERY else 0.25
            rates, window = piece["acceptance_rate"], sampling.joined([window, visited], 2)
            settings = adaptation.with_step_size(settings, rates, self.target_accept, gain)
            if done in ends[1:] and window.position.shape[2] > _TUNED_EVERY:
                settings, point = adaptation.with_metric(settings, point, window)
            if done in (*ends, warmup):
                window = Point(*(values[:, :, :0].copy() for values in window))
        return (point, seeds, settings, window), piece

    def _transitions(
        self, stepper: Stepper, seeds: Any, settings: Settings, point: Point, done: int, count: int
    ) -> tuple[Point, dict[str, Any]]:
        """Make `count` transitions of every posterior. Return the new point, and a record of them
        as (posterior, chain, transition)."""
        (n_jobs, chains, size), length = point.position.shape, self.length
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

        def of_blocks(which: np.ndarray) -> Any:
            posterior, block = np.divmod(which, n_blocks)
            of_block = jax.tree.map(itemgetter((posterior, block)), (blocks, momenta, thresholds))
            return stepper((*of_block, *jax.tree.map(itemgetter(posterior), shared)), posterior)

        # On a CPU, the blocks of chains run in parallel threads.
        every, apart = np.arange(n_jobs * n_blocks), not PLACEMENT.get().is_accelerator
        found = sampling.joined(parallel_map(of_blocks, every[:, None] if apart else [every]), 0)
        point, piece = jax.tree.map(lambda v: v.reshape(n_jobs, chains, *v.shape[2:]), found)
        for name, values in {"step_size": sizes, "n_steps": n_steps}.items():
            piece[name] = np.broadcast_to(values[:, None], piece["lp"].shape)
        return point, jax.tree.map(itemgetter(np.s_[:, :, :count]), piece)


def _advance(run: tuple, target: Target) -> tuple[Point, dict[str, Array]]:
    """Make several HMC transitions of several chains. The `run` holds their state, the random
    numbers for each transition, and the tuning. Return the new state, and a record of each
    transition."""
    point, momenta, thresholds, centre, root, sizes, n_steps = run

    def in_target(position: Array) -> Array:
        return centre + (position if root is None else position @ root)

    def evaluate(positions: Array) -> tuple[Array, Array]:
        of_chain = jax.value_and_grad(lambda at: target.potential(in_target(at)))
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
    params = jax.vmap(jax.vmap(target.params_at))
    whole = {**record, "params": params(in_target(record["position"]))}
    return point, jax.tree.map(lambda values: values.swapaxes(0, 1), whole)


def _diagnose(outcome: Outcome) -> tuple[bool, list[str]]:
    """Return whether one step size and trajectory served the whole posterior, and any warning."""
    stats, signs = outcome.sample_stats, []
    energy, diverged = stats["energy"], stats["diverging"]
    if diverged.any():
        signs.append(f"{diverged.sum()} of {diverged.size} transitions diverged")
    if (share := (stats["n_steps"] == MOST_STEPS).mean()) > 0.1:
        signs.append(f"{share:.0%} of the trajectories were cut short at {MOST_STEPS} steps")
    if energy.shape[1] > 1 and (bfmi := (np.diff(energy) ** 2).mean() / energy.var()) < _LEAST_BFMI:
        signs.append(f"the energy moved slowly (its BFMI is {bfmi:.2f})")
    if not signs and (outcome.converged or energy.shape[1] < 20):  # or too short to tell
        return True, []
    return bool(diverged.mean() <= 0.01), [
        f"HMC could not follow all of the posterior{': ' * bool(signs)}{' and '.join(signs)}. "
        "One cause is a funnel, as under a hierarchical prior, which no single step size "
        "suits. Raise target_accept=, or use method='nuts'."
    ]
