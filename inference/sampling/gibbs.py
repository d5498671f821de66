"""Metropolis-within-Gibbs for MFAMD: a state, an `init` and a `sweep`, and their NumPyro kernel."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key
from scipy.special import ndtri

from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import BYTES_PER_CELL, round_length
from latentzoo.backend.placement import PLACEMENT, fetch, in_float32, is_narrow, with_full_products
from latentzoo.data.responses import as_responses
from latentzoo.inference.optimize.search import Search
from latentzoo.inference.problems.base import Outcome, Run
from latentzoo.inference.problems.rows import Problem
from latentzoo.inference.running.tables import for_each
from latentzoo.inference.running.threads import in_float64
from latentzoo.inference.running.vectorised import Step
from latentzoo.inference.sampling import chains as sampling
from latentzoo.inference.sampling import collapsed, conditionals
from latentzoo.inference.sampling.collapsed import Collapsed
from latentzoo.inference.sampling.conditionals import Chain, Data, Sizes
from latentzoo.inference.sampling.dynamics import FIRST_STEP, LONGEST_STEP
from latentzoo.inference.sampling.modes import Mode, Modes, leading_runs, mode_search, weigh
from latentzoo.inference.tuning.mfamd import MFAMDTuning
from latentzoo.models.mfamd import MFAMD

_MOST_CELLS = 10**8
_SETTLING_SWEEPS = 30
_TARGET_ACCEPTANCE = 0.3
_TARGET_HMC_ACCEPTANCE = 0.8
_MOST_ROUNDING = 0.1  # the most rounding error in a log-likelihood that the collapsed move allows

_MOVES = (
    conditionals.draw_responses,
    conditionals.rescale_items,
    conditionals.draw_classes_and_traits,
    conditionals.draw_weights,
    conditionals.draw_coefficients,
    conditionals.draw_noise,
    conditionals.shift_traits,
    conditionals.rescale_traits,
)


class State(NamedTuple):
    params: Params
    rows: tuple[Array, Array, Array]  # the classes, traits and responses of a `Chain`
    steps: Float[Array, " graded"]  # the step sizes of the threshold proposals
    acceptance_rate: Array  # of the threshold proposals, in the last sweep
    hmc_step: Array  # the step size of the collapsed move
    hmc_acceptance_rate: Array
    sweeps: Array
    warmup: Array
    rng_key: Array


class GibbsKernel(MCMCKernel):
    """The sampler of `method="gibbs"`, for your own `numpyro.infer.MCMC`.

    Chains begin at the highest mode, and may be vectorised. The draws are the parameters of
    `fit.params`, neither relabelled nor rotated, in JAX's current precision.

    Args:
        model: An `MFAMD`.
        data: `Responses`, or any table that they accept.

    Example:
        >>> mcmc = MCMC(lz.GibbsKernel(lz.MFAMD(2, 1), votes), num_warmup=200, num_samples=500)
    """

    sample_field = "params"
    default_fields = ("params",)

    def __init__(self, model: MFAMD, data: Any) -> None:
        if not isinstance(model, MFAMD):
            raise TypeError(f"This Gibbs sampler is for lz.MFAMD(...), not {model!r}.")
        responses = as_responses(data)
        self._program = model._checked(responses)
        problem = _checked(Problem(MFAMDTuning(self._program), responses._patterns))
        self._sizes, self._data = _augmented(problem)
        best = in_float64(lambda: mode_search(problem, None).run())().best
        _, moves = in_float64(_prepare_modes)(problem, {0: best})
        self._mode, self._log_posterior = best.params, best.value
        self._collapsed = jax.tree.map(fetch, moves.get(0))
        self._responses = responses

    @cached_property
    def model(self) -> Callable[[], None]:
        """The `numpyro_model` of the same posterior, which `az.from_numpyro` asks for."""
        return self._program.model.numpyro_model(self._responses)

    @with_full_products
    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> State:
        def one(params: Params | None, key: Array) -> State:
            params = self._mode if params is None else self._program.recover(params)
            return init(self._sizes, self._data, params, num_warmup, key)

        return (one if is_prng_key(rng_key) else jax.vmap(one))(init_params, rng_key)

    @with_full_products
    def sample(self, state: State, model_args: Any, model_kwargs: Any) -> State:
        rounding = abs(self._log_posterior) * jnp.finfo(state.hmc_step.dtype).eps
        precise = rounding < _MOST_ROUNDING
        once = partial(sweep, self._sizes, self._collapsed if precise else None, self._data)
        return (jax.vmap(once) if state.sweeps.ndim else once)(state)

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Params], Params]:
        return lambda params: {k: v for k, v in self._program.report(params).items() if v.size}


def fit_gibbs(
    problems: Sequence[Problem],
    *,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 2000,
    thin: int = 1,
    starts: int | None = None,
) -> list[Outcome]:
    schedule = sampling.Schedule(chains, warmup, draws)

    def of_table(problem: Problem, search: Search) -> sampling.Prepared:
        model, data = _augmented(problem)
        data = _placed(data, bool(problem.pad_to))
        modes, moves = _prepare_modes(problem, leading_runs(search))

        def start(mode: Mode, _: np.random.Generator, key: np.ndarray) -> State:
            return init(model, data, mode.params, warmup * thin, key)

        def step(mode: Mode) -> Step:
            fixed = moves.get(mode.optimum), data, np.int32(thin)
            memory = BYTES_PER_CELL * data.codes.size * model.n_classes
            return Step(_advance, (model,), fixed, _cost(problem), memory, uneven=True)

        return sampling.Prepared(
            modes, sampling.separate_chains(problem, modes, schedule, start, step)
        )

    return sampling.sample(for_each(_checked, problems), starts, schedule, of_table)


def _in_precision(function: Callable[..., State]) -> Callable[..., State]:
    """Make `function(model, data, ...)` work in float32 if the data are held in that."""

    @wraps(function)
    def wrapped(model: Sizes, data: Data, *others: Any) -> State:
        sized = partial(function, model)
        return (in_float32(sized) if is_narrow(data.values) else sized)(data, *others)

    return wrapped


@partial(jax.jit, static_argnums=0)
@_in_precision
def init(model: Sizes, data: Data, params: Params, warmup: int, key: Array) -> State:
    """Return a chain's first state. The rows' latent variables first settle under `params`, since
    arbitrary ones would pull the parameters away from there."""

    def settle(chain: Chain, keys: Array) -> tuple[Chain, None]:
        chain = conditionals.draw_responses(keys[0], model, data, chain)
        return conditionals.draw_classes_and_traits(keys[1], model, data, chain), None

    n_rows, (key, settling) = data.codes.shape[1], jax.random.split(key)
    classes, traits = jnp.zeros(n_rows, int), jnp.zeros((model.n_traits, n_rows))
    blank = Chain(params, classes, traits, jnp.zeros(data.codes.shape))
    keys = jax.random.split(settling, (_SETTLING_SWEEPS, 2))
    chain, _ = jax.lax.scan(settle, blank, keys)
    steps = jnp.asarray(2.4 / np.sqrt(model.latents.sizes[model.latents.graded] - 1))
    of_hmc = FIRST_STEP * jnp.ones(()), jnp.zeros(())
    counts = jnp.zeros((), int), jnp.asarray(warmup)
    return State(params, chain[1:], steps, jnp.ones(()), *of_hmc, *counts, key)


def sweep(model: Sizes, prepared: Collapsed | None, data: Data, state: State) -> State:
    """Make the collapsed move, if one is `prepared`, and then draw from the full conditionals."""
    if prepared is not None:
        (key, move_key), chain = jax.random.split(state.rng_key), Chain(state.params, *state.rows)
        chain, rate = collapsed.move(move_key, prepared, data, chain, state.hmc_step)
        step = _tuned(state, state.hmc_step, rate - _TARGET_HMC_ACCEPTANCE)
        state = state._replace(
            params=chain.params,
            rows=chain[1:],
            hmc_step=jnp.minimum(step, LONGEST_STEP),
            hmc_acceptance_rate=rate,
            rng_key=key,
        )
    return _conditional_moves(model, data, state)


@_in_precision
def _conditional_moves(model: Sizes, data: Data, state: State) -> State:
    key, threshold_key, *keys = jax.random.split(state.rng_key, 2 + len(_MOVES))
    chain = Chain(state.params, *state.rows)
    if len(state.steps):
        chain, rates = conditionals.move_thresholds(threshold_key, model, data, chain, state.steps)
        steps = _tuned(state, state.steps, rates - _TARGET_ACCEPTANCE)
        state = state._replace(steps=steps, acceptance_rate=rates.mean())
    for move, move_key in zip(_MOVES, keys, strict=True):
        chain = move(move_key, model, data, chain)
    return state._replace(params=chain.params, rows=chain[1:], sweeps=state.sweeps + 1, rng_key=key)


def _tuned(state: State, steps: Array, excess: Array) -> Array:
    """Adapt step sizes during warm-up, by the `excess` of the acceptance rate over its target."""
    gain = jnp.where(state.sweeps < state.warmup, (state.sweeps + 5.0) ** -0.6, 0)
    return steps * jnp.exp(gain * excess)


def prepare(model: Sizes, codes: np.ndarray) -> Data:
    """Convert (row, item) codes to `Data`, whose arrays are (latent response, row)."""
    layout, latents = model.latents.layout, model.latents
    answered = layout.answered(codes)[:, latents.item_of]
    levels = np.where(answered & (latents.sizes > 1), codes[:, latents.item_of], 0).astype(np.int32)
    values = np.nan_to_num(layout.encode(codes)[:, layout.continuous] * 1.0)
    n_cuts = latents.sizes[latents.graded].max(initial=2) - 1
    proposal = np.zeros((len(latents.graded), n_cuts, n_cuts))
    for root, at in zip(proposal, latents.graded, strict=True):
        size = latents.sizes[at]
        counts = np.bincount(levels[answered[:, at], at], minlength=size)
        root[: size - 1, : size - 1] = _threshold_root(counts)
    arrays = map(np.ascontiguousarray, (levels.T, values.T, answered.T, proposal))
    return Data._make([*arrays, None])


def _threshold_root(counts: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of the covariance of probit thresholds, from the levels' counts.

    The two thresholds around a rare level can only move together, which independent proposals miss.
    """
    shares = (counts + 1) / (counts + 1).sum()
    below = shares.cumsum()[:-1]
    density = np.exp(-(ndtri(below) ** 2) / 2) / np.sqrt(2 * np.pi)
    covariance = np.minimum.outer(below, below) - np.outer(below, below)
    return np.linalg.cholesky(covariance / (counts + 1).sum()) / density[:, None]


