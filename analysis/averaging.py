"""A class's expected answers, at given traits or averaged over their prior."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from latentzoo.inference.alignment import unstack
from latentzoo.inference.result import Fit
from latentzoo.models.family import Family, Params
from latentzoo.models.marginal import grid_traits
from latentzoo.models.membership import WithCovariates
from latentzoo.models.quadrature import Grid, Ladder

_MOST_DRAWS = 200  # where each needs an integral
_NODE_BLOCK = 4096


def some_draws(fit: Fit) -> list[Params]:
    """The parameters to average over."""
    return unstack(fit._ensemble, _MOST_DRAWS if fit._row_family.n_traits else None)


def priors(fit: Fit) -> np.ndarray:
    """(distinct row, class): the probabilities of the classes before the answers."""
    family, patterns = fit._whole_family, fit.responses._patterns
    if isinstance(family, WithCovariates):
        return np.exp(family.log_priors(fit._estimate, family.encode(patterns.covariates)))
    return np.broadcast_to(fit._estimate["weights"], (len(patterns.weights), family.n_classes))


def prior_rule(fit: Fit, fine: bool = True) -> Grid:
    """A grid, or Sobol's points where that would be too large; coarser if there are many draws."""
    n_traits, fine = fit._row_family.n_traits, fine and fit._draws is None
    if n_traits <= 3:
        rule = Ladder(n_traits, adaptive=False, first=0).rule((10 if fine else 7) - 2 * n_traits)
        assert isinstance(rule, Grid)
        return rule
    from scipy.stats.qmc import Sobol

    points = np.clip(Sobol(n_traits, seed=0).random_base2(17 if fine else 12), 1e-12, 1 - 1e-12)
    return Grid(ndtri(points), np.full(len(points), -np.log(len(points))))


def expectations(
    family: Family, params: Params, rule: Grid
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In blocks: the (class, node, response) expectations, and the (node, 1) weights."""
    for start in range(0, len(rule.nodes), _NODE_BLOCK):
        nodes, log_weights = (part[start : start + _NODE_BLOCK] for part in rule)
        yield np.asarray(_at_nodes(family.widest, params, nodes)), np.exp(log_weights)[:, None]


def average(family: Family, draws: list[Params], rule: Grid) -> np.ndarray:
    """(class, response): the expectations, averaged over the nodes and the draws."""
    parts = (
        (values * weights).sum(1)
        for params in draws
        for values, weights in expectations(family, params, rule)
    )
    return sum(parts, np.zeros(())) / len(draws)


@partial(jax.jit, static_argnums=0)
def _at_nodes(family: Family, params: Params, nodes: Array) -> Float[Array, "cls node response"]:
    return family.coding.expectations(family.logits(params, grid_traits(family, params, nodes)))
