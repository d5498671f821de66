"""Variational EM on Tipping's bound, accelerated, with Aitken's rule for stopping."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import marginal, tipping
from latentzoo.backend.chunks import Part, accumulate
from latentzoo.backend.coding import TINY, AnyArray, Params
from latentzoo.backend.kernel import BYTES_PER_CELL, Rows
from latentzoo.backend.parameters.sized import EFFECTS
from latentzoo.backend.placement import PLACEMENT, fetch, rounding
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.inference.optimize.ml import coarse_search, plain_search
from latentzoo.inference.optimize.objective import Objective
from latentzoo.inference.optimize.optimizer import Start
from latentzoo.inference.optimize.search import (
    Plan,
    Search,
    carried_over,
    default_starts,
    search,
    search_sample,
    unfinished,
)
from latentzoo.inference.optimize.squarem import AcceleratedEM, Iteration
from latentzoo.inference.problems.base import Outcome, Run
from latentzoo.inference.problems.rows import Padding, Problem
from latentzoo.inference.running.tables import for_each
from latentzoo.inference.running.threads import rows_in_float64
from latentzoo.inference.running.vectorised import Step
from latentzoo.inference.tuning.rows import LogisticTuning, Statistics

_SETTLING_STEPS = 3
_SLOW_RATE = 0.2


def fit_vem(
    problems: Sequence[Problem],
    *,
    starts: int | None = None,
    max_iter: int = 2000,
    tolerance: float = 0.01,
) -> list[Outcome]:
    def plan(problem: Problem) -> Plan:
        if problem.program.n_traits and not problem.has_bound:
            raise ValueError(
                "Method 'vem' maximises Tipping's bound, which holds only for binary 2PL items "
                "that are alike in all groups. Use method='ml', or 'svi', which then takes the "
                "likelihood."
            )
        return bound_search(problem, starts, max_iter, tolerance)

    def outcome(found: Search) -> Outcome:
        best, warnings = found.best, unfinished(found.best) + found.warnings
        return Outcome(best.params, best.converged, *found.record(), best.value, warnings=warnings)

    return for_each(outcome, search(for_each(plan, problems)))


def bound_search(problem: Any, starts: int | None, steps: int, tolerance: float) -> Plan:
    """Plan the start search on Tipping's bound, or on the likelihood if the model has no bound."""
    program, tuning = problem.program, problem.tuning
    if not problem.has_bound:
        return coarse_search(problem, starts, steps, min(tolerance, 1e-5))
    beyond_em = program.layout.n_known or program.shifting_covariates
    if beyond_em or not isinstance(tuning, LogisticTuning):
        return plain_search(problem, starts, steps, tolerance / 100)
    if (sample := search_sample(problem)) is not problem:
        # Use L-BFGS on all rows, since EM would store several copies of every row's moments.
        objective = Objective(tuning, problem.bound())
        on_all_rows = partial(carried_over, problem, objective, steps, tolerance)
        plan = bound_search(sample, starts, steps, tolerance).then(on_all_rows)
    else:
        cost = 10 * len(problem.rows.weights) * program.n_classes * program.layout.n_logits
        optimizer = VariationalEM(tuning, problem.rows, Padding(*problem.pad_to).rows)
        plan = Plan(problem, optimizer, starts, default_starts(tuning, cost), steps, tolerance)
    return plan.then(partial(_finish_in_float64, problem, steps, tolerance))


def _finish_in_float64(problem: Problem, steps: int, tolerance: float, found: Search) -> Search:
    """Finish the best run in float64, since in float32 EM's small gains are lost in rounding."""
    if not rounding() or not found.succeeded:
        return found
    with rows_in_float64():
        objective = Objective.of(problem, problem.bound())
        run = objective.maximize(found.best.params, steps, min(tolerance, 1e-4))
    return found.extended(found.optima()[0], run) if run.value > found.best.value else found


class VariationalEM(AcceleratedEM):
    """Variational EM on one state vector: the parameters, then each row's trait moments."""

    def __init__(self, tuning: LogisticTuning, rows: Rows, pad_to: int = 0) -> None:
        program, self._tuning = tuning.program, tuning
        self._chunks = marginal.chunked(program, marginal.Bound(), rows, pad_to)
        cells = self._chunks.weights.size * program.n_classes * program.layout.n_logits
        needs = 1e5 + 10 * cells, BYTES_PER_CELL * cells
        data = self._chunks, PLACEMENT.get().copy(tuning.constraints)
        super().__init__(Step(_step, (tuning.unconstrained,), data, *needs))

    def ascent(self, start: Start) -> Iteration:
        tuning, params = self._tuning.unconstrained, start.params
        head = _pack(tuning, params)
        state = np.append(head, fetch(_prior_moments(tuning.program, params, self._chunks)))
        for _ in range(_SETTLING_STEPS):
            _, updated = yield state
            state = np.append(head, updated[len(head) :])
        top = yield from self.accelerated(state, self._lengthen_jump, start)
        return Run(_unpack(tuning, top.point[: len(head)].copy())[0], *top[1:])

    def _lengthen_jump(self, jump: np.ndarray, once: np.ndarray, twice: np.ndarray) -> np.ndarray:
        """Lengthen SQUAREM's `jump` to a Newton step for parameters that EM moves slowly.

        SQUAREM takes one step length for all, which is far too short for a diverging intercept.
        """
        params = _unpack(self._tuning, twice)[0]
        known = jax.tree.map(np.ones_like, params) | self._tuning.em_rates(params)
        rates = np.concatenate([known[name] for name in sorted(params)], None)
        head, rates = slice(len(rates)), np.minimum(self.cycles * rates, 1)
        newton = np.clip((twice[head] - once[head]) / rates, -1, 1)
        longer = (rates < _SLOW_RATE) & (np.abs(newton) > np.abs(jump[head] - twice[head]))
        jump[head] = np.where(longer, twice[head] + newton, jump[head])
        return jump


