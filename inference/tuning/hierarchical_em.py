"""Vermunt's EM step.

The M-step is in closed form for plain probabilities and for the covariances. Whatever has a linear
predictor takes one Newton step on the complete-data likelihood. That is exact for normal means. For
logits and log rates it cannot go downhill if it changes no log odds by more than 1.79, since the
curvature grows at most exponentially with that change.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import recursion
from latentzoo.backend.chunks import Part, accumulate
from latentzoo.backend.coding import TINY, Params
from latentzoo.backend.panel import Chunk
from latentzoo.backend.parameters.regression import Regression
from latentzoo.inference.tuning.hierarchical import HierarchicalTuning
from latentzoo.inference.tuning.hierarchical_design import (
    Design,
    Units,
    design_matrix,
    multinomial_information,
    n_columns,
    shifted,
    units,
)
from latentzoo.models.hierarchical import state_covariances

_LONGEST_STEP = 1.5


@jax.tree_util.register_pytree_node_class
class Newton:
    """The gradient and the information of some `Units`, in the coefficients of a design."""

    def __init__(self, layout: tuple, gradient: Array, information: Array) -> None:
        self._layout, self._gradient, self._information = layout, gradient, information

    @classmethod
    def of(cls, design: Design, residuals: Array, units: Units) -> "Newton":
        cells = None if units.cells is None else tuple(map(tuple, units.cells))
        return cls(
            (tuple(map(tuple, units.terms)), cells),
            jnp.einsum("bgd,bgup->udp", design, residuals[..., units.terms]),
            jnp.einsum("bgd,bge,bgupq->udpeq", design, design, units.information),
        )

    @property
    def terms(self) -> np.ndarray:
        return np.array(self._layout[0])

    def step(self, active: np.ndarray, rounding: float) -> Float[Array, "unit column place"]:
        """For the (column, term) coefficients that are `active`. A ridge settles redundant ones."""
        mask = active[:, self.terms].swapaxes(0, 1).reshape(len(self.terms), -1)
        information = self._information.reshape(*mask.shape, -1) * mask[:, None] * mask[..., None]
        ridge = max(1e-9, 100 * rounding) * jnp.linalg.diagonal(information) + 1e-9
        factors = jnp.linalg.cholesky(information + ridge[..., None] * np.eye(mask.shape[1]))
        gradient = (self._gradient.reshape(mask.shape) * mask)[..., None]
        return jax.scipy.linalg.cho_solve((factors, True), gradient).reshape(self._gradient.shape)

    def reach(self, design: Design, step: Array) -> Float[Array, " unit"]:
        """The most that `step` changes any log odds."""
        if self._layout[1] is None:
            return jnp.zeros(len(step))
        changes = jnp.einsum("bgd,udp,cp->bguc", design, step, np.array(self._layout[1]))
        return jnp.ptp(changes, -1).max((0, 1))

    def tree_flatten(self) -> tuple[tuple[Array, Array], tuple]:
        return (self._gradient, self._information), self._layout

    @classmethod
    def tree_unflatten(cls, layout: tuple, leaves: tuple[Array, Array]) -> "Newton":
        return cls(layout, *leaves)


def em_step(
    tuning: HierarchicalTuning, params: Params, chunks: Chunk
) -> tuple[Array, Float[Array, " state"], Params]:
    """The log-likelihood and each state's number of rows at `params`, and better parameters."""
    value, (sizes, sums), weights = accumulate(partial(_expect, tuning), params, chunks)
    updated, rounding = dict(params), float(jnp.finfo(chunks.weights.dtype).eps)

    def newton(name: str, active: np.ndarray) -> Array:
        steps = [system.step(active, rounding) for system in sums[name]]

        def reach(steps: list[Array], chunk: Chunk) -> Part:
            design, both = _designs(tuning, chunk)[name], zip(sums[name], steps, strict=True)
            return Part(stacked=[system.reach(design, step) for system, step in both])

        total, reaches = jnp.zeros(active.shape), accumulate(reach, steps, chunks).stacked
        for system, step, far in zip(sums[name], steps, reaches, strict=True):
            step *= (_LONGEST_STEP / jnp.maximum(far.max(0), _LONGEST_STEP))[:, None, None]
            total = total.at[:, system.terms].set(step.swapaxes(0, 1))
        return total

    for name, regression in tuning.memberships.items():
        if regression.dims:
            step = newton(name, np.ones((n_columns(regression), regression.n_terms), bool))
            logits, effects = shifted(regression, jnp.log(params[name]), params, step)
            updated |= effects | {name: jax.nn.softmax(logits).reshape(params[name].shape)}
        else:
            counts = sums[name].reshape(params[name].shape) + TINY
            updated[name] = counts / counts.sum(-1, keepdims=True)

    regression = tuning.regressions[2]
    n_terms = len(tuning.terms)
    pairs = tuning.program.layout.pairs
    constant = np.arange(n_columns(regression) + 1) == n_columns(regression)
    association = np.arange(n_terms + len(pairs)) >= n_terms
    step = newton("intercepts", constant[:, None] == association)
    intercepts, effects = shifted(regression, params["intercepts"], params, step[:-1, :n_terms])
    updated |= effects | {"intercepts": intercepts}
    if pairs:
        updated["associations"] = params["associations"] + step[-1, n_terms:]
    if tuning.covariance is not None:
        scatters = _scatters(tuning, updated, chunks, weights, sizes)
        updated |= tuning.covariance.maximize(params, scatters, sizes)
    return value, sizes, updated


