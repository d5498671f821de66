"""A normal approximation to each row's standardised traits, given its class and answers.

This is Laplace's approximation, but binary logistic items are smoothed first. At the mode, a steep
item's log-likelihood is flat or sharply curved, and neither reflects the posterior's spread.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import linalg
from latentzoo.backend.adaptive import log_conditional
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.linalg import Matrices, Vectors
from latentzoo.backend.reading.reader import SizedProgram, TraitPrior

Local = Callable[[Vectors], tuple[Float[Array, "cls row"], Vectors, Matrices]]
"""At one point for each class and row: a log-density, its gradient, and minus its Hessian."""


def approximate(program: SizedProgram, params: Params, rows: Rows) -> TraitPrior:
    """Return the normal's mean and Cholesky factor, differentiable only in `params`."""
    return at_mode(partial(_local, program), params, rows)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_mode(local_of: Callable[..., Any], params: Params, data: Any) -> TraitPrior:
    """Approximate any log-density. `local_of(params, data)` gives its `Local` and a start."""
    return _find_mode(*local_of(params, data))


@at_mode.defjvp
def _at_mode_jvp(local_of: Callable[..., Any], point: Any, tangents: Any) -> tuple[Any, Any]:
    """Differentiate the mode by the implicit function theorem: the gradient there stays 0."""
    params, data = point
    mode, factors = found = at_mode(local_of, params, data)
    _, along = jax.linearize(lambda at, x: local_of(at, data)[0](x)[1:], params, mode)
    pull, _ = along(tangents[0], jnp.zeros_like(mode))
    shift = linalg.apply(factors, linalg.apply(factors.swapaxes(1, 2), pull))
    # The Cholesky factor L of the inverse of H moves by -L times a triangle of L' dH L.
    change = linalg.congruent(along(tangents[0], shift)[1], factors)
    triangle = np.tri(mode.shape[1]) - np.eye(mode.shape[1]) / 2
    return found, TraitPrior(shift, -linalg.multiply(factors, change * triangle[..., None]))


def _local(program: SizedProgram, params: Params, rows: Rows) -> tuple[Local, Vectors]:
    """Return the log-posterior as a `Local`, and a starting point for the search for its mode."""
    origin = jnp.zeros((program.n_classes, program.n_traits, len(rows.weights)))
    if program.is_logistic:
        local, typical = _logistic_local(program, params, rows)
        # A first step with a typical row's curvature halves the Newton steps, which overshoot.
        return local, linalg.apply(typical, local(origin)[1])

    def conditional(traits: Vectors) -> Array:
        located = program.locate(params, traits.mT[:, :, None], rows.side)
        return log_conditional(program, params, located, rows)[..., 0]

    return partial(by_autodiff, conditional), origin


def by_autodiff(conditional: Callable[[Vectors], Array], traits: Vectors) -> Any:
    """Evaluate the `Local` of standard normal traits, whose log-likelihood is `conditional`."""

    def density(traits: Vectors) -> tuple[Array, Array]:
        each = conditional(traits) - 0.5 * (traits**2).sum(1)
        return each.sum(), each

    gradient, along, value = jax.linearize(jax.grad(density, has_aux=True), traits, has_aux=True)
    identity = jnp.eye(traits.shape[1])
    columns = jax.vmap(lambda axis: along(jnp.broadcast_to(axis[:, None], traits.shape)), 0, 1)
    curvature = -columns(identity)
    # Where the density is not log-concave, the prior's curvature stands in.
    concave = jnp.isfinite(linalg.invert(jax.lax.stop_gradient(curvature))[1])
    return value, gradient, jnp.where(concave[:, None, None], curvature, identity[..., None])


def _logistic_local(program: SizedProgram, params: Params, rows: Rows) -> tuple[Local, Matrices]:
    """Return the traits' log-posterior in closed form, and a typical row's posterior covariance.

    Each item's log-probability is averaged over that covariance, by the probit approximation.
    """
    coefficients, prior = program.coefficients(params), program.trait_prior(params, rows.side)
    chosen, answered = program.tabulated.split(rows.features.astype(coefficients.dtype))
    intercepts, slopes = coefficients[..., :1], coefficients[..., 1:]
    factors, identity = None, jnp.eye(program.n_traits)[None, ..., None]
    if prior is not None:
        intercepts, factors = intercepts + slopes @ prior.means, prior.factors
        if factors.shape[-1] == 1:
            slopes, factors = slopes @ factors[..., 0], None
    pairs = jax.lax.collapse(linalg.outer(slopes.mT), 1, 3)

    def precision(information: Float[Array, "cls item row"]) -> Matrices:
        total = (pairs @ information).reshape(len(pairs), *identity.shape[1:3], -1)
        return identity + (total if factors is None else linalg.congruent(total, factors))

    def stretch(covariances: Matrices) -> Float[Array, "cls item row"]:
        if factors is not None:
            covariances = linalg.congruent(covariances, factors.swapaxes(1, 2))
        return jnp.sqrt(1 + np.pi / 8 * pairs.mT @ jax.lax.collapse(covariances, 1, 3))

    typical, _ = linalg.invert(precision(0.25 / stretch(identity)))
    scales = stretch(typical)

    def local(traits: Vectors) -> tuple[Array, Array, Array]:
        located = traits if factors is None else linalg.apply(factors, traits)
        logits = (intercepts + slopes @ located) * (1 / scales)
        probs = jax.nn.sigmoid(logits)
        softplus = jnp.maximum(logits, 0) - jnp.log(jnp.maximum(probs, 1 - probs))
        value = (scales * (chosen.T * logits - answered.T * softplus)).sum(1)
        gradient = slopes.mT @ (chosen.T - answered.T * probs)
        if factors is not None:
            gradient = linalg.apply(factors.swapaxes(1, 2), gradient)
        curvature = precision(answered.T * probs * (1 - probs) * (1 / scales))
        return value - 0.5 * (traits**2).sum(1), gradient - traits, curvature

    return local, typical


def _find_mode(local: Local, start: Vectors) -> TraitPrior:
    """Find each row's mode by Newton's method, halving its step until that goes uphill.

    It converges quadratically, so the error is about the square of the last step taken.
    """
    precision = float(jnp.finfo(start.dtype).eps)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, traits, value, step, _ = state
        trial = traits + step
        trial_value, gradient, curvature = local(trial)
        trial_step = linalg.apply(linalg.invert(curvature)[0], gradient)
        better = trial_value > value - 1e3 * precision * jnp.abs(value)
        return (
            count + 1,
            (count == 0) | ((count < 60) & (jnp.abs(step).max() > precision**0.25)),
            jnp.where(better[:, None], trial, traits),
            jnp.where(better, trial_value, value),
            jnp.where(better[:, None], trial_step, step / 2),
            curvature,
        )

    lowest = jnp.full_like(start[:, 0], -jnp.inf)
    state: tuple[Any, ...] = 0, True, start, lowest, 0 * start, linalg.outer(start)
    _, _, mode, _, _, curvature = jax.lax.while_loop(lambda state: state[1], advance, state)
    return TraitPrior(mode, linalg.inverse_cholesky(curvature))
