"""Variational EM on Tipping's bound, accelerated, with Aitken's rule for stopping."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.inference.ml import search_coarsely
from latentzoo.inference.problem import Outcome, Run
from latentzoo.inference.rows import Problem
from latentzoo.inference.search import Search, default_starts, search, unfinished
from latentzoo.inference.squarem import accelerate, until_settled
from latentzoo.models import marginal, tipping
from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Params
from latentzoo.models.kernel import Rows
from latentzoo.models.logistic import LogisticFamily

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
    cost = 10 * len(problem.rows.weights) * family.n_classes * family.coding.n_logits
    climb = VariationalEM(family, problem.rows).climb
    return search(problem, climb, starts or default_starts(family, cost), steps, tolerance)


class VariationalEM:
    """The EM map on one flat state: the parameters, then every row's moments."""

    def __init__(self, family: LogisticFamily, rows: Rows) -> None:
        self._family, self._chunks = family, marginal.chunked(family, marginal.Bound(), rows)

    def climb(self, params: Params, steps: int, tolerance: float) -> Run:
        return until_settled(self.iterates(params), steps, tolerance)

    def iterates(self, params: Params) -> Iterator[Run]:
        """The endless sequence of estimates, whose bounds never fall."""
        shapes = tuple((name, values.shape) for name, values in sorted(params.items()))
        family, constraints = self._family.widest, jax.device_put(self._family.constraints)
        assert isinstance(family, LogisticFamily)
        head, moments = _pack(family, params), _prior_moments(family, params, self._chunks.features)

        def step(state: np.ndarray) -> tuple[float, np.ndarray]:
            bound, updated = _step(family, shapes, state, self._chunks, constraints)
            return float(bound), np.asarray(updated)

        state = np.append(head, moments)
        for _ in range(_SETTLING_STEPS):
            state = np.append(head, step(state)[1][len(head) :])
        for bound, reached, steps in accelerate(step, state, partial(self._hurry, shapes)):
            yield Run(_unpack(family, shapes, reached[: len(head)].copy())[0], bound, steps, False)

    def _hurry(
        self, shapes: Shapes, jump: np.ndarray, once: np.ndarray, twice: np.ndarray
    ) -> np.ndarray:
        """Lengthen the jump to a Newton step for parameters that are known to crawl.

        SQUAREM has one length for all, far too short for an intercept on its way to infinity.
        """
        known = self._family.em_rates(_unpack(self._family, shapes, twice)[0])
        rates = np.concatenate([known.get(name, np.ones(shape)) for name, shape in shapes], None)
        head = slice(len(rates))
        newton = np.clip((twice[head] - once[head]) / rates, -1, 1)
        longer = (rates < _SLOW_RATE) & (np.abs(newton) > np.abs(jump[head] - twice[head]))
        jump[head] = np.where(longer, twice[head] + newton, jump[head])
        return jump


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


@partial(jax.jit, static_argnums=(0, 1))
def _step(
    family: LogisticFamily, shapes: Shapes, state: Array, chunks: Rows, constraints: Any
) -> tuple[Array, Array]:
    params, moments = _unpack(family, shapes, state)
    n_chunks, n_rows = chunks.weights.shape
    moments = moments.reshape(n_chunks, family.n_classes, -1, n_rows)
    bound, params, moments = tipping.em_step(family, params, moments, chunks, constraints)
    return bound, jnp.concatenate([_pack(family, params), moments.ravel()])
