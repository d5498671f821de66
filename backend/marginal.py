"""The likelihood of independent rows, with their latent variables summed and integrated out."""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import adaptive, kernel, laplace, linalg, tipping
from latentzoo.backend.chunks import chunk_sum, with_gradient
from latentzoo.backend.coding import AnyArray, Params
from latentzoo.backend.dirichlet import Sticks
from latentzoo.backend.kernel import Rows
from latentzoo.backend.layout import Side
from latentzoo.backend.placement import PLACEMENT
from latentzoo.backend.quadrature import NODES_PER_MODE, Grid, Lattice, answer_cost, node_cost
from latentzoo.backend.reading.densities import responses
from latentzoo.backend.reading.reader import SizedProgram, TraitPrior

Statistic = Literal["traits", "moments", "responses"] | None

_NODES_PER_BOUND = 15  # finding a row's best bound costs about as much as this many nodes
_MOST_TABLE_COST = 3e7  # past this, a table is made in parts, to bound its memory


class Bound(NamedTuple):
    """A marker that replaces a quadrature rule, to ask for Tipping's bound on the likelihood."""


class SharedGrid(Grid):
    """A grid whose nodes the rows share even if covariates shift their traits' means.

    Each row then weights the nodes in its own way, and the kernel's table serves them all. A row
    that lies far out coarsens the grid for the others, so the level's accuracy must be checked.
    """


AnyRule = Grid | Lattice | Sticks | Bound


class Partial(NamedTuple):
    """The part of each row's integrals that comes from some of the nodes."""

    log_mass: AnyArray  # (class, row)
    log_normaliser: AnyArray  # (row,), or (class, row)
    expectation: AnyArray  # (class, row, statistic)


class RowLikelihood(NamedTuple):
    """The `Likelihood` of independent rows under one quadrature rule."""

    rule: AnyRule
    chunks: Rows

    @classmethod
    def of(
        cls, program: SizedProgram, rule: AnyRule, rows: Rows, pad_to: int = 0
    ) -> "RowLikelihood":
        return cls(PLACEMENT.get().copy(rule), chunked(program, rule, rows, pad_to))

    def __call__(self, program: SizedProgram, params: Params) -> Array:
        """Return the weighted sum of log p(row). The same pass over the rows gives a gradient."""
        if uses_table(program, self.rule) and _has_weights_in_table(program):
            values = _table(program, self.rule, params, self.chunks.features.shape[-1])
            return chunk_sum(kernel.expected_counts, values, self.chunks)
        term = with_gradient(partial(_chunk_values, program))
        return chunk_sum(term, params, self.chunks, self.rule)

    @property
    def size(self) -> float:
        return self.chunks.total

    def cost(self, program: SizedProgram) -> float:
        n_nodes, n_rows = _n_nodes(program, self.rule), self.chunks.weights.size
        if uses_table(program, self.rule):
            width, n_tables = self.chunks.features.shape[-1], program.n_tables
            of_rows = n_rows * kernel.row_cost(n_nodes, width * n_tables)
            return of_rows + n_nodes * n_tables * node_cost(program)
        besides = {Lattice: NODES_PER_MODE, Bound: _NODES_PER_BOUND - 2}.get(type(self.rule), 0)
        return n_rows * (n_nodes + besides * program.n_classes) * answer_cost(program)

    def memory(self, program: SizedProgram) -> float:
        n_nodes, n_rows = _n_nodes(program, self.rule), self.chunks.weights.shape[1]
        if uses_table(program, self.rule):
            width = self.chunks.features.shape[-1] * program.n_tables
            return kernel.BYTES_PER_CELL * (n_rows * (n_nodes + width) + n_nodes * width)
        return kernel.BYTES_PER_CELL * n_rows * n_nodes * max(program.layout.n_statistics, 1)

    def scaled(self, factors: np.ndarray) -> "RowLikelihood":
        return self._replace(chunks=self.chunks.scaled(factors))


def shared(program: SizedProgram, rule: Any) -> Any:
    """Return the `rule` as a `SharedGrid` if that lets the program use the kernel's table."""
    return SharedGrid(*rule) if isinstance(rule, Grid) and program.shifting_covariates else rule


def chunked(program: SizedProgram, rule: AnyRule, rows: Rows, pad_to: int = 0) -> Rows:
    """Cut `rows` into the chunks that `RowLikelihood` takes, on the device."""
    if uses_table(program, rule):
        rows = rows._replace(values=None, answered=None)
        most = kernel.chunk_length(_n_nodes(program, rule), rows.features.shape[-1])
    else:
        of_modes = program.n_classes * NODES_PER_MODE * isinstance(rule, Lattice)
        cells = (_n_nodes(program, rule) + of_modes) * max(program.layout.n_statistics, 1)
        most = kernel.CHUNK_CELLS // cells
    # A row's integration error is multiplied by its weight, so the optimiser would exploit the
    # error of a heavily weighted row. Split such a row into copies, whose errors cancel.
    return (rows.divided() if isinstance(rule, Lattice) else rows).chunked(most, pad_to)


