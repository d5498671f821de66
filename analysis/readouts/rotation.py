"""Rotate exploratory traits to a simple structure, by Jennrich's gradient projection."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from latentzoo.data.messages import choice, warn, whole_number
from latentzoo.inference.draws import leading_shape
from latentzoo.inference.results.by_draw import SAMPLE
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64
from latentzoo.inference.tuning.rotation import procrustes
from latentzoo.models.latents import Latents
from latentzoo.models.mfamd import MFAMD
from latentzoo.models.mlta import MLTA


@in_float64
def rotate(
    fit: Fit, method: Any = "oblimin", *, starts: int = 30, draws: bool = False
) -> xr.Dataset:
    """Rotate each class's traits, so that each item loads on few of them.

    Loadings are standardised as in mirt: logit slopes w become w / sqrt(1.702² + |w|²), and the
    items are not normalised. Traits come strongest first, each with its largest loading positive,
    except as a target says. A posterior's draws are each rotated, and matched in order and sign.

    Args:
        fit: An exploratory `LTA`, `MLTA` or `MFAMD`. Any groups must share their slopes, and the
            result is the first group's.
        method: "oblimin" (quartimin), "geomin" (with 0.01 for its constant), the orthogonal
            "varimax", or a target: an array or DataFrame of items by traits, NaN where free.
        starts: How many starts to try, of which all but the first are random.
        draws: Whether to give the result under each draw of a posterior, and not their mean.

    Returns:
        A Dataset of `loadings` (class, item, trait) and `correlations` (class, trait, trait2). For
        MFAMD, the items' latent variables replace the items.

    Example:
        >>> lz.rotate(lz.fit(lz.LTA(2), votes), "oblimin")["loadings"][0].to_pandas()
    """
    if draws:
        fit._check_draws("draws=True")
    (loadings, items), starts = _standardised(fit), whole_number("starts", starts, 1)
    traits: Any = range(loadings.shape[-1])
    if isinstance(method, str):
        choice("method", method, [*_CRITERIA])
    else:
        method, traits = _target(method, items, len(traits))
    each = [_rotated(of_class, method, starts) for of_class in loadings.swapaxes(0, 1)]
    coords = {"class": fit._coordinates["class"], "trait": [*traits], "trait2": [*traits]}
    leading = leading_shape(fit._draws, 2) if fit._draws else (1, 1)
    rotated = xr.Dataset(coords=dict(zip(SAMPLE, map(range, leading), strict=True)) | coords)
    dims = {"loadings": (items.name, "trait"), "correlations": ("trait", "trait2")}
    for name, parts in zip(dims, zip(*each, strict=True), strict=True):
        values = np.stack(parts, 1)
        rotated[name] = (*SAMPLE, "class", *dims[name]), values.reshape(leading + values.shape[1:])
    return (rotated if draws else rotated.mean(SAMPLE)).assign_coords({items.name: items})


def _rotated(loadings: np.ndarray, method: Any, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """Rotate (draw, item, trait) `loadings`, and return them with the traits' correlations. The
    starts are for the mean of the draws, from whose best solution each draw then sets out."""
    size, is_named = loadings.shape[-1], isinstance(method, str)
    criterion = _CRITERIA[method] if is_named else partial(_distance, method)
    loadings = loadings @ procrustes(loadings, loadings[0])
    firsts = procrustes(np.eye(size), np.random.default_rng(0).normal(size=(starts, size, size)))
    firsts[0] = np.eye(size)
    values, found, axes = _minimise(criterion, loadings.mean(0), firsts)
    best, axes = found[values.argmin()], axes[values.argmin()]
    is_signed = False if is_named else np.nan_to_num(method).any(0)
    best = np.where(is_signed | (best.max(0) > -best.min(0)), best, -best)
    best = best[:, np.argsort(-(best**2).sum(0))] if is_named else best
    _, found, axes = _minimise(criterion, loadings, axes)
    for draw, overlap in enumerate(best.T @ found):
        order = linear_sum_assignment(-np.abs(overlap))[1] if is_named else np.arange(size)
        signs = np.copysign(1, overlap[range(size), order])
        found[draw], axes[draw] = found[draw][:, order] * signs, axes[draw][:, order] * signs
    return found, axes.mT @ axes


def _standardised(fit: Fit) -> tuple[np.ndarray, pd.Index]:
    """Return the unrotated (draw, class, item, trait) loadings, and the labels of their items."""
    model, program, layout = fit.model, fit._program, fit._program.layout
    if not isinstance(model, MLTA | MFAMD) or not model.n_traits:
        raise TypeError(f"lz.rotate is for the traits of LTA, MLTA and MFAMD, not for {model!r}.")
    tied = any("trait" in program.dims[constraint.parameter] for constraint in model.constraints)
    if tied or getattr(model, "pattern", None) or model.trait_scale == "free":
        raise ValueError(
            "Only exploratory traits can be rotated, and a pattern, a free scale or constraints "
            "on the slopes or traits have settled these. See lz.standardised_slopes."
        )
    reported = program.report(fit._ensemble)
    if isinstance(model, MFAMD):
        noise = reported["noise"][:, 0] if "group" in program.dims["noise"] else reported["noise"]
        deviations = Latents(layout).deviations(reported | {"noise": noise})
        return reported["loadings"] / deviations[..., None], fit._coordinates["latent"]
    if "nominal" in layout.item_models:
        raise ValueError("A nominal item has no one loading. Order its levels, or use lz.MFAMD.")
    # As in mirt, a partial credit item's slopes are first scaled up by its number of steps.
    scales, kinds = np.ones(len(layout.sizes)), np.array(layout.item_models, str)
    adjacent = layout.varying[np.flatnonzero(~np.isin(kinds, ["2pl", "3pl", "graded"]))]
    scales[adjacent] = np.sqrt(1.702 * (np.array(layout.sizes)[adjacent] - 1))
    slopes = reported["slopes"] * scales[:, None] / 1.702
    return slopes / np.sqrt(1 + (slopes**2).sum(-1, keepdims=True)), fit._coordinates["item"]


def _target(given: Any, items: pd.Index, size: int) -> tuple[np.ndarray, Any]:
    """Return a checked (item, trait) target, and the names of its traits."""
    is_table = isinstance(given, pd.DataFrame)
    if np.shape(given) != (len(items), size) or (is_table and {*given.index} != {*items}):
        raise ValueError(
            f"method must be 'oblimin', 'geomin', 'varimax' or a target of {len(items)} items by "
            f"{size} traits. A DataFrame must have the items' names for its index."
        )
    table = given.loc[items] if is_table else pd.DataFrame(np.asarray(given))
    if (table.dtypes == "bool").any():
        raise ValueError("A target holds loadings, not True and False: 0, and NaN where free.")
    target = table.apply(pd.to_numeric).to_numpy(float, na_value=np.nan)
    if np.isinf(target).any() or (np.isfinite(target).sum(0) < size - 1).any():
        raise ValueError(f"A target needs finite loadings, at least {size - 1} for each trait.")
    return target, table.columns


def _minimise(criterion: Callable, loadings: np.ndarray, axes: np.ndarray) -> list[np.ndarray]:
    """Rotate (run, item, trait) `loadings` from these starting `axes`, either of which all the runs
    may share. Return the criterion, the rotated loadings and their axes, as unit columns.
    A `criterion` gives terms whose sum is to be least, and its gradient in the loadings."""
    is_oblique, identity = criterion is not _varimax, np.eye(axes.shape[-1])

    def evaluate(unrotated: np.ndarray, axes: np.ndarray) -> list[np.ndarray]:
        inverse = np.linalg.inv(axes)
        terms, slopes = criterion(rotated := unrotated @ inverse.mT)
        gradient = -(rotated.mT @ slopes @ inverse).mT
        normal = axes.mT @ gradient
        normal = normal * identity if is_oblique else (normal + normal.mT) / 2
        return [terms.sum((1, 2)), rotated, axes, gradient - axes @ normal]

    (count,) = np.broadcast_shapes(loadings.shape[:-2], axes.shape[:-2])
    loadings, axes = (v + np.zeros((count, 1, 1)) for v in (loadings, axes))
    values, _, axes, gradients = state = evaluate(loadings, axes)
    steps = np.ones(count)
    for _ in range(10_000):
        squares = (gradients**2).sum((1, 2))
        if not len(runs := np.flatnonzero(squares > 1e-11)):
            break
        moved = axes[runs] - steps[runs, None, None] * gradients[runs]
        lengths = np.linalg.norm(moved, axis=1, keepdims=True)
        moved = moved / lengths if is_oblique else procrustes(identity, moved)
        tried = evaluate(loadings[runs], moved)
        better = tried[0] < values[runs] - steps[runs] * squares[runs] / 2
        for old, new in zip(state, tried, strict=True):
            old[runs[better]] = new[better]
        steps[runs] *= np.where(better, 2, 0.5)
    if squares.max() > 1e-6:
        warn("The rotation did not always converge. Try fewer traits, or another method.")
    return state[:3]


def _oblimin(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    others = (loadings**2).sum(-1, keepdims=True) - loadings**2
    return loadings**2 * others / 4, loadings * others


def _varimax(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = loadings**2 - (loadings**2).mean(-2, keepdims=True)
    return -(centred**2) / 4, -loadings * centred


def _geomin(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means = np.exp(np.log(squares := loadings**2 + 0.01).mean(-1, keepdims=True))
    return means, 2 * loadings * means / (squares * loadings.shape[-1])


def _distance(target: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    errors = np.nan_to_num(loadings - target)
    return errors**2, 2 * errors


_CRITERIA = {"oblimin": _oblimin, "varimax": _varimax, "geomin": _geomin}
