"""Put a fit's classes in another order, match them to those of another fit, or name them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from latentzoo.backend.coding import Params
from latentzoo.backend.parameters.axes import LATENT_AXES, LATENT_DIMS
from latentzoo.data.messages import listing, warn
from latentzoo.inference.draws import leading_shape, stack
from latentzoo.inference.estimation import GIVEN
from latentzoo.inference.results import labels
from latentzoo.inference.results.result import Result
from latentzoo.models.family import Family

R = TypeVar("R", bound=Result)

_BEFORE = " (The numbers are those from before the relabelling.)"


def relabelled(fit: R, order: Any, like: Any, names: Any) -> R:
    """Return the result of `Fit.relabel`."""
    if order is not None and like is not None:
        raise ValueError("Give either order= or like=, since each decides the order by itself.")
    if order is None and like is None and names is None:
        raise ValueError("Give order=, like= or names=.")
    for axis, given in _by_axis(fit, "order", order).items():
        fit = _permuted(fit, *_checked_order(fit, axis, given))
    if like is not None:
        fit = _matched(fit, like)
    named = dict(fit._names)
    for axis, given in _by_axis(fit, "names", names).items():
        alike = next((axes for axes in fit._program.exchangeable if axis in axes), [axis])
        named |= {one: _checked_names(axis, given) for one in alike if one in LATENT_AXES}
    return replace(fit, _names=named)


def _by_axis(fit: Result, argument: str, given: Any) -> dict[str, list]:
    """Return the `given` order or names as a dict from latent dimension to list. A plain list is
    for the classes or, if there is only one class, for the next latent dimension."""
    if given is None:
        return {}
    used = {dim for dims in fit._program.dims.values() for dim in dims}
    used |= set() if fit._program.has_standard_form else fit._program.outline.latents.keys()
    axes = [axis for axis in LATENT_AXES if axis in used and len(fit._coordinates[axis])]
    main = next((axis for axis in axes if axis != "class" or fit._program.n_classes > 1), "class")
    lists = dict(given) if isinstance(given, Mapping) else {main: given}
    for axis, values in lists.items():
        if axis not in axes:
            raise ValueError(
                f"{argument}= takes a list, or a mapping from {listing(axes) or 'latent axes'} to "
                f"lists. This fit has no axis {axis!r}."
            )
        size = len(fit._coordinates[axis])
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping | set)
        lists[axis] = list(values) if listed else []
        if len(lists[axis]) != size:
            raise ValueError(
                f"{argument}= needs a list with an entry for each {axis}, {size} in all, and has "
                f"{values!r}."
            )
    return lists


def _checked_names(axis: str, names: list) -> list[str]:
    if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise ValueError(f"names= needs a different text for each {axis}, and has {names!r}.")
    return [*map(str, names)]


def _checked_order(fit: Result, axis: str, given: list) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the dimensions that are permuted along with `axis`, and the order as positions."""
    order = np.array([labels.place(fit._coordinates[axis], "order", label) for label in given])
    if len(set(order)) < len(order):
        raise ValueError(f"order= must have each {axis} once, and has {given!r}.")
    for axes, sets in fit._alignment.symmetries.exchangeable:
        if axis in axes and all({*order[[*members]]} == {*members} for members in sets):
            return axes, order
    if (order != np.arange(len(order))).any():
        raise ValueError(
            f"That order of the axis {axis!r} would change the model: known classes, constraints "
            "or priors tell its members apart, or they are traits, which like= rotates."
        )
    return (axis,), order


def _permuted(fit: R, axes: tuple[str, ...], order: np.ndarray) -> R:
    """Permute the fit along the dimensions `axes`, so that member `order[k]` becomes member `k`."""
    if (order == np.arange(len(order))).all():
        return fit
    symmetries = fit._alignment.symmetries

    def permute(params: Params | None, n_leading: int) -> Any:
        shape = (*leading_shape(params, n_leading), len(order)) if params else ()
        return params and symmetries.permute(params, axes, np.broadcast_to(order, shape))

    names = {axis: [v[k] for k in order] if axis in axes else v for axis, v in fit._names.items()}
    numbered = re.compile(rf"\b({'|'.join(axes)}) \d", re.IGNORECASE)
    warnings = [
        text + _BEFORE if numbered.search(text) and _BEFORE not in text else text
        for text in fit.warnings
    ]
    moved = replace(
        fit,
        warnings=tuple(warnings),
        _estimate=permute(fit._estimate, 0),
        _draws=permute(fit._draws, 2),
        _optima=permute(fit._optima, 1),
        _names=names,
    )
    if "class" in axes and (stored := fit._from_program):
        weights = np.take(stored["weights"], order).tolist()
        moved = replace(moved, _from_program=stored | {"weights": weights})
    if "class" in axes and (sums := fit._summed_separation):
        products = sums.products[np.ix_(order, order)]
        moved = replace(moved, _summed_separation=sums._replace(products=products))
    return moved


