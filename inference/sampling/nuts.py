"""NUTS on the marginal posterior, started at its mode and scaled by its curvature."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from latentzoo.backend.interpreter import interpreted
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.running.tables import for_each
from latentzoo.inference.running.vectorised import Step
from latentzoo.inference.sampling import chains as sampling
from latentzoo.inference.sampling.diagnostics import diagnose_trajectories
from latentzoo.inference.sampling.modes import Mode, leading_runs, weigh
from latentzoo.inference.sampling.target import Target, small_enough


def fit_nuts(
    problems: Sequence[BaseProblem],
    *,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    target_accept: float = 0.85,
    max_tree_depth: int = 10,
    refine: int = 0,
    starts: int | None = None,
) -> list[Outcome]:
    schedule, accept = sampling.Schedule(chains, warmup, draws), np.float64(target_accept)
    settings = warmup, max_tree_depth

    def start(mode: Mode, rng: np.random.Generator, key: np.ndarray) -> HMCState:
        point = ParamInfo(*(values[0] for values in mode.target.starting_points(rng, 1)))
        return _start(*settings, mode.target, accept, point, key)

    def step(mode: Mode) -> Step:
        cost, memory = mode.target.needs
        return Step(_advance, settings, (mode.target, accept), cost, memory, uneven=True)

    def prepare(problem: BaseProblem, search: Search) -> sampling.Prepared:
        modes = weigh(problem, leading_runs(search), refine)
        jobs = sampling.separate_chains(problem, modes, schedule, start, step)
        return sampling.Prepared(modes, jobs)

    def diagnose(outcome: Outcome) -> tuple[bool, list[str]]:
        return diagnose_trajectories(outcome.sample_stats, max_tree_depth)

    return sampling.sample(for_each(small_enough, problems), starts, schedule, prepare, diagnose)


def _kernel(
    warmup: int, depth: int, target: Target, accept: Array, point: ParamInfo, key: Array
) -> tuple[HMCState, Any]:
    """Build NumPyro's sampler. That is done under `jit`, so that the data are not constants."""
    initialise, transition = hmc(target.potential, algo="NUTS")
    state = initialise(
        point,
        warmup,
        step_size=0.2,
        target_accept_prob=accept,
        max_tree_depth=depth,
        trajectory_length=None,
        rng_key=key,
    )
    return state, transition


@partial(interpreted, n_static=2)
def _start(*settings: Any) -> HMCState:
    """Return NumPyro's first state, leaving out the random values that no transition reads."""
    state, key = _kernel(*settings)[0], settings[-1]
    adaptation = state.adapt_state._replace(rng_key=key)
    return state._replace(energy=state.potential_energy, adapt_state=adaptation, rng_key=key)


def _advance(
    warmup: int, depth: int, chain: tuple[HMCState, Array], data: tuple
) -> tuple[HMCState, dict[str, Any]]:
    (state, count), (target, accept) = chain, data
    point = ParamInfo(state.z, state.potential_energy, state.z_grad)
    _, transition = _kernel(warmup, depth, target, accept, point, state.rng_key)

    def record(before: HMCState, state: HMCState) -> dict[str, Any]:
        return {
            "params": target.params_at(state.z),
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "tree_depth": jnp.frexp(state.num_steps)[1].astype(int),  # its number of binary digits
            "acceptance_rate": state.accept_prob,
            "step_size": before.adapt_state.step_size,
        }

    return sampling.transitions(transition, record, state, count)
