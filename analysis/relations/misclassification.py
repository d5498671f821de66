"""The estimator behind the three-step analyses.

Step two assigns the rows, and estimates the joint table of true and assigned classes. Step three is
an M-estimate given that table: Bolck, Croon and Hagenaars' reweighting (BCH), or Vermunt's (2010)
likelihood (ML). Its variance is a sandwich of each row's influence through all three steps.

Where classification errors differ between rows, BCH first inverts each row's own, and ML uses the
likelihood of the row's answers, not of its assignment, which is Bakk and Kuha's (2018) estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from latentzoo.analysis.relations.assignment import Answers, assign, bch_weights
from latentzoo.backend.coding import Params, peak
from latentzoo.data.messages import choice, warn
from latentzoo.data.units import Units
from latentzoo.inference.design_effects import GRADIENT_BUDGET
from latentzoo.inference.results.curvature import MOST_PARAMETERS, Curvature
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit

Density = Callable[[Params, Array, Array], Array]
"""A function from parameters, (line, column) values and covariates to (line, class) log-densities.
The parameter "membership", if there is one, regresses the class on the covariates."""


class Data(NamedTuple):
    """The data of step three. A line is a row or a case, whichever has the class or state."""

    weights: Any  # (line,); 0 for a line that is left out
    values: Any  # (line, column)
    covariates: Any  # (line, column)
    assigned: Any  # as in `Steps`
    joint: Any


class _FirstStep(NamedTuple):
    """Derivatives along the directions in which the fit's parameters are uncertain."""

    scores: np.ndarray  # (row or case, direction): of each one's log-likelihood
    joint: np.ndarray  # (cell, direction): of the table of true and assigned classes
    assigned: np.ndarray | None  # (distinct line, class, direction), or None if they are fixed
    places: np.ndarray  # (line,): its position among the distinct lines


