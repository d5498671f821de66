"""The likelihood of rows that are nested in cases, in time that is linear in the rows.

A case's nodes are the pairs of a class and a quadrature node of its random effects. A row's nodes
are the pairs of a state and a quadrature node of its traits. At each node of a case, the likelihood
sums each row over its own nodes, or runs the forward algorithm along a chain, and adds up the
case's rows. It then sums over the case's nodes. Arrays have the dimensions (class, effect, state,
trait), with length 1 for any on which they do not depend.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from latentzoo.backend import laplace, linalg, markov
from latentzoo.backend.chunks import chunk_sum, with_gradient
from latentzoo.backend.coding import AnyArray, Params, take
from latentzoo.backend.kernel import BYTES_PER_CELL, Rows
from latentzoo.backend.layout import Side
from latentzoo.backend.panel import Chunk, Panel
from latentzoo.backend.placement import PLACEMENT, fetch
from latentzoo.backend.quadrature import Grids, adapts_to_cases, row_cells
from latentzoo.backend.reading import observed
from latentzoo.backend.reading.hierarchy import STANDARD_TRAITS
from latentzoo.backend.reading.outline import FIRST_STATE
from latentzoo.backend.reading.reader import SizedProgram

ByCase = Float[Array, "cls effect case"]
ByRow = Float[Array, "group cls effect state trait slot"]

AXES = ("class", "random_effects", "state", "traits")

_GROUP_GAPS = "answered in the group"  # a side-data key: the items answered in a group's first row


class CaseLikelihood(NamedTuple):
    """The `Likelihood` of rows that are nested in cases, under one quadrature rule."""

    grids: Grids
    chunks: Chunk
    numbers: AnyArray = None  # (chunk, case): each case's index in the data, or 0 for padding

    @classmethod
    def of(cls, grids: Grids, panel: Panel) -> "CaseLikelihood":
        numbers, placement = np.zeros(panel.chunks.weights.shape, np.int32), PLACEMENT.get()
        numbers.flat[panel.cases] = np.arange(len(panel.cases))
        return cls(placement.copy(grids), *placement.place((panel.chunks, numbers)))

    def __call__(self, program: SizedProgram, params: Params) -> Array:
        """Return the weighted log-likelihood, computed one chunk at a time to bound memory."""
        term = with_gradient(partial(case_log_likelihood, program))
        return chunk_sum(term, params, self.chunks, self.grids)

    @property
    def size(self) -> float:
        return float(fetch(self.chunks.weights).sum(dtype=float))

    def cost(self, program: SizedProgram) -> float:
        return 5e4 + 8 * self.chunks.cases.size * self._cells(program)

    def memory(self, program: SizedProgram) -> float:
        return BYTES_PER_CELL * self.chunks.cases[0].size * self._cells(program)

    def _cells(self, program: SizedProgram) -> float:
        return row_cells(program, *(len(grid.nodes) for grid in self.grids))

    def scaled(self, factors: np.ndarray) -> "CaseLikelihood":
        weights = fetch(self.chunks.weights) * factors[fetch(self.numbers)]
        return self._replace(chunks=self.chunks._replace(weights=PLACEMENT.get().place(weights)))


def case_log_likelihood(
    program: SizedProgram, params: Params, chunk: Chunk, grids: Grids
) -> Float[Array, " case"]:
    return Sums(program, params, chunk, grids).log_likelihood()


class NormalEffects(NamedTuple):
    """The posterior of the standard normal random effects given a case's class, or a normal
    approximation to it. The nodes of the effects are moved to this mean and Cholesky factor."""

    means: linalg.Vectors
    factors: linalg.Matrices

    def at(self, nodes: Float[Array, "node effect"]) -> Float[Array, "cls node effect case"]:
        """Return each case's effects at these standard normal nodes."""
        return self.means[:, None] + (self.factors[:, None] * nodes[:, None, :, None]).sum(3)


