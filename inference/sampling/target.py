"""The posterior in coordinates that are centred on its mode and scaled by its curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.linalg import null_space

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.placement import PLACEMENT, fetch, rounding
from latentzoo.backend.reading.densities import constrain, unconstrain
from latentzoo.backend.reading.reader import SizedProgram
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.draws import flatten, stack, unstack
from latentzoo.inference.optimize.objective import hessian
from latentzoo.inference.optimize.search import search_sample
from latentzoo.inference.problems.base import BaseProblem, Likelihood
from latentzoo.inference.problems.counting import stated_counts
from latentzoo.inference.running.checkpoints import remember
from latentzoo.inference.running.vectorised import Step, at_each
from latentzoo.inference.sampling.dynamics import Point

GRADIENT_BUDGET = 1e7
"""For the rule under which a posterior is explored, in the units of `Quadrature.cost`."""

MOST_WHITENED = 3000
"""The coordinates past which the curvature is computed only for HMC and NUTS."""

_MOST_PARAMETERS = 10_000
_LEAST_CURVATURE = 0.1
_LIGHT = 1e4  # the cost of a step that does not read the data


class Target(NamedTuple):
    """The posterior in whitened coordinates z: the sites are origin + whitening @ z.

    With several traits, every rotation of the slopes fits equally well, and a sampler that drifted
    along them would leave its preconditioner behind. So `whitening` spans only the directions
    across the `rotations` at the origin, and the density gains the Jacobian that makes this slice
    stand for the whole space.
    """

    origin: Params
    whitening: AnyArray  # (site, free); or (site,), to scale each by itself
    rotations: AnyArray  # (rotation, site)
    mode: Params
    likelihood: Likelihood


def small_enough(problem: BaseProblem) -> BaseProblem:
    """Return the problem, or refuse it if its curvature is too large to work out."""
    counts = stated_counts(problem.program)
    if (count := problem.tuning.n_coordinates if counts is None else counts[0]) > _MOST_PARAMETERS:
        raise ValueError(
            f"HMC and NUTS take at most {_MOST_PARAMETERS:,} parameters, and this model has "
            f"{count:,}. Use method='svi' with draws=1000."
        )
    return problem


def whiten(
    problem: BaseProblem, alignment: Alignment, mode: Params, refine: int = 0, dense: bool = True
) -> tuple[Target, int]:
    """Whiten at the mode, and pick a rule that is accurate as far out as the sampler will go.

    Without `dense`, the sites keep their own scales and no curvature is computed.
    """
    program, rng = problem.program, problem.rng(4)
    # Off the mode by a hair, so that slopes of exactly 0 still define a slice.
    origin = jax.tree.map(
        lambda values, scale: np.asarray(values) + 1e-3 * scale * rng.standard_normal(values.shape),
        unconstrain(program, program.sites(mode)),
        scales := problem.site_scales(),
    )
    unit = np.concatenate(jax.tree.leaves(scales), axis=None)
    level, copy = problem.adequate_level([mode], GRADIENT_BUDGET), PLACEMENT.get().copy
    if not dense:
        return Target(
            *copy((origin, unit, np.zeros((0, len(unit))), mode)), problem.likelihood(level)
        ), level
    rotations = np.asarray(_rotations(alignment, origin))
    basis = unit[:, None] * (null_space(rotations * unit) if len(rotations) else np.eye(len(unit)))
    sample = search_sample(problem).weighted_as(problem)  # enough for the curvature
    target = Target(*copy((origin, basis, rotations, mode)), sample.likelihood(level))

    zero, width = np.zeros(basis.shape[1]), 1e-2 if rounding() else 1e-5

    def whitened() -> list[Any]:
        curvature = hessian(lambda points: potentials(alignment, target, points)[1], zero, width)
        values, vectors = np.linalg.eigh(curvature)
        root = (vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))) @ vectors.T
        return [origin, basis @ root, rotations]

    # A chain's kept state is in these coordinates.
    kept = zip(("origin", "whitening", "rotations"), copy(remember(whitened)), strict=True)
    target = target._replace(**dict(kept))

    outskirts = parameters(alignment, target, 1.5 * rng.standard_normal((4, len(zero))))
    level = refine + problem.adequate_level(unstack(outskirts), GRADIENT_BUDGET)
    return target._replace(likelihood=problem.likelihood(level)), level


def starting_points(
    alignment: Alignment, target: Target, rng: np.random.Generator, count: int
) -> Point:
    """Draw from the normal approximation, and pull in draws where it flatters the density."""
    z = rng.standard_normal((count, target.whitening.shape[1]))
    highest = potentials(alignment, target, 0 * z[:1])[0][0] + 2 * z.shape[1]
    for _ in range(20):
        point = Point(z, *potentials(alignment, target, z)[:2])
        if (near := point.potential < highest).all():
            break
        z = np.where(near[:, None], z, z / 2)
    return point


def coarse_rule_warnings(problem: BaseProblem, draws: Any, level: int) -> list[str]:
    """Warn if the error of the quadrature varies between the `draws`, and so distorts them."""
    errors = [problem.quadrature_error(draw, level) for draw in unstack(flatten(draws), 12)]
    if np.std(errors) < 0.5:
        return []
    return [
        f"The quadrature error in the log-likelihood varies by {np.std(errors):.1f} between draws, "
        "enough to distort the posterior. Raise refine= by 1 or 2."
    ]


def coordinates(alignment: Alignment, target: Target, draws: Params) -> np.ndarray:
    """Invert `params_at`, for the copy of each draw that is nearest to the mode."""
    program = alignment.tuning.program
    with np.errstate(all="ignore"):
        copies = alignment.nearest_copy(draws, jax.tree.map(fetch, target.mode))
        sites = stack([*map(program.sites, unstack(copies))])
    points = at_each(Step(_on_real_line, (program,), None, _LIGHT), sites)
    origin = np.concatenate([*map(fetch, jax.tree.leaves(target.origin))], axis=None)
    return (points - origin) @ np.linalg.pinv(fetch(target.whitening)).T


def is_same_copy(points: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Return which `points` were already their own `nearest` copies, as `coordinates` gives those.
    A slight rotation does not count as a change."""
    return ((nearest - points) ** 2).sum(1) <= 0.5 + 0.02 * points.shape[1]


