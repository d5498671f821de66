"""Whether a model's parameters can be told from data, in principle and at the estimate."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod

import jax
import numpy as np
from jaxtyping import Array

from latentzoo.analysis.curvature import Summit, check_size, jacobian, reported
from latentzoo.inference import labels
from latentzoo.inference.result import Fit
from latentzoo.inference.runtime import in_float64
from latentzoo.models.family import Family
from latentzoo.models.marginal import row_log_likelihood
from latentzoo.models.quadrature import Ladder, Rule


@dataclass(frozen=True)
class Identifiability:
    """The result of `identifiability`.

    Attributes:
        identified: Whether `rank` equals `n_parameters`, so that the model is locally identified.
        n_parameters: The number of free parameters, not counting rotations of the traits.
        n_patterns: The number of possible patterns of answers; the rank is always less.
        rank: The rank of the map from parameters to pattern probabilities, at a generic point.
        undetermined: The parameters along which the observed information of this fit is singular.
        at_limit: The estimates on the edge of their range, such as a probability of 0.
    """

    identified: bool
    n_parameters: int
    n_patterns: int
    rank: int
    undetermined: tuple[str, ...]
    at_limit: tuple[str, ...]


@in_float64
def identifiability(fit: Fit) -> Identifiability:
    """Check that the model is identified, and that the data determine a point estimate."""
    check_size(fit)
    family = fit._family
    rank = _generic_rank(family)
    undetermined: tuple[str, ...] = ()
    at_limit: tuple[str, ...] = ()
    if fit._draws is None:
        summit, names = Summit.of(fit), labels.vector_names(family, fit.responses.items)
        undetermined, at_limit = tuple(names[summit.undetermined]), tuple(names[summit.at_limit])
    n_parameters, n_patterns = family.n_parameters, prod(family.coding.sizes)
    return Identifiability(
        rank == n_parameters, n_parameters, n_patterns, rank, undetermined, at_limit
    )


def _generic_rank(family: Family) -> int:
    """The rank of the scores of many patterns, across the directions that are not symmetries."""
    rng, coding, ladder = np.random.default_rng(0), family.coding, Ladder.for_family(family)
    shares = rng.uniform(0.1, 1, (family.n_classes, len(coding.item_of)))
    axes = 0.6 * rng.standard_normal((coding.n_logits, family.n_traits))
    params = family.initial(rng, shares / coding.item_totals(shares), axes)
    point = family.to_free(params)
    moving = np.linalg.svd(jacobian(partial(reported, family, reference=params), point), False).Vh

    n_rows = 500 + 4 * family.n_parameters
    if prod(coding.sizes) <= n_rows:
        codes = np.array(list(product(*map(range, coding.sizes))))
    else:
        codes = rng.integers(coding.sizes, size=(n_rows, len(coding.sizes)))
    scores = _scores(
        family, point, ladder.rule(ladder.standard), coding.features(codes, gaps=False)
    )
    values = np.linalg.svd(np.asarray(scores) @ moving[: family.n_parameters].T, compute_uv=False)
    return min(int((values > 1e-9 * values[0]).sum()), prod(coding.sizes) - 1)


@partial(jax.jit, static_argnums=0)
def _scores(family: Family, point: Array, rule: Rule, features: Array) -> Array:
    def log_probability(free: Array, row: Array) -> Array:
        return row_log_likelihood(family, rule, family.from_free(free), row[None])[0]

    return jax.lax.map(partial(jax.grad(log_probability), point), features)