class Sums(NamedTuple):
    """The sums over the latent variables of one chunk of cases."""

    program: SizedProgram
    params: Params
    chunk: Chunk
    grids: Grids
    normal: NormalEffects | None = None  # the result of `at_modes`, if it is known

    def log_likelihood(self) -> Float[Array, " case"]:
        return jax.nn.logsumexp(self.log_joint()[0], (0, 1))

    def log_joint(self) -> tuple[ByCase, NormalEffects | None]:
        """Return log p(answers, node) for each case, and any normal that its nodes follow."""
        effects = None
        if self.program.is_linear:
            totals, effects = self._over_normal_effects()
        elif adapts_to_cases(self.program):
            totals, effects = self._around_modes()
        elif self.program.has_chain:
            totals = markov.forward(*self.chain())[0]
        else:
            logs = self._log_densities()
            if self.program.outline.latents.keys() & {"state", "traits"}:
                mass, top = self._row_mass(logs)
                logs = jnp.log(mass.sum((3, 4), keepdims=True) + jnp.finfo(top.dtype).tiny) + top
            totals = self._by_case(logs[:, :, :, 0, 0])
        return totals + self.log_prior(), effects

    def log_prior(self) -> ByCase:
        """Return the log prior probability of each node, plus each case's log-Jacobian."""
        logs = self.grids.of_cases.log_weights[None, :, None] + self.chunk.constants
        if "class" not in self.program.outline.latents:
            return logs
        return logs + self.program.class_log_probs(self.params, self.chunk.case_side)[:, None]

    def given_case(self, key: Array | None = None) -> ByRow:
        """Return the probabilities of each row's nodes, given its case's node and all its answers.
        With a `key`, a path of any Markov chain is drawn, and they are conditional on it too."""
        if not self.program.outline.latents.keys() & {"state", "traits"}:
            return jnp.ones(self.chunk.cases.shape)[:, None, None, None, None]
        if not self.program.has_chain:
            mass = self._row_mass(self._log_densities())[0] + 1e-300
            return mass / mass.sum((3, 4), keepdims=True)
        first, transitions, logs = self.chain()
        filtered = markov.forward(first, transitions, logs)[1]
        if key is None:  # the gradient of the forward pass is the backward pass
            total = jax.grad(lambda logs: markov.forward(first, transitions, logs)[0].sum())
            states = total(jnp.broadcast_to(logs, filtered.shape))
        else:
            states = markov.backward_sample(key, filtered, transitions)
        joint = self._log_densities() + self.grids.of_rows.log_weights[:, None]
        return states[..., None, :] * jax.nn.softmax(joint, 4)

    def chain(self) -> tuple[markov.Probabilities, markov.Transitions, markov.ByWave]:
        """Return the arguments of `markov.forward`, at each node of a case."""
        program, params = self.program, self.params

        def first(side: Side) -> Array:
            function = partial(program.log_probs, "state", params, side=side)
            return jnp.exp(self.at_nodes(program.parents(FIRST_STATE), function)[:, :, 0, 0])

        def moves(row: Rows) -> Array:
            function = partial(program.transitions, params, side=row.side)
            return self.at_nodes(program.parents("state"), function)[:, :, 0, 0]

        cases = slice(None if program.varies_by_row(FIRST_STATE) else 1)
        side = {name: values[cases] for name, values in self.chunk.case_side.items()}
        logs = self._log_densities()
        if program.n_traits:
            weights = self.grids.of_rows.log_weights[:, None]
            logs = jax.nn.logsumexp(logs + weights, 4, keepdims=True)
        shape = *logs.shape[:3], program.n_states, logs.shape[-1]
        logs = jnp.broadcast_to(logs[..., 0, :], shape)
        return jax.vmap(first, 0, -1)(side), self._by_side(moves, "state")[1:], logs

    def at_nodes(self, used: Collection[str], function: Callable[[Params], Any]) -> Any:
        return at_nodes(self.program, self.grids, used, function)

    def over_rows(self, function: Callable[..., Any], *by_slot: Any) -> Any:
        """Apply a `function` to each row and its part of the arrays `by_slot`, which gives (group,
        ..., slot) values. Work that is the same for all slots is done once per group."""

        def of_group(shared: Side, sides: Side, *arrays: Any) -> Any:
            def of_row(
                side: Side, features: Array, values: Array, answered: Any, *rest: Any
            ) -> Any:
                return function(Rows(features, None, None, shared | side, values, answered), *rest)

            return jax.vmap(of_row, (0, *[-1] * len(arrays)), -1)(sides, *arrays)

        chunk = self.chunk
        return jax.vmap(of_group)(chunk.side, chunk.row_side, *chunk[:3], *by_slot)

    def _by_side(self, function: Callable[[Rows], Any], role: str) -> Any:
        """Apply `over_rows` to a `function` of only the side data that a `role` depends on. If a
        group's rows share those data, the dimension of slots has length 1."""
        if self.program.varies_by_row(role) & self.chunk.row_side.keys():
            return self.over_rows(function)
        of_group = jax.vmap(lambda side: function(Rows(None, None, side=side)))
        return of_group(self.chunk.side)[..., None]

    def _log_densities(self) -> ByRow:
        """Return the log-density of each row's answers at each node."""
        program = self.program
        others = [site for site in program.outline.observed if not site.is_tabulated]

        def of_row(row: Rows) -> Array:
            def at_node(latents: Params) -> tuple[Array, Array]:
                fns = program.distributions(self.params, latents, row.side)
                terms = (
                    observed.log_prob(site, fns[site.name], row.values, answered(site, row))
                    for site in others
                )
                return program.table_row(fns, 0.0, len(row.features)), sum(terms, jnp.zeros(()))

            table, besides = self.at_nodes(program.parents(), at_node)
            return table @ row.features.astype(table.dtype) + besides

        def answered(site: observed.Observed, row: Rows) -> Any:
            """Return the mask of a site's answered items. For a joint distribution, a group's rows
            have the same items missing, so they share one mask and one Cholesky factor."""
            joined = site.kind == "joint" and program.layout.is_measured[site.columns].all()
            return row.side.get(_GROUP_GAPS, row.answered) if joined else row.answered

        chunk = self.chunk
        if chunk.answered is not None and not program.layout.in_waves:
            chunk = chunk._replace(side=chunk.side | {_GROUP_GAPS: chunk.answered[..., 0]})
        return self._replace(chunk=chunk).over_rows(of_row)

    def _row_mass(self, logs: ByRow) -> tuple[ByRow, ByRow]:
        """Return p(answers, node) for each row, rescaled, and the log of the divisor."""

        def prior(row: Rows) -> Array:
            return jnp.exp(row_log_prior(self.program, self.params, self.grids, row.side))

        top = jax.lax.stop_gradient(logs.max((3, 4), keepdims=True))
        return self._by_side(prior, "state") * jnp.exp(logs - top), top

    def _by_case(self, values: Float[Array, "group ... slot"]) -> Float[Array, "... case"]:
        """Return the sums over each case's rows, by their weights within it."""
        chunk = self.chunk
        if chunk.within is not None:
            values = values * jnp.expand_dims(chunk.within, range(1, values.ndim - 1))
        if self.program.layout.in_waves:
            return values.sum(0)
        totals = jnp.zeros((len(chunk.weights), *values.shape[1:-1]))
        return jnp.moveaxis(totals.at[chunk.cases].add(jnp.moveaxis(values, -1, 1)), 0, -1)

    def _over_normal_effects(self) -> tuple[ByCase, NormalEffects]:
        """Return the exact integral over random effects on which normal answers depend linearly."""
        program, size = self.program, self.program.n_effects
        columns = np.sort(np.concatenate([site.columns for site in program.outline.observed]))

        def of_row(row: Rows) -> tuple[Array, ...]:
            def normal(effects: Array, member: Any) -> tuple[Array, tuple[Array, Array]]:
                latents = {"class": member, "random_effects": effects}
                fns = program.distributions(self.params, latents, row.side)
                means = program.by_column(fns, "loc")
                return means, (means, program.by_column(fns, "scale"))

            def of_class(member: Any) -> tuple[Array, ...]:
                slopes, (means, scales) = jax.jacfwd(normal, has_aux=True)(jnp.zeros(size), member)
                asked = 1.0 if row.answered is None else take(row.answered, columns)
                errors = take(row.values, columns) - means
                return slopes, errors, asked * scales**-2, asked * jnp.log(2 * np.pi * scales**2)

            return jax.vmap(of_class)(np.arange(program.n_classes))

        slopes, errors, precisions, logs = self.over_rows(of_row)  # (group, class, item, ..., slot)
        weighted = slopes * precisions[:, :, :, None]
        information = self._by_case((weighted[:, :, :, None] * slopes[..., None, :]).sum(2))
        pull = self._by_case((weighted * errors[:, :, :, None]).sum(2))
        covariances, log_precision = linalg.invert(information + np.eye(size)[..., None])
        means = linalg.apply(covariances, pull)
        squares = self._by_case((precisions * errors**2 + logs).sum(2)) - (means * pull).sum(1)
        factors = linalg.cholesky(covariances)
        return -(squares + log_precision)[:, None] / 2, NormalEffects(means, factors)

    def at_modes(self) -> NormalEffects:
        """Return Laplace's approximation to the posterior of each case's random effects."""

        def local_of(params: Params, chunk: Chunk) -> tuple[laplace.Local, Array]:
            given = self._replace(params=params, chunk=chunk)._given_effects
            local = partial(laplace.by_autodiff, lambda effects: given(effects[:, None])[:, 0])
            return local, jnp.zeros((*sizes, len(chunk.weights)))

        sizes = self.program.n_classes, self.program.n_effects
        return NormalEffects(*laplace.at_mode(local_of, self.params, self.chunk))

    def _around_modes(self) -> tuple[ByCase, NormalEffects]:
        """Return the terms of adaptive quadrature over each case's random effects."""
        normal, nodes = self.normal or self.at_modes(), self.grids.of_cases.nodes
        effects = normal.at(nodes)
        log_volume = jnp.log(normal.factors.diagonal(0, 1, 2)).sum(-1)[:, None]
        log_ratios = log_volume + ((nodes**2).sum(1)[:, None] - (effects**2).sum(2)) / 2
        return self._given_effects(effects) + log_ratios, normal

    def _given_effects(self, effects: Float[Array, "cls node effect case"]) -> ByCase:
        """Return the log-density of each case's waves, at values of the effects of its own."""

        def at_node(row: Rows, member: Any, standard: Array) -> Array:
            latents = {"class": member, "random_effects": standard}
            fns = self.program.distributions(self.params, latents, row.side)
            return self.program.log_prob(fns, row.values, row.answered)

        def of_row(row: Rows, effects: Array) -> Array:
            of_class = jax.vmap(partial(at_node, row), (None, 0))
            return jax.vmap(of_class)(np.arange(len(effects)), effects)

        by_wave = jnp.broadcast_to(effects, (len(self.chunk.cases), *effects.shape))
        return self._by_case(self.over_rows(of_row, by_wave))


