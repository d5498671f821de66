"""Compute a class's expected answers, at given traits or averaged over the traits' prior."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float
from scipy.special import ndtri, softmax

from latentzoo.backend import nested_posterior
from latentzoo.backend.adaptive import at_each_node
from latentzoo.backend.coding import Params
from latentzoo.backend.kernel import Rows
from latentzoo.backend.layout import Side
from latentzoo.backend.marginal import grid_traits
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.quadrature import Grid, Quadrature
from latentzoo.inference.draws import unstack
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64

MOST_DRAWS = 200  # to average over, if each of them needs an integral
_NODES_PER_CALL = 4096

_class_log_probs = jax.jit(SizedModel.class_log_probs, static_argnums=0)


def some_draws(fit: Fit) -> list[Params]:
    """Return the parameters to average over: all the draws, or with traits at most `MOST_DRAWS`."""
    return unstack(fit._ensemble, MOST_DRAWS if fit._row_program.n_traits else None)


def has_class_profiles(fit: Fit) -> bool:
    """Return whether answers depend only on the class and traits, and are locally independent."""
    program = fit._program
    joint = any(site.kind == "joint" for site in program.outline.observed)
    return not (program.layout.is_nested or program.varies_by_row() or joint)


def differs_by_group(fit: Fit, with_traits: bool = False) -> bool:
    """Return whether a class's response probabilities at given traits differ by group. If
    `with_traits`, a difference in the traits' distribution counts too. It is False for the fits
    that `in_groups` returns."""
    program = fit._program
    sites = () if with_traits else [site.name for site in program.outline.observed]
    return program.layout.shown_group is None and "group" in program.varies_by_row(*sites)


def in_groups(fit: Fit) -> list[Fit]:
    """Return a copy of the fit for each group, whose read-outs are for that group alone."""
    return [fit._in_group(place) for place in range(fit._program.layout.n_groups)]


def by_group(fit: Fit, function: Callable[[Fit], Any]) -> Any:
    """Apply `function` to each group's copy of the fit, and stack the results by group."""
    parts, groups = [*map(function, in_groups(fit))], fit._coordinates["group"]
    if isinstance(parts[0], xr.DataArray):
        return xr.concat(parts, groups)
    return pd.concat(parts, keys=groups)


@in_float64
def class_priors(fit: Fit) -> np.ndarray:
    """Return the prior (distinct row, class) probabilities, given any known class."""
    program, patterns = fit._row_program, fit.responses._patterns
    logs = _class_log_probs(program, fit._estimate, program.layout.side_data(patterns))
    return np.broadcast_to(softmax(logs, axis=0).T, (len(patterns.weights), program.n_classes))


def prior_rule(fit: Fit, fine: bool = True) -> Grid:
    """Return a quadrature rule for the traits' prior: a grid, or Sobol points beyond three traits.
    It is coarser for a posterior."""
    n_traits, fine = fit._row_program.n_traits, fine and fit._draws is None
    if n_traits <= 3:
        level = (10 if fine else 7) - 2 * n_traits
        rule = Quadrature(n_traits, adaptive=False, first=0).rule(level)
        assert isinstance(rule, Grid)
        return rule
    from scipy.stats.qmc import Sobol

    points = np.clip(Sobol(n_traits, seed=0).random_base2(17 if fine else 12), 1e-12, 1 - 1e-12)
    return Grid(ndtri(points), np.full(len(points), -np.log(len(points))))


def expectations(
    program: SizedModel, params: Params, rule: Grid
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the (class, node, response) expectations and (node, 1) weights, in chunks of nodes."""
    for start in range(0, len(rule.nodes), _NODES_PER_CALL):
        nodes, log_weights = (part[start : start + _NODES_PER_CALL] for part in rule)
        values = _at_nodes(program.unconstrained, params, nodes, program.layout.typical_side())[0]
        yield program.layout.in_user_units(np.asarray(values)), np.exp(log_weights)[:, None]


def average(program: SizedModel, draws: list[Params], rule: Grid) -> np.ndarray:
    """Return the (class, response) expectations, averaged over the nodes and the draws."""
    parts = (
        (values * weights).sum(1)
        for params in draws
        for values, weights in expectations(program, params, rule)
    )
    return sum(parts, np.zeros(())) / len(draws)


def deviations(program: SizedModel, draws: list[Params], rule: Grid) -> np.ndarray:
    """Return the (class, continuous item) standard deviations, averaged over the draws."""
    layout, weights = program.layout, np.exp(rule.log_weights)[:, None]

    def of_draw(params: Params) -> np.ndarray:
        means, scales = map(
            np.asarray, _at_nodes(program, params, rule.nodes, layout.typical_side(), True)
        )
        means = means[..., layout.item_of.searchsorted(layout.continuous)]
        spread = (weights * means**2).sum(1) - (weights * means).sum(1) ** 2
        return np.sqrt(spread + (weights * scales[..., layout.continuous] ** 2).sum(1))

    return np.mean([*map(of_draw, draws)], axis=0) * layout.standardisation[1, layout.continuous]


@partial(jax.jit, static_argnums=(0, 1))
def along_trait(
    program: SizedModel, trait: int, params: Params, values: Array, side: Side
) -> tuple[Float[Array, "cls value response"], Float[Array, "cls value item"]]:
    """Return the answers' expectations and scales along one trait. The `values` are distances from
    each class's centre, in the first group's standard deviations."""
    traits = values[:, None] * np.eye(program.n_traits)[trait] + np.zeros((program.n_classes, 1, 1))
    prior = program.trait_prior(params, {n: v[None] for n, v in side.items() if n != "group"})
    if prior is not None:
        traits = prior.means.mT + traits * jnp.linalg.norm(prior.factors, axis=2).mT

    def at_node(latents: Params, row: Rows) -> tuple[Array, Array]:
        fns = program.distributions(params, latents, side)
        return program.expectations(fns), program.deviations(fns)

    found = at_each_node(at_node, traits[:, None], Rows(None, np.ones(1)))
    return jax.tree.map(lambda array: array[:, 0], found)


def in_states(program: SizedModel, draws: list[Params]) -> np.ndarray:
    """Return the expected answers of a row within a case, as (draw, situation, state, response).
    For a model without states, the third dimension is the class."""
    side = program.layout.typical_side()
    return program.layout.in_user_units(np.array([_in_states(program, one, side) for one in draws]))


@partial(jax.jit, static_argnums=0)
def _in_states(program: SizedModel, params: Params, side: Side) -> Array:
    quadrature = Quadrature.of(program)
    grids = quadrature.rule(quadrature.first)

    def of_situation(situation: Any) -> Array:
        return nested_posterior.profiles(program, params, grids, side | {"situation": situation})

    count = program.layout.n_situations if "situation" in program.varies_by_row() else 1
    return jax.vmap(of_situation)(np.arange(count or 1, dtype=np.int32))


@partial(jax.jit, static_argnums=(0, 4))
def _at_nodes(
    program: SizedModel, params: Params, nodes: Array, side: Side, with_scales: bool = False
) -> tuple[Float[Array, "cls node response"], Float[Array, "cls node item"] | None]:
    def at_node(latents: Params, row: Rows) -> tuple[Array, Array | None]:
        fns = program.distributions(params, latents, side)
        return program.expectations(fns), program.deviations(fns) if with_scales else None

    traits = grid_traits(program, params, nodes, {name: v[None] for name, v in side.items()})
    return jax.tree.map(lambda v: v[:, 0], at_each_node(at_node, traits, Rows(None, np.ones(1))))
