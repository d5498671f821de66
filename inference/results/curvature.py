"""The curvature of the objective at a point estimate, from which standard errors follow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from latentzoo.backend.coding import Params
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.design_effects import GRADIENT_BUDGET, derivatives
from latentzoo.inference.estimation import check_estimated
from latentzoo.inference.lbfgs import maximize
from latentzoo.inference.optimize.ml import mode_prior
from latentzoo.inference.optimize.objective import Objective, hessian
from latentzoo.inference.results import labels
from latentzoo.inference.results.result import Result

MOST_PARAMETERS = 3000

_FLAT = 1e-6  # a curvature below this share of the complete-data information counts as none


@dataclass(frozen=True)
class Curvature:
    """The maximum of a fit's objective, and the inverse of the observed information there.

    Attributes:
        objective: The likelihood for "ml", the posterior density for "map", and the bound for
            "vem" and "svi".
        point: The maximum, as a vector of the optimiser's parameters.
        axes: (optimiser's parameter, direction): a step of one standard error along each
            eigenvector of the information in which the objective is not flat.
        spread: (reported parameter, direction): the same steps in the reported parameters, whose
            covariance is `spread @ spread.T`.
        flat: (optimiser's parameter, direction): the directions in which the objective is flat.
        at_limit: The reported parameters that lie on the edge of their range.
        undetermined: The other parameters that can change without changing the objective.
    """

    objective: Objective
    point: np.ndarray
    axes: np.ndarray
    spread: np.ndarray
    flat: np.ndarray
    at_limit: np.ndarray
    undetermined: np.ndarray

    @classmethod
    def of(cls, fit: Result) -> "Curvature":
        tuning, estimate = fit._alignment.tuning, fit._estimate
        check_size(fit)
        objective = objective_of(fit)
        point = maximize(objective, tuning.to_free(estimate), 200, 1e-9, objective.scale).point
        scale, unit = objective(point).information ** -0.5, objective.scale
        curvature = -hessian(lambda x: objective.gradients(x * unit) * unit, point / unit)
        curvature *= np.outer(scale / unit, scale / unit)

        # An optimiser's parameter with no curvature of its own is held fixed. Otherwise, aligning
        # the traits would spread its infinite variance over all the slopes.
        held = curvature.diagonal() < _FLAT
        values, vectors = np.linalg.eigh(curvature[~held][:, ~held])
        directions = np.eye(len(point))[:, ~held] @ vectors * scale[:, None]
        axes = directions[:, values > _FLAT] / np.sqrt(values[values > _FLAT])
        steps = np.broadcast_to(1.0 if fit._program.layout.is_standardised else unit, point.shape)
        aligned = jacobian(lambda free: reported(fit._alignment, free, estimate), point, steps)
        spread = aligned @ axes
        variances = (spread**2).sum(1)
        hidden = ((aligned @ directions[:, values <= _FLAT]) ** 2).sum(1) / _FLAT
        unaligned = jacobian(lambda free: reported(fit._alignment, free, None), point, steps)

        # Whether a change is negligible is judged on each parameter's own scale.
        program, sizes = fit._program, np.linalg.norm(unaligned * steps, axis=1)
        if program.layout.is_standardised:
            factors = {name: program.units.get(name, (0, 1))[1] for name in program.dims}
            whole = {
                n: np.broadcast_to(factor, program.full_shape(n)) for n, factor in factors.items()
            }
            sizes = labels.as_vector(program, whole)
        touched = np.abs(unaligned * steps)[:, held] > 1e-4 * sizes[:, None]
        flags = dict.fromkeys(program.dims, np.array(False))
        flags |= tuning.at_limit(tuning.from_free(point))
        at_limit = labels.as_vector(program, program.expanded(flags)) != 0
        undetermined = (touched.any(1) | (hidden > variances + 1e-8 * sizes**2)) & ~at_limit
        flat = np.hstack([directions[:, values <= _FLAT], np.diag(scale)[:, held]])
        return cls(objective, point, axes, spread, flat, at_limit, undetermined)

    def derivatives(self, function: Callable[[Params], np.ndarray]) -> np.ndarray:
        """Return the (..., direction) derivatives of a function of parameters along `axes`."""
        from_free = self.objective.tuning.from_free
        return derivatives(lambda shift: function(from_free(self.point + shift)), self.axes.T)

    def deviations(self, function: Callable[[Params], np.ndarray], root: np.ndarray) -> np.ndarray:
        """Return the standard errors of a function of parameters, from a square root of the
        covariance along `axes`. They are infinite for values that the data do not determine."""
        both = replace(self, axes=np.hstack([self.axes, self.flat])).derivatives(function)
        found, hidden = np.split(both, [len(root)], axis=-1)
        loose = (hidden**2).sum(-1) / _FLAT > (found**2).sum(-1) + 1e-8
        return np.where(loose, np.inf, np.linalg.norm(found @ root, axis=-1))

    def scores(self, fit: Result) -> np.ndarray:
        """Return the derivatives along `axes` of each distinct row's or case's term of the
        objective, as (row or case, direction)."""
        problem = fit._problem()
        if fit.bound is not None:
            return self.derivatives(problem.unit_bounds)
        level = problem.adequate_level([fit._estimate], GRADIENT_BUDGET)
        return self.derivatives(lambda params: problem.units_at(params, level).log_likelihood)

    def sandwich(self, fit: Result) -> np.ndarray:
        """Return a square root of the design-based covariance along `axes`. In those directions the
        inverse information is the identity."""
        return fit._units.root(self.scores(fit)).T

    def errors(self, root: np.ndarray) -> np.ndarray:
        """Return the reported parameters' standard errors, from a square root of the covariance
        along `axes`. They are infinite for parameters at a limit or not determined."""
        errors = np.linalg.norm(self.spread @ root, axis=1)
        return np.where(self.at_limit | self.undetermined, np.inf, errors)


def reported(alignment: Alignment, free: np.ndarray, reference: Params | None) -> np.ndarray:
    """Convert the optimiser's parameters, `free`, to a vector of those that users see. The traits
    are rotated to match any `reference`."""
    params, program = alignment.tuning.from_free(free), alignment.tuning.program
    params = params if reference is None else alignment.orient(params, reference)
    return labels.as_vector(program, program.report(params))


def jacobian(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, units: Any = 1.0
) -> np.ndarray:
    """Return the Jacobian by central differences, with step sizes in proportion to `units`."""
    steps = 1e-6 * np.broadcast_to(units, point.shape)
    changes = [function(point + by) - function(point - by) for by in np.diag(steps)]
    return np.array(changes).T / (2 * steps)


def check_size(fit: Result) -> None:
    if fit.n_parameters > MOST_PARAMETERS:
        raise ValueError(
            f"The information matrix is computed for at most {MOST_PARAMETERS:,} parameters, and "
            f"this model has {fit.n_parameters:,}. Use method='svi' with draws=1000."
        )


def objective_of(fit: Result) -> Objective:
    """Return the objective function that the fit maximised."""
    check_estimated(fit)
    if fit.log_likelihood is not None and not fit.n_parameters:
        raise ValueError("This needs estimates, and every parameter is fixed.")
    if fit.log_likelihood is None:
        raise ValueError(f"This needs a likelihood, and {fit.method!r} has none. Use method='ml'.")
    problem = fit._problem()
    if fit.bound is not None:
        return Objective.of(problem, problem.bound())
    if fit.method == "map":
        fit.model._check_code()
    level = problem.adequate_level([fit._estimate], GRADIENT_BUDGET)
    return Objective.of(problem, problem.likelihood(level), mode_prior(problem))