def check_conjugate(problem: Problem) -> None:
    """Refuse priors, constraints and weights that no Gibbs sampler of ours allows."""
    weights, priors = problem.weights, type(problem.program.model._hyperparameters).__name__
    if problem.program.replaced:
        raise ValueError(
            f"The Gibbs sampler needs its conjugate priors, so it takes only lz.{priors}(...). "
            "For other distributions use method='hmc'."
        )
    if problem.program.is_constrained:
        raise ValueError("The Gibbs sampler takes no constraints or groups. Use 'hmc'.")
    if not np.allclose(weights, weights.round(), rtol=0, atol=1e-9):
        raise ValueError(
            "Method 'gibbs' draws latent variables for each respondent, so it cannot take "
            "fractional or survey weights. Use method='hmc' or 'ml', which can."
        )


def _checked(problem: Problem) -> Problem:
    """Return the problem, or refuse it if it has anything that the conditionals do not allow."""
    check_conjugate(problem)
    model, weights = Sizes.of(problem.program), problem.weights
    if problem.program.layout.n_known or problem.program.layout.trait_covariates:
        raise ValueError(
            "MFAMD's Gibbs sampler takes no known classes and no trait_covariates. Use 'hmc'."
        )
    if weights.sum() * len(model.latents) > _MOST_CELLS:
        raise ValueError(
            f"Method 'gibbs' would draw {len(model.latents)} latent responses for each of "
            f"{weights.sum():,.0f} respondents, beyond its limit of {_MOST_CELLS:,} in all. Use "
            "method='hmc' or 'ml', which work on the distinct rows."
        )
    return problem


