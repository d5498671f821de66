"""Gollini and Murphy's aids to reading a class: median probabilities, correlations and lift."""

import numpy as np
import xarray as xr
from scipy.special import expit, ndtri

from latentzoo.data.messages import listing
from latentzoo.inference import labels
from latentzoo.inference.alignment import unstack
from latentzoo.inference.result import Fit
from latentzoo.models.coding import AnyArray
from latentzoo.models.family import Family, Params
from latentzoo.models.quadrature import Grid, Ladder

_MOST_LIFT_DRAWS = 100
_NODE_BLOCK = 4096


def median_probabilities(fit: Fit) -> xr.DataArray:
    """(class, item): the probability of a 1 for a class's median member, whose traits are 0.

    For LCA these are `probs` (class, response), which no trait changes.
    """
    draws = _labelled_draws(fit)
    probs = draws["probs"] if "probs" in draws else expit(draws["intercepts"])
    return probs.mean("draw").rename("median_probability")


def standardised_slopes(fit: Fit) -> xr.DataArray:
    """(class, item, trait): slopes over sqrt(1 + their sum of squares), to read as correlations."""
    draws = _labelled_draws(fit)
    if "slopes" not in draws:
        raise TypeError(f"{fit.model!r} has no slopes. Fit LTA or MLTA.")
    slopes = draws["slopes"]
    return (
        (slopes / np.sqrt(1 + (slopes**2).sum("trait"))).mean("draw").rename("standardised_slope")
    )


def lift(fit: Fit) -> xr.DataArray:
    """(class, item, item2): how much more often two binary items are both 1 within a class than
    they would be if independent. 1 means independent; it also fills the diagonal.

    A posterior is averaged over 100 evenly spaced draws.
    """
    family = fit._family
    if nominal := [item.name for item in fit.responses.items if len(item.levels) > 2]:
        raise ValueError(f"Lift is for binary items, but {listing(nominal)} have more levels.")
    n_items, varying = len(family.coding.sizes), family.coding.varying
    rule, draws = _prior_rule(family.n_traits), unstack(fit._ensemble, _MOST_LIFT_DRAWS)
    table = np.ones((family.n_classes, n_items, n_items))
    table[:, varying[:, None], varying] = sum(
        _lift(family, params, rule) for params in draws
    ) / len(draws)
    table[:, range(n_items), range(n_items)] = 1
    coords = fit._coordinates
    return xr.DataArray(
        table, [coords["class"], coords["item"], coords["item"].rename("item2")], name="lift"
    )


def _labelled_draws(fit: Fit) -> xr.Dataset:
    reported = fit._family.report(fit._ensemble)
    return labels.as_dataset(fit._family, fit.responses.items, reported, ("draw",))


def _lift(family: Family, params: Params, rule: Grid) -> np.ndarray:
    single, both = np.zeros(()), np.zeros(())
    for start in range(0, len(rule.nodes), _NODE_BLOCK):
        nodes, log_weights = (part[start : start + _NODE_BLOCK] for part in rule)
        traits: AnyArray = np.broadcast_to(nodes, (family.n_classes, *nodes.shape))
        probs = expit(np.maximum(family.logits(params, traits), -300))
        weighted = probs * np.exp(log_weights)[:, None]
        single, both = single + weighted.sum(1), both + weighted.mT @ probs
    return both / (single[:, :, None] * single[:, None])


def _prior_rule(n_traits: int) -> Grid:
    """Nodes for the traits' prior: a fine grid, or Sobol's points where that would be too many."""
    if n_traits <= 3:
        rule = Ladder(n_traits, adaptive=False, first=0).rule(10 - 2 * n_traits)
        assert isinstance(rule, Grid)
        return rule
    from scipy.stats.qmc import Sobol

    points = Sobol(n_traits, seed=0).random_base2(17)
    return Grid(
        ndtri(np.clip(points, 1e-12, 1 - 1e-12)), np.full(len(points), -np.log(len(points)))
    )
