"""The shape of the objective around a point estimate, in terms of the reported parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from latentzoo.inference import labels
from latentzoo.inference.lbfgs import maximise
from latentzoo.inference.objective import Objective, hessian
from latentzoo.inference.problem import Terms
from latentzoo.inference.result import Fit
from latentzoo.inference.running.threads import parallel_map
from latentzoo.models.family import BaseFamily, Params

MOST_PARAMETERS = 3000

_FLAT = 1e-6  # a curvature below this share of the complete-data information counts as none
_NUDGE = 1e-3  # of a standard error
_GRADIENT_BUDGET = 3e8  # in the units of `Ladder.cost`


@dataclass(frozen=True)
class Summit:
    """The objective's maximum.

    Attributes:
        objective: The likelihood for "ml", and the bound for "vem" and "svi".
        point: The maximum, in the family's free coordinates.
        axes: (coordinate, direction): one standard error along each direction that curves.
        spread: (reported parameter, direction): what a step along each axis does to them.
        at_limit: The reported parameters that lie on the edge of their range.
        undetermined: The others that can change without changing the objective.
    """

    objective: Objective
    point: np.ndarray
    axes: np.ndarray
    spread: np.ndarray
    at_limit: np.ndarray
    undetermined: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> "Summit":
        family, estimate = fit._family, fit._estimate
        check_size(fit)
        objective = objective_of(fit)
        point = maximise(objective, family.to_free(estimate), 200, 1e-9).point
        scale = objective(point).information ** -0.5
        curvature = -hessian(lambda free: objective(free).gradient, point) * scale * scale[:, None]

        # A coordinate that is flat on its own is held still: aligning the traits would otherwise
        # spread its infinite variance over all the slopes.
        held = curvature.diagonal() < _FLAT
        values, vectors = np.linalg.eigh(curvature[~held][:, ~held])
        directions = np.eye(len(point))[:, ~held] @ vectors * scale[:, None]
        axes = directions[:, values > _FLAT] / np.sqrt(values[values > _FLAT])
        aligned = jacobian(lambda free: reported(family, free, estimate), point)
        spread = aligned @ axes
        variances = (spread**2).sum(1)
        hidden = ((aligned @ directions[:, values <= _FLAT]) ** 2).sum(1) / _FLAT
        touched = np.abs(jacobian(lambda free: reported(family, free, None), point)[:, held]) > 1e-4

        at_limit = labels.as_vector(family, family.at_limit(family.from_free(point)))
        undetermined = (touched.any(1) | (hidden > variances + 1e-8)) & ~at_limit
        return cls(objective, point, axes, spread, at_limit, undetermined)

    def slopes(self, fit: Fit, function: Callable[[Terms], np.ndarray]) -> np.ndarray:
        """(direction, ...): how a `function` of the units' terms changes along the axes."""
        family, problem = fit._family, fit._pose(fit._family, fit.responses)
        level = problem.adequate_level([fit._estimate], _GRADIENT_BUDGET)

        def slope(axis: np.ndarray) -> np.ndarray:
            ends = (family.from_free(self.point + by * axis) for by in (_NUDGE, -_NUDGE))
            ahead, behind = (function(problem.units_at(params, level)) for params in ends)
            return (ahead - behind) / (2 * _NUDGE)

        return np.array(parallel_map(slope, self.axes.T))


def reported(family: BaseFamily, free: np.ndarray, reference: Params | None) -> np.ndarray:
    """The parameters that users see, as a vector, with the traits turned to match `reference`."""
    params = family.from_free(free)
    params = params if reference is None else family.orient(params, reference)
    return labels.as_vector(family, family.report(params))


def jacobian(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    step = 1e-6
    shifts = step * np.eye(len(point))
    return np.array([function(point + by) - function(point - by) for by in shifts]).T / (2 * step)


def check_size(fit: Fit) -> None:
    if fit.n_parameters > MOST_PARAMETERS:
        raise ValueError(
            f"The information matrix is computed for at most {MOST_PARAMETERS:,} parameters, and "
            f"this model has {fit.n_parameters:,}. Use method='svi' with draws=1000."
        )


def objective_of(fit: Fit) -> Objective:
    """What the fit maximised."""
    if fit.log_likelihood is None:
        raise ValueError(f"This needs a likelihood, and {fit.method!r} has none. Use method='ml'.")
    problem = fit._pose(fit._family, fit.responses)
    if fit.bound is not None:
        return Objective(fit._family, problem.bound())
    level = problem.adequate_level([fit._estimate], _GRADIENT_BUDGET)
    return Objective(fit._family, problem.likelihood(level))
