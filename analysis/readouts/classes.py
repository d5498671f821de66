"""Gollini and Murphy's aids to reading a class: median probabilities, correlations and lift."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array
from scipy.special import expit, ndtri

from latentzoo.analysis.readouts import averaging
from latentzoo.analysis.readouts.blocks import median_probabilities_in_blocks
from latentzoo.analysis.readouts.profiles import labelled_probabilities
from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.backend.quadrature import Grid
from latentzoo.data.messages import listing, warn
from latentzoo.inference.draws import unstack
from latentzoo.inference.registry import entry_of
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.base import constant_logits
from latentzoo.models.latents import Latents
from latentzoo.models.mfamd import MFAMD

_LOGIT_SCALE = 1.702

_trait_prior = jax.jit(SizedModel.trait_prior, static_argnums=0)


@in_float64
def median_probabilities(
    fit: Fit, *, block_adjusted: bool = False, draws: bool = False
) -> xr.DataArray:
    """The probabilities of the answers of a class's median member, whose traits are at its centre.

    Args:
        fit: Any fit but a `HierarchicalFit` or `LLSFit`.
        block_adjusted: Whether to set a block effect to each block's mean in turn, and average the
            probabilities over the blocks. Otherwise the effect is taken as 0.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A (class, response) DataArray; for LTA, MLTA and MCLT of binary items (class, item), the
        probability of a 1.

    Example:
        >>> lz.median_probabilities(trait_fit)
    """
    if draws:
        of_draw = partial(median_probabilities, block_adjusted=block_adjusted)
        return by_draw(fit, of_draw, "median_probability")
    program, coords = fit._row_program, fit._coordinates
    layout = program.layout
    if block_adjusted and not layout.n_blocks:
        raise ValueError(f"block_adjusted=True needs a block effect, and {fit.model!r} has none.")
    if averaging.differs_by_group(fit, with_traits=True):
        return averaging.by_group(fit, median_probabilities)
    if layout.n_blocks:
        each = [
            median_probabilities_in_blocks(one, block_adjusted) for one in averaging.some_draws(fit)
        ]
        ones = layout.with_constants(np.mean(each, axis=0))
    else:
        median = Grid(np.zeros((1, program.n_traits)), np.zeros(1))
        expected = averaging.average(program, unstack(fit._ensemble), median)
        ones = layout.by_item(expected, 0)[..., -1]
    if "vem" in entry_of(fit.model).methods and max(layout.sizes) == 2:
        ones = np.where(np.array(layout.sizes) > 1, ones, expit(constant_logits(layout)))
        probs = xr.DataArray(ones, [coords["class"], coords["item"]])
    else:
        probs = labelled_probabilities(fit, expected)
    return probs.rename("median_probability")


@in_float64
def standardised_slopes(fit: Fit, *, paper: bool = False, draws: bool = False) -> xr.DataArray:
    """The correlation, within a class, of each trait with the latent response behind each item.

    For logit slopes w on standard traits it is w / sqrt(1.702² + |w|²), since a logistic curve is
    close to a normal one of that scale. Probit loadings have 1 in place of the 1.702, and those of
    a continuous item its noise. For any other link it is the polyserial correlation.

    Args:
        fit: A fit with traits.
        paper: Whether to take 1 for logit slopes too, as Gollini and Murphy do. That gives larger
            values, which are not correlations.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A (class, item, trait) DataArray. For MFAMD, the items' latent variables replace the items.

    Example:
        >>> lz.standardised_slopes(trait_fit)
    """
    if draws:
        return by_draw(fit, lambda one: standardised_slopes(one, paper=paper), "standardised_slope")
    if averaging.differs_by_group(fit):
        return averaging.by_group(fit, lambda one: standardised_slopes(one, paper=paper))
    program, coords = fit._row_program, fit._coordinates
    axes = [coords[dim] for dim in ("class", "item", "trait")]
    if paper and not program.is_logistic:
        warn("paper=True has no effect, since it is for binary items with logit slopes.")
    if program.is_logistic:
        values = np.asarray(_correlations(program, fit._ensemble, 1 if paper else _LOGIT_SCALE))
        values = program.layout.with_constants(values.mean(0).mT).mT[..., : len(axes[2])]
    elif isinstance(fit.model, MFAMD) and "loadings" in program.dims:
        reported = program.report(fit._ensemble)
        reported = {
            n: v[:, program.layout.shown_group or 0] if "group" in program.dims[n] else v
            for n, v in reported.items()
        }
        deviations = Latents(program.layout).deviations(reported)
        values, axes[1] = (reported["loadings"] / deviations[..., None]).mean(0), coords["latent"]
    elif program.n_traits and not program.layout.measured.size:
        rule = averaging.prior_rule(fit)
        values = np.mean([_polyserial(program, one, rule) for one in averaging.some_draws(fit)], 0)
    else:
        raise TypeError(f"{fit.model!r} has no slopes of categorical items on traits to show.")
    values = np.broadcast_to(values, [*map(len, axes)]).copy()
    return xr.DataArray(values, axes, name="standardised_slope")


@partial(jax.jit, static_argnums=0)
def _correlations(program: SizedModel, draws: Params, scale: float) -> Array:
    """Return the items' correlations with the traits, as (draw, class, varying item, trait)."""

    def of_draw(params: Params) -> Array:
        traits, prior = slice(len(program.labels["trait"])), program.trait_prior(params, {})
        slopes = program.coefficients(params)[..., 1:][..., traits]
        factors = (
            jnp.eye(program.n_traits) if prior is None else prior.factors[:, traits, traits, 0]
        )
        shared = slopes @ factors @ factors.mT / jnp.linalg.norm(factors, axis=-1)[..., None, :]
        return shared / jnp.sqrt(scale**2 + ((slopes @ factors) ** 2).sum(-1, keepdims=True))

    return jax.vmap(of_draw)(draws)


