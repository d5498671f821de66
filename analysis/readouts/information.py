"""How precisely the items measure a trait, at each of its values."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from latentzoo.analysis.readouts import averaging
from latentzoo.backend.coding import Params, at_least
from latentzoo.backend.layout import Side
from latentzoo.backend.parameters.sized import SizedModel
from latentzoo.inference.results.by_draw import by_draw
from latentzoo.inference.results.fit import Fit
from latentzoo.inference.running.threads import in_float64


@in_float64
def item_information(
    fit: Fit, at: Any = None, *, trait: Any = 0, draws: bool = False
) -> xr.DataArray:
    """Each item's Fisher information about a trait, with any other traits at their centre.

    Args:
        fit: A fit with traits. A posterior is averaged over 200 evenly spaced draws.
        at: The trait's values, in standard deviations from its mean in the class (and in the first
            group). By default 81 from -4 to 4.
        trait: The trait, by name or number.
        draws: Whether to give a DataArray with the result under each draw of a posterior.

    Returns:
        A (class, value, item) DataArray; by group too, if the items differ by group.

    Example:
        >>> lz.item_information(trait_fit, at=[-1, 0, 1])
    """
    if draws:
        return by_draw(fit, lambda one: item_information(one, at, trait=trait), "information")
    if averaging.differs_by_group(fit):
        return averaging.by_group(fit, lambda one: item_information(one, at, trait=trait))
    program, place, coords = fit._row_program, fit._trait_place(trait), fit._coordinates
    values = np.linspace(-4, 4, 81) if at is None else np.ravel(at)
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        raise ValueError(f"at= takes the trait's values as finite numbers, not {at!r}.")
    for site in program.outline.observed:
        if not site.is_tabulated:
            raise ValueError(
                "Information is for categorical, normal and Poisson answers, which those at the "
                f"site {site.name!r} are not."
            )
    given = values.astype(float), program.layout.typical_side()
    each = [_information(program, place, one, *given) for one in averaging.some_draws(fit)]
    axes = [coords["class"], ("value", values), coords["item"]]
    return xr.DataArray(np.mean(each, axis=0), axes, name="information")


def test_information(
    fit: Fit, at: Any = None, *, trait: Any = 0, draws: bool = False
) -> xr.DataArray:
    """The information of all the items together. One over its root is a score's standard error.

    Args:
        fit, at, trait, draws: As in `item_information`.

    Returns:
        A (class, value) DataArray; by group too, if the items differ by group.

    Example:
        >>> lz.test_information(trait_fit, at=[-1, 0, 1]) ** -0.5
    """
    return item_information(fit, at, trait=trait, draws=draws).sum("item")


@partial(jax.jit, static_argnums=(0, 1))
def _information(
    program: SizedModel, trait: int, params: Params, values: Array, side: Side
) -> Float[Array, "cls value item"]:
    """Return each item's Fisher information: the squared derivative of each response's expectation
    over its variance (for a level, over its probability), summed over the item's responses."""
    layout = program.layout
    along = partial(averaging.along_trait, program, trait, params, side=side)
    (means, scales), (slopes, _) = jax.jvp(along, (values,), (jnp.ones_like(values),))
    is_continuous = np.isin(layout.item_of, layout.continuous)
    variances = jnp.where(is_continuous, scales[..., layout.item_of] ** 2, at_least(means, 1e-200))
    return layout.by_item(slopes**2 / variances, 0.0).sum(-1)