def _matched(fit: R, like: Any) -> R:
    """Apply to all draws the one permutation and rotation that bring the fit nearest to `like`."""
    reference, alignment = _as_reference(fit, like), fit._alignment
    for axes, sets in alignment.symmetries.exchangeable:
        centre = stack([fit._program.recover(_values(fit._as_start))])
        fit = _permuted(fit, axes, alignment.orders(centre, reference, axes[0], sets)[0])
    rotate = alignment.rotation(fit._estimate, reference)
    return replace(
        fit,
        _estimate=rotate(fit._estimate),
        _draws=fit._draws and rotate(fit._draws),
        _names=like._names,
    )


def _as_reference(fit: Result, like: Any) -> Params:
    """Return the parameters of `like` in the shapes and on the scales of `fit`, as the target for
    matching classes. A value that `like` lacks, as for an answer that its data never had, is made
    equal in all classes."""
    if not isinstance(like, Result):
        raise TypeError(f"like= takes a fit, not {type(like).__name__}. See lz.with_params.")
    ours, theirs = (one._as_start.drop_vars(LATENT_DIMS, errors="ignore") for one in (fit, like))
    sizes = [{dim: n for dim, n in v.sizes.items() if dim in LATENT_DIMS} for v in (ours, theirs)]
    shared = {name for name in ours if name in theirs and theirs[name].dims == ours[name].dims}
    if sizes[0] != sizes[1] or shared <= {"weights"}:
        raise ValueError(
            f"like= must have the same kind of parameters, and as many classes and traits, but "
            f"{like.model!r} differs from {fit.model!r}."
        )
    _check_items(fit, like, ours)
    found = {}
    for name, values in ours.items():
        neutral = values.mean([dim for dim in values.dims if dim in ("class", "state", "type")])
        if name in shared:
            neutral = theirs[name].reindex_like(values).fillna(neutral)
        found[name] = neutral.broadcast_like(values).transpose(*values.dims)
    return fit._program.recover(_values(found))


def _check_items(fit: Result, like: Result, params: xr.Dataset) -> None:
    """Refuse, or warn, where the two fits' items are coded so that their `params` differ in
    meaning."""
    theirs = {item.name: item for item in like.responses.items}
    if not (pairs := [(it, theirs[it.name]) for it in fit.responses.items if it.name in theirs]):
        raise ValueError("like= was fitted to other items, so there is nothing to match by.")
    advice = "Give every table the same levels, with lz.Responses(frame, ordinal={item: levels})."
    unlike = [(one, other) for one, other in pairs if one.levels != other.levels]
    if unlike and not isinstance(fit.model, Family) and "response" not in params.dims:
        raise ValueError(
            f"The two fits' data have different levels of {listing(a.name for a, _ in unlike)}, so "
            f"the program saw the same answer as different numbers. {advice}"
        )
    moved = [
        one.name
        for one, other in unlike
        if min(len(one.levels), len(other.levels)) > 1 and one.levels[0] != other.levels[0]
    ]
    if moved and ("probs" not in params or "intercepts" in params):
        warn(
            f"The two fits' data have different first levels of {listing(moved)}, so parameters "
            f"that are measured from the first level cannot be compared. {advice}"
        )
    apart = [
        one.name
        for one, other in pairs
        if one.spread and other.spread and like.method != GIVEN
        if abs((one.centre or 0) - (other.centre or 0)) > 2 * min(one.spread, other.spread)
    ]
    if apart and fit._program.n_classes * fit._program.n_states > 1:
        warn(
            f"The two fits' data differ by over two standard deviations in {listing(apart)}. "
            "Classes are matched in your units, so the match may be wrong. Give the tables the "
            "same origin and units."
        )


def _values(arrays: Mapping[Any, Any]) -> Params:
    return {name: values.to_numpy() for name, values in arrays.items()}
