"""Gollini and Murphy's aids to reading a class: median probabilities, correlations and lift."""

import numpy as np
import xarray as xr
from scipy.special import expit

from latentzoo.analysis import averaging
from latentzoo.analysis.profiles import labelled_probabilities
from latentzoo.data.messages import listing
from latentzoo.inference.alignment import unstack
from latentzoo.inference.result import Fit
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.family import Family, Params
from latentzoo.models.logistic import LogisticFamily
from latentzoo.models.mclt_blocks import median_probabilities_over_blocks
from latentzoo.models.quadrature import Grid


@in_float64
def median_probabilities(fit: Fit, *, block_adjusted: bool = False) -> xr.DataArray:
    """The probabilities of the answers of a class's median member, whose traits are at its centre.

    For LTA, MLTA and MCLT they are (class, item), the probability of a 1; otherwise (class,
    response). A block effect is taken as 0 or, if `block_adjusted`, as each block's mean in turn,
    and the probabilities are then averaged over the blocks.
    """
    family, coords = fit._row_family, fit._coordinates
    if block_adjusted and not family.coding.has_blocks:
        raise ValueError(f"block_adjusted=True needs a block effect, and {fit.model!r} has none.")
    if isinstance(family, LogisticFamily):
        values = expit(family.with_constants(family.median_logits(fit._ensemble))).mean(0)
        if block_adjusted:
            each = map(median_probabilities_over_blocks, averaging.some_draws(fit))
            values[:, family.coding.varying] = np.mean(list(each), axis=0)
        probs = xr.DataArray(values, [coords["class"], coords["item"]])
    else:
        median = Grid(np.zeros((1, family.n_traits)), np.zeros(1))
        probs = labelled_probabilities(
            fit, averaging.average(family, unstack(fit._ensemble), median)
        )
    return probs.rename("median_probability")


def standardised_slopes(fit: Fit) -> xr.DataArray:
    """Slopes or loadings over sqrt(1 + their sum of squares), to read as correlations with the
    traits. For a continuous item, its noise variance takes the place of the 1. For MCLT they are
    those correlations under each class's own covariance."""
    family = fit._row_family
    if family.slope_name not in family.dims:
        raise TypeError(f"{fit.model!r} has no slopes. Fit a model with traits.")
    values = family.correlations(fit._family.report(fit._ensemble)).mean(0)
    dims = ("class", *family.dims[family.slope_name][-2:])
    return xr.DataArray(values, [fit._coordinates[dim] for dim in dims], name="standardised_slope")


@in_float64
def lift(fit: Fit) -> xr.DataArray:
    """(class, item, item2): how much more often two binary items are both 1 within a class than
    they would be if independent. 1 means independent; it also fills the diagonal.

    A posterior is averaged over 200 evenly spaced draws.
    """
    family = fit._row_family
    if others := [item.name for item in fit.responses.items if len(item.levels) not in (1, 2)]:
        raise ValueError(f"Lift is for binary items, but {listing(others)} are not binary.")
    n_items, varying = len(family.coding.sizes), family.coding.varying
    rule, draws = averaging.prior_rule(fit), averaging.some_draws(fit)
    table = np.ones((family.n_classes, n_items, n_items))
    total = sum(_lift(family, params, rule) for params in draws)
    table[:, varying[:, None], varying] = total / len(draws)
    table[:, range(n_items), range(n_items)] = 1
    coords = fit._coordinates
    return xr.DataArray(
        table, [coords["class"], coords["item"], coords["item"].rename("item2")], name="lift"
    )


def _lift(family: Family, params: Params, rule: Grid) -> np.ndarray:
    single, both = np.zeros(()), np.zeros(())
    for values, weights in averaging.expectations(family, params, rule):
        probs = np.maximum(values[..., family.coding.others], 1e-130)
        weighted = probs * weights
        single, both = single + weighted.sum(1), both + weighted.mT @ probs
    return both / (single[:, :, None] * single[:, None])
