"""Starting values and scales for a program that has no tuning of its own.

A pilot fit, in which each class by itself accounts for all the rows, finds where the parameters
roughly lie. The gradients of some rows' log-likelihoods there show how much each parameter matters,
which class it belongs to, and which way it would move to suit one row.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from latentzoo.backend.coding import Params
from latentzoo.backend.interpreter import interpreted
from latentzoo.backend.kernel import Rows
from latentzoo.backend.layout import Side
from latentzoo.backend.reading.densities import group_latents, membership, n_combinations, row_terms
from latentzoo.inference.moments.clustering import spread_rows
from latentzoo.inference.tuning.base import Tuning
from latentzoo.inference.tuning.starts import choose_two

N_EXAMPLES = 256
"""The number of rows in a pilot fit."""

_SHARED = -1
_MOST_GROUPS = 32


class Pilot:
    """A `StartSource` for any program. Its *groups* are the classes, or the states or types.

    Attributes:
        scale: For each of the optimiser's parameters, about its standard error from one row.
    """

    def __init__(self, tuning: Tuning, rows: Rows, rng: Callable[..., np.random.Generator]) -> None:
        self._tuning, self._rows, self._rng = tuning, rows, rng
        program, self._centre = tuning.program, _matching_moments(tuning, rows)
        self._n_groups, self._n_normal = program.n_states, program.n_traits + program.n_effects
        # If there are many groups, each row is evaluated in only a few, chosen at random.
        order = np.tile(np.arange(self._n_groups)[:, None], N_EXAMPLES)
        self._groups = order if len(order) <= _MOST_GROUPS else rng(8).permuted(order, axis=0)[:8]
        self._measure()
        options = {"maxiter": 15, "ftol": 1e-5}
        start = np.zeros(len(self._centre))
        found = scipy.optimize.minimize(
            self._loss, start, jac=True, method="L-BFGS-B", options=options
        )
        self._centre = self._centre + np.nan_to_num(found.x) * self.scale
        self._measure()

    @property
    def can_move(self) -> bool:
        return self._n_groups > 1

    @property
    def centre(self) -> Params:
        return self._tuning.from_free(self._centre)

    def fresh(self, index: int) -> Params:
        return self._tuning.from_free(self.point(index))

    def point(self, index: int) -> np.ndarray:
        """Return a start with classes around far-apart rows, or all near the pilot fit."""
        rng, owned = self._rng(1, index), self._owners != _SHARED
        moves = np.where(self._of_membership, 0.05, 0.2) * rng.standard_normal(len(owned))
        if self.can_move and index % 3 != 1 and owned.any():
            picks = spread_rows(rng, self._pulls[:, owned], np.ones(N_EXAMPLES), self._n_groups)
            pulls = self._pulls[np.array(picks)[self._owners], np.arange(len(owned))]
            moves = np.where(owned, 0.6 * pulls + 0.25 * moves, moves)
        return self._centre + moves * self._spread

    def moved(self, index: int, solution: Params) -> Params:
        """Change one class of `solution`: replace it by half of another, draw it afresh, or swap it
        with another, which matters where the classes' priors differ."""
        rng, program = self._rng(2, index), self._tuning.program
        moves = (self._tuning.to_free(solution, 0.02) - self._centre) / self._spread
        moves = np.where(self._of_membership, moves / 2, moves.clip(-4, 4))
        axis = "state" if "state" in program.outline.latents else "class"
        sizes = program.shares(solution, axis)
        first, other = (self._owners == group for group in choose_two(rng, sizes + 1e-3))
        if index % 3 == 0 or first.sum() != other.sum() or not first.any():
            renewed = first if first.any() else rng.random(len(first)) < 0.5
            moves[renewed] = ((self.point(index) - self._centre) / self._spread)[renewed]
        elif index % 8 == 7:
            moves[first], moves[other] = moves[other], moves[first]
        else:
            tilt = 0.3 * rng.standard_normal(first.sum())
            moves[first], moves[other] = moves[other] + tilt, moves[other] - tilt
        return self._tuning.from_free(self._centre + moves * self._spread)

    def _loss(self, moves: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the log-likelihood at traits of 0, plus a penalty worth one row of data."""
        traits = np.zeros((N_EXAMPLES, self._n_normal))
        point = self._centre + moves * self.scale
        value, gradient = np.zeros(()), np.zeros(len(point))
        for groups in self._groups:
            values, gradients = _scores(self._tuning, point, self._rows, traits, groups, 1.0, 0.0)
            value = value + np.sum(np.asarray(values))
            gradient = gradient + np.asarray(gradients)[:, : len(point)].sum(0)
        value, gradient = value / len(self._groups), gradient * self.scale / len(self._groups)
        return float(moves @ moves / 2 - value), np.nan_to_num(moves - gradient)

    def _measure(self) -> None:
        """Use the rows' gradients at the centre to find each parameter's scale, the group that it
        belongs to, and the direction in which each row pulls it."""
        program, n_groups, size = self._tuning.program, len(self._groups), len(self._centre)
        traits = self._rng(3).standard_normal((N_EXAMPLES, self._n_normal))
        at = partial(scores, self._tuning, self._centre, self._rows)
        # Random effects stay at 0, where they do not inflate the residuals. Their variances then
        # have no gradient, and get a scale of 1, which suits only a family's standardised data.
        centred = traits * (np.arange(self._n_normal) < program.n_traits)
        information, pulls = np.zeros((n_groups, size)), np.zeros((N_EXAMPLES, size))
        for group, groups in enumerate(self._groups):
            of_group = at(centred, groups, 1.0, 0.0)[:, :size]
            if program.n_effects and not program.layout.is_standardised:
                of_group = np.where(
                    of_group.any(0), of_group, at(traits, groups, 1.0, 0.0)[:, :size]
                )
            information[group], pulls = (of_group**2).mean(0), pulls + of_group
        combinations = np.arange(count := n_combinations(program))
        combinations = combinations if count <= N_EXAMPLES else self._rng(8).permutation(count)
        of_classes = (at(traits, np.resize(combinations, N_EXAMPLES), 0.0, 1.0) ** 2).mean(0)[:size]
        used = information > 1e-12 * information.max(0)
        self._owners = np.where(
            (used.sum(0) == 1) & (n_groups == self._n_groups), used.argmax(0), _SHARED
        )
        self._of_membership = ~used.any(0)
        overall = information.mean(0) + of_classes
        self.scale = np.where(overall > 1e-24, overall, 1) ** -0.5
        if not program.layout.measured.size and not program.layout.n_covariates:
            self.scale = np.minimum(self.scale, 4 * np.sqrt(n_groups))  # for rare answers' logits
        self._spread = self.scale / np.sqrt(np.where(self._owners == _SHARED, 1, n_groups))
        self._pulls = (pulls * self._spread).clip(-2, 2)


def _matching_moments(tuning: Tuning, rows: Rows) -> np.ndarray:
    """Return the optimiser's parameters at which each continuous or count item has about its
    observed mean and standard deviation, in every group and whatever the covariates."""
    centre, measured = tuning.centre(), (layout := tuning.program.layout).measured
    if not measured.size:
        return centre
    values = np.ma.masked_array(rows.values, ~rows.answered)[:, measured]
    moments = np.array([values.mean(0).filled(1), values.std(0).filled(0)])
    moments[1, moments[1] == 0] = 1

    side = rows.take(slice(1 + 2 * sum(width for _, width in layout.n_covariates))).side

    def part(place: int, free: np.ndarray) -> np.ndarray:
        found = np.nan_to_num(_misfit(tuning, free, moments, side)[place], posinf=1e9, neginf=-1e9)
        # A weak pull to the centre keeps what the moments do not determine from drifting far away.
        pull = (free - centre if place else np.eye(len(free))) / 100
        return np.concatenate([found, pull]) if layout.is_standardised else found

    with suppress(ValueError):  # from a distribution that has no mean
        found = scipy.optimize.least_squares(
            partial(part, 1), centre, partial(part, 0), x_scale="jac", max_nfev=60
        )
        return found.x
    return centre


@interpreted
def _misfit(tuning: Tuning, free: Array, moments: Array, side: Side) -> tuple[Array, Array]:
    """Return the Jacobian of the errors in the items' means and log SDs, and those errors."""
    program, layout = tuning.program, tuning.program.layout

    def of_row(params: Params, group: Any, side: Side) -> Array:
        fns = program.distributions(params, group_latents(program, group), side)
        means = program.expectations(fns)[layout.item_of.searchsorted(layout.measured)]
        ratios = program.deviations(fns)[layout.measured] / moments[1]
        continuous = np.isin(layout.measured, layout.continuous)
        return jnp.append((means - moments[0]) / moments[1], jnp.log(ratios[continuous]))

    def residuals(free: Array) -> tuple[Array, Array]:
        of_group: Any = partial(of_row, tuning.from_free(free))
        of_group = jax.vmap(of_group, (None, 0)) if side else of_group
        groups = np.linspace(0, program.n_states - 1, min(program.n_states, _MOST_GROUPS)).round()
        found = jax.vmap(of_group, (0, None))(groups.astype(int), side).ravel()
        return found, found

    return jax.jacfwd(residuals, has_aux=True)(free)


def scores(tuning: Tuning, *arguments: Any) -> np.ndarray:
    """Return the gradients of `_scores`, with 0 for any that are not finite."""
    return np.nan_to_num(_scores(tuning, *arguments)[1], posinf=0, neginf=0)


@interpreted
def _scores(
    tuning: Tuning, point: Any, rows: Rows, traits: Any, groups: Any, *factors: float
) -> tuple[Float[Array, " row"], Float[Array, "row coordinate+trait"]]:
    """Return each row's value and gradient of a weighted sum of two log-densities: of its answers,
    and of its discrete latent variables. The weights are the `factors`, and the latent variables
    are set to these standard normal `traits` and these `groups`."""
    program = tuning.program

    def density(free: Array, standard: Array, group: Array, row: Rows) -> Array:
        params, latents = tuning.from_free(free), group_latents(program, group, standard)
        answers, of_classes = (
            row_terms(program, params, latents, row)[0],
            membership(program, params, latents, row),
        )
        return factors[0] * answers + factors[1] * of_classes

    of_rows = jax.vmap(jax.value_and_grad(density, (0, 1)), (None, 0, 0, 0))
    values, gradients = of_rows(point, traits, groups, rows)
    return values, jnp.hstack(gradients)