def row_log_likelihood(
    program: SizedProgram, rule: AnyRule, params: Params, rows: Rows
) -> Float[Array, " row"]:
    """Return log p(row) for each row."""
    if isinstance(rule, Bound):
        return tipping.row_bounds(program, params, rows)
    if isinstance(rule, Sticks):
        values = _table(program, rule, params, rows.features.shape[-1])
        return jax.nn.logsumexp(kernel.log_joint(values, rows), 0)
    part = integrate(program, None, rule, params, rows)
    return jax.nn.logsumexp(part.log_mass - part.log_normaliser, axis=0)


def integrate(
    program: SizedProgram,
    statistic: Statistic,
    rule: Grid | Lattice,
    params: Params,
    rows: Rows,
    proposal: TraitPrior | None = None,
) -> Partial:
    """Sum over the nodes of a quadrature `rule`, which may be a part of a larger one.

    Return log p(row, class), and the expectation of the `statistic` given the row and the class.
    That is the traits, the traits and their squares, or the responses' expectations. The parts of a
    lattice can share one `proposal`, from `laplace.approximate`.
    """
    traits, joint, normaliser = _log_joint(program, rule, params, rows, proposal)
    node_axis, shares = (1, "gqn") if uses_table(program, rule) else (2, "gnq")
    # The sum over the nodes and the expectation share one exponential, which is most of the work.
    peak = jax.lax.stop_gradient(joint.max(node_axis))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    mass = jnp.exp(joint - jnp.expand_dims(peak, node_axis))
    total = mass.sum(node_axis)
    log_mass = peak + jnp.log(total) + program.class_log_probs(params, rows.side)
    if statistic is None:
        return Partial(log_mass, normaliser, jnp.zeros((*log_mass.shape, 0)))
    values = jnp.concatenate([traits, traits**2], -1) if statistic == "moments" else traits
    if statistic == "responses":
        alike = uses_table(program, rule) and program.n_tables == 1  # so one row stands for all
        some = Rows(None, np.ones(1)) if alike else rows
        values = adaptive.at_each_node(partial(responses, program, params), traits, some)
    values, axes = (values[:, 0], "gqs") if values.shape[1] == 1 else (values, "gnqs")
    expectation = jnp.einsum(f"{shares},{axes}->gns", mass, values) / total[..., None]
    return Partial(log_mass, normaliser, expectation)


def node_posterior(
    program: SizedProgram, rule: Grid | Lattice, params: Params, rows: Rows
) -> tuple[Float[Array, "row node trait"], Float[Array, "row node"]]:
    """Return the traits at every class's nodes, and each node's posterior probability given each
    row. The traits' dimension of rows has length 1 if all rows share them."""
    traits, joint, normaliser = _log_joint(program, rule, params, rows)
    joint = joint.mT if uses_table(program, rule) else joint
    joint += (program.class_log_probs(params, rows.side) - normaliser)[..., None]
    traits, joint = (jax.lax.collapse(part.swapaxes(0, 1), 1, 3) for part in (traits, joint))
    return traits, jax.nn.softmax(joint)


def _log_joint(
    program: SizedProgram,
    rule: Grid | Lattice,
    params: Params,
    rows: Rows,
    proposal: TraitPrior | None = None,
) -> tuple[Array, Array, Array]:
    """Return the nodes' traits, log p(row, node | class), and its log normaliser. The second is
    (class, node, row) if it comes from the kernel's table, and otherwise (class, row, node)."""
    if isinstance(rule, Lattice):
        proposal = proposal or laplace.approximate(program, params, rows)
        return adaptive.log_joint(program, params, rule, rows, proposal)
    if not uses_table(program, rule):
        traits = grid_traits(program, params, rule.nodes, rows.side)
        joint = adaptive.log_conditional(program, params, traits, rows) + rule.log_weights
        return traits, joint, jnp.full(len(rows.weights), jax.nn.logsumexp(rule.log_weights))
    # The table is made at the first row's covariates, and serves every row.
    first = {name: rows.side[name][0] for name in program.shifting_covariates}
    side = {"group": rows.side["group"]} if program.n_tables > 1 else {}
    side |= {name: jnp.tile(v, (len(side.get("group", [0])), 1)) for name, v in first.items()}
    nodes, log_weights = rule.nodes, rule.log_weights[:, None]
    if first:
        nodes, log_weights = _reweighted(program, params, rule, rows.side, side)
    values = _table(program, Grid(nodes, None), params, rows.features.shape[-1], first)
    joint = kernel.log_joint(values, rows).reshape(program.n_classes, -1, len(rows.weights))
    normaliser = jnp.broadcast_to(jax.nn.logsumexp(log_weights, -2), joint.shape[::2])
    return grid_traits(program, params, nodes, side), joint + log_weights, normaliser