def at_nodes(
    program: SizedProgram, grids: Grids, used: Collection[str], function: Callable[[Params], Any]
) -> Any:
    """Evaluate a `function` of the latent variables at every node, as (class, effect, state, trait,
    ...). The function is given only the latent variables whose roles are `used`."""
    sizes = program.outline.latents
    nodes = {role: np.arange(sizes.get(role, 1)) for role in ("class", "state")}
    nodes |= {"random_effects": grids.of_cases.nodes, "traits": grids.of_rows.nodes}

    def along(roles: tuple[str, ...], latents: Params) -> Any:
        if not roles:
            return function(latents)
        if (role := roles[0]) not in used or role not in sizes:
            return jax.tree.map(lambda values: values[None], along(roles[1:], latents))
        key = STANDARD_TRAITS if role == "traits" else role
        return jax.vmap(lambda value: along(roles[1:], latents | {key: value}))(nodes[role])

    return along(AXES, {})


def row_log_prior(
    program: SizedProgram, params: Params, grids: Grids, side: Side
) -> Float[Array, "cls effect state trait"]:
    """Return the log-probability of a row's nodes, given each node of its case."""
    function = partial(program.log_probs, "state", params, side=side)
    logs = at_nodes(program, grids, program.parents("state"), function)[:, :, 0]
    return logs.mT + grids.of_rows.log_weights
