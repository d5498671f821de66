"""The likelihood with classes summed and traits integrated out, for any family and rule."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.models import adaptive, kernel, tipping
from latentzoo.models.chunks import chunk_sum, with_gradient
from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Family, Params
from latentzoo.models.kernel import Rows
from latentzoo.models.logistic import LogisticFamily
from latentzoo.models.membership import WithCovariates
from latentzoo.models.placement import PLACEMENT
from latentzoo.models.quadrature import NODES_PER_MODE, Grid, Ladder, Lattice, Rule

Statistic = Literal["traits", "responses"] | None

_NODES_PER_BOUND = 15  # finding a row's best bound costs about as much as so many nodes


class Bound(NamedTuple):
    """Stands in for a rule, to ask for Tipping's bound instead of the likelihood."""


class Partial(NamedTuple):
    """Some nodes' share of each row's integrals."""

    log_mass: AnyArray  # (class, row)
    log_normaliser: AnyArray  # (row,)
    expectation: AnyArray  # (class, row, statistic)


class RowLikelihood(NamedTuple):
    """The `Likelihood` of independent rows under one rule."""

    rule: Rule | Bound
    chunks: Rows

    @classmethod
    def of(cls, family: Family, rule: Rule | Bound, rows: Rows, room: int = 0) -> "RowLikelihood":
        return cls(PLACEMENT.get().copy(rule), chunked(family, rule, rows, room))

    def __call__(self, family: Family, params: Params) -> Array:
        return log_likelihood(family, self.rule, params, self.chunks)

    @property
    def size(self) -> float:
        return self.chunks.total

    def cost(self, family: Family) -> float:
        rule, n_rows = self.rule, self.chunks.weights.size
        if isinstance(rule, Grid):
            n_nodes, width = family.n_classes * len(rule.nodes), self.chunks.features.shape[-1]
            return n_rows * kernel.row_cost(n_nodes, width) + n_nodes * family.node_cost
        n_nodes = _NODES_PER_BOUND
        if isinstance(rule, Lattice):
            n_nodes = NODES_PER_MODE + 2 * len(rule.points)
        return n_rows * family.n_classes * n_nodes * family.row_node_cost

    def scaled(self, factors: np.ndarray) -> "RowLikelihood":
        return self._replace(chunks=self.chunks.scaled(factors))


def bound_for(family: Family) -> Rule | Bound:
    """Without traits there is nothing to approximate, and the bound is the likelihood."""
    return Bound() if family.n_traits else Ladder.for_family(family).rule(0)


def chunked(family: Family, rule: Rule | Bound, rows: Rows, room: int = 0) -> Rows:
    """Cut `rows` into the chunks that `log_likelihood` takes, on the device."""
    if isinstance(rule, Grid):
        most = kernel.chunk_length(family.n_classes * len(rule.nodes), rows.features.shape[-1])
    else:
        n_nodes = 2 * len(rule.points) if isinstance(rule, Lattice) else 2
        most = kernel.CHUNK_CELLS // (family.n_classes * family.coding.n_logits * n_nodes)
    # A row's integration error counts once for each unit of its weight, and the optimiser would
    # chase that of a heavy row. The errors of its copies cancel.
    return (rows.divided() if isinstance(rule, Lattice) else rows).chunked(most, room)


def log_likelihood(family: Family, rule: Rule | Bound, params: Params, chunks: Rows) -> Array:
    """The weighted sum of log p(row). Its gradient costs no second pass over the rows."""
    if isinstance(rule, Grid) and not isinstance(family, WithCovariates):
        table = _table(family, rule, params, chunks.features.shape[-1])
        return chunk_sum(kernel.expected_counts, table, chunks)
    return chunk_sum(with_gradient(partial(_chunk_values, family)), params, chunks, rule)


def row_log_likelihood(
    family: Family, rule: Rule | Bound, params: Params, features: Array
) -> Float[Array, " row"]:
    """log p(row)."""
    if isinstance(rule, Bound):
        assert isinstance(family, LogisticFamily)
        return tipping.row_bounds(family, params, features)
    part = integrate(family, None, rule, params, features)
    return jax.nn.logsumexp(part.log_mass, axis=0) - part.log_normaliser


def integrate(
    family: Family, statistic: Statistic, rule: Rule, params: Params, features: Array
) -> Partial:
    """Sum over the nodes of `rule`, which may be a part of a larger one.

    Gives log p(row, class), and the expectation given both of the `statistic`: the traits, or the
    expectations of the responses.
    """
    if isinstance(family, WithCovariates):
        own, covariates = family.split(features)
        part = integrate(family.inner, statistic, rule, params, own)
        shift = family.log_priors(params, covariates) - jnp.log(params["weights"])
        return part._replace(log_mass=part.log_mass + shift.T)
    if isinstance(rule, Grid):
        table = _table(family, rule, params, features.shape[-1])
        joint = kernel.log_joint(table, features).reshape(family.n_classes, -1, len(features))
        traits = grid_traits(family, params, rule.nodes)
        normaliser = jnp.full(len(features), jax.nn.logsumexp(rule.log_weights))
        node_axis, average = 1, "gqn,gqs->gns"
    else:
        traits, log_weights, normaliser = adaptive.place_nodes(family, params, rule, features)
        joint = family.log_conditional(params, traits, features) + log_weights
        joint += jnp.log(params["weights"])[:, None, None]
        node_axis, average = 2, "gnq,gnqs->gns"

    log_mass = jax.nn.logsumexp(joint, axis=node_axis)
    if statistic is None:
        return Partial(log_mass, normaliser, jnp.zeros((*log_mass.shape, 0)))
    values = traits
    if statistic == "responses":
        logits = family.logits(params, jax.lax.collapse(traits, 1, -1))
        values = family.coding.expectations(logits).reshape(*traits.shape[:-1], -1)
    expectation = jnp.einsum(average, jax.nn.softmax(joint, axis=node_axis), values)
    return Partial(log_mass, normaliser, expectation)


def _chunk_values(family: Family, params: Params, chunk: Rows, rule: Rule | Bound) -> Array:
    if isinstance(rule, Lattice):
        stride = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])[: family.n_traits]
        rule = rule._replace(points=rule.points + chunk.copies[:, None, None] * stride % 1)
    return row_log_likelihood(family, rule, params, chunk.features)


def grid_traits(family: Family, params: Params, nodes: Array) -> Float[Array, "cls node trait"]:
    """Where standard normal `nodes` lie in each class."""
    return family.locate(params, jnp.broadcast_to(nodes, (family.n_classes, *nodes.shape)))


def _table(family: Family, grid: Grid, params: Params, width: int) -> Array:
    logits = family.logits(params, grid_traits(family, params, grid.nodes))
    log_weights = jnp.log(params["weights"])[:, None] + grid.log_weights
    return family.coding.table(logits.reshape(log_weights.size, -1), log_weights.ravel(), width)