def _reweighted(
    program: SizedProgram, params: Params, grid: Grid, side: Side, reference: Side
) -> tuple[Float[Array, "cls node trait"], Float[Array, "cls node row"]]:
    """Return nodes for rows whose traits differ in their means, and each row's log weights.

    The nodes are in standard units of the traits' prior at the `reference` covariates. The grid is
    centred on the rows' means, and stretched to reach beyond the farthest of them.
    """
    prior, origin = (program.trait_prior(params, one) for one in (side, reference))
    assert prior is not None
    assert origin is not None
    transposed = origin.factors.swapaxes(1, 2)
    precision, _ = linalg.invert(linalg.multiply(origin.factors, transposed))
    shifts = linalg.apply(linalg.multiply(transposed, precision), prior.means - origin.means)
    centre = shifts.mean(-1, keepdims=True)
    shifts -= centre
    farthest = ((shifts**8).sum(-1, keepdims=True) + 1e-12) ** (1 / 8)  # a smooth maximum
    nodes = grid.nodes * jnp.sqrt(1 + (farthest.mT / 3) ** 2)
    # The grid's own normal density is exchanged for each row's, up to a constant for the row.
    exchanged = grid.log_weights + ((grid.nodes**2).sum(-1) - (nodes**2).sum(-1)) / 2
    return centre.mT + nodes, exchanged[..., None] + nodes @ shifts


def grid_traits(
    program: SizedProgram, params: Params, nodes: Array, side: Any
) -> Float[Array, "cls row node trait"]:
    """Transform standard normal `nodes`, which may differ by class, to traits. The dimension of
    rows has length 1 if all rows have the same traits."""
    nodes = jnp.broadcast_to(nodes, (program.n_classes, *nodes.shape[-2:]))
    return program.locate(params, nodes[:, None], side)


def _table(
    program: SizedProgram, rule: Any, params: Params, width: int, covariates: Side | None = None
) -> Float[Array, "node feature"]:
    """Return the kernel's table, whose product with `width` features is log p(row, class, node).
    For a grid without weights, it is log p(row | class, node), with the nodes placed as for a row
    of these `covariates`. Groups' tables are joined column-wise."""

    def table_row(side: Side, member: Any, node: Array, log_weight: Array) -> Array:
        latents = {"class": member, "scores" if isinstance(rule, Sticks) else "traits": node}
        return program.table_row(program.distributions(params, latents, side), log_weight, width)

    if isinstance(rule, Sticks):
        fn = program.distributions(params, {}, None).get("scores")
        nodes = rule.nodes(jnp.ones(1) if fn is None else jnp.ravel(fn.concentration))
        return jax.vmap(partial(table_row, {}, 0))(*nodes)

    def of_group(side: Side) -> Array:
        rows = jax.tree.map(lambda values: values[None], side | (covariates or {}))
        traits = grid_traits(program, params, rule.nodes, rows)[:, 0]
        logs = jnp.zeros(traits.shape[:2])
        if rule.log_weights is not None:
            logs += rule.log_weights + program.class_log_probs(params, rows)
        members, one = np.arange(program.n_classes), partial(table_row, side)
        batch = max(1, int(_MOST_TABLE_COST / (len(members) * node_cost(program))))
        if traits.shape[1] <= batch:
            return jax.vmap(jax.vmap(one, (None, 0, 0)))(members, traits, logs).reshape(-1, width)
        at_node: Any = jax.checkpoint(lambda node: jax.vmap(one)(members, *node))
        values = jax.lax.map(at_node, (traits.swapaxes(0, 1), logs.T), batch_size=batch)
        return values.swapaxes(0, 1).reshape(-1, width)

    if program.n_tables == 1:
        return of_group({})
    tables = jax.vmap(of_group, out_axes=1)({"group": np.arange(program.n_tables)})
    return jax.lax.collapse(tables, 1, 3)


def _chunk_values(program: SizedProgram, params: Params, chunk: Rows, rule: AnyRule) -> Array:
    """Return log p(row) for a chunk. Each copy of a split row shifts the lattice differently."""
    if isinstance(rule, Lattice) and chunk.copies is not None:
        stride = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])[: program.n_traits]
        rule = rule._replace(points=rule.points + chunk.copies[:, None, None] * stride % 1)
    return row_log_likelihood(program, rule, params, chunk)


def uses_table(program: SizedProgram, rule: AnyRule) -> bool:
    kinds = SharedGrid if program.shifting_covariates else Grid | Sticks
    return isinstance(rule, kinds) and program.has_table


def _has_weights_in_table(program: SizedProgram) -> bool:
    """Return whether all the rows of a group give a class and a node the same prior weight."""
    differing = program.layout.n_known or program.shifting_covariates
    return not differing and program.varies_by_row("class") <= program.varies_by_row()


def _n_nodes(program: SizedProgram, rule: AnyRule) -> int:
    """Return the number of nodes in all the classes together."""
    if isinstance(rule, Sticks):
        return len(rule.places)
    count = 2 if isinstance(rule, Bound) else len(rule[0]) * (1 + isinstance(rule, Lattice))
    return program.n_classes * count