def _augmented(problem: Problem) -> tuple[Sizes, Data]:
    """Return the sampler's sizes and data. Each respondent has latent variables of their own, so a
    frequency becomes that many rows."""
    model, rows = Sizes.of(problem.program), _respondents(problem)
    data, side = prepare(model, problem.patterns.codes[rows]), problem.by_row.side
    return model, data._replace(covariates=side["covariates"][rows].T) if side else data


def _respondents(problem: Problem) -> np.ndarray:
    """Return the index of each respondent's distinct row."""
    return np.repeat(np.arange(len(problem.weights)), problem.weights.round().astype(int))


def _cost(problem: Problem) -> float:
    """Return about how many nanoseconds the full conditionals take."""
    model = Sizes.of(problem.program)
    return 200 * problem.weights.sum() * len(model.latents) * model.n_classes


def _prepare_modes(problem: Problem, runs: dict[int, Run]) -> tuple[Modes, dict[int, Collapsed]]:
    """Return the modes to sample, and any affordable collapsed moves by their optima's numbers."""
    affordable = collapsed.is_affordable(problem, _cost(problem))
    modes = weigh(problem, runs, whitened=affordable)
    if not (affordable and collapsed.is_affordable(problem, _cost(problem), modes.level)):
        return modes, {}
    return modes, collapsed.prepare(problem, modes, _respondents(problem))


def _placed(data: Data, in_a_batch: bool) -> Data:
    """Put the data on the devices, padded with rows that have no answers and so take no part."""
    placement, n_rows = PLACEMENT.get(), data.codes.shape[1]
    length = round_length(n_rows) if in_a_batch else n_rows
    length += -length % placement.parts
    pad = partial(np.pad, pad_width=[(0, 0), (0, length - n_rows)])
    *rows, covariates = placement.place(jax.tree.map(pad, [*data[:3], data.covariates]), axis=1)
    return Data._make([*rows, placement.copy(data.proposal), covariates])


def _advance(
    model: Sizes, chain: tuple[State, Array], fixed: tuple[Collapsed | None, Data, Array]
) -> tuple[State, dict[str, Any]]:
    (state, count), (prepared, data, thin) = chain, fixed

    def move(state: State) -> State:
        return jax.lax.fori_loop(0, thin, lambda _, now: sweep(model, prepared, data, now), state)

    def record(_: State, state: State) -> dict[str, Any]:
        of_hmc = {} if prepared is None else {"hmc_acceptance_rate": state.hmc_acceptance_rate}
        return {"params": state.params, "acceptance_rate": state.acceptance_rate} | of_hmc

    return sampling.transitions(move, record, state, count)