def _polyserial(program: SizedModel, params: Params, rule: Grid) -> np.ndarray:
    """Return the (class, item, trait) polyserial correlations: the covariance of the trait with the
    position of the answer, over the sum of the normal densities at the item's thresholds."""
    layout, parts = program.layout, averaging.expectations(program, params, rule)
    probs = layout.by_item(np.concatenate([values * mass for values, mass in parts], 1), 0.0)
    covariances = np.einsum("gqil,l,qt->git", probs, np.arange(probs.shape[-1]), rule.nodes)
    side = jax.tree.map(lambda v: v[None], layout.typical_side())
    if (prior := _trait_prior(program, params, side)) is not None:
        factors = np.asarray(prior.factors[..., 0])
        covariances = covariances @ factors.mT / np.linalg.norm(factors, axis=-1)[:, None]
    thresholds = ndtri(probs.sum(1).cumsum(-1)[..., :-1].clip(1e-12, 1 - 1e-12))
    densities = np.exp(-(thresholds**2) / 2).sum(-1)[..., None]
    return covariances * np.sqrt(2 * np.pi) / (densities + 1e-9)


@in_float64
def lift(fit: Fit, *, draws: bool = False) -> xr.DataArray:
    """How much more often two items are both 1 within a class than they would be if independent.

    A posterior is averaged over 200 evenly spaced draws.

    Args:
        fit: A fit to binary items; not a `HierarchicalFit` or `LLSFit`.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A (class, item, item2) DataArray of ratios. 1 means independent; it also fills the diagonal.

    Example:
        >>> lz.lift(trait_fit)[0].to_pandas()
    """
    if draws:
        return by_draw(fit, lift, "lift")
    if averaging.differs_by_group(fit, with_traits=True):
        return averaging.by_group(fit, lift)
    program = fit._row_program
    if others := [item.name for item in fit.responses.items if len(item.levels) not in (1, 2)]:
        raise ValueError(f"Lift is for binary items, but {listing(others)} are not binary.")
    if any(site.kind == "joint" for site in program.outline.observed):
        raise ValueError("Lift is for answers that are independent given the class and the traits.")
    n_items, varying = len(program.layout.sizes), program.layout.varying
    rule, each = averaging.prior_rule(fit), averaging.some_draws(fit)
    table = np.ones((program.n_classes, n_items, n_items))
    total = sum(_lift(program, params, rule) for params in each)
    table[:, varying[:, None], varying] = total / len(each)
    table[:, range(n_items), range(n_items)] = 1
    coords = fit._coordinates
    axes = [coords["class"], coords["item"], coords["item"].rename("item2")]
    return xr.DataArray(table, axes, name="lift")


def _lift(program: SizedModel, params: Params, rule: Grid) -> np.ndarray:
    single, both = np.zeros(()), np.zeros(())
    for values, weights in averaging.expectations(program, params, rule):
        probs = np.maximum(values[..., program.layout.others], 1e-130)
        weighted = probs * weights
        single, both = single + weighted.sum(1), both + weighted.mT @ probs
    return both / (single[:, :, None] * single[:, None])
