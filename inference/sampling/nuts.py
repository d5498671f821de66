"""NUTS on the marginal posterior, started at its mode and scaled by its curvature."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.draws import flatten, unstack
from latentzoo.inference.problems.base import BaseProblem, Outcome
from latentzoo.inference.problems.counting import stated_counts
from latentzoo.inference.running.lanes import Step
from latentzoo.inference.sampling import chains as sampling
from latentzoo.inference.sampling.diagnostics import diagnose_trajectories
from latentzoo.inference.sampling.modes import Mode, find_modes, leading_runs, told_apart, weigh
from latentzoo.inference.sampling.target import Target, params_at, potential, potentials

_MOST_PARAMETERS = 10_000


def fit_nuts(
    problem: BaseProblem,
    *,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    target_accept: float = 0.85,
    max_tree_depth: int = 10,
    refine: int = 0,
    starts: int | None = None,
) -> Outcome:
    tuning, counts = problem.tuning, stated_counts(problem.program)
    if (count := tuning.n_coordinates if counts is None else counts[0]) > _MOST_PARAMETERS:
        raise ValueError(
            f"NUTS takes at most {_MOST_PARAMETERS:,} parameters, and this model has {count:,}. "
            "Use method='svi' with draws=1000."
        )
    search = told_apart(problem, find_modes(problem, starts))
    modes = weigh(problem, leading_runs(search), refine)
    settings, accept = (modes.alignment, warmup, max_tree_depth), np.float64(target_accept)

    def start(mode: Mode, rng: np.random.Generator, key: np.ndarray) -> HMCState:
        point = _starting_point(modes.alignment, mode.target, rng)
        return _start(*settings, mode.target, accept, point, key)

    def step(mode: Mode) -> Step:
        cost = 30 * mode.target.likelihood.cost(problem.program)
        return Step(_advance, settings, (mode.target, accept), cost, uneven=True)

    outcome = sampling.sample(problem, search, modes, start, step, chains, warmup, draws)
    stats = outcome.sample_stats
    followed, warnings = diagnose_trajectories(stats, max_tree_depth)
    assert outcome.draws is not None
    return replace(
        outcome,
        converged=outcome.converged and followed,
        sample_stats=stats | {"tree_depth": np.log2(stats["n_steps"]).astype(int) + 1},
        warnings=(*outcome.warnings, *warnings, *_coarse_rule(problem, outcome.draws, modes.level)),
    )


def _starting_point(alignment: Alignment, target: Target, rng: np.random.Generator) -> ParamInfo:
    """A draw from the normal approximation, pulled in while that flatters the posterior."""
    z = rng.standard_normal((1, target.whitening.shape[1]))
    highest = potentials(alignment, target, 0 * z)[0][0] + 2 * z.size
    for factor in 0.5 ** np.arange(21):
        (value,), (gradient,), _ = potentials(alignment, target, factor * z)
        if value < highest:
            break
    return ParamInfo(factor * z[0], value, gradient)


def _kernel(
    alignment: Alignment,
    warmup: int,
    depth: int,
    target: Target,
    accept: Array,
    point: ParamInfo,
    key: Array,
) -> tuple[HMCState, Any]:
    """NumPyro's sampler, built under `jit` so that the data are arguments and not constants."""
    initialise, transition = hmc(partial(potential, alignment, target), algo="NUTS")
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


@partial(interpreted, n_static=3)
def _start(*settings: Any) -> HMCState:
    """Without the random numbers in NumPyro's own first state, which no transition reads."""
    state, key = _kernel(*settings)[0], settings[-1]
    adaptation = state.adapt_state._replace(rng_key=key)
    return state._replace(energy=state.potential_energy, adapt_state=adaptation, rng_key=key)


def _advance(
    alignment: Alignment, warmup: int, depth: int, lane: tuple[HMCState, Array], data: tuple
) -> tuple[HMCState, dict[str, Any]]:
    (state, count), (target, accept) = lane, data
    point = ParamInfo(state.z, state.potential_energy, state.z_grad)
    _, transition = _kernel(alignment, warmup, depth, target, accept, point, state.rng_key)

    def record(before: HMCState, state: HMCState) -> dict[str, Any]:
        return {
            "params": params_at(alignment, state.z, target),
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": before.adapt_state.step_size,
        }

    return sampling.transitions(transition, record, state, count)


def _coarse_rule(problem: BaseProblem, samples: Params, level: int) -> list[str]:
    """Only the part of the quadrature error that varies between draws can distort them."""
    errors = [problem.quadrature_error(draw, level) for draw in unstack(flatten(samples), 12)]
    if np.std(errors) < 0.5:
        return []
    return [
        f"The quadrature error in the log-likelihood varies by {np.std(errors):.1f} between draws, "
        "enough to distort the posterior. Raise refine= by 1 or 2."
    ]