@dataclass(frozen=True)
class Steps:
    """The first two steps. A line is a row or a case, whichever has the class or state."""

    method: str  # "ml", "bch" or "naive"; or "two-step", for ML where errors differ by row
    units: Units  # one for each row or case, even where they are equal
    owners: np.ndarray  # (line,): the position in `units` of each line's row or case
    weights: np.ndarray  # (line,), summing to 1
    shares: np.ndarray  # (line, class): posterior probabilities
    assigned: np.ndarray  # (line, class); where the errors differ, likelihoods or BCH's weights
    joint: np.ndarray  # (true class, assigned class): their weighted table
    first_step: _FirstStep | None

    @classmethod
    def of(cls, fit: Fit, method: str, assignment: str, of_states: bool) -> "Steps":
        choice("method", method, ("ml", "bch", "naive"))
        modal = choice("assignment", assignment, ("modal", "proportional")) == "modal"
        if "covariates" in fit.responses._roles:
            raise ValueError("The first step must be without covariates. Fit the items alone.")
        units, problem, estimate = fit._units, fit._problem(), fit._estimate
        owners, places, weights = np.arange(len(units.index)), units.places, units.weights
        if of_states:
            assert isinstance(fit, HierarchicalFit)
            # A state is assigned from its row's own answers. Using the case's other rows would make
            # the classification errors depend on anything that is related to the case's class.
            owners, problem = fit._case_of_row, replace(problem, data=problem.data.rows_apart())
            places, weights = problem.by_row.of_row, fit.responses._weights
        answers = Answers(problem, problem.adequate_level([estimate], GRADIENT_BUDGET), of_states)
        first_wave = fit._program.class_is_first_state and not of_states and method != "naive"
        if first_wave:  # later answers would make the errors depend on what drives the transitions
            answers = answers.only(problem.data.situations[:, None] <= 0)
        weights = weights / weights.sum()
        differ = method != "naive" and np.ptp(answers.designs[places[weights > 0]]) > 0
        if of_states or first_wave or differ:
            fit._warn_of_modes(f"The {'states' if of_states else 'classes'} are assigned")
            shares = answers.posterior(estimate).memberships[places]
        else:
            shares = fit.predict_proba().to_numpy()

        adjusted: Callable[[Params], np.ndarray] | None = None
        if differ and method == "ml":
            method, adjusted = "two-step", answers.likelihoods
        elif differ:
            totals = np.bincount(places, weights, len(answers.designs))
            adjusted = bch_weights(answers, estimate, totals, fit._effective_size, modal)
        assigned = assign(shares, modal) if adjusted is None else adjusted(estimate)[places]
        joint = weights * shares.T @ assigned
        if method != "naive" and np.linalg.cond(joint / joint.sum(1, keepdims=True)) > 1e6:
            raise ValueError(
                "Some classes cannot be told apart by their rows' assignments. Fit fewer classes, "
                "or try assignment='proportional'."
            )

        first_step = None
        if method != "naive" and 0 < fit.n_parameters <= MOST_PARAMETERS:
            curvature = Curvature.of(fit)
            moves = curvature.derivatives(
                lambda at: np.ravel(weights * answers.posterior(at)[1][places].T @ assigned)
            )
            changes = None if adjusted is None else curvature.derivatives(adjusted)
            if changes is not None:
                members = pd.DataFrame(weights[:, None] * shares).groupby(places).sum()
                moves += np.tensordot(members, changes[members.index], (0, 0)).reshape(moves.shape)
            first_step = _FirstStep(curvature.scores(fit)[units.places], moves, changes, places)
        apart = replace(units, places=np.arange(len(units.index)))
        return cls(method, apart, owners, weights, shares, assigned, joint, first_step)

    def data(self, known: np.ndarray, values: np.ndarray, covariates: np.ndarray) -> Data:
        """Return the data of step three, which uses only the lines that are `known`."""
        return Data(known * self.weights, values, covariates, self.assigned, self.joint)

    def maximize(self, density: Density | None, start: Params, data: Data) -> tuple[Params, bool]:
        """Return step three's estimate, and whether it is finite."""
        first, unravel = ravel_pytree(start)
        loss = partial(_loss_and_derivatives, density, self.method, start, data)
        found = scipy.optimize.minimize(
            lambda point: jax.device_get(loss(point)[:2]),
            first,
            method="trust-exact",
            jac=True,
            hess=lambda point: np.asarray(loss(point)[2]),
            tol=1e-9,
            options={"initial_trust_radius": 0.1, "max_trust_radius": 1},
        )
        return unravel(found.x), np.abs(found.jac).max() < 1e-6 and np.abs(found.x).max() < 15

    def solve(
        self, density: Density | None, start: Params, data: Data, report: Callable[[Params], Array]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `report` at step three's estimate, and a square root of its covariance, whose
        columns lie along the last dimension."""
        params, finite = self.maximize(density, start, data)
        if not finite:
            warn(
                "Step three has no finite estimate, as when a level never occurs in a class, so "
                "some of its figures mean nothing. Merge rare levels."
            )
        point, unravel = ravel_pytree(params)
        given = density, self.method, start, data, point
        scores, through_joint, through_assigned = jax.device_get(_sensitivities(*given))
        cells = self.shares[:, :, None] * self.assigned[:, None] - self.joint
        cells = cells.reshape(len(cells), -1) * self.weights[:, None]
        influence = scores * data.weights[:, None] + cells @ through_joint.T
        influence = pd.DataFrame(influence).groupby(self.owners).sum().to_numpy()
        influence = influence / np.maximum(self.units.weights, 1e-300)[:, None]
        if (first := self.first_step) is not None:
            moves = through_joint @ first.joint
            if first.assigned is not None:
                totals = np.zeros((*first.assigned.shape[:2], len(point)))
                np.add.at(totals, first.places, through_assigned)
                moves += np.tensordot(totals, first.assigned, ((0, 1), (0, 1)))
            influence = influence + first.scores @ moves.T
        root, hessian = self.units.root(influence), _loss_and_derivatives(*given)[2]
        change = np.asarray(jax.jacfwd(lambda flat: report(unravel(flat)))(point))
        return np.asarray(report(params)), change @ np.linalg.pinv(hessian) @ root.T


def _terms(density: Density | None, method: str, start: Params, data: Data, point: Array) -> Array:
    """Return each line's term of the weighted sum that step three maximises. The `point` holds the
    parameters as a vector, and `start` gives their names and shapes."""
    params, sizes = ravel_pytree(start)[1](point), data.joint.sum(1)
    is_weighting, errors = method in ("bch", "naive"), data.joint / sizes[:, None]
    logs = jnp.zeros_like(sizes) if is_weighting else jnp.log(sizes)
    if (effects := params.get("membership")) is not None:
        logits = effects[0] + data.covariates @ effects[1:]
        logs = jax.nn.log_softmax(jnp.pad(logits, [(0, 0), (1, 0)]))
    if density is not None:
        logs = logs + density(params, data.values, data.covariates)
    if is_weighting:
        weights = data.assigned @ jnp.linalg.inv(errors) if method == "bch" else data.assigned
        return (weights * logs).sum(1)
    if method == "two-step":
        mixed = (jnp.exp(logs - peak(logs)) * data.assigned).sum(1)
        return peak(logs)[..., 0] + jnp.log(mixed + 1e-300)
    mixed = jnp.exp(logs - peak(logs)) @ errors
    return (data.assigned * (peak(logs) + jnp.log(mixed + 1e-300))).sum(1)


@partial(jax.jit, static_argnums=(0, 1))
def _loss_and_derivatives(
    density: Density | None, method: str, start: Params, data: Data, point: Array
) -> tuple[Array, ...]:
    """Return minus the objective, with its gradient and its Hessian."""

    def loss(point: Array) -> Array:
        return -data.weights @ _terms(density, method, start, data, point)

    return loss(point), jax.grad(loss)(point), jax.hessian(loss)(point)


@partial(jax.jit, static_argnums=(0, 1))
def _sensitivities(
    density: Density | None, method: str, start: Params, data: Data, point: Array
) -> tuple[Array, Array, Array]:
    """Return each line's gradient, and the derivatives of their weighted sum with respect to the
    joint table and, as (line, class, parameter), to the assignments."""
    terms = partial(_terms, density, method, start)

    def total(point: Array, joint: Array, assigned: Array) -> Array:
        return data.weights @ terms(data._replace(joint=joint, assigned=assigned), point)

    given = point, data.joint, data.assigned
    through_joint = jax.jacfwd(jax.grad(total), 1)(*given).reshape(len(point), -1)
    return jax.jacfwd(terms, 1)(data, point), through_joint, jax.jacfwd(jax.grad(total, 2))(*given)
