"""Whether a model's parameters can be told from data, in principle and at the estimate."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import jax
import numpy as np
from jaxtyping import Array

from latentzoo.analysis.curvature import Summit, check_size, jacobian, reported
from latentzoo.inference import labels
from latentzoo.inference.alignment import stack
from latentzoo.inference.prediction import simulate_each
from latentzoo.inference.result import Fit
from latentzoo.inference.runtime import in_float64
from latentzoo.models.blocks import BlockCoding
from latentzoo.models.family import Family
from latentzoo.models.marginal import row_log_likelihood
from latentzoo.models.quadrature import Ladder, Rule


@dataclass(frozen=True)
class Identifiability:
    """The result of `identifiability`.

    Attributes:
        identified: Whether `rank` equals `n_parameters`, so that the model is locally identified.
        n_parameters: The number of free parameters, not counting rotations of the traits.
        n_patterns: The number of possible patterns of answers; the rank is always less. It is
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
    rank = _generic_rank(family)
    undetermined: tuple[str, ...] = ()
    at_limit: tuple[str, ...] = ()
    if fit._draws is None:
        summit, names = Summit.of(fit), labels.vector_names(family, fit.responses.items)
        undetermined, at_limit = tuple(names[summit.undetermined]), tuple(names[summit.at_limit])
    n_parameters, n_patterns = family.n_parameters, family.coding.n_patterns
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
    moving = np.linalg.svd(jacobian(partial(reported, family, reference=params), point), False).Vh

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
    values = np.linalg.svd(np.asarray(scores) @ moving[: family.n_parameters].T, compute_uv=False)
    return int(min(int((values > 1e-9 * values[0]).sum()), coding.n_patterns - 1))


@partial(jax.jit, static_argnums=0)
def _scores(family: Family, point: Array, rule: Rule, features: Array) -> Array:
    def log_probability(free: Array, row: Array) -> Array:
        return row_log_likelihood(family, rule, family.from_free(free), row[None])[0]

    return jax.lax.map(partial(jax.grad(log_probability), point), features)
