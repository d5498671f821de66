"""Variational EM on Tipping's bound, accelerated, with Aitken's rule for stopping."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.inference.climbing import Start
from latentzoo.inference.ml import after_em, search_coarsely
from latentzoo.inference.objective import Objective
from latentzoo.inference.problem import Outcome, Run
from latentzoo.inference.rows import Problem, Room
from latentzoo.inference.running.lanes import Step
from latentzoo.inference.search import (
    Search,
    carried_over,
    default_starts,
    search,
    search_sample,
    unfinished,
)
from latentzoo.inference.squarem import AcceleratedEM, Climb, accelerate
from latentzoo.models import marginal, tipping
from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Params
from latentzoo.models.kernel import Rows
from latentzoo.models.logistic import LogisticFamily
from latentzoo.models.placement import PLACEMENT, fetch

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

_SETTLING_STEPS = 3
_SLOW_RATE = 0.2


def fit_vem(
    problem: Problem, *, starts: int | None = None, max_iter: int = 2000, tolerance: float = 0.01
) -> Outcome:
    found = search_bound(problem, starts, max_iter, tolerance)
    best = found.best
    return Outcome(
        best.params, best.converged, *found.record(), best.value, warnings=unfinished(best)
    )


def search_bound(problem: Problem, starts: int | None, steps: int, tolerance: float) -> Search:
    """The start search on the bound, which without traits is the likelihood itself."""
    family = problem.family
    if family.n_traits == 0:
        return search_coarsely(problem, starts, steps, min(tolerance, 1e-5))[0]
    assert isinstance(family, LogisticFamily)
    if (sample := search_sample(problem)) is not problem:
        # EM would have to keep every row's moments, several times over.
        found = search_bound(sample, starts, steps, tolerance)
        found = carried_over(found, problem, Objective(family, problem.bound()), steps, tolerance)
        return after_em(found, problem, steps, tolerance)
    cost = 10 * len(problem.rows.weights) * family.n_classes * family.coding.n_logits
    climber = VariationalEM(family, problem.rows, Room(*problem.room).rows)
    found = search(problem, climber, starts or default_starts(family, cost), steps, tolerance)
    return after_em(found, problem, steps, tolerance)


class VariationalEM(AcceleratedEM):
    """The EM map on one flat state: the parameters, then every row's moments."""

    def __init__(self, family: LogisticFamily, rows: Rows, room: int = 0) -> None:
        self._family, self._chunks = family, marginal.chunked(family, marginal.Bound(), rows, room)
        widest, example = family.widest, _example(family)
        assert isinstance(widest, LogisticFamily)
        self._widest = widest
        self._shapes = tuple((name, values.shape) for name, values in sorted(example.items()))
        cost = 1e5 + 10 * self._chunks.weights.size * family.n_classes * family.coding.n_logits
        data = self._chunks, PLACEMENT.get().copy(family.constraints)
        super().__init__(Step(_step, (widest, self._shapes), data, cost))

    def ascent(self, start: Start) -> Climb:
        family, params = self._widest, start.params
        head = _pack(family, params)
        state = np.append(head, fetch(_prior_moments(family, params, self._chunks.features)))
        for _ in range(_SETTLING_STEPS):
            _, updated = yield state
            state = np.append(head, updated[len(head) :])
        top = yield from accelerate(state, self._hurry, start.steps, start.tolerance)
        return Run(_unpack(family, self._shapes, top.point[: len(head)].copy())[0], *top[1:])

    def _hurry(self, jump: np.ndarray, once: np.ndarray, twice: np.ndarray) -> np.ndarray:
        """Lengthen the jump to a Newton step for parameters that are known to crawl.

        SQUAREM has one length for all, far too short for an intercept on its way to infinity.
        """
        shapes = self._shapes
        known = self._family.em_rates(_unpack(self._family, shapes, twice)[0])
        rates = np.concatenate([known.get(name, np.ones(shape)) for name, shape in shapes], None)
        head = slice(len(rates))
        newton = np.clip((twice[head] - once[head]) / rates, -1, 1)
        longer = (rates < _SLOW_RATE) & (np.abs(newton) > np.abs(jump[head] - twice[head]))
        jump[head] = np.where(longer, twice[head] + newton, jump[head])
        return jump


def _example(family: LogisticFamily) -> Params:
    coding = family.coding
    shares = np.full((family.n_classes, len(coding.item_of)), 0.5)
    axes = np.zeros((coding.n_logits, family.n_traits))
    return family.initial(np.random.default_rng(0), shares, axes)


def _pack(family: LogisticFamily, params: Params) -> AnyArray:
    xp = params["weights"].__array_namespace__()
    logged = family.unbounded(params) | {"weights": xp.log(params["weights"])}
    return xp.concat([logged[name].ravel() for name in sorted(logged)])


def _unpack(family: LogisticFamily, shapes: Shapes, state: AnyArray) -> tuple[Params, AnyArray]:
    xp, params = state.__array_namespace__(), {}
    for name, shape in shapes:
        size = int(np.prod(shape))
        params[name], state = state[:size].reshape(shape), state[size:]
    weights = xp.exp(xp.maximum(params["weights"] - params["weights"].max(), -40))
    return family.bounded(params) | {"weights": weights / weights.sum()}, state


@partial(jax.jit, static_argnums=0)
def _prior_moments(family: LogisticFamily, params: Params, features: Array) -> Array:
    return jax.vmap(partial(tipping.prior_moments, family, params))(features)


def _step(
    family: LogisticFamily, shapes: Shapes, state: Array, data: tuple[Rows, Any]
) -> tuple[Array, Array]:
    (params, moments), (chunks, constraints) = _unpack(family, shapes, state), data
    n_chunks, n_rows = chunks.weights.shape
    moments = moments.reshape(n_chunks, family.n_classes, -1, n_rows)
    bound, params, moments = tipping.em_step(family, params, moments, chunks, constraints)
    return bound, jnp.concatenate([_pack(family, params), moments.ravel()])