def _pack(tuning: LogisticTuning, params: Params) -> AnyArray:
    """Concatenate the parameters, on unbounded scales and in the order of their names."""
    xp = params["weights"].__array_namespace__()
    logged = tuning.unbounded(params) | {"weights": xp.log(params["weights"])}
    return xp.concat([logged[name].ravel() for name in sorted(logged)])


def _unpack(tuning: LogisticTuning, state: AnyArray) -> tuple[Params, AnyArray]:
    """Invert `_pack`. Also return the rest of the state, which holds the rows' moments."""
    xp, params = state.__array_namespace__(), {}
    for name in sorted(tuning.program.names):
        shape = tuning.program.outline.parameters[name].shape
        size = int(np.prod(shape))
        params[name], state = state[:size].reshape(shape), state[size:]
    weights = xp.exp(xp.maximum(params["weights"] - params["weights"].max(), -40))
    return tuning.bounded(params) | {"weights": weights / weights.sum()}, state


@partial(jax.jit, static_argnums=0)
def _prior_moments(program: SizedProgram, params: Params, chunks: Rows) -> Array:
    model = partial(tipping.Logistic.of, program, params)
    return jax.vmap(lambda rows: tipping.prior_moments(model(rows)))(chunks)


def _step(tuning: LogisticTuning, state: Array, data: tuple[Rows, Any]) -> tuple[Array, Array]:
    (params, moments), (chunks, constraints) = _unpack(tuning, state), data
    n_chunks, n_rows = chunks.weights.shape
    moments = moments.reshape(n_chunks, tuning.program.n_classes, -1, n_rows)
    bound, params, moments = em_step(tuning, params, moments, chunks, constraints)
    return bound, jnp.concatenate([_pack(tuning, params), moments.ravel()])


def em_step(
    tuning: LogisticTuning,
    params: Params,
    moments: Float[Array, "chunk cls pair row"],
    rows: Rows,
    constraints: Any,
) -> tuple[Array, Params, Array]:
    """Make one cycle of variational EM. Return the bound, the new parameters and the new moments.

    The bound is that at `params`. Any `moments` give a valid bound, and the next one is no lower.
    """
    program = tuning.program
    place = tipping.pair_index(program.n_traits + 1)

    def statistics(params: Params, chunk: Rows, moments: Array) -> Part:
        model = tipping.Logistic.of(program, params, chunk)
        xi = tipping.best_xi(model.coefficients, moments)
        traits = tipping.posterior(model, xi)
        joint = model.log_weights + traits.log_evidence
        bounds = jax.nn.logsumexp(joint, axis=0)
        members = jnp.exp(joint - bounds)
        weighted = traits.moments * (chunk.weights * members)[:, None]
        linear = jnp.einsum("gtn,mn->gmt", weighted[:, : program.n_traits + 1], model.centred)
        quadratic = (model.answered * tipping.tangent(xi)[1]) @ weighted.mT
        by_block = None
        if program.layout.n_blocks:
            terms = weighted[:, place[[0, 0, -1], [0, -1, -1]]].sum(0).T
            by_block = jax.ops.segment_sum(terms, chunk.side["block"], program.layout.n_blocks)
        sums, of_classes = Statistics(linear, quadratic, weighted.sum(-1), by_block), None
        if EFFECTS in params:
            design = jnp.pad(chunk.side["covariates"], ((0, 0), (1, 0)), constant_values=1)
            excess = members - jnp.exp(model.log_weights)
            of_classes = chunk.weights * design.T @ design, chunk.weights * design.T @ excess.T
        return Part(bounds, (sums, of_classes), traits.moments)

    bound, (sums, of_classes), moments = accumulate(statistics, params, rows, moments)
    sums = sums._replace(quadratic=sums.quadratic[..., place], moments=sums.moments[..., place])
    updated, shift = tuning.maximize_bound(params, sums, constraints)
    sizes, moments = sums.moments[:, 0, 0], moments if shift is None else _shifted(moments, shift)
    if of_classes is None:
        return bound, updated | {"weights": jnp.maximum(sizes / sizes.sum(), TINY)}, moments
    # Böhning's (1992) step for a multinomial logistic regression, which cannot go downhill.
    step = 2 * jnp.linalg.solve(*of_classes)
    weights = jax.nn.softmax(jnp.log(params["weights"]) + step[0])
    regression = {"weights": jnp.maximum(weights, TINY), EFFECTS: params[EFFECTS] + step[1:]}
    return bound, updated | regression, moments


def _shifted(moments: Float[Array, "chunk cls pair row"], shift: Array) -> Array:
    """Return the moments of the traits plus their class's `shift`."""
    shift = jnp.pad(shift, ((0, 0), (1, 0)))[..., None]
    first, second = np.triu_indices(shift.shape[1])
    means = moments[:, :, : shift.shape[1]]
    moments = moments + shift[:, first] * (means + shift)[:, :, second]
    return moments + means[:, :, first] * shift[:, second]