def _expect(tuning: HierarchicalTuning, params: Params, chunk: Chunk) -> Part:
    """A chunk's sums for the M-step, and its rows' weights in each state."""
    program, (on_classes, on_states, _) = tuning.program, tuning.regressions
    # With a copy of the intercepts for each group of rows, their gradient is the residuals.
    names = params.keys() & {"intercepts", "associations"}
    copies = {n: jnp.broadcast_to(params[n], (len(chunk.cases), *params[n].shape)) for n in names}
    logs, pull_back = jax.vjp(partial(recursion.densities, program, params, chunk), copies)
    found, designs = recursion.posterior(program, params, chunk, logs), _designs(tuning, chunk)
    weights = found.states * chunk.row_weights
    (gradient,) = pull_back(weights)
    residuals = gradient["intercepts"]
    if "associations" in gradient:  # all states share them, so the first takes the whole
        whole = gradient["associations"][:, None] * (np.arange(program.n_states) == 0)[:, None]
        residuals = jnp.concatenate([residuals, whole], axis=-1)
    own = units(tuning, params, chunk, weights)
    sums = {
        "intercepts": [Newton.of(designs["intercepts"], residuals, unit) for unit in own],
        "weights": _membership_sums(
            on_classes,
            designs["weights"],
            (found.classes * chunk.weights[:, None])[:, None],
            jnp.exp(program.class_log_probs(params, chunk.case_side).T)[:, None],
        ),
    }
    if found.transitions is not None:
        probs = recursion.state_probs(program, params, chunk.side)
        sums["state_probs"] = _membership_sums(
            on_states, designs["state_probs"], found.transitions, probs
        )
    return Part(found.log_likelihood, (weights.sum((0, 2)), sums), weights)


def _membership_sums(
    regression: Regression, design: Design, counts: Array, probs: Array
) -> Array | list[Newton]:
    if not regression.dims:
        return counts.sum(0)
    totals, size = counts.sum(-1), regression.n_terms
    information = multinomial_information(totals, probs)[:, :, None]
    units = Units(np.arange(size)[None], information, np.eye(size))
    return [Newton.of(design, counts - totals[..., None] * probs, units)]


def _designs(tuning: HierarchicalTuning, chunk: Chunk) -> dict[str, Design]:
    """Design matrices, by their intercepts' names. The last has a column for the associations."""
    (on_classes, on_states, on_terms), side = tuning.regressions, chunk.side
    responses = design_matrix(on_terms, side["situation"], side["mean_covariates"])
    return {
        "weights": design_matrix(on_classes, None, chunk.case_side["class_covariates"]),
        "state_probs": design_matrix(on_states, side["situation"], side["state_covariates"]),
        "intercepts": jnp.pad(responses, [(0, 0), (0, 0), (0, 1)], constant_values=1),
    }


def _scatters(
    tuning: HierarchicalTuning, params: Params, chunks: Chunk, weights: Array, sizes: Array
) -> Float[Array, "state item item"]:
    """Each state's mean scatter around its means, with the expected squares of any gaps.

    By Fisher's identity it follows from the gradient of the observed values' log-density.
    """
    covariances = state_covariances(params)
    site = "covariances" if "covariances" in params else "implied_covariances"

    def gradient(params: Params, chunk: Chunk, mass: Array) -> Part:
        def density(matrices: Array) -> Array:
            return recursion.densities(tuning.program, params | {site: matrices}, chunk)

        return Part(summed=jax.vjp(density, state_covariances(params))[1](mass)[0])

    total = accumulate(gradient, params, chunks, weights).summed
    change = covariances @ (total + total.mT) @ covariances
    return covariances + change / jnp.maximum(sizes, TINY)[:, None, None]
