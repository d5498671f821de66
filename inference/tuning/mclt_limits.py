"""Limits on MCLT's point estimates. They are in logits, and so free of the traits' basis."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from latentzoo.backend.coding import AnyArray, Params
from latentzoo.models.contrasts import transformed

VARIANCE_FLOOR = 1e-4
"""The least variance of a class or a block in any direction, with the slopes orthonormal."""

LOGIT_LIMIT = 15.0
"""The greatest root mean square of an item's logit, and of a block's effect on the logits."""

_NEAR_FLOOR = 3  # EM all but stalls near the floor, so this multiple of it counts as reached


def block_unit(block_slopes: AnyArray) -> AnyArray:
    """Return the typical logit that a block effect of 1 adds."""
    return ((block_slopes**2).mean(-1) + 1e-30) ** 0.5


def slope_factor(slopes: AnyArray) -> AnyArray:
    """Return the matrix that maps the traits to a basis where slopes.T @ slopes / n_items = I."""
    xp, (n_items, n_traits) = slopes.__array_namespace__(), slopes.shape
    gram = slopes.T @ slopes / n_items
    ridge = np.eye(n_traits) * (1e-13 * xp.linalg.diagonal(gram) + 1e-30)
    return xp.linalg.cholesky(gram + ridge).T


def raised_to_floor(scatters: Array, slopes: Array) -> Array:
    """Raise any variance of the classes' `scatters` that is below the floor to that floor."""
    factor = slope_factor(slopes)
    variances, axes = jnp.linalg.eigh(transformed(scatters, factor))
    axes = jnp.linalg.inv(factor) @ axes
    return scatters + (axes * jnp.maximum(VARIANCE_FLOOR - variances, 0)[:, None]) @ axes.mT


def penalty(params: Params) -> Array:
    """Return a penalty that is 0 within the limits, and keeps variances within 10% of the floor."""
    excess = jnp.log(VARIANCE_FLOOR / jnp.maximum(_variances(params), 1e-30))
    total = len(params["slopes"]) * VARIANCE_FLOOR * (jnp.maximum(excess, 0) ** 2).sum()
    if "block_means" in params:
        beyond = jnp.maximum(_block_sizes(params) - LOGIT_LIMIT, 0)
        total += 0.01 * (beyond**2).mean()
    return total


def reached(params: Params) -> Params:
    """Return which items, classes and blocks are at a limit, under the name of the parameter."""
    slopes, moments = joint_slopes(params), second_moments(params)
    flags = {
        "slopes": ((slopes @ moments) * slopes).sum(1) > (0.99 * LOGIT_LIMIT) ** 2,
        "covariances": _variances(params)[:, 0] < _NEAR_FLOOR * VARIANCE_FLOOR,
    }
    if "block_means" in params:
        means, deviations = _block_sizes(params)
        flags["block_means"] = means > 0.99 * LOGIT_LIMIT
        at_floor = deviations**2 < _NEAR_FLOOR * VARIANCE_FLOOR
        flags["block_variances"] = at_floor | (deviations > 0.99 * LOGIT_LIMIT)
    return flags


def joint_slopes(params: Params) -> AnyArray:
    """Return the (..., item, trait) slopes, with any block effect as a last trait."""
    if "block_slopes" not in params:
        return params["slopes"]
    xp = params["slopes"].__array_namespace__()
    return xp.concat([params["slopes"], params["block_slopes"][..., None]], axis=-1)


def split_slopes(slopes: AnyArray, n_traits: int) -> Params:
    """Invert `joint_slopes`."""
    blocks = {"block_slopes": slopes[..., -1]} if slopes.shape[-1] > n_traits else {}
    return {"slopes": slopes[..., :n_traits]} | blocks


def logit_variances(params: Params) -> np.ndarray:
    """Return the (..., class, item) variances of the logits, without any block effect."""
    slopes = params["slopes"][..., None, :, :]
    return ((slopes @ params["covariances"]) * slopes).sum(-1)


def second_moments(params: Params) -> AnyArray:
    """Return the unweighted mean of t @ t.T over classes and blocks, for the traits t with any
    block effect appended."""
    means, xp = params["means"], params["means"].__array_namespace__()
    moments = params["covariances"].mean(0) + means.T @ means / len(means)
    if "block_means" not in params:
        return moments
    cross = means.mean(0) * params["block_means"].mean()
    of_blocks = (params["block_means"] ** 2 + params["block_variances"]).mean()
    return xp.block([[moments, cross[:, None]], [cross[None], of_blocks[None, None]]])


def _variances(params: Params) -> AnyArray:
    """Return the (class, trait) variances along each class's principal axes, from the smallest."""
    xp = params["slopes"].__array_namespace__()
    return xp.linalg.eigvalsh(transformed(params["covariances"], slope_factor(params["slopes"])))


def _block_sizes(params: Params) -> AnyArray:
    """Return the blocks' absolute means and standard deviations, in logits, as (2, block)."""
    xp = params["block_means"].__array_namespace__()
    sizes = xp.stack([xp.abs(params["block_means"]), xp.sqrt(params["block_variances"])])
    return sizes * block_unit(params["block_slopes"])