def parameters(alignment: Alignment, target: Target, points: np.ndarray) -> Params:
    """Apply `params_at` to many points."""
    data = target._replace(likelihood=None)  # type: ignore[arg-type]
    return at_each(Step(params_at, (alignment,), data, _LIGHT), points)


def potentials(alignment: Alignment, target: Target, points: np.ndarray) -> tuple[Any, Any, Any]:
    """Return the `potential`, its gradient, and the preference for labels within it, at many
    points."""
    likelihood, program = target.likelihood, alignment.tuning.program
    needs = likelihood.cost(program), likelihood.memory(program)
    return at_each(Step(_potential_and_more, (alignment,), target, *needs), points)


def log_posteriors(alignment: Alignment, target: Target, points: np.ndarray) -> np.ndarray:
    """Return the log-posterior at many points, without any preference for labels."""
    values, _, preferences = potentials(alignment, target, points)
    return np.nan_to_num(-values - preferences, nan=-np.inf, neginf=-np.inf)


def log_volume(target: Target) -> float:
    """Return the log of the factor that turns an integral over these coordinates into one over the
    sites, apart from the volume of the rotations themselves."""
    whitening, rotations = fetch(target.whitening), fetch(target.rotations)
    grams = whitening.T @ whitening, rotations @ rotations.T
    return float(np.subtract(*(np.linalg.slogdet(gram)[1] for gram in grams)) / 2)


def _on_real_line(program: SizedProgram, sites: Params, _: None) -> Array:
    return ravel_pytree(unconstrain(program, sites))[0]


def _sites(target: Target, z: Array) -> Params:
    origin, unravel = ravel_pytree(target.origin)
    return unravel(
        origin + (target.whitening @ z if target.whitening.ndim > 1 else target.whitening * z)
    )


def params_at(alignment: Alignment, z: Array, target: Target) -> Params:
    program = alignment.tuning.program
    return constrain(program, _sites(target, z), program.names)[0]


@interpreted
def _rotations(alignment: Alignment, sites: Params) -> Float[Array, "rotation site"]:
    still = jax.tree.map(jnp.zeros_like, sites)
    tangents = [
        ravel_pytree(still | moving)[0] for moving in alignment.symmetries.directions(sites)
    ]
    return jnp.array(tangents).reshape(len(tangents), ravel_pytree(sites)[0].size)


def potential(alignment: Alignment, target: Target, z: Array) -> Array:
    """Return minus the log-density that a sampler follows."""
    return potential_terms(alignment, target, z)[0]


def potential_terms(
    alignment: Alignment, target: Target, z: Array, with_preference: bool = True
) -> tuple[Array, Array, Array]:
    """Return the `potential`, and two of its terms: the preference for labels and the log prior."""
    tuning, sites = alignment.tuning, _sites(target, z)
    params, log_prior = constrain(tuning.program, sites, tuning.program.names)
    preference = tuning.log_labelling_weight(params, target.mode) if with_preference else 0.0
    density = log_prior + target.likelihood(tuning.program, params) + preference
    if len(target.rotations):
        overlap = target.rotations @ _rotations(alignment, sites).T
        density += 2 * jnp.log(jnp.linalg.cholesky(overlap).diagonal()).sum()
    return -density, jnp.asarray(preference, float), log_prior


def _potential_and_more(alignment: Alignment, z: Array, target: Target) -> tuple[Array, ...]:
    function = jax.value_and_grad(
        lambda at: potential_terms(alignment, target, at)[:2], has_aux=True
    )
    (value, preference), gradient = function(z)
    return value, gradient, preference
