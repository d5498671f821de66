"""Undo label switching and the traits' rotation, as far as that leaves the density unchanged."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.kernel import Rows
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.reading.densities import group_latents, row_terms
from latentzoo.inference.draws import flatten, leading_shape, stack, take, unflatten, unstack
from latentzoo.inference.symmetries import Sets, Symmetries
from latentzoo.inference.tuning import rotation
from latentzoo.inference.tuning.base import Tuning, squared_distances

_ROUNDS = 3
_ROWS, _DRAWS = 32, 256  # the numbers of each that `_distances` compares at once


@dataclass(frozen=True)
class Alignment:
    """The relabellings and rotations that bring estimates or draws into one standard form.

    If there are example `rows`, classes are matched by what they predict for those, which does
    not depend on the parameters' units or origin. Otherwise the `tuning` compares them.
    """

    tuning: Tuning
    symmetries: Symmetries
    rows: Rows | None = field(default=None, compare=False)  # compiled code does not read the rows

    def standardise(self, params: Params) -> Params:
        """Number the classes from the largest, and give the traits their standard orientation."""
        for axes, sets in self.symmetries.exchangeable:
            order = _by_size(self.tuning.program.shares(params, axes[0]), sets)
            params = self.symmetries.permute(params, axes, order)
        return self.orient(params)

    def align(self, draws: Params, reference: Params) -> Params:
        """Relabel each draw by optimal assignment to `reference`, then rotate it by Procrustes."""
        return self.orient(self.relabel(draws, reference), reference)

    def nearest_copy(self, draws: Params, reference: Params) -> Params:
        """Align the draws as `align` does, but only by changes that preserve the prior too."""
        draws, axes = self.relabel(draws, reference), self.symmetries.canonical_axes
        return self.orient(draws, reference) if axes is None else axes.rotate(draws, reference)

    def relabel(self, draws: Params, reference: Params) -> Params:
        for axes, sets in self.symmetries.exchangeable:
            orders = self.orders(draws, reference, axes[0], sets)
            if (orders != np.arange(orders.shape[1])).any():
                draws = self.symmetries.permute(draws, axes, orders)
        return draws

    def orders(self, draws: Params, reference: Params, axis: str, sets: Sets) -> np.ndarray:
        """Return each draw's permutation of the classes (or states) closest to the `reference`."""
        orders = np.tile(np.arange(sum(map(len, sets))), (*leading_shape(draws), 1))
        if max(map(len, sets)) > 1:
            shares = self.tuning.program.shares
            sizes = shares(reference, axis)[:, None]
            costs = (np.sqrt(sizes) - np.sqrt(shares(draws, axis)[:, None])) ** 2
            costs += (sizes + 1e-3) * self._distances(draws, reference, axis)
            for members in map(np.array, sets):
                orders[:, members] = members[_assignments(costs[:, members[:, None], members])]
        return orders

    def orient(self, params: Params, reference: Params | None = None) -> Params:
        """Rotate any traits to match `reference`, or else to their principal axes."""
        if (axes := self.symmetries.canonical_axes) is not None:
            return axes.orient(params, reference)
        return self.rotation(params, reference)(params)

    def rotation(self, params: Params, reference: Params | None) -> Callable[[Params], Params]:
        """Return the rotation that `orient` gives these `params`, as a function for their draws."""
        symmetries, program = self.symmetries, self.tuning.program
        if (axes := symmetries.canonical_axes) is not None:
            return partial(axes.orient, reference=axes.orient(params, reference))
        if not symmetries.rotatable or program.is_oblique:
            return dict
        matrices = np.eye(symmetries.n_traits)
        for traits in map(np.array, symmetries.rotatable):
            slopes = symmetries.slopes(params, traits)
            if reference is None:
                block = rotation.principal(slopes)
            else:
                block = rotation.procrustes(slopes, symmetries.slopes(reference, traits))
            matrices = matrices + np.zeros((*block.shape[:-2], 1, 1))  # one per draw and set
            matrices[..., traits[:, None], traits] = block
        return partial(symmetries.rotate, matrices=matrices)

    def posterior(self, draws: Params, mode: Params) -> tuple[Params, Params]:
        """Align (chain, draw) draws with their own mean. Return them and that standardised mean."""
        leading, flat, mean = leading_shape(draws, 2), flatten(draws), self.standardise(mode)
        for _ in range(_ROUNDS):
            flat = self.align(flat, mean)
            mean = self.standardise(self._average(flat))
        flat, mean = self._largest_first(self.align(flat, mean))
        return unflatten(flat, leading), mean

    def together(self, draws: Params, modes: np.ndarray) -> tuple[Params, Params]:
        """Relabel and rotate the draws of several `modes`, each aligned within itself, to match the
        largest mode. Return the draws and their mean."""
        names, counts = np.unique(modes, return_counts=True)
        draws = {name: np.array(values) for name, values in draws.items()}
        largest = self._average(take(draws, modes == names[counts.argmax()]))
        for mode in names if len(names) > 1 else ():
            at_mode = take(draws, modes == mode)
            (mean,) = unstack(self.align(stack([self._average(at_mode)]), largest))
            for name, values in self.align(at_mode, mean).items():
                draws[name][modes == mode] = values
        return self._largest_first(draws)

    def _distances(self, draws: Params, reference: Params, axis: str) -> np.ndarray:
        """Return (draw, reference class, class) distances, or those of states if `axis` says so."""
        program = self.tuning.program
        of_rows = axis == "state" or "state" not in program.outline.latents
        if self.rows is None or not of_rows or len(program.labels[axis]) != program.n_states:
            axes = next(axes for axes, _ in self.symmetries.exchangeable if axis in axes)
            axes = (axis,) if program.has_standard_form else axes
            return sum((self.tuning.distances(draws, reference, one) for one in axes), np.zeros(()))
        rows, (count,) = self.rows.take(slice(-_ROWS, None)), leading_shape(draws)
        padded = np.minimum(np.arange(count + -count % _DRAWS), count - 1)
        parts = np.split(padded, len(padded) // _DRAWS) if count > 1 else [padded[:1]]
        found = [_predictions(program, take(draws, part), rows) for part in parts]
        fits, slopes = (np.concatenate(pieces)[:count] for pieces in zip(*found, strict=True))
        (target_fits,), (target_slopes,) = _predictions(program, stack([reference]), rows)
        apart = squared_distances(fits, np.asarray(target_fits))
        if slopes.size:
            apart += rotation.distance(slopes[:, None], np.asarray(target_slopes)[:, None])
        return apart / _ROWS

    def _largest_first(self, draws: Params) -> tuple[Params, Params]:
        for axes, sets in self.symmetries.exchangeable[-1:]:
            sizes = self.tuning.program.shares(draws, axes[0])
            order = np.broadcast_to(_by_size(sizes.mean(0), sets), sizes.shape)
            draws = self.symmetries.permute(draws, axes, order)
        return draws, self._average(draws)

    def _average(self, draws: Params) -> Params:
        mean = {name: np.asarray(values.mean(0)) for name, values in draws.items()}
        axes = self.symmetries.canonical_axes
        return mean if axes is None else axes.average(mean)


@interpreted
def _predictions(program: SizedModel, draws: Params, rows: Rows) -> tuple[Array, Array]:
    """Return how far each row's log-density in each class lies below that in its best class, as
    (draw, class, row), and its gradient in the class's standardised traits or random effects. Both
    are compressed, so that no row outweighs the others."""
    size = program.n_traits + program.n_effects

    def density(standard: Array, params: Params, member: Array, row: Rows) -> Array:
        return row_terms(program, params, group_latents(program, member, standard), row)[0]

    function: Any = partial(jax.value_and_grad(density), jnp.zeros(size))
    for axes in [(None, None, 0), (None, 0, None), (0, None, None)]:
        function = jax.vmap(function, axes)
    logs, slopes = function(draws, np.arange(program.n_states), rows)
    logs, slopes = jnp.nan_to_num(logs, nan=-1e30, neginf=-1e30), jnp.nan_to_num(slopes)
    lengths = jnp.sqrt(1 + (slopes**2).sum(-1, keepdims=True))
    return jnp.log1p(jnp.minimum(logs.max(1, keepdims=True) - logs, 1e4)), slopes / lengths


def _assignments(costs: np.ndarray) -> np.ndarray:
    """Solve each draw's assignment problem, and return the column chosen for each row of `costs`.

    In most draws each row's cheapest column is a different one, and nothing is left to solve.
    """
    columns = costs.argmin(-1)
    for draw in np.flatnonzero((np.sort(columns) != np.arange(columns.shape[1])).any(1)):
        columns[draw] = scipy.optimize.linear_sum_assignment(costs[draw])[1]
    return columns


def _by_size(sizes: np.ndarray, sets: Sets) -> np.ndarray:
    order = np.arange(len(sizes))
    for members in map(np.array, sets):
        order[members] = members[np.argsort(-sizes[members], kind="stable")]
    return order
