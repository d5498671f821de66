"""Whether a model's parameters can be told from data, in principle and at the estimate."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from math import inf, log
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.analysis.curvature import Summit, check_size, jacobian, reported
from latentzoo.data.nesting import Nested
from latentzoo.inference import labels
from latentzoo.inference.alignment import stack
from latentzoo.inference.hierarchical.prediction import simulate
from latentzoo.inference.hierarchical.result import HierarchicalFit
from latentzoo.inference.prediction import simulate_each
from latentzoo.inference.result import Fit
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.blocks import BlockCoding
from latentzoo.models.family import BaseFamily, Family, Params
from latentzoo.models.hierarchical.family import HierarchicalFamily
from latentzoo.models.hierarchical.panel import Chunk, Panel
from latentzoo.models.hierarchical.recursion import case_log_likelihood
from latentzoo.models.marginal import row_log_likelihood
from latentzoo.models.quadrature import Ladder, Rule

_CHUNK_ROWS = 8192


@dataclass(frozen=True)
class Identifiability:
    """The result of `identifiability`.

    Attributes:
        identified: Whether `rank` equals `n_parameters`, so that the model is locally identified.
        n_parameters: The number of free parameters, not counting rotations of the traits.
        n_patterns: The number of possible patterns of answers, of a row or of a case. It is
            infinite if an item is continuous.
        rank: The rank of the map from parameters to pattern probabilities, at a generic point.
        undetermined: The parameters along which the observed information of this fit is singular.
        at_limit: The estimates on the edge of their range, such as a probability of 0.
    """

    identified: bool
    n_parameters: int
    n_patterns: float
    rank: int
    undetermined: tuple[str, ...]
    at_limit: tuple[str, ...]


@in_float64
def identifiability(fit: Fit) -> Identifiability:
    """Check that the model is identified, and that the data determine a point estimate."""
    check_size(fit)
    family = fit._family
    n_patterns = family.coding.n_patterns
    if isinstance(fit, HierarchicalFit):
        rank, most = _nested_rank(fit._family, fit._nested), int(fit._nested.sizes.max())
        n_patterns = n_patterns**most if most * log(n_patterns) < 700 else inf
    else:
        # Covariates of full rank are identified wherever the classes are.
        rank = _generic_rank(fit._row_family) + fit.n_parameters - fit._row_family.n_parameters
    undetermined: tuple[str, ...] = ()
    at_limit: tuple[str, ...] = ()
    if fit._draws is None:
        summit, names = Summit.of(fit), labels.vector_names(family, fit.responses.items)
        undetermined, at_limit = tuple(names[summit.undetermined]), tuple(names[summit.at_limit])
    n_parameters = family.n_parameters
    return Identifiability(
        rank == n_parameters, n_parameters, n_patterns, rank, undetermined, at_limit
    )


def _generic_rank(family: Family) -> int:
    """The rank of the scores of many patterns, across the directions that are not symmetries."""
    rng, coding, ladder = np.random.default_rng(0), family.coding, Ladder.for_family(family)
    shares = rng.uniform(0.1, 1, (family.n_classes, len(coding.coarse.item_of)))
    axes = 0.6 * rng.standard_normal((coding.coarse.n_logits, family.n_traits))
    params = family.initial(rng, shares / coding.coarse.item_totals(shares), axes)
    point = family.to_free(params)

    n_rows = 500 + 4 * family.n_parameters
    if coding.n_patterns <= n_rows:
        codes = np.array(list(product(*map(range, coding.sizes))))
    elif coding.measured.size:
        codes = simulate_each(family, stack([params]), n_rows, seed=0)[0]
    else:
        codes = rng.integers(coding.sizes, size=(n_rows, len(coding.sizes)))
    features = coding.features(codes, gaps=False)
    if isinstance(coding, BlockCoding):
        features = features[rng.integers(len(features), size=n_rows)]
        features = coding.with_blocks(features, np.arange(n_rows) % coding.n_blocks)
    scores = _scores(family, point, ladder.rule(ladder.standard), features)
    return int(min(_rank(family, params, np.asarray(scores)), coding.n_patterns - 1))


def _nested_rank(family: HierarchicalFamily, data: Nested) -> int:
    """The same from cases simulated with the training cases' situations, covariates and gaps."""
    rng, cases = np.random.default_rng(0), np.flatnonzero(data.weights)
    data = data.take(np.resize(cases, max(len(cases), 500 + 8 * family.n_parameters)))
    params = family.from_free(0.5 * rng.standard_normal(family.n_coordinates))
    for name in family.memberships:
        mass = rng.uniform(0.1, 1, params[name].shape) ** 2
        params[name] = mass / mass.sum(-1, keepdims=True)
    params["intercepts"] *= 3
    codes = simulate(family, params, data, jax.random.key(0))
    data = data._replace(codes=np.where(family.coding.answered(data.codes), codes, data.codes))
    panel, triangle = Panel.of(family, data, _CHUNK_ROWS), np.zeros((0, family.n_coordinates))
    for place, weights in enumerate(panel.chunks.weights):
        chunk = jax.tree.map(itemgetter(place), panel.chunks)
        scores = np.asarray(_case_scores(family, family.to_free(params), chunk))
        triangle = np.linalg.qr(np.vstack([triangle, scores.T[weights > 0]]), mode="r")
    return _rank(family, params, triangle)


def _rank(family: BaseFamily, params: Params, scores: np.ndarray) -> int:
    change = jacobian(partial(reported, family, reference=params), family.to_free(params))
    if isinstance(family, HierarchicalFamily):  # the user's units must not matter
        change /= np.maximum(np.linalg.norm(change, axis=1, keepdims=True), 1e-300)
    moving = np.linalg.svd(change, False).Vh[: family.n_parameters]
    values = np.linalg.svd(scores @ moving.T, compute_uv=False)
    return int((values > 1e-9 * values[0]).sum())


@partial(jax.jit, static_argnums=0)
def _case_scores(family: HierarchicalFamily, point: Array, chunk: Chunk) -> Array:
    """(coordinate, case)"""
    _, along = jax.linearize(
        lambda free: case_log_likelihood(family, family.from_free(free), chunk), point
    )
    return jax.lax.map(along, jnp.eye(len(point)))


@partial(jax.jit, static_argnums=0)
def _scores(family: Family, point: Array, rule: Rule, features: Array) -> Array:
    def log_probability(free: Array, row: Array) -> Array:
        return row_log_likelihood(family, rule, family.from_free(free), row[None])[0]

    return jax.lax.map(partial(jax.grad(log_probability), point), features)
