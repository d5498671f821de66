"""McParland and others' aids to telling classes apart: how each answers, and how they differ."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from latentzoo.analysis.readouts import averaging
from latentzoo.inference.draws import unstack
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.results.hierarchical import HierarchicalFit
from latentzoo.inference.results.lls import LLSFit
from latentzoo.inference.running.threads import in_float64
from latentzoo.models.family import Family


def response_probabilities(fit: Fit, *, draws: bool = False) -> xr.DataArray:
    """How often each class gives each level of each categorical item.

    The traits are integrated out, any covariates are at their means, and a posterior is averaged
    over 200 evenly spaced draws.

    Args:
        fit: A fit with categorical items.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A (class, response) DataArray. For `HierarchicalMixture` it is (state, response), averaged
        over the situations, and for `LLS` it is the basis. Here and in the other read-outs, groups
        whose items or traits differ come along a first axis.

    Example:
        >>> lz.response_probabilities(fit).to_pandas()
    """
    if draws:
        return by_draw(fit, response_probabilities, "probability")
    if isinstance(fit, LLSFit):
        return fit.params["basis"].rename("probability")
    if isinstance(fit, HierarchicalFit):
        return _of_states(fit).rename("probability")
    if averaging.differs_by_group(fit, with_traits=True):
        return averaging.by_group(fit, response_probabilities)
    return labelled_probabilities(fit, class_expectations(fit)).rename("probability")


def modal_responses(fit: Fit, *, draws: bool = False) -> Any:
    """Each class's commonest answer to each item. For a continuous item that is its mean.

    Args:
        fit: Any fit but a `HierarchicalFit` or `LLSFit`.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A DataFrame of classes by items, in the data's own labels.

    Example:
        >>> lz.modal_responses(fit)
    """
    if draws:
        return by_draw(fit, modal_responses, "modal_response")
    if averaging.differs_by_group(fit, with_traits=True):
        return averaging.by_group(fit, modal_responses)
    codes = fit._coding.best_guess(class_expectations(fit))
    return fit.responses._decode(codes.T, fit._coordinates["class"])


def hellinger_distances(fit: Fit, *, total: bool = False, draws: bool = False) -> xr.DataArray:
    """How differently two classes answer each item, taking no account of the order of its levels.

    Args:
        fit: Any fit but a `HierarchicalFit` or `LLSFit`.
        total: Whether to sum over the items.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A (class, class2, item) DataArray from 0 (alike) to 1 (disjoint), or its sum over the items.

    Example:
        >>> lz.hellinger_distances(fit)[0, 1].to_pandas()
    """
    if draws:
        return by_draw(fit, lambda one: hellinger_distances(one, total=total), "hellinger_distance")
    if averaging.differs_by_group(fit, with_traits=True):
        return averaging.by_group(fit, lambda one: hellinger_distances(one, total=total))
    program = fit._row_program
    expected = program.layout.by_item(class_expectations(fit), 0)
    for site in program.outline.observed:
        measured = program.layout.is_measured[site.columns].any()
        if measured and not (site.is_tabulated or isinstance(fit.model, Family)):
            raise ValueError(
                "The distances are for categorical, normal and Poisson answers, which those at the "
                f"site {site.name!r} are not."
            )
    roots = np.sqrt(np.abs(expected))
    squares = ((roots[:, None] - roots) ** 2).sum(-1) / 2
    kinds = np.array([item.kind for item in fit.responses.items])
    squares[..., kinds == "count"] = -np.expm1(-squares[..., kinds == "count"])
    if "continuous" in kinds:
        means = expected[:, kinds == "continuous", 0]
        rule = averaging.prior_rule(fit, fine=False)
        deviations = in_float64(averaging.deviations)(program, averaging.some_draws(fit), rule)
        pooled = deviations[:, None] ** 2 + deviations**2
        overlap = np.sqrt(2 * deviations[:, None] * deviations / pooled)
        overlap *= np.exp(-((means[:, None] - means) ** 2) / (4 * pooled))
        squares[..., kinds == "continuous"] = np.maximum(1 - overlap, 0)
    coords = fit._coordinates
    axes = [coords["class"], coords["class"].rename("class2"), coords["item"]]
    distances = xr.DataArray(np.sqrt(squares), axes, name="hellinger_distance")
    return distances.sum("item") if total else distances


def class_overlap(fit: Fit, *, draws: bool = False) -> Any:
    """How alike two classes' answers are on the whole, by Bhattacharyya's coefficient.

    Args:
        fit: Any fit.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A DataFrame of classes by classes, from 0 (never confused) to 1 (the same). Above 0.9, the
        two are near duplicates.

    Example:
        >>> lz.class_overlap(fit)
    """
    if draws:
        return by_draw(fit, class_overlap, "overlap")
    labels = fit.class_sizes.index
    return pd.DataFrame(fit._separation.overlaps, labels, labels, copy=True)


def clustering_uncertainty(fit: Fit, data: Any = None, *, draws: bool = False) -> Any:
    """How unsure the assignment of each row or case to its likeliest class is.

    Args:
        fit: Any fit.
        data: A table with the fitted items; by default the training data.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A Series of the probability that the likeliest class is not the true one.

    Example:
        >>> lz.clustering_uncertainty(fit).nlargest(5)
    """
    if draws:
        return by_draw(fit, lambda one: clustering_uncertainty(one, data), "uncertainty")
    return (1 - fit.predict_proba(data).max(axis=1)).clip(lower=0).rename("uncertainty")


def labelled_probabilities(fit: Fit, expected: np.ndarray, axis: str = "class") -> xr.DataArray:
    """Label (class, response) expectations, and leave out those of the measured items."""
    layout, coords = fit._program.layout, fit._coordinates
    categorical = ~layout.is_measured[layout.item_of]
    return xr.DataArray(expected[:, categorical], [coords[axis], coords["response"]])


@in_float64
def class_expectations(fit: Fit) -> np.ndarray:
    """Return the (class, response) probabilities, or for a continuous item the class means."""
    return averaging.average(fit._row_program, averaging.some_draws(fit), averaging.prior_rule(fit))


@in_float64
def _of_states(fit: HierarchicalFit) -> xr.DataArray:
    """Return the response probabilities in each state or class, averaged over any waves."""
    program, is_family = fit._program, isinstance(fit.model, Family)
    if program.layout.is_measured.all():
        raise ValueError("Probabilities are of categorical items, and this fit has none.")
    if is_family and "probs" in fit.params:
        return fit.params["probs"]
    means = averaging.in_states(program, unstack(fit._ensemble, averaging.MOST_DRAWS)).mean((0, 1))
    return labelled_probabilities(fit, means, "state" if "state" in program.labels else "class")
