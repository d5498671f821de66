"""The posterior, reparameterised to be centred on its mode and scaled by its curvature."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.linalg import null_space

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.placement import PLACEMENT, fetch, rounding
from latentzoo.backend.reading.densities import constrain, unconstrain
from latentzoo.inference.alignment import Alignment
from latentzoo.inference.draws import stack, unstack
from latentzoo.inference.optimize.objective import hessian
from latentzoo.inference.optimize.search import search_sample
from latentzoo.inference.problems.base import BaseProblem, Likelihood
from latentzoo.inference.problems.counting import stated_counts
from latentzoo.inference.running.checkpoints import remember
from latentzoo.inference.running.vectorised import Step, at_each
from latentzoo.inference.sampling.dynamics import Point

GRADIENT_BUDGET = 1e7
"""The greatest `Quadrature.cost` that a sampler's gradient may have."""

MOST_WHITENED = 3000
"""The number of parameters past which the curvature is computed only for HMC and NUTS."""

_MOST_PARAMETERS = 10_000
_LEAST_CURVATURE = 0.1
_LIGHT = 1e4  # the cost of a step that does not read the data


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Target:
    """The posterior of whitened parameters z: the unconstrained sites are origin + whitening @ z.

    With several traits, every rotation of the slopes fits equally well, and a sampler that drifted
    along them would no longer suit its preconditioner. So `whitening` spans only the directions
    orthogonal to the `rotations` at the origin, and the density gains the Jacobian that makes this
    slice stand for the whole space.
    """

    alignment: Alignment = field(metadata={"static": True})
    origin: Params
    whitening: AnyArray  # (site, free); or (site,), to scale each by itself
    rotations: AnyArray  # (rotation, site)
    mode: Params
    likelihood: Likelihood
    level: int  # of the likelihood's quadrature

    @property
    def program(self) -> SizedModel:
        return self.alignment.tuning.program

    @property
    def size(self) -> int:
        return self.whitening.shape[-1]

    @property
    def needs(self) -> tuple[float, float]:
        """Return the cost and the memory of one gradient, as a `Step` takes them."""
        return self.likelihood.cost(self.program), self.likelihood.memory(self.program)

    @property
    def log_volume(self) -> float:
        """Return the log of the multiplier that turns an integral over z into one over the sites,
        apart from the volume of the rotations themselves."""
        whitening, rotations = fetch(self.whitening), fetch(self.rotations)
        grams = whitening.T @ whitening, rotations @ rotations.T
        return float(np.subtract(*(np.linalg.slogdet(gram)[1] for gram in grams)) / 2)

    # At one point, for compiled code.

    def params_at(self, z: Array) -> Params:
        return constrain(self.program, self._sites(z), self.program.names)[0]

    def potential(self, z: Array) -> Array:
        """Return minus the log-density that a sampler follows."""
        return self.potential_terms(z)[0]

    def potential_terms(self, z: Array, with_preference: bool = True) -> tuple[Array, Array, Array]:
        """Return the `potential`, and its terms `log_labelling_weight` and the log prior."""
        tuning, sites = self.alignment.tuning, self._sites(z)
        params, log_prior = constrain(self.program, sites, self.program.names)
        preference = tuning.log_labelling_weight(params, self.mode) if with_preference else 0.0
        density = log_prior + self.likelihood(self.program, params) + preference
        if len(self.rotations):
            overlap = self.rotations @ _rotations(self.alignment, sites).T
            density += 2 * jnp.log(jnp.linalg.cholesky(overlap).diagonal()).sum()
        return -density, jnp.asarray(preference, float), log_prior

    def _sites(self, z: Array) -> Params:
        origin, unravel = ravel_pytree(self.origin)
        shift = self.whitening @ z if self.whitening.ndim > 1 else self.whitening * z
        return unravel(origin + shift)

    # At many points, from the host.

    def parameters(self, points: np.ndarray) -> Params:
        """Apply `params_at` to each point."""
        data = replace(self, likelihood=None)  # type: ignore[arg-type]
        return at_each(Step(_params_at, (), data, _LIGHT), points)

    def coordinates(self, draws: Params) -> np.ndarray:
        """Invert `parameters`, after relabelling and rotating each draw to be nearest the mode."""
        with np.errstate(all="ignore"):
            copies = self.alignment.nearest_copy(draws, jax.tree.map(fetch, self.mode))
            sites = stack([*map(self.program.sites, unstack(copies))])
        points = at_each(Step(_on_real_line, (self.program,), None, _LIGHT), sites)
        origin = np.concatenate([*map(fetch, jax.tree.leaves(self.origin))], axis=None)
        return (points - origin) @ np.linalg.pinv(fetch(self.whitening)).T

    def potentials(self, points: np.ndarray) -> tuple[Any, Any, Any]:
        """Return each point's `potential`, its gradient, and its `log_labelling_weight`."""
        return at_each(Step(_potential_and_gradient, (), self, *self.needs), points)

    def log_posteriors(self, points: np.ndarray) -> np.ndarray:
        """Return each point's log-posterior, without the `log_labelling_weight`."""
        values, _, preferences = self.potentials(points)
        return np.nan_to_num(-values - preferences, nan=-np.inf, neginf=-np.inf)

    def starting_points(self, rng: np.random.Generator, count: int) -> Point:
        """Draw from the normal approximation. Where the true density is far lower than that, move
        the draw towards the mode."""
        z = rng.standard_normal((count, self.size))
        highest = self.potentials(0 * z[:1])[0][0] + 2 * self.size
        for _ in range(20):
            point = Point(z, *self.potentials(z)[:2])
            if (near := point.potential < highest).all():
                break
            z = np.where(near[:, None], z, z / 2)
        return point

    def outskirts(self, rng: np.random.Generator) -> list[Params]:
        """Draw a few sets of parameters, as far out as a sampler will go."""
        return unstack(self.parameters(1.5 * rng.standard_normal((4, self.size))))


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
) -> Target:
    """Whiten at the mode, and pick a quadrature rule that is accurate wherever a sampler will go.

    Without `dense`, the sites keep their own scales and no curvature is computed.
    """
    program, rng = problem.program, problem.rng(4)
    # The origin is a little off the mode, since rotations of slopes of 0 would have no direction.
    origin = jax.tree.map(
        lambda values, scale: np.asarray(values) + 1e-3 * scale * rng.standard_normal(values.shape),
        unconstrain(program, program.sites(mode)),
        scales := problem.site_scales(),
    )
    unit = np.concatenate(jax.tree.leaves(scales), axis=None)
    level, copy = problem.adequate_level([mode], GRADIENT_BUDGET), PLACEMENT.get().copy
    if not dense:
        arrays = copy((origin, unit, np.zeros((0, len(unit))), mode))
        return Target(alignment, *arrays, problem.likelihood(level), level)
    rotations = np.asarray(_rotations(alignment, origin))
    basis = unit[:, None] * (null_space(rotations * unit) if len(rotations) else np.eye(len(unit)))
    sample = search_sample(problem).weighted_as(problem)  # enough rows for the curvature
    arrays = copy((origin, basis, rotations, mode))
    target = Target(alignment, *arrays, sample.likelihood(level), level)

    def whitened() -> dict[str, Any]:
        zero, width = np.zeros(target.size), 1e-2 if rounding() else 1e-5
        curvature = hessian(lambda points: target.potentials(points)[1], zero, width)
        values, vectors = np.linalg.eigh(curvature)
        root = (vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE))) @ vectors.T
        return {"origin": origin, "whitening": basis @ root, "rotations": rotations}

    # A checkpoint saves the chains' whitened states, so it must save the whitening too.
    target = replace(target, **copy(remember(whitened)))
    level = refine + problem.adequate_level(target.outskirts(rng), GRADIENT_BUDGET)
    return replace(target, likelihood=problem.likelihood(level), level=level)


def is_same_copy(points: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """Return which `points` are unchanged by alignment with the mode, which gave `nearest` (from
    `Target.coordinates`). A slight rotation does not count as a change."""
    return ((nearest - points) ** 2).sum(1) <= 0.5 + 0.02 * points.shape[1]


def _on_real_line(program: SizedModel, sites: Params, _: None) -> Array:
    return ravel_pytree(unconstrain(program, sites))[0]


def _params_at(z: Array, target: Target) -> Params:
    return target.params_at(z)


def _potential_and_gradient(z: Array, target: Target) -> tuple[Array, Array, Array]:
    function = jax.value_and_grad(lambda at: target.potential_terms(at)[:2], has_aux=True)
    (value, preference), gradient = function(z)
    return value, gradient, preference


@interpreted
def _rotations(alignment: Alignment, sites: Params) -> Float[Array, "rotation site"]:
    """Return the direction in which each rotation of two traits moves the sites."""
    still = jax.tree.map(jnp.zeros_like, sites)
    tangents = [
        ravel_pytree(still | moving)[0] for moving in alignment.symmetries.directions(sites)
    ]
    return jnp.array(tangents).reshape(len(tangents), ravel_pytree(sites)[0].size)
